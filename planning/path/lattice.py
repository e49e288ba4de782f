"""Dynamic programming from the arcs of one pose to those of the next.

An *arc* is a free part of a self-motion, and a *node* a posture on it. A joint that turns more than
once reaches a node in several *windings*, so the least cost is kept for each node and winding. It
is interpolated along the chord between two nodes, and a step may leave from anywhere on that: the
cost of a route then hardly depends on where the nodes happen to fall.
"""

from typing import Any

import numpy as np

from ulna.common.jit import Record, inline, kernel
from ulna.kinematics.chain import MAX_JOINTS
from ulna.planning.path.tracing import apart, dot_rows, turns
from ulna.planning.postures import limit_cost

MAX_WINDINGS = 256
_NEIGHBOURS = 8  # nodes along an arc
_REVERSED = -0.2  # the cosine between tangents on two sides of a singularity
_SINGULAR = 0.015  # of the manipulability at home
_CROSSING, _LENGTH = 1e3, 1e5  # a forced crossing's cost, and per rad^2: a last resort, kept short

WINDINGS = np.dtype(
    [
        ("count", "i8"),
        ("turns", "i8", MAX_JOINTS),  # in each joint's range; 0 if they need no counting
        ("stride", "i8", MAX_JOINTS),  # what one turn of a joint adds to a winding's index
        ("digit", "i8", (MAX_WINDINGS, MAX_JOINTS)),  # each winding's whole turns, by joint
        ("upper", "f8", MAX_JOINTS),
        # Where the best step to the last point came from, for each of its windings.
        ("from_node", "i8", MAX_WINDINGS),  # the first node of the chord
        ("from_share", "f8", MAX_WINDINGS),  # of the way along it
        ("from_winding", "i8", MAX_WINDINGS),  # of the nearer node
        ("shifted", "i8", (2, MAX_WINDINGS)),
    ],
    align=True,
)
# A step from a node. One that crosses a singularity is `forced` if neither end is singular.
EDGE = np.dtype([("node", "i4"), ("crossing", "u1"), ("forced", "u1")], align=True)


@inline
def _along(nodes: Any, a: int, b: int) -> bool:
    """Whether two nodes are neighbours on one arc."""
    ahead_of_a, ahead_of_b = a, b
    for _ in range(_NEIGHBOURS):
        if ahead_of_a == b or ahead_of_b == a:
            return True
        ahead_of_a, ahead_of_b = nodes[ahead_of_a].next, nodes[ahead_of_b].next
    return False


@kernel(allocates=True, nogil=True)
def connect(
    chart: Record, before: Any, after: Any, reach: float, stride: float, first: Any, edges: Any
) -> int:
    """List in edges[first[y]:first[y + 1]] the nodes of `before` that can step to node y.

    A step keeps to the arc that is nearest, so that it cannot jump a thin blocked stretch.
    `stride` is the most that two nodes of `before` are apart. Returns the number of edges.
    """
    old_q, old_tangent, old = before
    new_q, new_tangent, new = after
    nearest_new, nearest_old = np.empty(len(old), np.int64), np.empty(len(new), np.int64)
    least_new = np.empty(len(old))
    for x in range(len(old)):
        least_new[x] = np.inf
    count = 0
    for y in range(len(new)):
        first[y], least, x = count, np.inf, 0
        while x < len(old) and count < len(edges):
            distance = apart(chart, old_q, x, new_q, y)
            if distance <= reach:
                edges[count].node, count = x, count + 1
                if distance < least:
                    least, nearest_old[y] = distance, x
                if distance < least_new[x]:
                    least_new[x], nearest_new[x] = distance, y
            x = min(x + int(max(distance - reach, 0.0) / stride), old[x].last) + 1
    first[len(new)], kept = count, 0
    for y in range(len(new)):
        start, first[y] = first[y], kept
        for e in range(start, first[y + 1]):
            x = edges[e].node
            crossing = dot_rows(old_tangent, x, new_tangent, y) < _REVERSED
            if crossing or _along(old, x, nearest_old[y]) or _along(new, y, nearest_new[x]):
                on_it = min(old[x].score.manipulability, new[y].score.manipulability) < _SINGULAR
                edges[kept].node, edges[kept].crossing = x, crossing
                edges[kept].forced, kept = crossing and not on_it, kept + 1
    first[len(new)] = kept
    return kept


@kernel
def _shift(chart: Record, windings: Record, point: Any, node: Any, shifted: Any) -> None:
    """For each winding of `point`, that of `node` which lies beside it, or -1."""
    for w in range(windings.count):
        shifted[w] = w
    for j in range(chart.joints):
        whole = int(turns(chart, j, point[j] - node[j]))
        if whole != 0 and windings.turns[j] > 0:
            for w in range(windings.count):
                if shifted[w] != -1 and 0 <= windings.digit[w, j] + whole < windings.turns[j]:
                    shifted[w] += whole * windings.stride[j]
                else:
                    shifted[w] = -1


@kernel(nogil=True)
def relax(
    chart: Record,
    windings: Record,
    before: Any,
    points: Any,
    first: Any,
    edges: Any,
    weight: float,
    may_cross: bool,
    values: Any,
) -> None:
    """values[y, w] = the least of V(x) + weight |y - x|^2, over the chords that can step to y."""
    q, following, old = before
    for y in range(len(points)):
        for w in range(windings.count):
            values[y, w] = np.inf
        for e in range(first[y], first[y + 1]):
            if edges[e].crossing and not may_cross:
                continue
            a = edges[e].node
            b = following[a]
            squares, along, chord = 0.0, 0.0, 1e-30
            for j in range(chart.joints):
                step, ab = points[y, j] - q[a, j], q[b, j] - q[a, j]
                step -= chart.period[j] * turns(chart, j, step)
                ab -= chart.period[j] * turns(chart, j, ab)
                squares, along, chord = squares + step * step, along + step * ab, chord + ab * ab
            penalty, per_rad2 = _CROSSING * edges[e].forced, weight + _LENGTH * edges[e].forced
            foot, per_slope = along / chord, 0.5 / (per_rad2 * chord)
            _shift(chart, windings, points[y], q[a], windings.shifted[0])
            _shift(chart, windings, points[y], q[b], windings.shifted[1])
            for w in range(windings.count):
                at_a, at_b = windings.shifted[0, w], windings.shifted[1, w]
                if at_a < 0 or old[a, at_a] == np.inf:
                    continue
                value, t = old[a, at_a], 0.0
                if at_b >= 0 and old[b, at_b] < np.inf:
                    slope = old[b, at_b] - value
                    t = min(max(foot - slope * per_slope, 0.0), 1.0)
                    value += t * slope
                value += penalty + per_rad2 * (squares - t * (2.0 * along - t * chord))
                if value < values[y, w]:
                    values[y, w], windings.from_share[w] = value, t
                    windings.from_node[w] = a
                    windings.from_winding[w] = at_b if t > 0.5 else at_a


@kernel(nogil=True)
def add_costs(
    chart: Record, scene: Record, windings: Record, q: Any, cost: Any, length: float, values: Any
) -> None:
    """Add the cost of `length` metres in each posture, and rule out windings past a limit."""
    for y in range(len(q)):
        total = cost[y]
        for j in range(chart.joints):
            if windings.turns[j] < 2:
                total += limit_cost(scene, j, q[y, j])
        for w in range(windings.count):
            values[y, w] += length * total
        for j in range(chart.joints):
            for w in range(windings.count if windings.turns[j] > 1 else 0):
                angle = q[y, j] + chart.period[j] * windings.digit[w, j]
                inside = angle <= windings.upper[j]
                values[y, w] += length * limit_cost(scene, j, angle) if inside else np.inf
