"""A cell that answers requests in its caller's process, and moves only when told to advance."""

from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from os import PathLike
from typing import Annotated, Any

import numpy as np
from msgspec import structs

from ulna.capture.format.files import claim, release
from ulna.common.errors import InputError, choose_from, located
from ulna.common.schema import NON_NEGATIVE, SI, Joints, decode
from ulna.master.endpoint.commands import Commands
from ulna.master.endpoint.telemetry import Telemetry
from ulna.master.running import conclude
from ulna.master.scenario.arms import check_range
from ulna.master.scenario.loading import Scenario
from ulna.master.supervision.cell import MASTER_PERIOD, Cell, warm
from ulna.master.supervision.loop import Master
from ulna.master.supervision.supervisor import Supervisor
from ulna.shm.bus import Reader
from ulna.shm.layouts import FORCE, GRIPPER, JOYSTICK, RANGE
from ulna.shm.process import SECOND, Lockstep

_READINGS = (FORCE, GRIPPER, JOYSTICK, RANGE)
_PATIENCE = 3 * SECOND  # for a device whose emulator is told to be silent
_warm = cache(warm)


def varied(scenario: Scenario, seed: Any, start: Any) -> Scenario:
    """With another seed for the sensors' noise, and other starting joints for the arms named."""
    arms = dict(scenario.arms)
    with located("start"):
        for name, joints in (decode(start, dict[str, Any] | None) or {}).items():
            if name not in arms:
                raise InputError(f"{name!r} is no arm", choose_from(name, arms))
            with located(name):
                q = np.array(decode(joints, Joints, scenario.units_of(name)))
                check_range(arms[name].arm.model, q, SI)
            arms[name] = replace(arms[name], arm=arms[name].arm.starting_at(q))
    with located("seed"):
        seed = decode(scenario.sim.seed if seed is None else seed, Annotated[int, NON_NEGATIVE])
    return replace(scenario, arms=arms, sim=structs.replace(scenario.sim, seed=seed))


class LockstepCell:
    """It starts with its arms enabled, or with the fault that kept them from it."""

    def __init__(
        self, scenario: Scenario, capture: str | PathLike[str] | bool, overwrite: bool
    ) -> None:
        path = None
        with ExitStack() as stack, ExitStack() as unless_started:
            if capture:
                path = claim(None if capture is True else capture, scenario.name, overwrite)
                unless_started.callback(release, path)
            _warm()
            cell = Cell(scenario, True, path, overwrite, serving=True)
            self.master = master = Master(cell)
            stack.callback(master.close)
            self._loops = stack.enter_context(Lockstep(cell.processes))
            telemetry = Telemetry(master, Supervisor(cell), "lockstep")
            self._commands = Commands(master, telemetry, True, lambda: self.now)
            self._due = cell.master_offset
            master.begin(1)
            for text in scenario.warnings:
                master.log.warn(0, text)
            self._await_start()
            unless_started.pop_all()
            self._stack = stack.pop_all()

    def _await_start(self) -> None:
        """Until the arms are enabled, and the first state can show what every device reads."""
        while self.master.state == "starting":
            self.advance(MASTER_PERIOD)
        cell = self.master.cell
        streamed = [(name, RANGE) for name, m in cell.scenario.arms.items() if m.spec.streams_range]
        readings = (c for c in cell.bus if c.layout in _READINGS)
        devices = [Reader(c) for c in readings if (c.owner, c.layout) not in streamed]
        while self.now < _PATIENCE and not all(device.latest()["seq"] for device in devices):
            self.advance(MASTER_PERIOD)
        if any(device.channel.layout is FORCE for device in devices):
            self.advance(MASTER_PERIOD)  # for the trajectory to turn the reading into a wrench

    @property
    def now(self) -> int:
        return self._loops.now

    def answer(self, message: bytes, peer: bytes = b"lockstep") -> bytes:
        later: list[bytes] = []  # a worker's job is done on the spot, so this is filled at once
        reply = self._commands.answer(peer, message, later.append) or later[0]
        self.master.flush()
        return reply

    def advance(self, duration: int) -> None:
        """Run every tick that is due in the next `duration` ns."""
        end = self.now + duration
        while self._due < end:
            self._loops.run_until(self._due)
            self.master.tick(self._due)
            self._commands.tick()
            self._due += MASTER_PERIOD
        self._loops.run_until(end)

    def close(self) -> None:
        """Bring the arms to rest, and finish the capture."""
        with self._stack:
            if self.master.cell.recording:
                self.master.sequencer.cancel(self.master.now, "the cell was closed")
                self.advance(MASTER_PERIOD)
                while not self.master.at_rest:
                    self.advance(MASTER_PERIOD)
                conclude(self.master)
