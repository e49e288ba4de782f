"""Puts the trajectory process, and the structures that it writes, into a cell."""

from collections.abc import Mapping, Sequence

from ulna.shm.bus import Bus
from ulna.shm.goals import OUTCOME
from ulna.shm.layouts import CONTACT, FORCE, GRASP, OVERRIDE, RR_GOAL, TRACKING
from ulna.shm.process import SECOND, Phase, Process, Timing, history
from ulna.trajectory.arm import ArmSetup
from ulna.trajectory.process import NAME, Trajectory


def wire(
    bus: Bus,
    setups: Sequence[ArmSetup],
    groups: Mapping[str, Sequence[str]],
    timing: Timing,
    capture_rate: float,
) -> list[Process]:
    slots = history(timing.trajectory)
    bus.create("cell", OVERRIDE, slots)
    for setup in setups:
        bus.create(setup.arm.name, RR_GOAL, slots)
    for name in groups:
        bus.create(name, GRASP, slots)
    for name in (*(setup.arm.name for setup in setups), *groups):
        bus.create(name, TRACKING, slots)
        bus.create(name, OUTCOME)
        if all(bus.has(arm, FORCE) for arm in groups.get(name, (name,))):
            bus.create(name, CONTACT, slots)

    def build() -> Trajectory:
        # The costly diagnostics are worked out only as often as someone records them.
        return Trajectory(bus, setups, groups, timing, round(SECOND / max(capture_rate, 20)))

    return [Process(NAME, "trajectory", build, timing.trajectory, timing.offset(Phase.TRAJECTORY))]
