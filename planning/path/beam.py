"""Beam search, for an arm with two or more spare joints, or with none.

A surface of self-motion is too large to trace at every pose. A few hundred postures are carried
along the path instead. Each tries some steps through the null space, and the cheapest in each bin
of a grid in joint space survives, so that they stay spread over the alternatives.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ulna.common.poses import Array
from ulna.planning.path.sweep import Origin, Step
from ulna.planning.scene import ON_POSE, TURN, PlanningScene

WIDTH = 300
_SEEDS = 2000
_CLOSING_TRIES = 6


@dataclass(eq=False)
class Layer:
    step: Step
    q: Array  # the cheapest first
    values: Array  # the cost of reaching each
    parents: Any  # each one's index in the layer before


class BeamSearch:
    def __init__(self, scene: PlanningScene) -> None:
        self.scene = scene
        self._rng = np.random.default_rng(0)
        self._hash = self._rng.integers(1, 1 << 40, scene.n)
        self._grid = scene.options.resolution

    def begin(self, step: Step, origin: Origin) -> Layer | None:
        scene = self.scene
        if origin.fixed and origin.q is not None:
            return Layer(step, origin.q[None], np.zeros(1), None)
        seeds = scene.random(_SEEDS, self._rng)
        seeds[0] = scene.home if origin.q is None else origin.q
        q, scores = scene.project(step.pose, seeds, 40, 1e-7)
        q = scene.turned_towards(q[scores["miss"] < ON_POSE], scene.middle)
        other = q - TURN * np.sign(q - scene.middle) * (self._rng.random(q.shape) < 0.5)
        fits = scene.periodic & ~scene.endless & (scene.lower < other) & (other < scene.upper)
        q = np.concatenate([q, np.where(fits, other, q)])
        scores = scene.evaluate(q)
        values = origin.cost(scene, q) + 0.05 * scores["cost"]
        return self._survivors(step, q, values, np.arange(len(q)), scene.free(q, scores), values)

    def advance(
        self, before: Layer, step: Step, goal: Array | None = None, left: float = 0.0
    ) -> Layer | None:
        """The next layer. `goal` is a posture that the route must end in, `left` metres on."""
        scene, count = self.scene, len(before.q)
        stride = scene.options.resolution / 2**step.level
        children = 1 if scene.n <= 6 else min(3 * WIDTH // count, 24)
        parents = np.tile(np.arange(count), children)
        spread = stride / np.sqrt(max(scene.n - 6, 1))
        nudges = self._rng.normal(0.0, spread, (len(parents), scene.n))
        nudges *= self._rng.random((len(parents), 1)) ** 2
        nudges[:count] = 0.0
        if children > 1:  # least-norm steps drift, and nudges alone are too small to undo that
            away = (scene.turned_towards(scene.middle, before.q) - before.q) * ~scene.endless
            away *= stride / (np.linalg.norm(away, axis=1, keepdims=True) + stride)
            nudges[count : 2 * count : 2] = away[::2]
        if goal is not None and children > 1:
            away = scene.turned_towards(goal, before.q) - before.q
            nudges[count : 2 * count] = away * min(1.0, 3 * step.length / (left + step.length))
        q, scores = scene.project(step.pose, before.q[parents] + nudges, 12, 1e-7)
        travel = ((q - before.q[parents]) ** 2).sum(axis=1)
        weight = scene.options.weights.travel
        values = before.values[parents] + step.length * scores["cost"]
        values += weight * travel / max(step.length, 1e-4)
        ranks = values
        if goal is not None:
            ranks = values + weight * scene.distance(q, goal) ** 2 / (left + step.length)
        usable = (scores["miss"] < ON_POSE) & (travel < (1.8 * stride + 4 * step.length) ** 2)
        return self._survivors(step, q, values, parents, usable & scene.free(q, scores), ranks)

    def postures(self, layer: Layer) -> Array:
        return layer.q

    def route(self, layers: list[Layer]) -> Array:
        i, route = 0, [layers[-1].q[0]]
        for after, before in zip(layers[:0:-1], layers[-2::-1], strict=True):
            i = after.parents[i]
            route.append(before.q[i])
        return np.array(route[::-1])

    def closed_route(self, layers: list[Layer], origin: Origin) -> Array | None:
        """Search again from a few good starts, drawing the beam back towards each."""
        starts = [self.route(layers)[0]]
        if not origin.fixed:
            starts += list(layers[-1].q[:: 1 + len(layers[-1].q) // _CLOSING_TRIES])
        for start in starts:
            loop = [Layer(layers[0].step, start[None], np.zeros(1), None)]
            left = sum(layer.step.length for layer in layers[1:])
            for old in layers[1:]:
                left = max(left - old.step.length, 0.0)
                if (layer := self.advance(loop[-1], old.step, start, left)) is None:
                    break
                loop.append(layer)
            else:
                route = self.route(loop)
                if self.scene.distance(route[-1], start) < 0.1:
                    route[-1] = self.scene.unwrapped(start, route[-1])
                    return route
        return None

    def _survivors(
        self, step: Step, q: Array, values: Array, parents: Any, usable: Any, ranks: Array
    ) -> Layer | None:
        order = np.flatnonzero(usable)[np.argsort(ranks[usable], kind="stable")]
        if not len(order):
            return None
        grid = max(self._grid / 1.5, 0.01)
        while True:
            bins = np.floor(q[order] / grid).astype(np.int64) @ self._hash
            kept = order[np.sort(np.unique(bins, return_index=True)[1])]
            if len(kept) <= WIDTH or grid > 2.0:
                break
            grid *= 1.25
        self._grid = grid
        # The best few stay whatever their bin, to keep the leading route smooth.
        leading = np.arange(len(order)) < 8 * (self.scene.n > 6)
        kept = order[np.isin(order, kept[:WIDTH]) | leading]
        return Layer(step, q[kept], values[kept], parents[kept])
