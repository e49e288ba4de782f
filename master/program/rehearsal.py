"""Finds how fast the joints allow a move to go, by running its path through the solver first."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ulna.common.jit import Record
from ulna.common.poses import Array, distance
from ulna.kinematics.model import Model
from ulna.kinematics.resolver import Resolver
from ulna.planning.timing.limits import Limits, shares_of
from ulna.trajectory import line
from ulna.trajectory.records import LEVER

_DT = 0.2  # s for each sample: so slow that no joint limit is reached
_SAMPLES_A_LEG, _SAMPLES = 30, (150, 3000)
OFF_PATH = 2e-3  # m of error at which the hand has left the path
_KEEPING_UP = 2e-4  # m of error within which the hand keeps up
_SPIKE = 3.0  # times the 85th percentile; the trajectory slows itself for a higher, local peak
_FALLBACK_SPEED = 0.15  # m/s on average, where the rehearsal could not follow the path
_SHORTEST = 0.05  # s
_MAX_TURN = 0.08  # rad in one period, beyond which the solver's linear step misses the path
_FEWEST_PERIODS = 12
_SPACING = 0.01  # m between the poses that are taken from a line for the planner
_ARC_SPACING = 0.125  # rad, likewise


@dataclass
class RehearsalArm:
    """An arm as the master expects it to be when a move begins."""

    name: str
    model: Model
    q: Array
    settings: Record
    has_choice: bool  # other joints can take over from one that is at its speed limit
    velocity_share: float = 0.97
    acceleration_share: float = 0.85
    object_T_hand: Array = field(default_factory=lambda: np.eye(4))

    def __post_init__(self) -> None:
        resolver = self.resolver(_DT)
        self.pose, self.arm_angle = resolver.pose.copy(), resolver.arm_angle

    def resolver(self, dt: float) -> Resolver:
        resolver = Resolver(self.model, self.q, dt, detours=False)
        resolver.apply(self.settings)
        return resolver

    def limits(self, period: float) -> Limits:
        """What it may use of its joints' limits, at that trajectory period."""
        most = shares_of(self.model, self.velocity_share, self.acceleration_share, 0.9)
        most[0] = np.where(self.model.prismatic, most[0], most[0].clip(max=_MAX_TURN / period))
        return Limits(self.name, most)


def leg_spans(goal: Record) -> tuple[Array, Array]:
    """How far the tool goes on each leg in m, and how far it or the elbow turns in rad."""
    metres, radians = np.empty((2, goal["waypoints"]))
    for leg in range(len(metres)):
        metres[leg], radians[leg] = distance(goal["pose"][leg], goal["pose"][leg + 1])
        if sweep := np.linalg.norm(goal["arc"][leg]):
            metres[leg] = sweep * np.linalg.norm(goal["to_center"][leg])
            radians[leg] = sweep if goal["turns"][leg] else radians[leg]
    return metres, np.fmax(radians, np.abs(np.diff(goal["arm_angle"][: len(metres) + 1])))


def leg_lengths(goal: Record) -> Array:
    """The length of each leg in m. A turn counts as the arc that it sweeps at `LEVER`."""
    metres, radians = leg_spans(goal)
    return np.maximum(metres, LEVER * radians)


def line_poses(goal: Record) -> Array:
    """Poses along a LINE goal, about evenly spaced."""
    radii = np.linalg.norm(goal["to_center"], axis=1)
    spacing = _ARC_SPACING * radii.min(where=radii > 0, initial=_SPACING / _ARC_SPACING)
    count = int(np.clip(leg_lengths(goal).sum() / spacing, 4, 2000))
    goals, dense = np.array([goal]), np.tile(np.eye(4), (8 * count + 1, 1, 1))
    for i, each in enumerate(dense):
        line.sample(goals, i / (len(dense) - 1), each)
    travelled = np.linalg.norm(np.diff(dense, axis=0), axis=(1, 2)).cumsum()
    inner = np.searchsorted(travelled, np.linspace(0, travelled[-1], count + 1)[1:-1]) + 1
    return dense[np.unique([0, *inner, len(dense) - 1])]


def shortest_duration(
    goal: Record,
    arms: Sequence[RehearsalArm],
    self_motion: Array | None,
    wanted: float | None,
    period: float,
) -> tuple[float, str]:
    """The least duration in s of a LINE goal, and what sets it. `self_motion` is p's change."""
    samples = _samples(goal)
    needs = [(_SHORTEST, "the shortest move"), (_FEWEST_PERIODS * period, "the trajectory rate")]
    for arm in arms:
        path, errors = slow_walk(goal, arm, self_motion, samples)
        on_path = errors < OFF_PATH
        duration, cause = max(_duration_bounds(arm, path, on_path))
        if not on_path.all():
            needs.append((leg_lengths(goal).sum() / _FALLBACK_SPEED, f"{arm.name}'s reach"))
        elif arm.has_choice and duration > (wanted or _SHORTEST):
            duration = _bisect_duration(goal, arm, 2 * samples, wanted or duration / 8, duration)
        needs.append((duration, cause))
        turns = np.abs(np.diff(path, axis=0))[:, ~np.array(arm.model.prismatic, bool)]
        fastest = _without_spikes(turns.max(axis=1, initial=0.0) * on_path[1:]) * samples
        needs.append((fastest * period / _MAX_TURN, "the trajectory rate"))
    return max(needs)


def slow_walk(
    goal: Record, arm: RehearsalArm, self_motion: Array | None, samples: int, steps: int = 1
) -> tuple[Array, Array]:
    """The joints along a line with no speed limit in the way, and the hand's errors in m."""
    # The samples before the start let the spare joints settle on their goals.
    return _rehearse(goal, arm, arm.resolver(_DT), self_motion, samples, samples // 5, steps)


def walk_at_speed(goal: Record, arm: RehearsalArm, samples: int, duration: float) -> Array | None:
    """The joints along a line within their speed limits alone, if the hand keeps up that way."""
    resolver = arm.resolver(_DT)
    resolver.derate(0.98 * arm.velocity_share * duration / samples / _DT)
    path, errors = _rehearse(goal, arm, resolver, None, samples, 0)
    return path if errors.max() < _KEEPING_UP else None


def walk_through(goal: Record, arm: RehearsalArm, duration: float = 0.0) -> tuple[Array, bool]:
    """The joints along a line, taken slowly or in `duration`, and whether the hand kept to it."""
    samples = _samples(goal)
    resolver = arm.resolver(min(duration / samples, _DT) or _DT)
    path, errors = _rehearse(goal, arm, resolver, None, samples, 0 if duration else samples // 5)
    return path, bool(errors.max() < OFF_PATH and errors[-1] < _KEEPING_UP)


def _samples(goal: Record) -> int:
    return int(np.clip(_SAMPLES_A_LEG * goal["waypoints"], *_SAMPLES))


def _without_spikes(values: Array) -> float:
    return float(min(values.max(), _SPIKE * np.percentile(values, 85)))


def _rehearse(
    goal: Record,
    arm: RehearsalArm,
    resolver: Resolver,
    self_motion: Array | None,
    samples: int,
    lead: int,
    steps: int = 1,
) -> tuple[Array, Array]:
    """The joints at each sample, after `steps` of the solver, and the hand's error there."""
    pose, goals, status = np.eye(4), np.array([goal]), resolver.raw_status
    path, errors = np.empty((samples + 1, arm.model.n)), np.empty(samples + 1)
    for i in range(-lead, samples + 1):
        angle, done = line.sample(goals, i / samples, pose)
        p = None if self_motion is None else self_motion * done
        for _ in range(steps):
            resolver.advance(pose @ arm.object_T_hand, angle, p, None)
        path[max(i, 0)] = resolver.q
        errors[max(i, 0)] = max(status["position_error"], LEVER * status["orientation_error"])
    return path, errors


def _bisect_duration(
    goal: Record, arm: RehearsalArm, samples: int, least: float, enough: float
) -> float:
    """About the shortest duration in that range at which the hand keeps up within the limits."""

    def keeps_up(duration: float) -> bool:
        resolver = arm.resolver(min(duration / samples, 10.0))
        resolver.derate(arm.velocity_share, arm.acceleration_share)
        return _rehearse(goal, arm, resolver, None, samples, 0)[1].max() < _KEEPING_UP

    if keeps_up(least):
        return least
    for _ in range(4):
        middle = math.sqrt(least * enough)
        least, enough = (least, middle) if keeps_up(middle) else (middle, enough)
    return enough


def _duration_bounds(
    arm: RehearsalArm, path: Array, on_path: NDArray[np.bool_]
) -> list[tuple[float, str]]:
    model, needs = arm.model, []
    limits = (
        ("speed", arm.velocity_share * model.max_velocity),
        ("acceleration", arm.acceleration_share * model.max_acceleration),
    )
    for order, (word, limit) in enumerate(limits, start=1):
        on_path = on_path[1:] & on_path[:-1]
        if on_path.any():
            derivative = np.abs(np.diff(path, order, axis=0))[on_path] * (len(path) - 1) ** order
            durations = (derivative / limit) ** (1 / order)
            worst = durations.max(axis=1)
            joint = durations[worst.argmax()].argmax() + 1
            cause = f"the {word} limit of {arm.name}'s joint {joint}"
            needs.append((_without_spikes(worst), cause))
    jerk = 4 * math.pi**2 * np.ptp(path, axis=0) / model.max_jerk  # a cycloid's, over 1 s
    return [*needs, (float(jerk.max() ** (1 / 3)), f"the jerk limit of {arm.name}")]
