"""Traces the self-motion manifolds of a pose, and cuts them at limits and collisions.

With one spare joint a manifold is a curve. It is followed by stepping along the null space of the
Jacobian and projecting back onto the pose, which needs no closed form and so suits any offsets.
Tangents are signed so that det [J; t'] > 0: that sign changes only across a singularity.
"""

import math
from typing import Any

import numpy as np

from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import substitute
from ulna.kinematics.chain import MAX_JOINTS
from ulna.kinematics.least_squares import column_dot
from ulna.planning.postures import SCORE, evaluate, project

_TOLERANCE = 1e-6
_STRAIGHT = 0.85  # the least cosine between neighbouring tangents
_FINEST = 1 / 32  # of the spacing
_MOST_STEPS = 1500  # along one curve, each way

# Revolute joints are kept within half a turn of `centre`; `lattice` counts the whole turns.
CHART = np.dtype(
    [
        ("joints", "i8"),
        ("period", "f8", MAX_JOINTS),  # zero if the joint never repeats
        ("per_period", "f8", MAX_JOINTS),
        ("centre", "f8", MAX_JOINTS),
        ("low", "f8", MAX_JOINTS),  # infinite if the joint can take any angle
        ("high", "f8", MAX_JOINTS),
        ("spacing", "f8"),  # rad between nodes
        ("most_blocked", "f8"),  # rad: how far a curve is followed while it is blocked
        ("longest", "f8"),  # rad: how far it is followed in all, each way
        ("square", "f8", (7, 7)),  # scratch for `_orientation`
    ],
    align=True,
)
NODE = np.dtype(
    [
        ("score", SCORE),
        ("free", "u1"),
        ("closes", "u1"),  # the last node of a loop: it repeats the first
        ("last", "i4"),  # the index of its curve's last node
        ("next", "i4"),  # after cutting: the node that follows, or itself
    ],
    align=True,
)


@inline
def turns(chart: Record, j: int, angle: float) -> float:
    return np.rint(angle * chart.per_period[j])


@inline
def apart(chart: Record, a: Any, i: int, b: Any, k: int) -> float:
    """The distance between a[i] and b[k], whole turns aside."""
    squares = 0.0
    for j in range(chart.joints):
        d = a[i, j] - b[k, j]
        d -= chart.period[j] * turns(chart, j, d)
        squares += d * d
    return math.sqrt(squares)


@inline
def dot_rows(a: Any, i: int, b: Any, k: int) -> float:
    total = 0.0
    for j in range(a.shape[1]):
        total += a[i, j] * b[k, j]
    return total


@kernel
def _orientation(chart: Record, scene: Record, tangent: Any) -> float:
    """The sign of det [J; t'], by elimination."""
    m, sign = chart.square, 1.0
    for j in range(7):
        m[6, j] = tangent[j]
        for a in range(6):
            m[a, j] = scene.jacobian[a, j]
    for c in range(7):
        pivot = c
        for a in range(c + 1, 7):
            if abs(m[a, c]) > abs(m[pivot, c]):
                pivot = a
        if pivot != c:
            sign = -sign
            for j in range(c, 7):
                m[c, j], m[pivot, j] = m[pivot, j], m[c, j]
        if m[c, c] < 0.0:
            sign = -sign
        for a in range(c + 1, 7):
            ratio = m[a, c] / m[c, c]
            for j in range(c + 1, 7):
                m[a, j] -= ratio * m[c, j]
    return sign


@kernel
def _align(chart: Record, scene: Record, tangent: Any) -> float:
    """Turn a unit guess into the tangent. Returns their cosine: negative if it was reversed."""
    for a in range(6):
        scene.twist[a] = 0.0
        for j in range(chart.joints):
            scene.twist[a] += scene.jacobian[a, j] * tangent[j]
    substitute(scene.cholesky, scene.twist, 6)
    squares = 1e-300
    for j in range(chart.joints):
        tangent[j] -= column_dot(scene.jacobian, j, scene.twist, 6)
        squares += tangent[j] * tangent[j]
    cosine = math.sqrt(squares)
    if chart.joints == 7:
        cosine *= _orientation(chart, scene, tangent)
    for j in range(chart.joints):
        tangent[j] /= cosine
    return cosine


@kernel
def _classify(chart: Record, scene: Record, obstacles: Any, q: Any, node: Record) -> None:
    evaluate(scene, obstacles, node.score)
    free = node.score.gap >= 0.0 and node.score.self_gap >= 0.0
    for j in range(chart.joints):
        angle = q[j] - chart.period[j] * turns(chart, j, q[j] - chart.centre[j])
        free = free and chart.low[j] <= angle <= chart.high[j]
    node.free, node.closes = free, False


@kernel
def _covered(
    chart: Record, traced: Any, count: int, point: Any, heading: Any, i: int, radius: float
) -> int:
    """A node that is near point[i] and runs the same way, or -1."""
    q, tangent, nodes = traced
    k = 0
    while k < count:
        beyond = apart(chart, q, k, point, i) - radius
        if beyond < 0.0 and dot_rows(tangent, k, heading, i) > 0.7:
            return k
        k = min(k + int(max(beyond, 0.0) / (1.2 * chart.spacing)), nodes[k].last) + 1
    return -1


@kernel
def _walk(
    chart: Record, scene: Record, obstacles: Any, pose: Any, traced: Any, span: Any, way: float
) -> int:
    """Extend the curve in nodes span[0]:span[1] beyond its last node. Returns the new count."""
    q, tangent, nodes = traced
    first, i = span
    step, blocked, length, most = chart.spacing, 0.0, 0.0, min(i + _MOST_STEPS, len(q) - 1)
    while i < most and blocked < chart.most_blocked and length < chart.longest:
        for j in range(chart.joints):
            q[i, j] = q[i - 1, j] + way * step * tangent[i - 1, j]
            tangent[i, j] = tangent[i - 1, j]
        miss = project(scene, pose, q[i], 6, _TOLERANCE)
        cosine = _align(chart, scene, tangent[i])
        stride = apart(chart, q, i, q, i - 1)
        if not (miss <= _TOLERANCE and cosine > _STRAIGHT and stride < 1.15 * step):
            step *= 0.5
            if step < _FINEST * chart.spacing:
                break
            continue
        _classify(chart, scene, obstacles, q[i], nodes[i])
        blocked, length = 0.0 if nodes[i].free else blocked + stride, length + stride
        back = apart(chart, q, i, q, first)
        at_start = back < 0.7 * step and dot_rows(tangent, i, tangent, first) > 0.5
        if way > 0.0 and i > first + 3 and at_start:
            if apart(chart, q, i - 1, q, first) > 1.15 * step and i + 1 < most:
                i += 1  # keep that node, or the closing chord would be too long
            for j in range(chart.joints):
                q[i, j] = q[first, j] + chart.period[j] * turns(chart, j, q[i - 1, j] - q[first, j])
                tangent[i, j] = tangent[first, j]
            nodes[i] = nodes[first]
            nodes[i].closes = True
            return i + 1
        if blocked > 0.0 and _covered(chart, traced, first, q, tangent, i, 0.6 * step) >= 0:
            return i + 1
        i += 1
        if cosine > 0.95:
            step = min(2.0 * step, chart.spacing)
    return i


@kernel(nogil=True)
def trace(
    chart: Record, scene: Record, obstacles: Any, pose: Any, seeds: Any, headings: Any, traced: Any
) -> int:
    """Follow the curve through each seed, unless it is known. Returns the number of nodes.

    A seed's heading is its tangent on the pose before, or zero. `traced` is (q, tangent, nodes),
    whose last row is left as working space.
    """
    q, tangent, nodes = traced
    count = 0
    for s in range(len(seeds)):
        near = _covered(chart, traced, count, seeds, headings, s, chart.spacing)
        if (near >= 0 and nodes[near].free) or count > len(q) - 3:
            continue
        first = count
        for j in range(chart.joints):
            q[first, j], tangent[first, j] = seeds[s, j], headings[s, j] + 1e-3 * math.sin(j + 1.0)
        if not project(scene, pose, q[first], 30, _TOLERANCE) <= _TOLERANCE:
            continue
        _align(chart, scene, tangent[first])
        if _covered(chart, traced, count, q, tangent, first, 0.65 * chart.spacing) >= 0:
            continue
        _classify(chart, scene, obstacles, q[first], nodes[first])
        count = first + 1
        for way in (1.0, -1.0):
            count = _walk(chart, scene, obstacles, pose, traced, (first, count), way)
            if nodes[count - 1].closes:
                break
            for k in range((count - first) // 2):  # so that the seed, then the far end, is last
                a, b, spare = first + k, count - 1 - k, len(q) - 1
                for target, source in ((spare, a), (a, b), (b, spare)):
                    nodes[target] = nodes[source]
                    for j in range(chart.joints):
                        q[target, j], tangent[target, j] = q[source, j], tangent[source, j]
        for k in range(first, count):
            nodes[k].last = count - 1
    return count


@inline
def _narrowed(low: float, high: float, start: float, end: float) -> tuple[float, float]:
    """Keep the part of [low, high] in which a quantity going from start to end is not negative."""
    if start < 0.0 and end < 0.0:
        return 1.0, -1.0
    if start < 0.0:
        return max(low, start / (start - end)), high
    if end < 0.0:
        return low, min(high, start / (start - end))
    return low, high


@kernel(nogil=True)
def cut(chart: Record, traced: Any, count: int, arcs: Any) -> int:
    """Copy the free parts of the curves to `arcs`, each ending where it meets what blocks it."""
    q, tangent, nodes = traced
    out_q, out_tangent, out = arcs
    m, opening, joined = 0, -1, False
    for a in range(count):
        alone = a == nodes[a].last and (a == 0 or nodes[a - 1].last != a)
        if a == 0 or nodes[a - 1].last < a:
            opening, joined = m if nodes[a].free else -1, False
        if (a == nodes[a].last and not alone) or m > len(out) - 5:
            continue
        b = min(a + 1, nodes[a].last)
        here, there = nodes[a].score, nodes[b].score
        for side in (a, b):  # a chord can leave by one limit and come back by the other
            low, high = _narrowed(0.0, 1.0, here.gap, there.gap)
            low, high = _narrowed(low, high, here.self_gap, there.self_gap)
            wraps = False
            for j in range(chart.joints):
                whole = turns(chart, j, q[side, j] - chart.centre[j])
                if chart.high[j] < np.inf:
                    shift = whole * chart.period[j]
                    start, end = q[a, j] - shift, q[b, j] - shift
                    low, high = _narrowed(low, high, start - chart.low[j], end - chart.low[j])
                    low, high = _narrowed(low, high, chart.high[j] - start, chart.high[j] - end)
                    wraps = wraps or whole != turns(chart, j, q[b, j] - chart.centre[j])
            for end_of_chord in range(1 if joined and low == 0.0 else 0, 2 if low <= high else 0):
                t = high if end_of_chord else low
                for j in range(chart.joints):
                    angle = q[a, j] + t * (q[b, j] - q[a, j])
                    out_q[m, j] = angle - chart.period[j] * turns(chart, j, angle - chart.centre[j])
                    out_tangent[m, j] = tangent[a, j] + t * (tangent[b, j] - tangent[a, j])
                out[m] = nodes[a]
                out[m].score.cost = here.cost + t * (there.cost - here.cost)
                out[m].next = m
                if end_of_chord:
                    out[m - 1].next = m
                m += 1
            joined = low <= high == 1.0
            if not wraps:
                break
        if nodes[b].closes and joined and opening >= 0:
            out[m - 1].next = opening
    for a in range(m - 1, -1, -1):
        out[a].last = out[a + 1].last if out[a].next == a + 1 else a
    return m
