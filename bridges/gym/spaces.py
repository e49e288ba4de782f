"""A cell's actions and observations as arrays, for learning code."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium import spaces

from ulna.client import Client
from ulna.client.state import State, pose_matrix
from ulna.common.errors import InputError, choose_from
from ulna.kinematics.arm import envelope

_TWIST = ("vx", "vy", "vz", "wx", "wy", "wz")
_QUATERNION = ("qx", "qy", "qz", "qw")
_TURNS = 2 * math.pi  # rad, the range either way of a joint that has no limits
# What a policy sees unless it asks for something else: the sensors, and the simulated things
_SENSED = ("q", "qd", "hand", "wrench", "gripper_width", "gripper_holding", "range")
_THINGS = ("pose", "door_angle", "door_rate")
_POSES = ("hand", "pose", "desired")
_FAR = 10.0  # stands for infinity, as the range in m when nothing is in sight

Observation = dict[str, Any]


class Actions:
    """The part of an action that steers one arm or group. `ranges` has each number's name."""

    def __init__(
        self, cell: Client, unit: str, kind: str, steer_elbow: bool, options: dict[str, Any]
    ) -> None:
        """`options` are those of the stream."""
        description = cell.description
        if unit not in (known := [*description["models"], *description["groups"]]):
            raise InputError(f"{unit!r} is no arm or group", choose_from(unit, known), key="arms")
        model, self.arms = cell.models.get(unit), description["groups"].get(unit, [unit])
        self._kind, self._options = kind, {**options, "arm": unit}
        self._stroke = description["grippers"].get(unit)
        self._elbow = bool(steer_elbow and model and model.n > 6 and kind != "joints")
        if kind == "twist":
            names = [*_TWIST, *["arm_angle_rate"] * self._elbow]
            self.ranges = dict.fromkeys(names, (-1.0, 1.0))
        elif kind == "pose":
            centre, reach = envelope(cell.models[self.arms[0]])
            self.ranges = {a: (x - reach, x + reach) for a, x in zip("xyz", centre, strict=True)}
            self.ranges |= dict.fromkeys(_QUATERNION, (-1.0, 1.0))
            self.ranges |= {"arm_angle": (-math.pi, math.pi)} if self._elbow else {}
        elif model:
            limits = np.nan_to_num([model.lower, model.upper], posinf=_TURNS, neginf=-_TURNS)
            self.ranges = {f"q{j + 1}": (low, high) for j, (low, high) in enumerate(limits.T)}
        else:
            problem = f"{unit} is a group, which has no joints"
            raise InputError(problem, 'Use "twist" or "pose".', key="action")
        if self._stroke:
            self.ranges["gripper"] = (-1.0, 1.0) if kind == "twist" else (0.0, self._stroke)
        self.names = [f"{unit}.{name}" for name in self.ranges]

    def within(self, given: list[float]) -> list[float]:
        """Its share of an action, checked and clipped to the ranges."""
        ranges = zip(given, self.ranges.values(), strict=True)
        values = [float(min(max(value, low), high)) for value, (low, high) in ranges]
        if self._kind == "pose" and not any(values[3:7]):
            cure = "Give an orientation: 1, 0, 0, 0 points the hand down."
            raise InputError("has a quaternion of zeros", cure, key="action")
        return values

    def send(self, cell: Client, values: list[float], stamp: float) -> None:
        options = {**self._options, "stamp": stamp}
        grip = options.pop("gripper", {})
        if self._stroke:
            *values, width = values
            width = self._stroke * (width + 1) / 2 if self._kind == "twist" else width
            options["gripper"] = {**grip, "width": width}
        if self._kind == "twist":
            linear, angular = options["speed"], options["angular_speed"]
            twist = [x * linear for x in values[:3]] + [x * angular for x in values[3:6]]
            cell.stream_twist(twist, values[6] * angular if self._elbow else None, **options)
        elif self._kind == "pose":
            size = math.hypot(*values[3:7])
            pose = pose_matrix([*values[:3], *(x / size for x in values[3:7])])
            cell.stream_pose(pose, values[7] if self._elbow else None, **options)
        else:
            cell.stream_joints(values, **options)


def action_space(parts: Iterable[Actions]) -> spaces.Box:
    low, high = np.array([each for part in parts for each in part.ranges.values()], np.float32).T
    return spaces.Box(low, high)


class Observations:
    """Picks fields from a state, by their names in a capture, such as `arm.q`."""

    def __init__(self, state: State, names: Iterable[str] | None) -> None:
        known = {
            f"{owner}.{field}": (owner, field)
            for owner, values in _owners(state).items()
            for field, value in values.items()
            if not isinstance(value, str) and np.size(value)
        }
        if names is None:
            wanted = {
                owner: _SENSED if owner in state.arms else _THINGS for owner in _owners(state)
            }
            names = [name for name, (owner, field) in known.items() if field in wanted[owner]]
        self._fields = {}
        for name in names:
            if name not in known:
                problem = f"this cell has no {name!r}"
                raise InputError(problem, choose_from(str(name), known), key="observe")
            self._fields[name] = known[name]
        shapes = {name: value.shape for name, value in self.first(state).items()}
        self.space = spaces.Dict({k: spaces.Box(-np.inf, np.inf, s) for k, s in shapes.items()})

    def first(self, state: State) -> Observation:
        """The observation that begins an episode."""
        self._quaternions: dict[str, list[float]] = {}  # as each was last observed
        return self.of(state)

    def of(self, state: State) -> Observation:
        owners, observation = _owners(state), {}
        for name, (owner, field) in self._fields.items():
            value = observation[name] = np.array(owners[owner][field], np.float32, ndmin=1)
            if not math.isfinite(sum(value.tolist())):  # one such number would spoil a network
                np.nan_to_num(value, copy=False, posinf=_FAR, neginf=-_FAR)
            if field in _POSES:
                value[3:] = self._quaternions[name] = self._signed(name, value[3:].tolist())
        return observation

    def _signed(self, name: str, q: list[float]) -> list[float]:
        """q or -q, whichever is nearer the last. A hand that points down has w = 0, so the cell's
        rule that w is positive would flip every sign at its least tilt.
        """
        if last := self._quaternions.get(name):
            side = sum(a * b for a, b in zip(q, last, strict=True))
        else:
            side = next((part for part in (q[3], *q) if abs(part) > 0.3), 1.0)
        return q if side >= 0 else [-part for part in q]


def _owners(state: State) -> dict[str, Any]:
    return {**{name: arm.values for name, arm in state.arms.items()}, **state.others}
