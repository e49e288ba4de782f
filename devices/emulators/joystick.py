"""A scripted operator, who makes the events that a real device would."""

import errno
from bisect import bisect_right

from ulna.devices.emulators.ports import Mischief
from ulna.devices.events import DROPPED, REL_RANGE, REPORT, Code, Snapshot, event
from ulna.devices.mapping import ABS, KEY, REL, SYN, Controls
from ulna.devices.spec import Joystick
from ulna.shm.process import SECOND

FULL = 32767


class ScriptedStick:
    """One of the input devices that `table` maps."""

    def __init__(self, spec: Joystick, table: Controls, stick: int) -> None:
        self._mischief = Mischief(spec.misbehave)
        self._times = [round(held.at * SECOND) for held in spec.script]
        held = [{}, *(held.values() for held in spec.script)]
        self._states = [_raw(values, table, stick) for values in held]
        self._state = self._states[0]

    def _plugged(self, now: int) -> dict[Code, int]:
        """What the operator holds now, if the cable is in."""
        self._mischief.update(now)
        state = self._states[bisect_right(self._times, now)]
        if "unplug" in self._mischief:
            self._state = state
            raise OSError(errno.ENODEV, "unplugged")
        return state

    def open(self, now: int) -> None:
        self._plugged(now)

    def snapshot(self) -> Snapshot:
        ranges = {code: (-FULL, FULL) for kind, code in self._state if kind == ABS}
        return Snapshot(dict(self._state), ranges)

    def read(self, now: int) -> bytes:
        state = self._plugged(now)
        if "jump" in self._mischief:
            state = {code: 9 * FULL if code[0] == ABS else value for code, value in state.items()}
        before, self._state = self._state, state
        changes = b"".join(
            event(*code, value)
            for code, value in state.items()
            if (value if code[0] == REL else value != before[code])
        )
        if "torn" in self._mischief:
            changes = event(SYN, DROPPED, 0)
        return changes + event(SYN, REPORT, 0) if changes else b""

    def close(self) -> None:
        """There is nothing to give back."""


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
    return state
