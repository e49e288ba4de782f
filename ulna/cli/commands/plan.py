"""`ulna plan`: the joints for a whole hand path, without moving anything."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from ulna.cli.commands import option
from ulna.cli.commands.describe import Base, JointLimits, Tip
from ulna.common.errors import InputError, UlnaError, printable

_PICTURES = (".png", ".svg", ".pdf")


def plan(
    source: Annotated[
        str, typer.Argument(metavar="PATH|SCENARIO", help="A CSV file of poses, or a scenario.")
    ],
    model: Annotated[str | None, option("For a CSV file: the arm.", "MODEL", "--model")] = None,
    base: Base = None,
    tip: Tip = None,
    scenario: Annotated[
        str | None, option("For a CSV file: the arm, tool and obstacles of this one.", "FILE")
    ] = None,
    arm: Annotated[str | None, option("Which of that scenario's arms.", "NAME")] = None,
    step: Annotated[int | None, option("For a scenario: which planned step.", "N")] = None,
    start: Annotated[str | None, option("The arm's joints beforehand.", "Q1,Q2,...")] = None,
    free_start: Annotated[
        bool | None, option("Let the planner pick the start.", None, "--free-start/--given-start")
    ] = None,
    closed: Annotated[bool, option("End at the first joints.", None, "--closed")] = False,
    allow_reconfiguration: Annotated[
        bool, option("Let the hand leave the path if it must.", None, "--allow-reconfiguration")
    ] = False,
    self_collision: Annotated[bool | None, option("Keep the arm's own links apart.")] = None,
    weight: Annotated[
        list[str] | None,
        option("Weigh travel, limits, clearance, manipulability or gravity.", "NAME=VALUE"),
    ] = None,
    margin: Annotated[float | None, option("The least gap to obstacles.", "LENGTH")] = None,
    rounding: Annotated[float | None, option("How far the path may bow.", "LENGTH")] = None,
    smoothing: Annotated[float | None, option("How far noisy poses may move.", "LENGTH")] = None,
    resolution: Annotated[float | None, option("Between sampled postures.", "ANGLE")] = None,
    length_unit: Annotated[
        str | None, option("Of these options and of bare columns: m, or the scenario's.", "UNIT")
    ] = None,
    angle_unit: Annotated[str | None, option("Likewise: rad, or the scenario's.", "UNIT")] = None,
    output: Annotated[
        Path | None, option("Write the joints at each pose, as CSV.", "FILE", "--output", "-o")
    ] = None,
    timed: Annotated[Path | None, option("Write the timed route, as CSV.", "FILE")] = None,
    picture: Annotated[
        Path | None, option("Draw the map: .png, .svg, .pdf.", "FILE", "--map")
    ] = None,
    as_json: Annotated[bool, option("Print the summary as JSON.", None, "--json")] = False,
    joint_limits: JointLimits = None,
) -> None:
    """Plan the joints over a whole hand path. Exit status: 0 done, 2 bad input, 3 no route."""
    from ulna.cli import planning
    from ulna.cli.progress import compile_progress
    from ulna.planning.path.failure import PlanError

    settings = {
        "free_start": free_start, "closed": closed or None, "self_collision": self_collision,
        "allow_reconfiguration": allow_reconfiguration or None, "margin": margin,
        "rounding": rounding, "smoothing": smoothing, "resolution": resolution,
    }  # fmt: skip
    named = {"length": length_unit, "angle": angle_unit}
    summary: dict[str, Any] = {}
    warnings: Sequence[str] = ()
    try:
        _check_files([source, model, scenario, joint_limits], output, timed, picture)
        if as_json and "-" in (str(output), str(timed)):
            raise InputError("--json and the CSV both go to standard output", "Name a file.")
        _check_source(source, model, scenario, base or tip, joint_limits, arm, step)
        with compile_progress():
            if model:
                given = planning.request_for_model(
                    source, model, base, tip, start, named, joint_limits
                )
            else:
                given = planning.request_in_scenario(source, scenario, arm, step, start, named)
            request, units, warnings = given
            for text in warnings:
                print(f"ulna: warning: {printable(text)}", file=sys.stderr)
            request = planning.with_options(request, settings, weight or [], units)
            try:
                path = request.plan()
                route = request.timed(path)[0]
            except PlanError as error:
                summary = {"index": error.index, "causes": error.causes}
                summary["reconfigurations_needed"] = error.reconfigurations
                if picture:
                    planning.draw_map(error.map, picture, source)
                raise
            planning.write_csv(path, route, output, timed)
            if picture:
                planning.draw_map(path.map, picture, source)
    except UlnaError as error:
        if as_json:
            status = "bad_input" if isinstance(error, InputError) else "unreachable"
            summary["warnings"] = warnings
            print(json.dumps({"status": status, "reason": str(error), **summary}))
        raise
    summary = planning.summarise(path, float(route[0][-1])) | {"warnings": warnings}
    stream = sys.stderr if "-" in (str(output), str(timed)) else sys.stdout
    print(json.dumps(summary) if as_json else planning.in_words(summary, path, units), file=stream)


def _check_files(inputs: list[str | None], *outputs: Path | None) -> None:
    taken = {Path(name).resolve() for name in inputs if name}
    for file in filter(None, outputs):
        if file.resolve() in taken:
            raise InputError("is named twice", "Give each output a name of its own.", file=file)
        taken.add(file.resolve())
    if (picture := outputs[-1]) and picture.suffix.lower() not in _PICTURES:
        cure = f"End it in {', '.join(_PICTURES)}."
        raise InputError("is not a picture's name", cure, file=picture)


def _check_source(
    source: str,
    model: str | None,
    scenario: str | None,
    link: str | None,
    joint_limits: str | None,
    arm: str | None,
    step: int | None,
) -> None:
    if model and scenario:
        raise InputError("--model and --scenario are both given", "Keep one.")
    if not (model or scenario) and Path(source).suffix.lower() in (".csv", ".tsv", ".txt"):
        raise InputError("needs an arm", "Add --model NAME, or --scenario FILE.", file=source)
    for stray, flag, partner in (
        (link and not model, "--base or --tip", "--model"),
        (joint_limits and not model, "--joint-limits", "--model"),
        (arm and not scenario, "--arm", "--scenario"),
        (step is not None and (model or scenario), "--step", "a scenario in the path's place"),
    ):
        if stray:
            raise InputError(f"goes only with {partner}", "Leave it out.", key=flag)
