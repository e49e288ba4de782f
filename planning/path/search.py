"""The global search, for one spare joint: over every free arc of every pose."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ulna.common.poses import Array
from ulna.common.records import blank
from ulna.planning.path.lattice import EDGE, MAX_WINDINGS, WINDINGS, add_costs, connect, relax
from ulna.planning.path.manifolds import Curves, Tracer
from ulna.planning.path.sweep import Origin, Step
from ulna.planning.path.tracing import NODE
from ulna.planning.scene import TURN, PlanningScene

_NEARLY_SINGULAR = 0.15  # of the manipulability at home
_CLOSING_TRIES = 48


@dataclass(eq=False)
class Layer:
    """The free arcs of one pose, and the least cost of reaching each node in each winding."""

    step: Step
    arcs: Curves
    following: Any  # for each node, the next on its arc
    values: Array  # nodes x windings
    first: Any = None  # edges[first[y] : first[y + 1]] lead to node y
    edges: Any = None


class ManifoldSearch:
    def __init__(self, scene: PlanningScene) -> None:
        self.scene, self._tracer = scene, Tracer(scene)
        self._chart, self._windings = self._tracer.chart, blank(WINDINGS)
        self._edges = np.zeros(400_000, EDGE)
        self._rng = np.random.default_rng(0)

    def begin(self, step: Step, origin: Origin) -> Layer | None:
        self._count_windings(self.scene.middle if origin.q is None else origin.q)
        if origin.fixed and origin.q is not None:
            return self._single(step, origin.q)
        arcs = self._tracer.follow_all(step.pose, self._spacing(step)).arcs()
        layer = self._layer(step, arcs)
        layer.values[:] = origin.cost(self.scene, arcs.q[:, None] + self._offsets)
        return self._with_costs(layer, 1e-3)

    def advance(self, before: Layer, step: Step) -> Layer | None:
        spacing = self._spacing(step)
        seeds, headings = self._seeds(before)
        self._tracer.follow(step.pose, seeds, headings, spacing=spacing, most_blocked=2.5 * spacing)
        return self._stepped(before, self._layer(step, self._tracer.arcs()))

    def postures(self, layer: Layer) -> Array:
        """The reachable postures, the cheapest first."""
        least = layer.values.min(axis=1)
        nodes = np.argsort(least, kind="stable")[: np.isfinite(least).sum()]
        return layer.arcs.q[nodes] + self._offsets[layer.values[nodes].argmin(axis=1)]

    def route(self, layers: list[Layer]) -> Array:
        """The best joints for each layer, from the end backwards."""
        scene, windings = self.scene, self._windings
        node, w = np.unravel_index(layers[-1].values.argmin(), layers[-1].values.shape)
        point, values = layers[-1].arcs.q[node], np.empty((1, len(self._offsets)))
        route = [point + self._offsets[w]]
        for after, before in zip(layers[:0:-1], layers[-2::-1], strict=True):
            self._relax(before, after, point[None], after.first[node : node + 2], values)
            a, share = windings["from_node"][w], windings["from_share"][w]
            b, w = before.following[a], windings["from_winding"][w]
            node, other, share = (b, a, 1 - share) if share > 0.5 else (a, b, share)
            chord = before.arcs.q[other] - before.arcs.q[node]
            point = before.arcs.q[node] + share * scene.turned_towards(chord, np.zeros(scene.n))
            route.append(point + self._offsets[w])
        result = np.array(route[::-1])
        result[:, scene.endless] = np.unwrap(result[:, scene.endless], axis=0)
        return result

    def closed_route(self, layers: list[Layer], origin: Origin) -> Array | None:
        """The best route that ends where it begins, by branch and bound over that posture."""
        bounds = np.sort(layers[-1].values.min(axis=1))
        starts = self.postures(layers[0 if origin.fixed else -1])
        best, least, tried = None, np.inf, np.empty((0, self.scene.n))
        for start, bound in zip(starts, bounds, strict=False):
            if bound >= least or len(tried) == _CLOSING_TRIES:
                break
            if (np.linalg.norm(tried - start, axis=1) < 4 * self.scene.options.resolution).any():
                continue
            tried = np.vstack([tried, start])
            penalty = 0.0 if origin.fixed else origin.cost(self.scene, start)
            loop = self._loop(layers, start)
            if loop and loop[-1].values.min() + penalty < least:
                best, least = loop, loop[-1].values.min() + penalty
        return None if best is None else self.route(best)

    def _loop(self, layers: list[Layer], start: Array) -> list[Layer] | None:
        loop = [self._single(layers[0].step, start)]
        for i, old in enumerate([*layers[1:-1], self._single(layers[-1].step, start)]):
            layer = replace(old, values=np.empty_like(old.values), edges=old.edges if i else None)
            if self._stepped(loop[-1], layer) is None:
                return None
            loop.append(layer)
        loop[-1].values[np.isinf(loop[0].values)] = np.inf
        return loop if np.isfinite(loop[-1].values).any() else None

    def _count_windings(self, around: Array) -> None:
        """List the windings: all, or those nearest to `around` if there are too many."""
        scene, record = self.scene, self._windings
        counted = scene.periodic & ~scene.endless
        lower = np.where(counted, scene.lower, 0.0)
        turns = np.ceil((np.where(counted, scene.upper, TURN) - lower) / TURN - 1e-9).astype(int)
        kept = np.minimum(turns, 16)
        while kept.prod() > MAX_WINDINGS:
            kept[kept.argmax()] -= 1
        skipped = np.clip(np.round((around - lower) / TURN - kept / 2), 0, turns - kept)
        centre = self._chart["centre"][: scene.n]
        centre[turns > 1] = (lower + np.pi + TURN * skipped)[turns > 1]
        digits = np.indices(tuple(kept)).reshape(scene.n, -1).T
        self._offsets = digits * TURN
        record["count"], record["digit"][: len(digits), : scene.n] = len(digits), digits
        record["turns"][: scene.n], record["upper"][: scene.n] = kept * counted, scene.upper
        record["stride"][: scene.n] = len(digits) // np.cumprod(kept)

    def _spacing(self, step: Step) -> float:
        return self.scene.options.resolution / 2**step.level

    def _layer(self, step: Step, arcs: Curves) -> Layer:
        values = np.empty((len(arcs.q), len(self._offsets)))
        return Layer(step, arcs, arcs.nodes["next"].copy(), values)

    def _single(self, step: Step, q: Array) -> Layer:
        inside = self.scene.turned_towards(q, self._chart["centre"][: self.scene.n])
        null = np.linalg.svd(jacobian := self.scene.model.jacobian(q))[2][-1]
        tangent = null * np.copysign(1.0, np.linalg.det(np.vstack([jacobian, null])))
        nodes = np.zeros(1, NODE)
        nodes["score"] = self.scene.evaluate(q)
        layer = self._layer(step, Curves(inside[None].copy(), tangent[None].copy(), nodes))
        away = np.abs(inside + self._offsets - q)[:, ~self.scene.endless].sum(axis=1)
        layer.values[:] = np.where(away == away.min(), 0.0, np.inf)
        return layer

    def _seeds(self, layer: Layer) -> tuple[Array, Array]:
        """The reachable nodes, and their mirror images in any singularity that is near."""
        q, tangent, nodes = layer.arcs
        alive = np.flatnonzero(layer.values.min(axis=1) < np.inf)
        ends = np.diff(alive, prepend=-9, append=len(q) + 9) > 1
        last = nodes["last"][alive] == alive
        at_an_end = ends[1:] | ends[:-1] | last | np.append(True, last[:-1])
        picked = np.concatenate([alive[2::3], alive[at_an_end]])
        weak = alive[nodes["score"]["manipulability"][alive] < _NEARLY_SINGULAR]
        if not len(weak):
            return q[picked], tangent[picked]
        near = q[weak[:: 1 + len(weak) // 16]]
        across = 0.3 * np.linalg.svd(self.scene.kinematics(near)[1])[2][:, 5]
        mirrored = [near + across, near - across]
        if len(q) == 1:  # a given start, which may be singular in several ways at once
            mirrored.append(q + self._rng.normal(0.0, 0.1, (64, self.scene.n)))
        seeds = np.concatenate([q[picked], *mirrored])
        headings = np.zeros_like(seeds)
        headings[: len(picked)] = tangent[picked]
        return seeds, headings

    def _stepped(self, before: Layer, layer: Layer) -> Layer | None:
        if layer.edges is None:
            stride = 1.2 * self._spacing(before.step)
            reach = 1.5 * stride + 4 * layer.step.length
            layer.first = np.empty(len(layer.values) + 1, np.int32)
            old, new = tuple(before.arcs), tuple(layer.arcs)
            count = connect(self._chart, old, new, reach, stride, layer.first, self._edges)
            layer.edges = self._edges[:count].copy()
        self._relax(before, layer, layer.arcs.q, layer.first, layer.values)
        return self._with_costs(layer, layer.step.length)

    def _relax(self, before: Layer, after: Layer, points: Array, first: Any, values: Array) -> None:
        weight = self.scene.options.weights.travel / max(after.step.length, 1e-4)
        old, may_cross = (before.arcs.q, before.following, before.values), after.step.level < 2
        relax(
            self._chart, self._windings, old, points, first, after.edges, weight, may_cross, values
        )

    def _with_costs(self, layer: Layer, length: float) -> Layer | None:
        q, cost = layer.arcs.q, layer.arcs.nodes["score"]["cost"].copy()
        add_costs(self._chart, self.scene.record, self._windings, q, cost, length, layer.values)
        return layer if layer.values.min(initial=np.inf) < np.inf else None
