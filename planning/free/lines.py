"""Proves that a straight joint line is free at every point, or finds a posture on it that is not.

Sixteen postures are tested at once, with the spans between them. Bounding boxes and spheres rule
out most pairs, and `separation` tests the rest. Spans that stay in doubt are divided, and tested
again.
"""

from typing import Any

from ulna.common import lanes
from ulna.common.jit import Record, inline, kernel
from ulna.common.lanes import WIDTH, load
from ulna.common.records import aligned_record
from ulna.common.spatial import (
    dot,
    norm,
    sub,
    vec,
)
from ulna.common.stack import stack_record
from ulna.kinematics.chain import MAX_LINKS
from ulna.planning.free.placing import (
    SPANS,
    empty_placed,
    load_vector,
    place,
    sagitta,
)
from ulna.planning.free.separation import BLOCKED, near_spans, point_seen_from, shape_doubts
from ulna.planning.free.space import MAX_STILL, WORLD

SLACK = 1e-4  # m beyond a margin at which a posture is sure to count as free
_ROUNDING = 1e-5  # m, for single precision
_SHORTEST = 1e-6  # of the line: a stretch that is still in doubt at this length counts as blocked
_DEPTH = 256

_STRETCHES = aligned_record(("share", "f8", (_DEPTH, 2)), ("parts", "i8", _DEPTH))
_empty_stretches = stack_record(_STRETCHES)


@kernel
def _part_doubts(
    space: Record, placed: Record, p: int, other: Record, seen_from: int, margin: float, need: float
) -> int:
    part, doubts = space.part[p], 0
    if part.end - part.first > 1:
        center = point_seen_from(placed, seen_from, load_vector(placed.center, 4 * p))
        if not near_spans(other, center, part.bound + need)[0]:
            return 0
    for s in range(part.first, part.end):
        doubts |= shape_doubts(placed, space.shapes[s], part.link, other, seen_from, margin, need)
        if doubts == BLOCKED:
            break
    return doubts


@inline
def _need(space: Record, placed: Record, p: int, seen_from: int, margin: float) -> float:
    part = space.part[p]
    return margin + sagitta(
        space, placed, part.link, norm(vec(part.center)) + part.bound, seen_from
    )


@kernel
def _obstacle_doubts(space: Record, placed: Record, p: int, sag: float) -> int:
    """First the box round the part's whole sweep is tested against sixteen obstacles at a time."""
    part, margin, corner = space.part[p], space.margin + _ROUNDING, space.corner
    x, y, z = load_vector(placed.center, 4 * p)
    reach, need, doubts = part.bound + margin + sag, -1.0, 0
    low = lanes.least(x) - reach, lanes.least(y) - reach, lanes.least(z) - reach
    high = lanes.greatest(x) + reach, lanes.greatest(y) + reach, lanes.greatest(z) + reach
    for block in range(0, space.obstacles, WIDTH):
        near = lanes.ALL
        for axis in range(3):
            near &= load(corner, axis * MAX_STILL + block) < high[axis]
            near &= low[axis] < load(corner, (axis + 3) * MAX_STILL + block)
        while near:
            i, near = block + lanes.first(near), near & near - 1
            if i == space.floor and part.link % MAX_LINKS == 1:
                continue
            need = need if need >= 0.0 else _need(space, placed, p, WORLD, margin)
            doubts |= _part_doubts(space, placed, p, space.obstacle[i], WORLD, margin, need)
            if doubts == BLOCKED:
                return BLOCKED
    return doubts


@kernel
def _pair_doubts(space: Record, placed: Record, p: int, other: int) -> int:
    margin, b, doubts = space.self_margin + _ROUNDING, space.part[other], 0
    need = _need(space, placed, p, b.link, margin)
    for s in range(b.first, b.end):
        doubts |= _part_doubts(space, placed, p, space.shapes[s], b.link, margin, need)
        if doubts == BLOCKED:
            break
    return doubts


@inline
def _spheres_meet(space: Record, placed: Record, a: int, b: int, sag: float) -> bool:
    between = sub(load_vector(placed.center, 4 * a), load_vector(placed.center, 4 * b))
    chord = load(placed.center, (4 * a + 3) * WIDTH) + load(placed.center, (4 * b + 3) * WIDTH)
    reach = space.part[a].bound + space.part[b].bound + space.self_margin + _ROUNDING + 2.0 * sag
    return (dot(between, between) < reach * reach + chord * chord) != 0


@kernel
def _doubts(space: Record, placed: Record, parts: int) -> tuple[int, int]:
    """The spans in doubt, or BLOCKED, and the parts that cause them. Part p is bit p % 63."""
    sag, spans, doubted = 0.0, 0, 0
    for arm in range(space.arms):
        tip = arm * MAX_LINKS + space.chain[arm].links - 1
        sag = max(sag, sagitta(space, placed, tip, space.reach[arm], WORLD))
    for p in range(space.parts - 1, -1, -1):
        if parts >> p % 63 & 1 and space.part[p].link % MAX_LINKS:
            found = _obstacle_doubts(space, placed, p, sag)
            if found == BLOCKED:
                return BLOCKED, 0
            spans, doubted = spans | found, doubted | (found != 0) << p % 63
    for pair in range(space.pairs):
        p, other = 1 * space.pair[pair, 0], 1 * space.pair[pair, 1]
        if parts >> p % 63 & 1 and _spheres_meet(space, placed, p, other, sag):
            found = _pair_doubts(space, placed, p, other)
            if found == BLOCKED:
                return BLOCKED, 0
            spans, doubted = spans | found, doubted | (found != 0) << p % 63
    return spans, doubted


@kernel
def is_free(space: Record, a: Any, b: Any) -> bool:
    """Whether every posture on the straight line from a to b keeps the margins."""
    placed, todo, left = empty_placed(), _empty_stretches(), 1
    todo.share[0, 0], todo.share[0, 1], todo.parts[0] = 0.0, 1.0, -1
    space.checks += 1
    while left:
        left -= 1
        start, end = todo.share[left, 0], todo.share[left, 1]
        place(space, a, b, start, end, placed)
        spans, parts = _doubts(space, placed, todo.parts[left])
        if spans == BLOCKED or (spans and (end - start < _SHORTEST or left > _DEPTH - SPANS)):
            return False
        while spans:  # each run of spans in doubt, up to a third of them, becomes a stretch
            first = lanes.first(spans)
            count = min(lanes.first(~(spans >> first)), SPANS // 3)
            spans &= ~((1 << count) - 1 << first)
            todo.share[left, 0] = start + (end - start) * first / SPANS
            todo.share[left, 1] = start + (end - start) * (first + count) / SPANS
            todo.parts[left], left = parts, left + 1
    return True


@kernel
def free_lines(space: Record, q: Any, out: Any) -> None:
    """For each row of `q` but the last, whether the line from it to the next is free."""
    for i in range(len(q) - 1):
        out[i] = is_free(space, q[i], q[i + 1])
