"""A remote operator: sends a hand controller's samples to a cell, and plays back the force."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np

from ulna.client.client import Client, Table
from ulna.client.state import State
from ulna.common.errors import InputError
from ulna.devices.joystick.standalone import PERIOD, Standalone
from ulna.shm.process import SECOND

if TYPE_CHECKING:
    from ulna.master.scenario.loading import Scenario


def remote_steps(scenario: "Scenario", timeout: float | None) -> tuple[list[Table], str]:
    """A scenario's steps with their stick made remote, and the arm or group that it steers."""
    steps, units = msgspec.to_builtins(list(scenario.steps), enc_hook=np.ndarray.tolist), set()
    for step in steps:
        for given in (step, *step.get("changes", ())):
            for behaviour in given.get("behaviours", ()):
                if behaviour["type"] == "teleoperation":
                    behaviour |= {"remote": True} | ({"timeout": timeout} if timeout else {})
                    units.add(scenario.unit_named(step.get("arm")))
    if len(units) != 1:
        cure = 'Give { type = "teleoperation" } to the steps of just one.'
        raise InputError(f"steers {len(units)} arms or groups", cure, file=scenario.file)
    return steps, units.pop()


def _reflected(state: State, unit: str) -> Any:
    values = state.arms[unit].values if unit in state.arms else state.others.get(unit, {})
    return values.get("reflect", np.zeros(6))[:3]


def operate(
    cell: Client, steps: Sequence[Table], unit: str, stick: Standalone, say: Callable[[str], None]
) -> Table:
    """Run the steps under the operator's hand. Returns the last one's summary, as `wait` does.

    Nothing in the loop waits for the cell, so the link's delay does not slow the samples.
    """
    cell.poll()  # subscribing takes a few round trips
    began, motion = cell.time(), cell.submit(steps, block=False)
    overtaken = 2 * cell.time() - began  # until then, a state may be from before the steps
    while True:
        t = cell.time()
        now = round((t - began) * SECOND)
        sample = stick.read(now)
        cell.stream_stick(sample["stick"], bool(sample["dead_man"]), arm=unit, stamp=t)
        if state := cell.poll():
            if state.state != "running" and t > overtaken and motion.done:
                return motion.wait()
            stick.play(now, _reflected(state, unit))
        for text in stick.messages():
            say(text)
        cell.sleep(t + PERIOD / SECOND - cell.time())
