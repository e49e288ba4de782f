"""The generators. Each gives the reference at time t of its goal, and is reused for the next."""

import math
from typing import Protocol

import numpy as np
import ruckig

from ulna.common import spatial
from ulna.common.jit import Record
from ulna.common.poses import Array
from ulna.kinematics.model import Model
from ulna.kinematics.resolver import Resolver
from ulna.shm.bus import Reader
from ulna.shm.direct import bind
from ulna.trajectory import line, records, smoothing
from ulna.trajectory.behaviours.merger import Merger

_JOINT_MARGIN = 0.98  # of the limits, so that the solver and the driver pass a joint move as it is
_RAMP = 4  # periods to full acceleration, at least, or the driver's curve overshoots the goal
_AT_REST = 1e-3  # of the speed limits


class Posed(Protocol):
    """Whatever a generator moves: a hand, or a carried object."""

    @property
    def pose(self) -> Array: ...
    @property
    def arm_angle(self) -> float: ...
    @property
    def self_motion(self) -> Array: ...
    @property
    def q(self) -> Array: ...
    @property
    def qd(self) -> Array: ...


class Motion:
    """Holds the pose. The others change the reference in `sample`."""

    paced = False  # follows a path, whose clock can be slowed

    def __init__(self) -> None:
        self.duration = 0.0
        self.pose = np.eye(4)
        self.arm_angle = math.nan  # left to the solver
        self.self_motion: Array | None = None
        self.posture: Array | None = None  # for the spare joints
        self.joints: Array | None = None  # in place of all the above

    def start(self, goal: Record, unit: Posed) -> None:
        self.duration = float(goal["duration"])
        self.pose[:] = unit.pose

    def sample(self, t: float) -> None:
        pass


class Direct(Motion):
    """The goal, at once."""

    def start(self, goal: Record, unit: Posed) -> None:
        super().start(goal, unit)
        last = goal["waypoints"]
        self.pose[:3] = goal["pose"][last]
        self.arm_angle = float(goal["arm_angle"][last])
        self.self_motion = None
        if goal["has_self_motion"]:
            self.self_motion = goal["self_motion"][: len(unit.self_motion)].copy()


class Line(Direct):
    paced = True

    def __init__(self, goals: Reader) -> None:
        super().__init__()
        self._sample = bind(line.sample, goals.array, then=(0.0, self.pose))

    def start(self, goal: Record, unit: Posed) -> None:
        super().start(goal, unit)
        # The unit may have moved a little since the master looked.
        goal["pose"][0] = unit.pose[:3]
        if not math.isnan(self.arm_angle):
            goal["arm_angle"][0] += spatial.wrap(unit.arm_angle - goal["arm_angle"][0])
        if self.self_motion is not None:
            self._from = unit.self_motion.copy()
            self._by = self.self_motion - self._from

    def sample(self, t: float) -> None:
        self.arm_angle, done = self._sample(t / self.duration, self.pose)
        if self.self_motion is not None:
            np.multiply(self._by, done, self.self_motion)
            self.self_motion += self._from


def _along_line(limits: Array, travel: Array) -> Array:
    """The limits, less what the other joints cannot match on a straight line.

    Ruckig gives every joint the slowest one's profile, and leaves the line if that is too much for
    another: as when one joint limits the speed and another the acceleration.
    """
    slowest = np.argmax(travel / limits[0])
    shares = travel / max(travel[slowest], 1e-12)
    narrowed = limits.copy()
    narrowed[:, slowest] = 1.0 / np.maximum((shares / limits).max(axis=1), 1.0 / limits[:, slowest])
    return narrowed


class JointMove(Motion):
    """Jerk-limited, and along a straight line in joint space when it starts from rest."""

    paced = True

    def __init__(self, model: Model, dt: float) -> None:
        super().__init__()
        self._n = model.n
        self._planner = ruckig.Ruckig(model.n)
        self._profile = ruckig.Trajectory(model.n)
        self._input = ruckig.InputParameter(model.n)
        jerk = np.minimum(model.max_jerk, model.max_acceleration / (_RAMP * dt))
        self._limits = np.array(
            [_JOINT_MARGIN * model.max_velocity, _JOINT_MARGIN * model.max_acceleration, jerk]
        )
        self._input.synchronization = ruckig.Synchronization.Phase
        self._stretch = 1.0
        self.joints = self._q = np.zeros(model.n)

    def start(self, goal: Record, unit: Posed) -> None:
        target, limits, qd = goal["joints"][: self._n], self._limits, unit.qd
        if records.greatest_ratio(qd, limits[0]) < _AT_REST:
            limits, qd = _along_line(limits, np.abs(target - unit.q)), np.zeros(self._n)
        self._input.max_velocity, self._input.max_acceleration, self._input.max_jerk = limits
        self._input.current_position = unit.q
        self._input.current_velocity = qd
        self._input.target_position = target
        self._planner.calculate(self._input, self._profile)
        self.duration = max(float(goal["duration"]), self._profile.duration, 1e-9)
        self._stretch = self._profile.duration / self.duration
        self.sample(0.0)

    def sample(self, t: float) -> None:
        self._q[:] = self._profile.at_time(min(t, self.duration) * self._stretch)[0]


class Route(Motion):
    """A planned joint path: the hand's reference is its forward kinematics."""

    paced = True

    def __init__(self, model: Model, knots: Reader) -> None:
        super().__init__()
        self._tip = records.Tip(model)
        self._knots = knots
        self._ends = np.zeros((4, model.n))  # q and qd before, q and qd after
        self._weights = np.zeros(4)
        self.posture = self._q = np.zeros(model.n)

    def start(self, goal: Record, unit: Posed) -> None:
        super().start(goal, unit)
        self._next, self._last = int(goal["first_knot"]), int(goal["last_knot"])
        self._after = 0.0
        self._shift()
        self._shift()

    def _shift(self) -> None:
        self._knots.seek(self._next)
        self._next += 1
        knot = self._knots.data
        self._before, self._after = self._after, float(knot["t"])
        self._ends[:2] = self._ends[2:]
        self._ends[2], self._ends[3] = knot["q"], knot["qd"]

    def sample(self, t: float) -> None:
        while t > self._after and self._next <= self._last:
            self._shift()
        span = max(self._after - self._before, 1e-12)
        s = min((t - self._before) / span, 1.0)
        r = 1.0 - s
        self._weights[:] = (
            r * r * (1 + 2 * s),
            s * r * r * span,
            s * s * (1 + 2 * r),
            -s * s * r * span,
        )
        np.dot(self._weights, self._ends, out=self._q)  # cubic Hermite
        self._tip.place(self._q, self.pose)


class Stream(Motion):
    """Follows a client's targets."""

    def __init__(self, targets: Reader, merger: Merger, resolver: Resolver, dt: float) -> None:
        super().__init__()
        self._targets, self._merger, self._dt = targets, merger, dt
        self._solver = resolver.memory
        self._smoother = np.zeros(1, smoothing.SMOOTHER)
        self._silence = 0.0
        self._steers_elbow = self._by_twist = False

    def start(self, goal: Record, unit: Posed) -> None:
        super().start(goal, unit)
        self._unit = unit
        self._smoother["pose"], self._smoother["rate"] = unit.pose[:3], 0.0
        self._smoother["stride"] = 0.0
        self._silence = 0.0
        self._steers_elbow = False

    @property
    def dead(self) -> bool:
        return self._silence > self._targets.data["timeout"]

    def sample(self, t: float) -> None:
        self._silence = 0.0 if self._targets.poll() else self._silence + self._dt
        target, unit = self._targets.data, self._unit
        pose, angle = unit.pose, unit.arm_angle
        if self._merger.moves:  # or their offset would drag the reference along
            pose, angle = self._merger.without_offset(pose, angle)
        if not self._steers_elbow:
            self._smoother["arm_angle"] = angle
        # Once it has arrived, an angle that is no longer asked for is the solver's to hold.
        stages, asked = self._smoother["arm_angle"][0], target["arm_angle"]
        steered = not (math.isnan(asked) or (target["is_twist"] and asked == 0.0))
        self._steers_elbow = steered or abs(stages[0] - stages[-1]) > 1e-6
        if target["is_twist"] and not self._by_twist:  # it must not go on to the last pose
            for key in ("pose", "arm_angle"):
                self._smoother[key][0, 0] = self._smoother[key][0, 1]
        self._by_twist = bool(target["is_twist"])
        self.pose[:] = pose
        angle = smoothing.smooth(
            self._smoother, self._targets.array, self._solver, self.pose, angle, self._dt
        )
        self.arm_angle = angle if self._steers_elbow else math.nan
