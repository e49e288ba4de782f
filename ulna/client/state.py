"""A snapshot of a cell, in SI units and the world frame."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ulna.common.errors import InputError, choose_from

Array = NDArray[np.float64]


def _matrix(pose: Array) -> Array:
    """The 4x4 matrix of a position x, y, z followed by a quaternion x, y, z, w."""
    x, y, z = pose[3:6]
    skew = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    result = np.eye(4)
    result[:3, :3] += 2 * pose[6] * skew + 2 * skew @ skew
    result[:3, 3] = pose[:3]
    return result


@dataclass(frozen=True)
class ArmState:
    q: Array  # measured
    qd: Array
    cmd: Array  # commanded
    pose: Array  # 4x4, of the tip at `q`
    arm_angle: float
    values: Mapping[str, Any]  # every captured field, by its name in the capture

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    @property
    def position(self) -> Array:
        return self.pose[:3, 3]


@dataclass(frozen=True)
class State:
    t: float
    state: str  # starting, idle, running, stopped or fault
    reason: str
    running: tuple[int, ...]  # the steps under way
    last_event: int
    arms: Mapping[str, ArmState]
    others: Mapping[str, Mapping[str, Any]]  # groups, and the simulated world
    paused: bool = False  # `state` stays as it was
    speed: float = 1.0  # the override, which a pause leaves as it is
    groups: Mapping[str, Array] = field(default_factory=dict)  # the 4x4 pose of each one's object

    @property
    def arm(self) -> ArmState:
        """The only arm."""
        if len(self.arms) != 1:
            cure = f"Use .arms[name]. {choose_from('', self.arms)}"
            raise InputError("there are several arms", cure)
        return next(iter(self.arms.values()))

    @classmethod
    def from_message(cls, message: dict[str, Any]) -> "State":
        arms, others = {}, {}
        for name, fields in message["owners"].items():
            values = {k: np.array(v) if isinstance(v, list) else v for k, v in fields.items()}
            if "cmd" in values:
                q, qd, cmd, hand = (values[key] for key in ("q", "qd", "cmd", "hand"))
                arms[name] = ArmState(q, qd, cmd, _matrix(hand), float(values["arm_angle"]), values)
            else:
                others[name] = values
        t, state, reason = message["t"], message["state"], message["reason"]
        override = message.get("paused", False), message.get("speed", 1.0)
        running, last_event = tuple(message["running"]), message["last_event"]
        groups = {name: np.array(pose) for name, pose in message.get("groups", {}).items()}
        return cls(t, state, reason, running, last_event, arms, others, *override, groups)
