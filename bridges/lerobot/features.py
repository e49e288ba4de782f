"""An arm's state and targets as LeRobot has them: named floats, in metres and radians.

Every name ends in `.pos`, because `lerobot-rollout` leaves out the features that do not.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ulna.client.state import ArmState, Array, pose_matrix
from ulna.common.errors import InputError, choose_from

Values = dict[str, float]
_METRES_PER_RADIAN = 0.25  # so that one number measures a gap in both
_OVERSHOOT = 0.1  # rad past a joint's range that is clipped, as from a policy; more is refused
# Of the rotation vectors and arm angles that mean the same, the nearest to the last is reported.
# The first are the nearest to these, which no usual posture leaves in doubt. Nearest to zero, a
# hand that points down would be +pi in one recording and -pi in the next.
_FIRST_TURN, _FIRST_ARM_ANGLE = (0.9, 0.2, 0.1), 0.5


def rotation_vector(quaternion_xyzw: Array, near: Array) -> Array:
    """Of the vectors for this rotation, which differ by whole turns, the nearest to `near`."""
    sine = np.linalg.norm(quaternion_xyzw[:3])
    axis = quaternion_xyzw[:3] / sine if sine else np.zeros(3)
    return axis * _unwrapped(2 * math.atan2(sine, quaternion_xyzw[3]), float(axis @ near))


def quaternion(turn: Array) -> Array:
    """The quaternion x, y, z, w of a rotation vector."""
    half = np.linalg.norm(turn) / 2
    return np.array([*(turn / 2 * np.sinc(half / math.pi)), math.cos(half)])


def _unwrapped(angle: float, near: float) -> float:
    return near + math.remainder(angle - near, math.tau)


def _check_radians(angle: float, key: str) -> None:
    if abs(angle) > 2 * math.tau:
        raise InputError(f"{angle:g} is more than two turns", "Give radians.", key=key)


def numbers(action: Mapping[str, Any], keys: Sequence[str]) -> Array:
    """Those values of an action, which may be tensors. Each must be a finite number."""
    values = []
    for key in keys:
        try:
            values.append(float(action[key]))
        except (KeyError, TypeError, ValueError, RuntimeError):
            values.append(math.nan)
        if not math.isfinite(values[-1]):
            problem = f"is {action[key]!r:.40}" if key in action else "is missing from the action"
            raise InputError(problem, "Give a finite number.", key=key)
    return np.array(values)


class Gap(NamedTuple):
    size: float  # rad
    words: str  # such as "0.4 m from left's hand"


class ArmFeatures:
    """The names of one arm's features, and their values."""

    def __init__(self, description: Mapping[str, Any], name: str, prefix: str) -> None:
        joints = description["models"][name]["joints"]
        self.name, self.prefix = name, prefix
        self.stroke: float | None = description["grippers"].get(name)
        self._lower = np.array([-math.inf if j["lower"] is None else j["lower"] for j in joints])
        self._upper = np.array([math.inf if j["upper"] is None else j["upper"] for j in joints])
        self._radian = np.array([_METRES_PER_RADIAN if j["prismatic"] else 1.0 for j in joints])
        self.has_elbow = sum(not joint["prismatic"] for joint in joints) > 6
        self.joints = [f"{prefix}joint_{k + 1}.pos" for k in range(len(joints))]
        self.pose = [f"{prefix}ee.{axis}.pos" for axis in ("x", "y", "z", "wx", "wy", "wz")]
        self.arm_angle, self.gripper = f"{prefix}arm_angle.pos", f"{prefix}gripper.pos"
        self._turn, self._arm_angle = np.array(_FIRST_TURN), _FIRST_ARM_ANGLE

    def keys(self, action: str, arm_angle: bool = True) -> list[str]:
        """The names in an action of "joints" or of "pose"."""
        elbow = [self.arm_angle] if arm_angle and self.has_elbow else []
        keys = self.joints if action == "joints" else self.pose + elbow
        return keys + ([self.gripper] if self.stroke else [])

    def measured(self, state: ArmState) -> Values:
        """Every feature, as the arm's sensors have it."""
        values = self._named(state, state.q, state["hand"], state.arm_angle)
        self._turn, self._arm_angle = numbers(values, self.pose[3:]), values[self.arm_angle]
        return {key: values[key] for key in self.keys("joints") + self.keys("pose")}

    def commanded(self, state: ArmState) -> Values:
        """Every feature, as the arm is told to be. A soft or a moving arm is not quite there."""
        steered = state["desired_arm_angle"]
        arm_angle = steered if math.isfinite(steered) else state.arm_angle
        return self._named(state, state.cmd, state["desired"], arm_angle)

    def _named(self, state: ArmState, q: Array, hand: Array, arm_angle: float) -> Values:
        pose = [*hand[:3], *rotation_vector(hand[3:], self._turn)]
        values = dict(zip(self.joints + self.pose, map(float, [*q, *pose]), strict=True))
        values[self.arm_angle] = _unwrapped(arm_angle, self._arm_angle)
        return values | ({self.gripper: state["gripper_width"]} if self.stroke else {})

    def joint_target(self, action: Mapping[str, Any]) -> Values:
        """An action's joints, inside their ranges."""
        if (extra := f"{self.prefix}joint_{len(self.joints) + 1}.pos") in action:
            cure = "Use a leader or a dataset of the same arm, or --robot.action=pose."
            raise InputError(f"{self.name} has only {len(self.joints)} joints", cure, key=extra)
        q = numbers(action, self.joints)
        inside = np.clip(q, self._lower, self._upper)
        for k in np.flatnonzero(abs(q - inside) > _OVERSHOOT * self._radian):
            problem = f"{q[k]:g} is outside {self._lower[k]:.3g} to {self._upper[k]:.3g}"
            raise InputError(problem, "Give radians, or metres.", key=self.joints[k])
        return dict(zip(self.joints, inside.tolist(), strict=True))

    def pose_target(self, action: Mapping[str, Any], arm_angle: bool) -> Values:
        """An action's pose, and its arm angle if it has one, unwrapped as the observations are."""
        pose = numbers(action, self.pose)
        _check_radians(math.hypot(*pose[3:]), self.pose[3])
        pose[3:] = rotation_vector(quaternion(pose[3:]), self._turn)
        target = dict(zip(self.pose, pose.tolist(), strict=True))
        if arm_angle and self.has_elbow and self.arm_angle in action:
            (given,) = numbers(action, [self.arm_angle]).tolist()
            _check_radians(given, self.arm_angle)
            target[self.arm_angle] = _unwrapped(given, self._arm_angle)
        return target

    def width_target(self, action: Mapping[str, Any]) -> Values:
        """An action's width, inside the stroke, if it has one and the arm has a gripper."""
        if not self.stroke or self.gripper not in action:
            return {}
        (width,) = numbers(action, [self.gripper]).tolist()
        if not -0.5 * self.stroke <= width <= 1.5 * self.stroke:
            cure = f"Give a width in metres, from 0 to {self.stroke:g}."
            raise InputError(f"{width:g} is no width", cure, key=self.gripper)
        return {self.gripper: min(max(width, 0.0), self.stroke)}

    def matrix(self, target: Values) -> Array:
        """A target's pose, as a 4x4 matrix."""
        pose = numbers(target, self.pose)
        return pose_matrix([*pose[:3], *quaternion(pose[3:])])

    def gap(self, target: Values, state: ArmState) -> Gap:
        """The largest difference between a target and the arm's command."""
        if self.joints[0] in target:
            apart = np.abs(numbers(target, self.joints) - state.cmd)
            parts = [f"joint {k + 1}" for k in range(len(apart))]
            gaps = list(zip(parts, apart, self._radian, strict=True))
        else:
            there, hand = numbers(target, self.pose), state["desired"]
            turn = 2 * math.acos(min(abs(quaternion(there[3:]) @ hand[3:]), 1.0))
            elbow = self.commanded(state)[self.arm_angle]
            swing = math.remainder(target.get(self.arm_angle, elbow) - elbow, math.tau)
            gaps = [("hand", math.dist(there[:3], hand[:3]), _METRES_PER_RADIAN)]
            gaps += [("hand", turn, 1.0), ("elbow", abs(swing), 1.0)]
        part, size, radian = max(gaps, key=lambda gap: gap[1] / gap[2])
        words = f"{size:.3g} {'rad' if radian == 1 else 'm'} from {self.name}'s {part}"
        return Gap(float(size / radian), words)


def arm_features(description: Mapping[str, Any], names: Sequence[str]) -> list[ArmFeatures]:
    """Of the named arms, or else of all. With several, each name starts with its arm's."""
    if "grippers" not in description:
        raise InputError("the cell runs an older Ulna", "Use the same release on both sides.")
    known = list(description["models"])
    for name in names:
        if name not in known:
            raise InputError(f"the cell has no {name[:40]!r}", choose_from(name, known), key="arms")
    chosen = list(dict.fromkeys(names or known))
    return [ArmFeatures(description, n, f"{n}_" if len(chosen) > 1 else "") for n in chosen]
