"""Takes a moving unit from one goal's motion onto the next one's, without a stop.

The transition is a quintic in time. It begins with the position, velocity and acceleration that
the unit has, and ends with those of the new motion at `join`. It is in joint space if the new
motion is, and otherwise in the pose and the arm angle. A *state* is three rows: x, x' and x''.
"""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from ulna.common import spatial
from ulna.common.jit import Record
from ulna.common.poses import Array, inverse
from ulna.trajectory import records, smoothing
from ulna.trajectory.motions import Motion, Unit
from ulna.trajectory.override import Override

STEP = 1e-3  # s, of finite differences
POWERS = np.arange(6.0)
_HERMITE = np.array([
    [1, 0, 0, 0, 0, 0], [0, 1, 0, 0, 0, 0], [0, 0, 0.5, 0, 0, 0],
    [-10, -6, -1.5, 10, -4, 0.5], [15, 8, 1.5, -15, 7, -1], [-6, -3, -0.5, 6, -3, 0.5],
])  # fmt: skip


def quintic(start: Array, end: Array, span: float) -> Array:
    """The coefficients of the powers of t / span, a row for each, from one state to another."""
    scale = np.array([[1.0], [span], [span * span]])
    return np.dot(_HERMITE, np.concatenate((start * scale, end * scale)))


def middle_state(x: Array, step: float) -> Array:
    """The state at the second of three samples."""
    return np.array([x[1], (x[2] - x[0]) / (2 * step), (x[2] - 2 * x[1] + x[0]) / step**2])


def last_state(x: Array, step: float, accelerates: bool) -> Array:
    """The state at the last of three samples. A `step` of 0 means a pause."""
    if not step:
        return np.array([x[2], 0 * x[2], 0 * x[2]])
    bend = (x[2] - 2 * x[1] + x[0]) * accelerates
    return np.array([x[2], (x[2] - x[1] + bend / 2) / step, bend / step**2])


def recent_joints(q: Array, qd: Array, qd_before: Array, dt: float) -> Array:
    """The joints two periods ago, one period ago, and now."""
    return np.array([q - (qd + qd_before) * dt, q - qd * dt, q])


def slowing(q: Array) -> bool:
    """Whether an arm with these recent joints is. Only then does its acceleration carry on."""
    return bool(np.dot(q[2] - q[1], q[2] - 2 * q[1] + q[0]) < 0.0)


class Transition:
    """While the clock is short of `end`, `sample` writes the reference into the new motion."""

    def __init__(self, unit: Unit, override: Override, dt: float) -> None:
        self._unit, self._override, self._dt = unit, override, dt
        self._arm = arm = unit.arms[0]
        self._place_tip = records.forward_kinematics(arm.arm.model)
        self._angle_row = arm.resolver.memory["arm"]["angle_row"][0, : len(arm.q)]
        self._join, self._pose = np.eye(4), np.eye(4)
        self.end = -math.inf

    def start(self, goal: Record, motion: Motion, drift: Array | None) -> float:
        """Start the motion too, and return the time on its clock at which the transition begins.

        `drift` is the part of the unit's velocity that its behaviours go on adding.
        """
        arm = self._arm
        q = goal["corner_joints"][: len(arm.q)]
        corner: Any = SimpleNamespace(
            pose=goal["pose"][0], arm_angle=goal["arm_angle"][0], q=q, qd=np.zeros_like(q)
        )
        motion.start(goal, corner)
        self._motion, self._span, self.end = motion, float(goal["transition"]), float(goal["join"])
        self._joints = motion.posture if motion.joints is None else motion.joints
        recent = recent_joints(arm.q, arm.qd, arm.qd_before, self._dt)
        if self._joints is None:
            before, after = self._pose_samples(recent, goal["join_angles"])
        else:
            before, after = recent, self._joint_samples(self._joints)
        accelerates = slowing(recent) and not self._override.slope
        state = last_state(before, self._override.rate * self._dt, accelerates)
        if drift is not None and self._joints is None:
            state[1] -= drift
        self._quintic = quintic(state, middle_state(after, STEP), self._span)
        return self.end - self._span

    def _joint_samples(self, joints: Array) -> Array:
        samples = np.empty((3, len(joints)))
        for i in range(3):
            self._motion.sample(self.end + (i - 1) * STEP)
            samples[i] = joints
        return samples

    def _pose_samples(self, recent: Array, angles: Array) -> tuple[Array, Array]:
        """The unit's recent poses, and the motion's round the join, as offsets from the join."""
        motion, arm, poses, after = self._motion, self._arm, np.empty((3, 4, 4)), np.zeros((3, 7))
        for i in range(3):
            motion.sample(self.end + (i - 1) * STEP)
            poses[i] = motion.pose
            after[i, 6] = angles[i] if math.isnan(motion.arm_angle) else motion.arm_angle
        self._join[:], self._angle, before = poses[1], after[1, 6], np.zeros((3, 7))
        tip_T_unit = inverse(arm.tip()) @ self._unit.pose
        for i in range(3):
            after[i, :3], after[i, 3:6] = records.pose_gap(self._join, poses[i])
            self._place_tip(recent[i], self._pose)
            before[i, :3], before[i, 3:6] = records.pose_gap(self._join, self._pose @ tip_T_unit)
        if math.isnan(self._angle):  # the solver places the elbow
            after[:, 6] = 0.0
        else:
            after[:, 6] -= self._angle
            before[:, 6] = np.dot(recent - arm.q, self._angle_row)
            before[:, 6] += spatial.wrap(arm.arm_angle - self._angle)
        return before, after

    def sample(self, t: float) -> None:
        motion = self._motion
        x = np.dot((1.0 + (t - self.end) / self._span) ** POWERS, self._quintic)
        if self._joints is not None:
            self._joints[:] = x
            self._place_tip(self._joints, motion.pose)
            return
        offset = x.tolist()
        motion.pose[:] = self._join
        smoothing.displace(motion.pose, tuple(offset[:3]), tuple(offset[3:6]))
        motion.arm_angle = self._angle + offset[6]
