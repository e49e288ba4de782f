"""`ulna identify-tool`."""

import json
import math
import sys
from collections.abc import Iterable
from dataclasses import asdict
from typing import Annotated

import typer

from ulna.cli.commands import option
from ulna.cli.commands.run import Real, Source, _terminal


def _listed(values: Iterable[float], places: int) -> str:
    return f"[{', '.join(f'{round(value, places) + 0.0:.{places}f}' for value in values)}]"


def identify_tool(
    scenario: Source,
    arm: Annotated[str | None, option("Which arm, where there are several.")] = None,
    tilt: Annotated[float, option("How far, each way.", "DEG")] = 30.0,
    max_force: Annotated[float, option("Stop if the force changes by this much.", "N")] = 100.0,
    preview: Annotated[bool, typer.Option("--preview", help="Rehearse it in simulation.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, in SI units.")] = False,
    real: Real = False,
) -> None:
    """Find the tool's mass and centre, and the sensor's bias. The tool tilts about its tip."""
    from ulna.master import identification
    from ulna.master.scenario.loading import load_scenario

    with _terminal(serving=False) as terminal:
        loaded = load_scenario(scenario)
        fit = identification.identify_tool(
            loaded, arm, tilt=math.radians(tilt), max_force=max_force, preview=preview, real=real,
            observer=terminal,
        )  # fmt: skip
    if doubt := identification.doubt(fit):
        print(f"ulna: warning: {doubt}", file=sys.stderr)
    if as_json:
        print(json.dumps(asdict(fit), default=list))
        return
    unit = loaded.file_units.units().length
    print(f"# For the arm's `tool`, with lengths in {loaded.file_units.length.strip()}")
    print(f"mass = {fit.mass:.3f}")
    print(f"com = {_listed(fit.com / unit, 4 + round(math.log10(unit)))}")
    print(f"force_bias = {_listed(fit.force_bias, 2)}")
    print(f"torque_bias = {_listed(fit.torque_bias, 3)}")
    print(f"# Unexplained: at most {fit.force_residual:.2f} N and {fit.torque_residual:.3f} N m")
