"""The self-motion manifolds of a pose: every posture that puts the hand on it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ulna.common.errors import InputError
from ulna.common.poses import Array, checked_pose
from ulna.common.records import blank
from ulna.common.schema import decode
from ulna.kinematics.checks import checked_model
from ulna.kinematics.model import Model
from ulna.planning.options import PlanOptions
from ulna.planning.path.tracing import CHART, NODE, cut, trace
from ulna.planning.scene import TURN, PlanningScene

SEEDS = 400  # random postures: enough to find each of a pose's up to 16 manifolds
_TOTAL_LENGTH = 900  # rad: room for all the curves of one pose


class Curves(NamedTuple):
    q: Array
    tangent: Array
    nodes: Any

    def head(self, count: int) -> "Curves":
        nodes = self.nodes[:count].view(np.uint8).copy().view(NODE)  # not field by field
        return Curves(self.q[:count].copy(), self.tangent[:count].copy(), nodes)


class Tracer:
    def __init__(self, scene: PlanningScene) -> None:
        self.scene = scene
        wide = scene.periodic & (scene.upper - scene.lower >= TURN)
        self.chart = blank(CHART)
        self.chart["joints"] = scene.n
        for name, values in {
            "period": scene.periodic * TURN,
            "per_period": scene.periodic / TURN,
            "centre": np.where(wide & ~scene.endless, scene.lower + np.pi, scene.middle),
            "low": np.where(wide, -np.inf, scene.lower),
            "high": np.where(wide, np.inf, scene.upper),
        }.items():
            self.chart[name][: scene.n] = values
        size = int(_TOTAL_LENGTH / min(scene.options.resolution, 0.1))
        self._traced = np.zeros((size, scene.n)), np.zeros((size, scene.n)), np.zeros(size, NODE)
        self._arcs = np.zeros((size, scene.n)), np.zeros((size, scene.n)), np.zeros(size, NODE)
        self._count = 0

    def follow(
        self,
        pose: Array,
        seeds: Array,
        headings: Array | None = None,
        *,
        spacing: float = 0.0,
        most_blocked: float = np.inf,
        longest: float = 100.0,
    ) -> "Tracer":
        """Trace the manifolds that the seeds project onto; `whole` and `arcs` then give them."""
        scene, chart = self.scene, self.chart
        chart["spacing"] = spacing or scene.options.resolution
        chart["most_blocked"], chart["longest"] = most_blocked, longest
        seeds = np.ascontiguousarray(seeds)
        headings = np.zeros_like(seeds) if headings is None else np.ascontiguousarray(headings)
        record, obstacles = scene.record, scene.obstacles
        self._count = trace(chart, record, obstacles, pose, seeds, headings, self._traced)
        return self

    def follow_all(self, pose: Array, spacing: float = 0.0) -> "Tracer":
        rng = np.random.default_rng(0)
        return self.follow(pose, self.scene.random(SEEDS, rng), spacing=spacing)

    def whole(self) -> Curves:
        """The curves with their blocked parts, and with joints continuous along each curve."""
        return Curves(*self._traced).head(self._count)

    def arcs(self) -> Curves:
        """The free parts, with each joint within half a turn of the chart's centre."""
        return Curves(*self._arcs).head(cut(self.chart, self._traced, self._count, self._arcs))


@dataclass(frozen=True, eq=False)
class Manifold:
    """One connected curve of postures. Joints are continuous along it, whole turns and all."""

    q: Array  # the postures, one a row
    blocked: tuple[str, ...]  # for each posture, what rules it out; empty if nothing does
    closed: bool  # the last posture repeats the first


def self_motions(
    model: Model,
    pose: ArrayLike,
    *,
    obstacles: Iterable[Any] = (),
    floor: float | None = None,
    resolution: float = 0.1,
) -> list[Manifold]:
    """Every self-motion manifold of a 7-joint arm with its tip on the 4x4 `pose`.

    `obstacles` and `floor` are as for `plan`. `resolution` is the step between postures, in rad.
    """
    if checked_model(model).n != 7:
        problem = f"{model.name} has {model.n} joints, so its self-motions are not curves"
        raise InputError(problem, "Use an arm with one spare joint.")
    scene = PlanningScene(model, decode({"resolution": resolution}, PlanOptions), obstacles, floor)
    q, _, nodes = Tracer(scene).follow_all(checked_pose(pose)).whole()
    inside = scene.turned_towards(q, scene.middle)
    blocked = [
        "" if node["free"] else scene.cause(posture, node["score"])
        for posture, node in zip(inside, nodes, strict=True)
    ]
    ends = np.unique(nodes["last"]) + 1
    return [
        Manifold(q[a:b] + inside[a] - q[a], tuple(blocked[a:b]), bool(nodes["closes"][b - 1]))
        for a, b in zip((0, *ends), ends, strict=False)
    ]
