"""The work of `ulna plan`: from its options to a request, and from the plan to its outputs."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs

from ulna.capture.reporting.output import replacing
from ulna.common.errors import InputError, located, printable
from ulna.common.schema import Joints, UnitNames, Units, decode, table
from ulna.kinematics.loading import load_model, model_warnings
from ulna.master.planning import request_of
from ulna.master.program.routes import Request
from ulna.master.scenario.arms import check_range
from ulna.master.scenario.loading import load_scenario
from ulna.master.scenario.paths import HandPath, with_poses
from ulna.planning.files.reader import poses_and_warnings
from ulna.planning.maps.data import Map
from ulna.planning.options import PlanOptions
from ulna.planning.path import result


def _units(named: dict[str, str | None], defaults: Any) -> Units:
    given = {kind: name for kind, name in named.items() if name}
    return decode(table(defaults) | given, UnitNames).units()


def _joints(text: str, model: Any, units: Units) -> Any:
    with located("--start"):
        try:
            values = [float(word) for word in re.split(r"[,;\s]+", text.strip("[]() "))]
        except ValueError:
            raise InputError("is not a list of numbers", "Write it like 0,-0.5,1.2.") from None
        q = np.array(decode(values, Joints, units.for_joints(model.prismatic)))
        check_range(model, q, units)
    return q


def request_for_model(
    file: str,
    name: str,
    base: str | None,
    tip: str | None,
    start: str | None,
    named: Any,
    joint_limits: str | None = None,
) -> tuple[Request, Units, Sequence[str]]:
    model, units = load_model(name, base, tip, joint_limits=joint_limits), _units(named, {})
    q = None if start is None else _joints(start, model, units)
    poses, warnings = poses_and_warnings(file, units, None if q is None else model.fk(q))
    request = Request(model, poses, q, (), PlanOptions(), None)
    return request, units, [*model_warnings(model), *warnings]


def request_in_scenario(
    source: str,
    scenario_file: str | None,
    arm: str | None,
    number: int | None,
    start: str | None,
    named: Any,
) -> tuple[Request, Units, Sequence[str]]:
    scenario = load_scenario(scenario_file or source)
    units = _units(named, structs.asdict(scenario.file_units))
    if scenario_file:
        step = scenario.read_step({"arm": arm, "path": {"file": source}}, units)
        path = with_poses(HandPath(source), step.arm or "", True, Path.cwd(), units)
        steps = (structs.replace(step, path=path),)
        scenario = replace(scenario, steps=steps)
    request = request_of(scenario, number)
    if start is not None:
        request = replace(request, start=_joints(start, request.model, units))
    return request, units, scenario.warnings


def with_options(
    request: Request, settings: dict[str, Any], weights: list[str], units: Units
) -> Request:
    """The request, with the options given on the command line replacing its own."""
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


def write_csv(path: result.Path, route: Any, output: Path | None, timed: Path | None) -> None:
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


def draw_map(chart: Map, file: Path, title: str) -> None:
    from ulna.planning.maps.drawing import map_figure  # Matplotlib is slow to import

    with replacing(file) as stream:
        map_figure(chart, title=Path(title).name).savefig(stream, format=file.suffix[1:].lower())


def summarise(path: result.Path, duration: float) -> dict[str, Any]:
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


def in_words(summary: dict[str, Any], path: result.Path, units: Units) -> str:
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
