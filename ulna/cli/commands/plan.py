"""`ulna plan`: the joints for a whole hand path, without moving anything."""

import json
import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ulna.common.errors import InputError, UlnaError, located, printable

if TYPE_CHECKING:
    from ulna.common.schema import Units
    from ulna.master.program.routes import Request
    from ulna.planning.maps.data import Map
    from ulna.planning.path.result import Path as Plan

_PICTURES = (".png", ".svg", ".pdf")


def register(app: typer.Typer) -> None:
    app.command()(plan)


def _option(text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, show_default=False)


def plan(
    source: Annotated[
        str, typer.Argument(metavar="PATH|SCENARIO", help="A CSV file of poses, or a scenario.")
    ],
    model: Annotated[str | None, _option("For a CSV file: the arm.", "MODEL", "--model")] = None,
    base: Annotated[str | None, _option("Where the model's chain starts.", "LINK")] = None,
    tip: Annotated[str | None, _option("Where it ends.", "LINK")] = None,
    scenario: Annotated[
        str | None, _option("For a CSV file: the arm, tool and obstacles of this one.", "FILE")
    ] = None,
    arm: Annotated[str | None, _option("Which of that scenario's arms.", "NAME")] = None,
    step: Annotated[int | None, _option("For a scenario: which planned step.", "N")] = None,
    start: Annotated[str | None, _option("The arm's joints beforehand.", "Q1,Q2,...")] = None,
    free_start: Annotated[
        bool | None, _option("Who chooses the first posture.", None, "--free-start/--given-start")
    ] = None,
    closed: Annotated[bool, _option("End at the first joints.", None, "--closed")] = False,
    allow_reconfiguration: Annotated[
        bool, _option("Let the hand leave the path if it must.", None, "--allow-reconfiguration")
    ] = False,
    self_collision: Annotated[bool | None, _option("Keep the arm's capsules apart.")] = None,
    weight: Annotated[
        list[str] | None,
        _option("Of travel, limits, clearance, manipulability or gravity.", "NAME=VALUE"),
    ] = None,
    margin: Annotated[float | None, _option("The least gap to obstacles.", "LENGTH")] = None,
    rounding: Annotated[float | None, _option("How far the path may bow.", "LENGTH")] = None,
    smoothing: Annotated[float | None, _option("How far noisy poses may move.", "LENGTH")] = None,
    resolution: Annotated[float | None, _option("Between sampled postures.", "ANGLE")] = None,
    length_unit: Annotated[
        str | None, _option("Of these options and of bare columns: m, or the scenario's.", "UNIT")
    ] = None,
    angle_unit: Annotated[str | None, _option("Likewise: rad, or the scenario's.", "UNIT")] = None,
    output: Annotated[
        Path | None, _option("Write the joints at each pose, as CSV.", "FILE", "--output", "-o")
    ] = None,
    timed: Annotated[Path | None, _option("Write the timed route, as CSV.", "FILE")] = None,
    picture: Annotated[
        Path | None, _option("Draw the map: .png, .svg, .pdf.", "FILE", "--map")
    ] = None,
    as_json: Annotated[bool, _option("Print the summary as JSON.", None, "--json")] = False,
) -> None:
    """Plan the joints over a whole hand path. Exit status: 0 done, 2 bad input, 3 no route."""
    from ulna.cli.progress import compile_progress
    from ulna.planning.failure import PlanError

    settings = {
        "free_start": free_start, "closed": closed or None, "self_collision": self_collision,
        "allow_reconfiguration": allow_reconfiguration or None, "margin": margin,
        "rounding": rounding, "smoothing": smoothing, "resolution": resolution,
    }  # fmt: skip
    named = {"length": length_unit, "angle": angle_unit}
    summary: dict[str, Any] = {}
    warnings: Sequence[str] = ()
    try:
        _check_files([source, model, scenario], output, timed, picture)
        if as_json and "-" in (str(output), str(timed)):
            raise InputError("--json and the CSV both go to standard output", "Name a file.")
        _check_source(source, model, scenario, base or tip, arm, step)
        with compile_progress():
            if model:
                request, units, warnings = _on_model(source, model, base, tip, start, named)
            else:
                request, units, warnings = _in_scenario(source, scenario, arm, step, start, named)
            for text in warnings:
                print(f"ulna: warning: {printable(text)}", file=sys.stderr)
            request = _adjusted(request, settings, weight or [], units)
            try:
                path = request.plan()
                route = path.timed(request.duration)
            except PlanError as error:
                summary = {"index": error.index, "causes": error.causes}
                summary["reconfigurations_needed"] = error.reconfigurations
                if picture:
                    _draw(error.map, picture, source)
                raise
            _write(path, route, output, timed)
            if picture:
                _draw(path.map, picture, source)
    except UlnaError as error:
        if as_json:
            status = "bad_input" if isinstance(error, InputError) else "unreachable"
            summary["warnings"] = warnings
            print(json.dumps({"status": status, "reason": str(error), **summary}))
        raise
    summary = _summary(path, float(route[0][-1])) | {"warnings": warnings}
    stream = sys.stderr if "-" in (str(output), str(timed)) else sys.stdout
    print(json.dumps(summary) if as_json else _in_words(summary, path, units), file=stream)


def _check_files(inputs: list[str | None], *outputs: Path | None) -> None:
    taken = {Path(name).resolve() for name in inputs if name}
    for file in filter(None, outputs):
        if file.resolve() in taken:
            raise InputError("is named twice", "Give each output a name of its own.", file=file)
        taken.add(file.resolve())
    if (picture := outputs[-1]) and picture.suffix.lower() not in _PICTURES:
        raise InputError(
            "is not a picture's name", f"End it in {', '.join(_PICTURES)}.", file=picture
        )


def _check_source(
    source: str,
    model: str | None,
    scenario: str | None,
    link: str | None,
    arm: str | None,
    step: int | None,
) -> None:
    if model and scenario:
        raise InputError("--model and --scenario are both given", "Keep one.")
    if not (model or scenario) and Path(source).suffix.lower() in (".csv", ".tsv", ".txt"):
        raise InputError("needs an arm", "Add --model NAME, or --scenario FILE.", file=source)
    for stray, option, partner in (
        (link and not model, "--base or --tip", "--model"),
        (arm and not scenario, "--arm", "--scenario"),
        (step is not None and (model or scenario), "--step", "a scenario in the path's place"),
    ):
        if stray:
            raise InputError(f"goes only with {partner}", "Leave it out.", key=option)


def _units(named: dict[str, str | None], defaults: Any) -> "Units":
    from ulna.common.schema import UnitNames, decode, table

    given = {kind: name for kind, name in named.items() if name}
    return decode(table(defaults) | given, UnitNames).units()


def _joints(text: str, model: Any, units: "Units") -> Any:
    import numpy as np

    from ulna.common.schema import Joints, decode
    from ulna.master.scenario.arms import check_range

    with located("--start"):
        try:
            values = [float(word) for word in re.split(r"[,;\s]+", text.strip("[]() "))]
        except ValueError:
            raise InputError("is not a list of numbers", "Write it like 0,-0.5,1.2.") from None
        q = np.array(decode(values, Joints, units.for_joints(model.prismatic)))
        check_range(model, q, units)
    return q


def _on_model(
    file: str, name: str, base: str | None, tip: str | None, start: str | None, named: Any
) -> tuple["Request", "Units", Sequence[str]]:
    from ulna.kinematics.loading import load_model, model_warnings
    from ulna.master.program.routes import Request
    from ulna.planning.files.reader import poses_and_warnings
    from ulna.planning.options import PlanOptions

    model, units = load_model(name, base, tip), _units(named, {})
    q = None if start is None else _joints(start, model, units)
    poses, warnings = poses_and_warnings(file, units, None if q is None else model.fk(q))
    return (
        Request(model, poses, q, (), PlanOptions(), None),
        units,
        [*model_warnings(model), *warnings],
    )


def _in_scenario(
    source: str,
    cell: str | None,
    arm: str | None,
    number: int | None,
    start: str | None,
    named: Any,
) -> tuple["Request", "Units", Sequence[str]]:
    from ulna.common.schema import table
    from ulna.common.text import parse_toml
    from ulna.master.planning import request_of
    from ulna.master.scenario.loading import load_scenario
    from ulna.master.scenario.paths import with_poses

    scenario = load_scenario(cell or source)
    units = _units(named, table(parse_toml(scenario.text)).get("units", {}))
    if cell:
        raw = {"arm": arm, "path": {"file": source}}
        steps = (with_poses(scenario.read_step(raw, units), Path.cwd(), units),)
        scenario = replace(scenario, steps=steps)
    request = request_of(scenario, number)
    if start is not None:
        request = replace(request, start=_joints(start, request.model, units))
    return request, units, scenario.warnings


def _adjusted(
    request: "Request", settings: dict[str, Any], weights: list[str], units: "Units"
) -> "Request":
    """The request with the command's options over its own."""
    from msgspec import structs

    from ulna.common.schema import decode, table
    from ulna.planning.options import PlanOptions

    changes = {key: value for key, value in settings.items() if value is not None}
    changes["weights"] = table(request.options.weights)
    for name, _, value in (text.partition("=") for text in weights):
        try:
            changes["weights"] |= table({name: float(value)})
        except ValueError:
            raise InputError("needs a number", "Write it like limits=5.", key="--weight") from None
    given = decode(changes, PlanOptions, units)
    options = structs.replace(request.options, **{key: getattr(given, key) for key in changes})
    return replace(request, options=options)


def _write(path: "Plan", route: Any, output: Path | None, timed: Path | None) -> None:
    import numpy as np

    from ulna.capture.reporting.output import replacing

    q, qd = ([f"{name}{j + 1}" for j in range(path.model.n)] for name in ("q", "qd"))
    poses = np.arange(len(path.q))
    legs = np.searchsorted([move.index for move in path.reconfigurations], poses)
    for file, names, columns in (
        (output, ["pose", "leg", *q], (poses + 1, legs + 1, path.q)),
        (timed, ["t", *q, *qd], route),
    ):
        if file:
            with replacing(file) as stream:
                rows, header = np.column_stack(columns), ",".join(names)
                np.savetxt(stream, rows, "%.12g", ",", header=header, comments="")


def _draw(chart: "Map", file: Path, title: str) -> None:
    from ulna.capture.reporting.output import replacing
    from ulna.planning.maps.drawing import map_figure

    with replacing(file) as stream:
        map_figure(chart, title=Path(title).name).savefig(stream, format=file.suffix[1:].lower())


def _summary(path: "Plan", duration: float) -> dict[str, Any]:
    return {
        "status": "done",
        "reason": "",
        "poses": len(path.q),
        "duration": duration,
        "cost": path.cost,
        "deviation": path.deviation,
        "first": path.q[0].tolist(),
        "last": path.q[-1].tolist(),
        "approach": path.approach is not None,
        "reconfigurations": [{"index": r.index, "reason": r.reason} for r in path.reconfigurations],
        "notes": path.notes,
    }


def _in_words(summary: dict[str, Any], path: "Plan", units: "Units") -> str:
    def joints(q: list[float]) -> str:
        scales = (units.length if slides else units.angle for slides in path.model.prismatic)
        return ", ".join(f"{round(x / k, 4) + 0.0:.5g}" for x, k in zip(q, scales, strict=True))

    lines = [
        f"Planned {summary['poses']} poses for {path.model.name}",
        f"  duration          {summary['duration']:.2f} s",
        f"  cost              {path.cost:.4g}",
        f"  off the path      {path.deviation * 1e3:.3f} mm at most",
        f"  reconfigurations  {len(path.reconfigurations)}",
        f"  first joints      {joints(summary['first'])}",
        f"  last joints       {joints(summary['last'])}",
        *path.notes,
    ]
    return printable("\n".join(lines))
