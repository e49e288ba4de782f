"""The motion generators. Each gives the reference at time t of a goal, and is then reused."""

import math
from typing import Any

import numpy as np
import ruckig

from ulna.common.jit import Record, kernel
from ulna.common.poses import Array
from ulna.kinematics.model import Model
from ulna.shm.bus import Reader
from ulna.shm.direct import bind
from ulna.trajectory import line, records
from ulna.trajectory.arm import ArmControl
from ulna.trajectory.grasp import Grasp

Unit = ArmControl | Grasp

_JOINT_MARGIN = 0.98  # of the limits, so that the solver and the driver pass a joint move as it is
_RAMP = 4  # least periods to full acceleration; with fewer, the driver's spline overshoots
_AT_REST = 1e-3  # of the speed limits


class Motion:
    """Holds the pose. The others change the reference in `sample`."""

    on_path = False  # it follows a path, so it can be slowed by slowing its clock

    def __init__(self) -> None:
        self.duration = 0.0
        self.pose = np.eye(4)
        self._set_pose = records.setter(self.pose)
        self.arm_angle = math.nan  # nan leaves it to the solver
        self.self_motion: Array | None = None
        self.posture: Array | None = None  # joint positions that decide the spare joints
        self.joints: Array | None = None  # a joint move has these instead of all the above

    def start(self, goal: Record, unit: Unit) -> None:
        self.duration = float(goal["duration"])
        self._set_pose(unit.pose)

    def sample(self, t: float) -> None:
        pass


class Direct(Motion):
    """The goal is the reference from the first tick."""

    def __init__(self, goals: Reader) -> None:
        super().__init__()
        self._begin = bind(line.begin, goals.array, then=(records.ANY_POSE, 0.0, self.pose))
        self._time, self._has_p = records.numbers(goals.array, "duration", "has_self_motion")

    def start(self, goal: Record, unit: Unit) -> None:
        self.duration, self.self_motion = self._time[0], None
        self.arm_angle = self._begin(unit.pose, unit.arm_angle, self.pose)
        if self._has_p[0]:
            self.self_motion = goal["self_motion"][: len(unit.self_motion)].copy()


class Line(Direct):
    on_path = True

    def __init__(self, goals: Reader) -> None:
        super().__init__(goals)
        self._sample = bind(line.sample, goals.array, then=(0.0, self.pose))

    def start(self, goal: Record, unit: Unit) -> None:
        super().start(goal, unit)
        if self.self_motion is not None:
            self._from = unit.self_motion.copy()
            self._by = self.self_motion - self._from

    def sample(self, t: float) -> None:
        self._sample_share(t / self.duration)

    def _sample_share(self, share: float) -> None:
        self.arm_angle, done = self._sample(share, self.pose)
        if self.self_motion is not None:
            np.multiply(self._by, done, self.self_motion)
            self.self_motion += self._from


@kernel
def _aim_joint_move(limits: Any, q: Any, qd: Any, target: Any, out: Any) -> None:
    """Fill the rows of `out` with Ruckig's input: the three limits, then q, qd and the target.

    Ruckig gives every joint the slowest one's profile, and leaves the straight line if that is too
    much for another, as when one joint limits the speed and another the acceleration. So from rest,
    the slowest joint's limits are narrowed to what all the others can match.
    """
    at_rest, slowest, longest = records.greatest_ratio(qd, limits[0]) < _AT_REST, 0, 0.0
    for j in range(len(q)):
        out[0, j], out[1, j], out[2, j] = limits[0, j], limits[1, j], limits[2, j]
        out[3, j], out[4, j], out[5, j] = q[j], 0.0 if at_rest else qd[j], target[j]
        time = abs(target[j] - q[j]) / limits[0, j]
        if time > longest:
            slowest, longest = j, time
    for j in range(len(q) if at_rest else 0):
        share = abs(target[j] - q[j]) / max(abs(target[slowest] - q[slowest]), 1e-12)
        for k in range(3):
            out[k, slowest] = min(out[k, slowest], limits[k, j] / share)


class JointMove(Motion):
    """Jerk-limited, and along a straight line in joint space when it starts from rest."""

    on_path = True

    def __init__(self, model: Model, dt: float) -> None:
        super().__init__()
        self._ruckig = ruckig.Ruckig(model.n)
        self._profile = ruckig.Trajectory(model.n)
        self._input = ruckig.InputParameter(model.n)
        jerk = np.minimum(model.max_jerk, model.max_acceleration / (_RAMP * dt))
        limits = np.array(
            [_JOINT_MARGIN * model.max_velocity, _JOINT_MARGIN * model.max_acceleration, jerk]
        )
        self._input.synchronization = ruckig.Synchronization.Phase
        self._stretch, self._rows = 1.0, np.zeros((6, model.n))
        self.joints = self._q = np.zeros(model.n)
        self._aim = bind(_aim_joint_move, limits, then=(*[records.ANY_JOINTS] * 3, self._rows))

    def start(self, goal: Record, unit: Unit) -> None:
        self._aim(unit.q, unit.qd, goal["joints"], self._rows)
        given, rows = self._input, self._rows.tolist()  # Ruckig reads lists faster than arrays
        given.max_velocity, given.max_acceleration, given.max_jerk = rows[:3]
        given.current_position, given.current_velocity, given.target_position = rows[3:]
        self._ruckig.calculate(given, self._profile)
        self.duration = max(float(goal["duration"]), self._profile.duration, 1e-9)
        self._stretch = self._profile.duration / self.duration

    def sample(self, t: float) -> None:
        self._q[:] = self._profile.at_time(min(t, self.duration) * self._stretch)[0]
