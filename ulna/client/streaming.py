"""The client's calls that stream targets."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

from numpy.typing import ArrayLike

Grip = float | Mapping[str, Any]


class Streaming:
    _command: Callable[..., Any]

    def stream_pose(
        self,
        pose: ArrayLike,
        arm_angle: float | None = None,
        *,
        arm: str | None = None,
        gripper: Grip | None = None,
        stamp: float | None = None,
        delay: float | None = None,
        smoothing: float | None = None,
        timeout: float | None = None,
        speed: float | None = None,
        angular_speed: float | None = None,
        **parameters: Any,
    ) -> None:
        """Send the tip's next 4x4 target, and maybe the arm angle, at any rate.

        The other streams share its options. See docs/streams.md.

        gripper: a width in m, or a step's `gripper` table.
        stamp: when the target was sampled, in s on any steady clock of the sender's.
        delay, smoothing: in s; they trade lag for steadiness, and are automatic by default.
        timeout: the silence after which the arm brakes; 0.3 s by default.
        speed, angular_speed: caps on the hand; 0.5 m/s and 1.5 rad/s by default.
        parameters: a step's `redundancy`, `behaviours`, `impedance`, `bounds` and the like.
        """
        self._command(
            "stream", pose={"pose": pose}, arm_angle=arm_angle,
            arm=arm, gripper=gripper, stamp=stamp, delay=delay, smoothing=smoothing,
            timeout=timeout, speed=speed, angular_speed=angular_speed, parameters=parameters,
        )  # fmt: skip

    def stream_twist(
        self,
        twist: ArrayLike,
        arm_angle_rate: float | None = None,
        *,
        axes: Literal["world", "tool"] = "world",
        arm: str | None = None,
        gripper: Grip | None = None,
        stamp: float | None = None,
        delay: float | None = None,
        smoothing: float | None = None,
        timeout: float | None = None,
        speed: float | None = None,
        angular_speed: float | None = None,
        **parameters: Any,
    ) -> None:
        """Send the next velocity: linear in m/s, then angular in rad/s, along those `axes`."""
        self._command(
            "stream", twist=twist, arm_angle=arm_angle_rate, axes=axes,
            arm=arm, gripper=gripper, stamp=stamp, delay=delay, smoothing=smoothing,
            timeout=timeout, speed=speed, angular_speed=angular_speed, parameters=parameters,
        )  # fmt: skip

    def stream_joints(
        self,
        q: ArrayLike,
        *,
        arm: str | None = None,
        gripper: Grip | None = None,
        stamp: float | None = None,
        delay: float | None = None,
        smoothing: float | None = None,
        timeout: float | None = None,
        speed: float | None = None,
        angular_speed: float | None = None,
        **parameters: Any,
    ) -> None:
        """Send the next target for every joint of an arm, in rad, with its rail first, in m."""
        self._command(
            "stream", joints=q,
            arm=arm, gripper=gripper, stamp=stamp, delay=delay, smoothing=smoothing,
            timeout=timeout, speed=speed, angular_speed=angular_speed, parameters=parameters,
        )  # fmt: skip

    def stream_chunk(
        self,
        times: ArrayLike,
        poses: ArrayLike | None = None,
        *,
        joints: ArrayLike | None = None,
        arm_angles: ArrayLike | None = None,
        arm: str | None = None,
        gripper: Grip | ArrayLike | None = None,
        stamp: float | None = None,
        delay: float | None = None,
        smoothing: float | None = None,
        timeout: float | None = None,
        speed: float | None = None,
        angular_speed: float | None = None,
        **parameters: Any,
    ) -> None:
        """Send poses or joints for `times`, in s from now. They replace all that are to come."""
        self._command(
            "chunk", times=times, poses=poses, joints=joints, arm_angles=arm_angles,
            arm=arm, gripper=gripper, stamp=stamp, delay=delay, smoothing=smoothing,
            timeout=timeout, speed=speed, angular_speed=angular_speed, parameters=parameters,
        )  # fmt: skip

    def stream_target(self, pose: ArrayLike, *, arm: str | None = None) -> None:
        """Tell a running `visual` behaviour where its target is now: a 4x4 pose in the world."""
        self._command("target", pose={"pose": pose}, arm=arm)
