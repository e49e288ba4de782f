"""How far the measured hand was from where it should have been."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ulna.capture.format.manifest import Manifest
from ulna.common.errors import InputError, choose_from


class Run(Protocol):
    manifest: Manifest
    channels: dict[str, Any]


class TrackingError(NamedTuple):
    """Measured minus desired, in world axes, at each of the arm's samples."""

    t: Any  # s
    position: Any  # m, three columns
    orientation: Any  # rad, a rotation vector
    arm_angle: Any  # rad; nan where it was not commanded

    @property
    def distance(self) -> Any:
        """The length of `position`, in m."""
        return np.linalg.norm(self.position, axis=1)

    @property
    def angle(self) -> Any:
        """The length of `orientation`, in rad."""
        return np.linalg.norm(self.orientation, axis=1)


def wrap(angle: Any) -> Any:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def rotation_between(start: Any, end: Any) -> Any:
    """The rotation vectors, in world axes, that take rows of quaternions to other rows."""
    vector = start[:, 3:] * end[:, :3] - end[:, 3:] * start[:, :3]
    vector += np.cross(start[:, :3], end[:, :3])
    scalar = (start * end).sum(axis=1, keepdims=True)
    sine = np.linalg.norm(vector, axis=1, keepdims=True)
    angle = 2 * np.arctan2(sine, abs(scalar))
    return vector * np.copysign(angle / np.maximum(sine, 1e-300), scalar)


def due(capture: Run, t: Any) -> Any:
    """When the setpoints of those times are to be reached.

    That is one trajectory period after the driver's turn in the tick that they were written in.
    """
    servo, period = capture.manifest.servo_period / 1e9, capture.manifest.trajectory_period / 1e9
    return np.round(t / servo) * servo + period


def tracking_error(capture: Run, arm: str | None = None) -> TrackingError:
    """Compare the hand with the desired pose, interpolated to the times of the measurements."""
    tracked = [a for a in capture.manifest.arms if f"{a}.tracking" in capture.channels]
    if (arm := arm or next(iter(tracked), "")) not in tracked:
        raise InputError(f"the capture has no tracking of '{arm}'", choose_from(arm, tracked))
    state, tracking = capture.channels[f"{arm}.aState"], capture.channels[f"{arm}.tracking"]
    if len(tracking.t) < 2:
        return TrackingError(np.empty(0), np.empty((0, 3)), np.empty((0, 3)), np.empty(0))
    when = due(capture, tracking.t)
    inside = state.t <= when[-1]
    t = state.t[inside]
    after = np.clip(np.searchsorted(when, t), 1, len(when) - 1)
    before = after - 1
    share = np.clip((t - when[before]) / np.maximum(when[after] - when[before], 1e-9), 0, 1)

    poses, angles = tracking[f"{arm}.desired"], tracking[f"{arm}.desired_arm_angle"]
    first, second = poses[before], poses[after]
    opposite = (first[:, 3:] * second[:, 3:]).sum(axis=1) < 0
    second[opposite, 3:] *= -1
    desired = first + share[:, None] * (second - first)
    hand = state[f"{arm}.hand"][inside]
    with np.errstate(invalid="ignore"):
        angle = angles[before] + share * wrap(angles[after] - angles[before])
        return TrackingError(
            t,
            hand[:, :3] - desired[:, :3],
            rotation_between(desired[:, 3:], hand[:, 3:]),
            wrap(state[f"{arm}.arm_angle"][inside] - angle),
        )
