"""A snapshot of a cell, in SI units and the world frame."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ulna.common.errors import InputError, choose_from

Array = NDArray[np.float64]


def pose_matrix(pose: Any) -> Array:
    """The 4x4 matrix of a position x, y, z followed by a quaternion x, y, z, w."""
    *position, x, y, z, w = pose
    return np.array(
        [
            [1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w), position[0]],
            [2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w), position[1]],
            [2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y), position[2]],
            [0.0, 0.0, 0.0, 1.0],
        ]
    )


@dataclass(frozen=True)
class ArmState:
    """One arm at one moment. `arm["gripper_width"]` is short for `arm.values["gripper_width"]`."""

    q: Array  # the measured joints, in rad; a rail comes first, in m
    qd: Array  # their measured speeds, per second
    cmd: Array  # the commanded joints
    pose: Array  # 4x4, of the tip at `q`, in the world frame
    arm_angle: float  # rad, at `q`
    values: Mapping[str, Any]  # every captured field, by its name in the capture

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    @property
    def position(self) -> Array:
        """The tip's x, y and z in the world frame, in m."""
        return self.pose[:3, 3]


@dataclass(frozen=True)
class State:
    """A cell at one moment."""

    t: float  # s since the cell began
    state: str  # starting, idle, running, stopped or fault
    reason: str  # why it has stopped or faulted, or else empty
    running: tuple[int, ...]  # the numbers of the steps under way
    last_event: int  # the number of the newest event, for `Client.events`
    arms: Mapping[str, ArmState]  # by name
    # The fields of groups and of the simulated world, by name
    others: Mapping[str, Mapping[str, Any]]
    paused: bool = False  # whether it is paused, which leaves `state` as it was
    speed: float = 1.0  # the override, which a pause leaves as it is
    groups: Mapping[str, Array] = field(default_factory=dict)  # the 4x4 pose of each group's object

    @property
    def arm(self) -> ArmState:
        """The only arm."""
        if len(self.arms) != 1:
            cure = f"Use .arms[name]. {choose_from('', self.arms)}"
            raise InputError("there are several arms", cure)
        return next(iter(self.arms.values()))

    @classmethod
    def from_message(cls, message: dict[str, Any]) -> "State":
        """The state in a reply of the wire protocol."""
        arms, others = {}, {}
        for name, fields in message["owners"].items():
            values = {k: np.array(v) if isinstance(v, list) else v for k, v in fields.items()}
            if "cmd" in values:
                joints, hand = (values["q"], values["qd"], values["cmd"]), fields["hand"]
                arms[name] = ArmState(*joints, pose_matrix(hand), fields["arm_angle"], values)
            else:
                others[name] = values
        t, state, reason = message["t"], message["state"], message["reason"]
        override = message.get("paused", False), message.get("speed", 1.0)
        running, last_event = tuple(message["running"]), message["last_event"]
        groups = {name: np.array(pose) for name, pose in message.get("groups", {}).items()}
        return cls(t, state, reason, running, last_event, arms, others, *override, groups)
