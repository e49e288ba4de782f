"""The coarse search, for two or more spare joints or for none.

A surface of self-motion is too large to trace at every pose. A few hundred postures are carried
along the path instead. Each tries some steps through the null space, and the cheapest in each cell
of a grid in joint space survives, so that they stay spread over the alternatives.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ulna.common.poses import Array
from ulna.planning.path.sweep import Origin, Step
from ulna.planning.scene import ON_POSE, TURN, Cell

WIDTH = 300
_SEEDS = 2000
_CLOSING_TRIES = 6


@dataclass(eq=False)
class Layer:
    step: Step
    q: Array  # the cheapest first
    values: Array
    parents: Any


class BeamSearch:
    def __init__(self, cell: Cell) -> None:
        self.cell = cell
        self._rng = np.random.default_rng(0)
        self._hash = self._rng.integers(1, 1 << 40, cell.n)
        self._grid = cell.options.resolution

    def begin(self, step: Step, origin: Origin) -> Layer | None:
        cell = self.cell
        if origin.fixed and origin.q is not None:
            return Layer(step, origin.q[None], np.zeros(1), None)
        seeds = cell.random(_SEEDS, self._rng)
        seeds[0] = cell.home if origin.q is None else origin.q
        q, verdicts = cell.settle(step.pose, seeds, 40, 1e-7)
        q = cell.turned_towards(q[verdicts["miss"] < ON_POSE], cell.middle)
        other = q - TURN * np.sign(q - cell.middle) * (self._rng.random(q.shape) < 0.5)
        fits = cell.periodic & ~cell.endless & (cell.lower < other) & (other < cell.upper)
        q = np.concatenate([q, np.where(fits, other, q)])
        verdicts = cell.judge(q)
        values = origin.cost(cell, q) + 0.05 * verdicts["cost"]
        return self._survivors(step, q, values, np.arange(len(q)), cell.free(q, verdicts), values)

    def advance(
        self, before: Layer, step: Step, goal: Array | None = None, left: float = 0.0
    ) -> Layer | None:
        """`goal` is a posture to end in, `left` metres on."""
        cell, count = self.cell, len(before.q)
        stride = cell.options.resolution / 2**step.care
        children = 1 if cell.n <= 6 else min(3 * WIDTH // count, 24)
        parents = np.tile(np.arange(count), children)
        nudges = self._rng.normal(0.0, stride / np.sqrt(max(cell.n - 6, 1)), (len(parents), cell.n))
        nudges *= self._rng.random((len(parents), 1)) ** 2
        nudges[:count] = 0.0
        if children > 1:  # least-norm steps drift, and nudges alone are too small to undo that
            away = (cell.turned_towards(cell.middle, before.q) - before.q) * ~cell.endless
            away *= stride / (np.linalg.norm(away, axis=1, keepdims=True) + stride)
            nudges[count : 2 * count : 2] = away[::2]
        if goal is not None and children > 1:
            away = cell.turned_towards(goal, before.q) - before.q
            nudges[count : 2 * count] = away * min(1.0, 3 * step.length / (left + step.length))
        q, verdicts = cell.settle(step.pose, before.q[parents] + nudges, 12, 1e-7)
        travel = ((q - before.q[parents]) ** 2).sum(axis=1)
        weight = cell.options.weights.travel
        values = before.values[parents] + step.length * verdicts["cost"]
        values += weight * travel / max(step.length, 1e-4)
        ranks = values
        if goal is not None:
            ranks = values + weight * self._apart(q, goal) ** 2 / (left + step.length)
        usable = (verdicts["miss"] < ON_POSE) & (travel < (1.8 * stride + 4 * step.length) ** 2)
        return self._survivors(step, q, values, parents, usable & cell.free(q, verdicts), ranks)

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
                end = self.cell.turned_towards(start, route[-1])
                if np.linalg.norm(np.where(self.cell.endless, end, start) - route[-1]) < 0.1:
                    route[-1] = end
                    return route
        return None

    def _apart(self, q: Array, goal: Array) -> Array:
        nearest = np.where(self.cell.endless, self.cell.turned_towards(goal, q), goal)
        return np.linalg.norm(nearest - q, axis=1)

    def _survivors(
        self, step: Step, q: Array, values: Array, parents: Any, usable: Any, ranks: Array
    ) -> Layer | None:
        order = np.flatnonzero(usable)[np.argsort(ranks[usable], kind="stable")]
        if not len(order):
            return None
        grid = max(self._grid / 1.5, 0.01)
        while True:
            cells = np.floor(q[order] / grid).astype(np.int64) @ self._hash
            kept = order[np.sort(np.unique(cells, return_index=True)[1])]
            if len(kept) <= WIDTH or grid > 2.0:
                break
            grid *= 1.25
        self._grid = grid
        # The best few stay whatever their cell, to keep the leading route smooth.
        kept = order[np.isin(order, kept[:WIDTH]) | (np.arange(len(order)) < 8 * (self.cell.n > 6))]
        return Layer(step, q[kept], values[kept], parents[kept])
