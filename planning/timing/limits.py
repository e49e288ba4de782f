"""What an arm may do along a curve: its joints' limits, and the speed that its gaps allow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ulna.common.poses import Array
from ulna.kinematics.model import Model
from ulna.kinematics.solver.limits import BRAKING
from ulna.planning.scene import PlanningScene
from ulna.planning.spline import Spline, divided
from ulna.planning.timing.closing_rate import ClosingRates

HEADROOM = 0.8  # of each limit; the rest is for feedback and behaviours
# Of a gap, what may close during a stop: under half where two arms may share it.
GAP_SHARE, LONE_GAP_SHARE = 0.45, 0.8
_SHORTEST_STOP = 0.04  # s: the least that the solver allows for a stop
_COARSEST, _FINEST = 0.04, 0.002  # rad between the places at which gaps are measured,
_MEASURED = 0.025  # and s
_DT = 0.01  # s
_SPURT, _ROUNDED = 15, 3  # of _DT, to either side


@dataclass(frozen=True)
class Limits:
    """What one arm may do along a curve. With a `scene`, it slows where it has little room."""

    name: str
    most: Array  # rows of each joint's speed, acceleration and jerk
    scene: PlanningScene | None = None
    gap_share: float = GAP_SHARE
    carrying: bool = False  # its hand shares a load with the other arms on the curve


def shares_of(model: Model, velocity: float, acceleration: float, jerk: float) -> Array:
    """Those shares of the joints' limits, as `Limits.most`."""
    most = np.array([model.max_velocity, model.max_acceleration, model.max_jerk])
    return most * [[velocity], [acceleration], [jerk]]


def usual_limits(scene: PlanningScene, gap_share: float = GAP_SHARE) -> Limits:
    most = shares_of(scene.model, HEADROOM, HEADROOM, HEADROOM)
    return Limits(scene.model.name, most, scene, gap_share)


class Stoppable:
    """The fastest du/dt at which arms could stop short of every gap and every joint limit.

    The curve has their joints side by side, and each arm has a scene.
    """

    def __init__(self, arms: Sequence[Limits], curve: Spline) -> None:
        scenes = [arm.scene for arm in arms if arm.scene]
        self._curve, self._rates = curve, ClosingRates(scenes, arms[0].carrying)
        self._shares = np.array([arm.gap_share for arm in arms])
        self._firsts = np.cumsum([0, *(scene.n for scene in scenes[:-1])])
        models = [scene.model for scene in scenes]
        speeds, self._most_a, self._lower, self._upper = np.hstack(
            [[m.max_velocity, m.max_acceleration, m.lower, m.upper] for m in models]
        )
        self._slowest_stop = self._of_arms(speeds / self._most_a).clip(_SHORTEST_STOP)

    def _of_arms(self, of_joints: Array) -> Array:
        return np.maximum.reduceat(of_joints, self._firsts, axis=-1)

    def at(self, u: Array) -> Array:
        """A column for each arm."""
        q, heading = self._curve.at(u), self._curve.at(u, 1)
        rates, steep = self._rates(q, heading), np.abs(heading) + 1e-12
        gaps, braking = self._shares / rates[0], self._of_arms(steep / self._most_a)
        for_gaps = np.minimum(gaps / _SHORTEST_STOP, np.sqrt(gaps / braking))
        for_floor = GAP_SHARE / (rates[1] * self._slowest_stop)
        slack = np.where(heading > 0, self._upper - q, q - self._lower).clip(1e-4)
        for_limits = np.sqrt(2 * HEADROOM * BRAKING * self._most_a * slack) / steep
        return np.minimum.reduce([for_gaps, for_floor, -self._of_arms(-for_limits)])

    def steady(self, u: Array, top: Array) -> Array:
        """For all the arms, without brief spurts. At the places `u`, du/dt is at most `top` anyway.

        Gaps are dear to measure, so they are measured closely only where the arms go slowly.
        """
        places = np.linspace(0.0, u[-1], 9 + int(u[-1] / _COARSEST))
        caps = self.at(places).min(axis=1)
        for _ in range(2):
            wanted = (_MEASURED * np.minimum(caps[1:], caps[:-1])).clip(_FINEST)
            finer = divided(places, np.ceil(np.diff(places) / wanted).astype(int).clip(max=5))
            new, caps = ~np.isin(finer, places), np.interp(finer, places, caps)
            places, caps[new] = finer, self.at(finer[new]).min(axis=1)
        caps = np.minimum(caps, 1.2 * np.interp(places, u, top))
        t = np.append(0.0, np.cumsum(2 * np.diff(places) / (caps[1:] + caps[:-1])))
        even = np.linspace(0.0, t[-1], 2 + int(min(t[-1] / _DT, 1e6)))
        caps = np.interp(even, t, caps)
        for width, join in (_SPURT + _ROUNDED, np.min), (_SPURT, np.max), (_ROUNDED, np.mean):
            caps = join(sliding_window_view(np.pad(caps, width, "edge"), 2 * width + 1), axis=1)
        return np.interp(np.interp(u, places, t), even, caps)
