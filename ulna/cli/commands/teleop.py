"""`ulna teleop`."""

import sys
from contextlib import closing, suppress
from typing import Annotated, Any

import typer

from ulna.cli.commands import option
from ulna.cli.commands.cell import Key, ServerKey
from ulna.common.errors import InputError, choose_from, printable

_LEASE = 2.0  # s. The stick's own timeout stops the arm sooner.
_ALL_DAY = 86_400  # s


def teleop(
    scenario: Annotated[
        str | None,
        typer.Argument(help="Run its steps, with its joystick. By default, only jog the arm."),
    ] = None,
    cell: Annotated[str | None, option("A name, or tcp://HOST:PORT.", "CELL")] = None,
    port: Annotated[list[str] | None, option("Your device, under /dev/input.", "FILE")] = None,
    device: Annotated[str | None, option("gamepad, spacemouse, two_sticks or keyboard.")] = None,
    feedback: Annotated[float | None, option("Play the force; N at full strength.", "N")] = None,
    arm: Annotated[str | None, option("The arm or group to jog.")] = None,
    timeout: Annotated[float | None, option("The silence that stops the arm.", "SECONDS")] = None,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Steer a served cell with a joystick on this machine. Ctrl-C stops the arm, and ends."""
    from ulna.client import connect
    from ulna.client.link import given
    from ulna.client.teleoperation import operate
    from ulna.common.schema import decode
    from ulna.devices.joystick.standalone import Standalone
    from ulna.devices.spec import Joystick

    if scenario and arm:
        raise InputError("--arm is for jogging", "Leave it out: the scenario's steps name the arm.")
    steps, unit, own = _program(scenario, timeout) if scenario else ([], arm, {})
    if port:
        own = {name: value for name, value in own.items() if name not in ("script", "misbehave")}
    spec = decode(own | given(port=port or None, type=device, feedback=feedback), Joystick)
    if not spec.real and not spec.script:
        raise InputError("there is no joystick", "Give --port: see /dev/input/by-id.")
    with (
        closing(Standalone(spec, "operator")) as stick,
        connect(cell, key=key, server_key=server_key, timeout=10, lease=_LEASE) as client,
        suppress(KeyboardInterrupt),
    ):
        if not scenario:
            unit = _unit(client.description, arm)
            jog = given(type="teleoperation", remote=True, timeout=timeout)
            steps = [{"arm": unit, "duration": _ALL_DAY, "behaviours": [jog]}]
        _say(f"steering {unit}: hold the dead-man to move it")
        print(operate(client, steps, str(unit), stick, _say)["status"])


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def _program(source: str, timeout: float | None) -> tuple[list[Any], str | None, dict[str, Any]]:
    """The steps, whom they steer, and the table of that arm's joystick."""
    from ulna.client.teleoperation import remote_steps
    from ulna.common.schema import table
    from ulna.master.scenario.loading import load_scenario

    scenario = load_scenario(source)
    steps, unit = remote_steps(scenario, timeout)
    sticks = [each.spec.joystick for each in scenario.arms_of(unit) if each.spec.joystick]
    return steps, unit, table(sticks[0]) if sticks else {}


def _unit(description: dict[str, Any], name: str | None) -> str:
    arms = list(description["models"])
    if name is None and len(arms) > 1:
        cure = f"Give --arm. {choose_from('', [*arms, *description['groups']])}"
        raise InputError("the cell has several arms", cure)
    return name or arms[0]
