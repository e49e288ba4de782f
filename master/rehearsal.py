"""Finds how fast the joints allow a move to go, by running its path through the solver first."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ulna.common.jit import Record
from ulna.kinematics.model import Model
from ulna.kinematics.poses import Array, distance
from ulna.kinematics.resolver import Resolver
from ulna.trajectory import line
from ulna.trajectory.records import LEVER

_DT = 0.2  # s a sample: so slow that no limit binds
_SAMPLES_A_LEG, _SAMPLES = 30, (150, 3000)
_OFF_PATH = 2e-3  # m
_SPIKE = 3.0  # a singularity's local peak is left to the trajectory's clock past this ratio
_BLIND_SPEED = 0.15  # m/s on average, where the rehearsal could not follow the path
_SHORTEST = 0.05  # s


@dataclass
class Performer:
    """An arm as the master expects it to be when a move begins."""

    name: str
    model: Model
    q: Array
    settings: Record
    velocity_share: float = 0.97
    acceleration_share: float = 0.85
    object_T_hand: Array = field(default_factory=lambda: np.eye(4))

    def __post_init__(self) -> None:
        self.resolver = Resolver(self.model, self.q, _DT)
        self.resolver.apply(self.settings)
        self.pose, self.arm_angle = self.resolver.pose.copy(), self.resolver.arm_angle


def leg_lengths(goal: Record) -> Array:
    """In metres, with turns counted at a lever's length."""
    lengths = np.empty(goal["waypoints"])
    for leg in range(len(lengths)):
        metres, radians = distance(goal["pose"][leg], goal["pose"][leg + 1])
        swing = np.nan_to_num(abs(goal["arm_angle"][leg + 1] - goal["arm_angle"][leg]))
        lengths[leg] = max(metres, LEVER * radians, LEVER * swing)
    return lengths


def shortest_duration(
    goal: Record, performers: Sequence[Performer], self_motion: Array | None
) -> tuple[float, str]:
    """The least duration of a LINE goal, and what sets it. `self_motion` is the change in p."""
    samples = int(np.clip(_SAMPLES_A_LEG * goal["waypoints"], *_SAMPLES))
    needs = [(_SHORTEST, "the shortest move")]
    for performer in performers:
        path, on_path = _rehearse(goal, performer, self_motion, samples)
        needs += _needs(performer, path, on_path)
        if not on_path.all():
            needs.append((leg_lengths(goal).sum() / _BLIND_SPEED, f"{performer.name}'s reach"))
    return max(needs)


def _rehearse(
    goal: Record, performer: Performer, by: Array | None, samples: int
) -> tuple[Array, Array]:
    resolver, pose, goals = performer.resolver, np.eye(4), np.array([goal])
    path, errors = np.empty((samples + 1, performer.model.n)), np.empty(samples + 1)
    # The samples before zero let the spare joints settle on their goals.
    for i in range(-samples // 5, samples + 1):
        angle, done = line.sample(goals, i / samples, pose)
        resolver.advance(
            pose @ performer.object_T_hand, angle, None if by is None else by * done, None
        )
        path[max(i, 0)] = resolver.q
        status = resolver.raw_status
        errors[max(i, 0)] = max(status["position_error"], LEVER * status["orientation_error"])
    return path, errors < _OFF_PATH


def _needs(performer: Performer, path: Array, on_path: Array) -> list[tuple[float, str]]:
    model, needs = performer.model, []
    limits = (
        ("speed", performer.velocity_share * model.max_velocity),
        ("acceleration", performer.acceleration_share * model.max_acceleration),
    )
    for order, (word, limit) in enumerate(limits, start=1):
        on_path = on_path[1:] & on_path[:-1]
        if on_path.any():
            derivative = np.abs(np.diff(path, order, axis=0))[on_path] * (len(path) - 1) ** order
            durations = (derivative / limit) ** (1 / order)
            worst = durations.max(axis=1)
            joint = durations[worst.argmax()].argmax() + 1
            duration = min(worst.max(), _SPIKE * np.percentile(worst, 85))
            needs.append((float(duration), f"the {word} limit of {performer.name}'s joint {joint}"))
    jerk = 4 * math.pi**2 * np.ptp(path, axis=0) / model.max_jerk  # a cycloid's, over 1 s
    return [*needs, (float(jerk.max() ** (1 / 3)), f"the jerk limit of {performer.name}")]
