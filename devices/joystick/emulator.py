"""A scripted operator, who makes the events that a real device would."""

import errno
from bisect import bisect_right

from ulna.devices.joystick.events import DROPPED, REL_RANGE, REPORT, Code, Snapshot, event
from ulna.devices.mapping import ABS, KEY, REL, SYN, Controls
from ulna.devices.ports import FaultScript
from ulna.devices.spec import Joystick
from ulna.shm.process import SECOND

FULL = 32767  # an absolute axis runs from 0 to twice this, and rests in the middle


class ScriptedStick:
    """One of the input devices that `table` maps."""

    def __init__(self, spec: Joystick, table: Controls, stick: int) -> None:
        self._faults = FaultScript(spec.misbehave)
        self._times = [round(held.at * SECOND) for held in spec.script]
        held = [{}, *(held.values() for held in spec.script)]
        self._states = [_raw(values, table, stick) for values in held]
        self._state = self._rest = self._states[0]
        self._dead_man = KEY, table["dead_man"][0].code

    def _plugged(self, now: int) -> dict[Code, int]:
        """What the operator holds now, if the cable is in."""
        self._faults.update(now)
        state = self._states[bisect_right(self._times, now)]
        if "unplug" in self._faults:
            self._state = state
            raise OSError(errno.ENODEV, "unplugged")
        return state

    def open(self, now: int) -> None:
        self._plugged(now)
        if "silence" in self._faults:  # the kernel knows nothing of an axis until it reports
            self._state = {code: value * (code[0] != ABS) for code, value in self._state.items()}

    def snapshot(self) -> Snapshot:
        ranges = {code: (0, 2 * FULL) for kind, code in self._state if kind == ABS}
        return Snapshot(dict(self._state), ranges)

    def read(self, now: int) -> bytes:
        state = self._plugged(now)
        if "jump" in self._faults:
            state = {code: 9 * FULL if code[0] == ABS else value for code, value in state.items()}
        if "silence" in self._faults:
            state = state | {code: value for code, value in self._state.items() if code[0] == ABS}
        before, self._state = self._state, state
        if "torn" in self._faults:
            return event(SYN, DROPPED, 0) + event(SYN, REPORT, 0)
        # As a person would, the operator lets go and presses the dead-man before pushing.
        letting_go = pushing = b""
        for code, value in state.items():
            if value if code[0] == REL else value != before[code]:
                if code == self._dead_man or value == self._rest[code]:
                    letting_go += event(*code, value)
                else:
                    pushing += event(*code, value)
        return b"".join(part + event(SYN, REPORT, 0) for part in (letting_go, pushing) if part)

    def close(self) -> None:
        """It holds nothing open."""


def _raw(held: dict[str, float], table: Controls, stick: int) -> dict[Code, int]:
    """The device's values that the table turns into `held`."""
    state: dict[Code, int] = {}
    for name, terms in table.items():
        kind = max(term.kind for term in terms)  # the finest kind of input that it has
        for term in terms:
            if term.stick == stick:
                value = held.get(name, 0.0) * (1 if term.weight > 0 else -1) * (term.kind == kind)
                scale = FULL if kind == ABS else REL_RANGE
                raw = int(value > 0) if kind == KEY else round(value * scale)
                state[term.kind, term.code] = raw or state.get((term.kind, term.code), 0)
    return {code: value + FULL * (code[0] == ABS) for code, value in state.items()}
