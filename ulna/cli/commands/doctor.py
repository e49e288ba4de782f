"""`ulna doctor`, and `ulna may-start`, which the systemd unit asks before it starts a cell."""

import json
import sys
import textwrap
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from ulna.cli.commands import option
from ulna.common.errors import InputError, printable


def doctor(
    source: Annotated[
        str | None, typer.Argument(metavar="[SCENARIO]", help="Check its rate, cores and ports.")
    ] = None,
    seconds: Annotated[float, option("How long to measure latency; 0 skips it.")] = 5.0,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
) -> None:
    """Check this machine for real-time control. Nothing moves. Exit status 3 if a check fails."""
    from ulna.doctor import checks, latency
    from ulna.master.scenario.loading import load_scenario
    from ulna.shm.process import Timing
    from ulna.shm.realtime import RealtimeSpec

    if seconds and not 0.1 <= seconds <= 3600:
        raise InputError("is out of range", "Give 0, or from 0.1 to 3600.", key="--seconds")
    scenario = load_scenario(source) if source else None
    findings = checks.examine(scenario)
    if seconds:
        spec = scenario.realtime if scenario else RealtimeSpec()
        period = (scenario.control.timing(False) if scenario else Timing()).servo
        print(f"Measuring wake-up latency for {seconds:g} s", file=sys.stderr)
        findings.append(latency.judge(latency.measure(spec, period, seconds), period))
    failed = any(finding.verdict == "fail" for finding in findings)
    if as_json:
        print(json.dumps({"ok": not failed, "findings": list(map(asdict, findings))}))
    for finding in () if as_json else findings:
        print(printable(f"{finding.verdict:<5} {finding.check:<15} {finding.found}"))
        for line in textwrap.wrap(finding.cure, 78, break_long_words=False, break_on_hyphens=False):
            print(printable(" " * 22 + line))
    if failed:
        raise typer.Exit(3)


def may_start(source: str, consent: Path) -> None:
    """Exit 1 if starting would move a device, unless the file CONSENT exists. It is deleted."""
    from ulna.master.scenario.loading import load_scenario

    with suppress(FileNotFoundError):
        consent.unlink()
        return
    try:
        arms = load_scenario(source).arms
    except InputError:
        return  # `ulna serve` refuses it too, and that fails the unit with the reason
    for name, arm in arms.items():
        rail, gripper = arm.spec.rail, arm.spec.gripper
        homes = rail and rail.real and rail.home
        if homes or (gripper and gripper.real and getattr(gripper, "home", True)):
            what = "home its rail" if homes else "cycle its gripper"
            cure = f"Clear the cell, run `touch {consent}`, and start it again."
            print(printable(f"ulna: not started: {name} may {what}. {cure}"), file=sys.stderr)
            raise typer.Exit(1)
