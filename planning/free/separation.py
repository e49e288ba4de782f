"""Tests one moving shape against another, over the fifteen spans between sixteen postures.

A span is free if a sphere round the moving shape stays clear, or else if one plane parts the two
shapes at both its ends, with the sagitta to spare. All is seen from the other shape's link.
"""

import math
from typing import Any

from ulna.collision.convex import core_gap, outward, own_pose, support
from ulna.collision.shapes import CYLINDER, HULL, PLANE
from ulna.common import lanes
from ulna.common.jit import Record, inline, kernel
from ulna.common.lanes import Lanes, greater, magnitude
from ulna.common.spatial import (
    Vec,
    add,
    compose,
    dot,
    norm,
    rotate,
    rotation_of,
    scale,
    sub,
    unrotate,
    vec,
)
from ulna.planning.free.placing import (
    SPANS,
    half_chords,
    link_pose,
    one_pose,
)
from ulna.planning.free.space import WORLD

BLOCKED = -1  # in place of a mask of the spans that are still in doubt
_TOLERANCE = 3e-5  # m, of a gap
_AMPLE = 0.02  # m: a plane that leaves this much to spare is not improved on
_EVERY_SPAN = (1 << SPANS) - 1


@inline
def _spans_beside(postures: int) -> int:
    return (postures | postures >> 1) & _EVERY_SPAN


@inline
def _least_of(values: Lanes, postures: int) -> int:
    """The one of those postures in which `values` is least."""
    values = lanes.where(postures, values, math.inf)
    return lanes.first((values <= lanes.least(values)) & postures | 1 << SPANS)


@inline
def point_seen_from(placed: Record, link: int, point: Any) -> Any:
    if link == WORLD:
        return point
    axes, origin = link_pose(placed, link)
    return unrotate(axes, sub(point, origin))


@inline
def near_spans(other: Record, center: Any, radius: float) -> tuple[int, int]:
    """The spans in which a sphere may meet the box round `other`, and its deepest posture."""
    x, y, z = unrotate(rotation_of(other.rotation), sub(center, vec(other.center)))
    radius += other.radius
    if other.shape == PLANE:
        depth, near = z, z < radius
    else:
        x, y = magnitude(x) - other.extent[0], magnitude(y) - other.extent[1]
        z = magnitude(z) - other.extent[2]
        depth = greater(greater(x, y), z)
        x, y, z = greater(x, 0.0), greater(y, 0.0), greater(z, 0.0)
        near = x * x + y * y + z * z < radius * radius + half_chords(center)
    return (_spans_beside(near), _least_of(depth, near)) if near else (0, 0)


@inline
def _plane(other: Record, normal: Vec) -> float:
    """How far `other` reaches along `normal`."""
    farthest = (
        vec(other.center) if other.shape == PLANE else support(other, own_pose(other), normal)
    )
    return dot(farthest, normal) + other.radius


@inline
def _middle_height(
    placed: Record, shape: Record, link: int, seen_from: int, normal: Vec
) -> tuple[Lanes, Any]:
    """How far along `normal` the shape's centre is, and that direction in the shape's own frame."""
    axes, origin = link_pose(placed, link)
    if seen_from == WORLD:
        up, height = unrotate(axes, normal), dot(origin, normal)
    else:
        other_axes, other_origin = link_pose(placed, seen_from)
        world_up = rotate(other_axes, normal)
        up, height = unrotate(axes, world_up), dot(sub(origin, other_origin), world_up)
    return height + dot(up, vec(shape.center)), unrotate(rotation_of(shape.rotation), up)


@kernel
def _heights(
    placed: Record,
    shape: Record,
    link: int,
    other: Record,
    seen_from: int,
    normal: Vec,
    need: float,
    spans: int,
) -> Lanes:
    """How far the shape is above the plane that touches `other`. Exact only where `spans` need."""
    height, (x, y, z) = _middle_height(placed, shape, link, seen_from, normal)
    height = height - (_plane(other, normal) + shape.radius)
    if shape.shape == CYLINDER:
        return height - lanes.root(x * x + y * y) * shape.extent[0] - magnitude(z) * shape.extent[2]
    by_box = height - dot((magnitude(x), magnitude(y), magnitude(z)), vec(shape.extent))
    if shape.shape != HULL or not _spans_beside(by_box < need) & spans:
        return by_box
    points, even, odd = shape.points, lanes.spread(math.inf), lanes.spread(math.inf)
    for k in range(0, shape.count, 2):
        even = lanes.lesser(even, x * points[0, k] + y * points[1, k] + z * points[2, k])
        odd = lanes.lesser(odd, x * points[0, k + 1] + y * points[1, k + 1] + z * points[2, k + 1])
    return height + lanes.lesser(even, odd)


@inline
def relative_pose(placed: Record, shape: Record, link: int, seen_from: int, k: int) -> Any:
    axes, origin = one_pose(placed, link, k)
    if seen_from != WORLD:
        r, p = one_pose(placed, seen_from, k)
        axes = unrotate(r, axes[0]), unrotate(r, axes[1]), unrotate(r, axes[2])
        origin = unrotate(r, sub(origin, p))
    return compose(axes, rotation_of(shape.rotation)), add(origin, rotate(axes, vec(shape.center)))


@kernel
def shape_doubts(
    placed: Record,
    shape: Record,
    link: int,
    other: Record,
    seen_from: int,
    margin: float,
    need: float,
) -> int:
    """The spans that may bring `shape` within the margin of `other`, or BLOCKED.

    `need` is the margin and the sagitta together.
    """
    axes, origin = link_pose(placed, link)
    center = point_seen_from(placed, seen_from, add(origin, rotate(axes, vec(shape.center))))
    spans, k = near_spans(other, center, shape.bound + need)
    if not spans:
        return 0
    turn, middle = pose = own_pose(other)
    point = lanes.lane(center[0], k), lanes.lane(center[1], k), lanes.lane(center[2], k)
    normal = turn[2]
    if other.shape != PLANE:
        normal = rotate(turn, outward(other, unrotate(turn, sub(point, middle))))
        normal = scale(normal, 1.0 / norm(normal))
    gaps = _heights(placed, shape, link, other, seen_from, normal, need, spans)
    spans &= _spans_beside(gaps < need)
    if other.shape == PLANE:
        return BLOCKED if gaps < margin and spans else spans
    doubts, untried, radii = 0, lanes.ALL, shape.radius + other.radius
    while (spans | spans << 1) & untried:
        k = _least_of(gaps, (spans | spans << 1) & untried)
        untried &= ~(1 << k)
        at = relative_pose(placed, shape, link, seen_from, k)
        gap, _, normal = core_gap(shape, at, other, pose, need + radii + _AMPLE, _TOLERANCE)
        if gap - radii < margin:
            return BLOCKED
        heights = _heights(placed, shape, link, other, seen_from, normal, need, spans)
        spans, gaps = spans & _spans_beside(heights < need), greater(gaps, heights)
        if gap - radii < need:  # no plane will do for these
            doubts, spans = doubts | spans & _spans_beside(1 << k), spans & ~_spans_beside(1 << k)
    return doubts | spans
