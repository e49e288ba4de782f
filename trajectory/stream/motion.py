"""The motion generator of a stream."""

import math
from typing import Any

import numpy as np

from ulna.common.jit import Record
from ulna.kinematics.solver.state import SOLVER
from ulna.shm.bus import Bus
from ulna.shm.direct import bind
from ulna.shm.goals import JOINT_TARGETS, STREAM, STREAM_KNOT
from ulna.shm.process import SECOND
from ulna.trajectory import records
from ulna.trajectory.behaviours.merger import Merger
from ulna.trajectory.motions import Motion, Unit
from ulna.trajectory.stream import tick
from ulna.trajectory.stream.state import FOLLOWER


def _bind(follower: Any, stream: Any, solver: Any, ring: Any, knot: Any) -> tuple[Any, Any]:
    shared, pose, words = (follower, stream, solver), np.eye(4), knot.view(np.int64).reshape(1, -1)
    return (
        bind(tick.take, *shared, ring, knot, words, then=(pose, 0.0)),
        bind(tick.advance, *shared, then=(pose, 0.0, pose[0])),
    )


def warm() -> None:
    kinds = FOLLOWER, STREAM.dtype, SOLVER, np.dtype(np.int64), STREAM_KNOT.dtype
    _bind(*(np.zeros(1, kind) for kind in kinds))


class Stream(Motion):
    """Follows a client's targets. They are timed by the cell's clock, not by the goal's."""

    def __init__(self, bus: Bus, unit: Unit, merger: Merger, dt: float) -> None:
        super().__init__()
        self._unit, self._merger, self._dt = unit, merger, dt
        self._stream, knots = bus.reader(unit.name, STREAM), bus.reader(unit.name, STREAM_KNOT)
        follower, solver = np.zeros(1, FOLLOWER), unit.arms[0].resolver.memory
        follower["dt"], follower["carried"] = dt, len(unit.arms) > 1
        self._take, self._advance = _bind(
            follower, self._stream.array, solver, knots.channel.words, knots.array
        )
        self._now, self._override, self._offset = records.numbers(
            follower, "now", "override", "offset"
        )
        self._for_step, self._kind, self._valid_for = records.numbers(
            self._stream.array, "step", "kind", "valid_for"
        )
        self._q = np.zeros(len(unit.arms[0].q))
        self._step, self._fresh, self._left = 0, False, 0.0

    def start(self, goal: Record, unit: Unit) -> None:
        super().start(goal, unit)
        self._stream.poll()
        self._step, self._fresh = int(goal["step"]), True
        self.posture, self.arm_angle = None, math.nan

    @property
    def dead(self) -> bool:
        """Silence is counted in this process's ticks, so a pause of the machine is none."""
        return self._left < 0.0

    def prepare(self, now: int, override: float) -> None:
        self._now[0], self._override[0] = now / SECOND, override

    def sample(self, t: float) -> None:
        fresh, self._fresh = self._stream.poll() or self._fresh, False
        if self._for_step[0] != self._step:  # the master has given this stream up for a new one
            self._left = -1.0
            return
        unit, merger, in_joints = self._unit, self._merger, self._kind[0] == JOINT_TARGETS
        if in_joints and self.posture is None and merger.moves:
            merger.restart(spring=False)  # or the offset would be added to joints that include it
        pose, angle = unit.pose, unit.arm_angle
        if merger.moves:  # or the behaviours' offset would drag the reference along
            pose, angle = merger.without_offset(pose, angle)
        self._set_pose(pose)
        self._offset[0] = merger.moves
        if fresh:
            self._take(self.pose, angle)
        self._left = self._valid_for[0] if fresh else self._left - self._dt
        self.arm_angle = self._advance(self.pose, angle, self._q)
        self.posture = self._q if in_joints else None
