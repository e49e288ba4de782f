"""Gaps between the arm's capsules and obstacles, the floor, and each other.

Every gap kernel returns `(gap, point, normal)`: the distance between the two surfaces (negative
where they overlap), the nearest point on the first capsule's axis, and the unit direction in which
moving that point widens the gap.
"""

import math
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from ulna.common.errors import InputError
from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import (
    Vec,
    add,
    dot,
    norm,
    put,
    rotate,
    rotation_of,
    scale,
    sub,
    unrotate,
    vec,
)
from ulna.kinematics.chain import blank, link_point

if TYPE_CHECKING:
    from ulna.kinematics.model import Model

Gap = tuple[float, Vec, Vec]

SPHERE, CAPSULE, BOX, PLANE = range(4)
MAX_CAPSULES = 96

OBSTACLE = np.dtype(
    [
        ("shape", "i8"),
        ("center", "f8", 3),
        ("velocity", "f8", 3),
        ("radius", "f8"),
        ("band", "f8"),  # avoidance fades in this far from the surface
        ("bound", "f8"),  # radius of a sphere about `center` that holds it all
        ("extent", "f8", 3),  # capsule: centre to end; box: half its size; plane: its normal
        ("rotation", "f8", (3, 3)),  # of a box
        ("name", "S40"),
    ],
    align=True,
)
# The arm's capsules, in the order of their links, and the pairs of them that can collide.
BODY = np.dtype(
    [
        ("capsules", "i8"),
        ("pairs", "i8"),
        ("link", "i8", MAX_CAPSULES),
        ("radius", "f8", MAX_CAPSULES),
        ("bound", "f8", MAX_CAPSULES),  # radius of a sphere about its middle that holds it
        ("local", "f8", (MAX_CAPSULES, 2, 3)),
        ("pair", "u1", (MAX_CAPSULES * MAX_CAPSULES // 2, 2)),
    ],
    align=True,
)


@inline
def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inline
def _apart(point: Vec, other: Vec, radii: float) -> Gap:
    between = sub(point, other)
    length = norm(between)
    normal = scale(between, 1.0 / length) if length > 1e-12 else (0.0, 0.0, 1.0)
    return length - radii, point, normal


@kernel
def capsule_gap(a0: Vec, a1: Vec, b0: Vec, b1: Vec, radii: float) -> Gap:
    """Between the capsules a0-a1 and b0-b1, whose radii add up to `radii`."""
    u, v, w = sub(a1, a0), sub(b1, b0), sub(a0, b0)
    uu, vv, uv, uw, vw = dot(u, u) + 1e-30, dot(v, v) + 1e-30, dot(u, v), dot(u, w), dot(v, w)
    skew = uu * vv - uv * uv
    s = clamp((uv * vw - vv * uw) / skew, 0.0, 1.0) if skew > 1e-14 * uu * vv else 0.5
    t = clamp((uv * s + vw) / vv, 0.0, 1.0)
    s = clamp((uv * t - uw) / uu, 0.0, 1.0)
    return _apart(add(a0, scale(u, s)), add(b0, scale(v, t)), radii)


@inline
def _box_distance(p: Vec, half: Vec) -> tuple[float, Vec]:
    """The signed distance from a centred box, and its gradient."""
    x, y, z = abs(p[0]) - half[0], abs(p[1]) - half[1], abs(p[2]) - half[2]
    distance = max(x, max(y, z))
    if distance > 1e-12:
        out = (max(x, 0.0), max(y, 0.0), max(z, 0.0))
        distance = norm(out)
        x, y, z = scale(out, 1.0 / distance)
    elif x == distance:
        x, y, z = 1.0, 0.0, 0.0
    elif y == distance:
        x, y, z = 0.0, 1.0, 0.0
    else:
        x, y, z = 0.0, 0.0, 1.0
    return distance, (math.copysign(x, p[0]), math.copysign(y, p[1]), math.copysign(z, p[2]))


@kernel
def obstacle_gap(a0: Vec, a1: Vec, radius: float, obstacle: Record, age: float) -> Gap:
    """Between a capsule and an obstacle that has moved at its velocity for `age` seconds."""
    center = add(vec(obstacle.center), scale(vec(obstacle.velocity), age))
    extent, radii, along = vec(obstacle.extent), radius + obstacle.radius, sub(a1, a0)
    if obstacle.shape == SPHERE:
        t = clamp(dot(sub(center, a0), along) / (dot(along, along) + 1e-30), 0.0, 1.0)
        return _apart(add(a0, scale(along, t)), center, radii)
    if obstacle.shape == CAPSULE:
        return capsule_gap(a0, a1, sub(center, extent), add(center, extent), radii)
    if obstacle.shape == PLANE:
        point = a0 if dot(along, extent) > 0.0 else a1
        return dot(sub(point, center), extent) - radii, point, extent
    # The signed distance is convex along the segment, so bisect on the sign of its slope.
    rotation = rotation_of(obstacle.rotation)
    start, direction = unrotate(rotation, sub(a0, center)), unrotate(rotation, along)
    t, stride, distance, normal = 0.5, 0.5, 0.0, extent
    for _ in range(28 if dot(along, along) > 0.0 else 1):
        distance, normal = _box_distance(add(start, scale(direction, t)), extent)
        stride *= 0.5
        t -= math.copysign(stride, dot(normal, direction))
    return distance - radii, add(a0, scale(along, t)), rotate(rotation, normal)


@kernel
def place_capsules(body: Record, frames: Record, ends: Any) -> None:
    """Write both ends of every capsule, in the base frame, to ends[capsule, end]."""
    for c in range(body.capsules):
        for end in range(2):
            put(ends[c, end], link_point(frames, body.link[c], vec(body.local[c, end])))


@kernel
def pair_gap(body: Record, ends: Any, pair: int) -> Gap:
    """Between the two capsules of `body.pair[pair]`. The first is the one nearer the tip."""
    a, b = body.pair[pair, 0], body.pair[pair, 1]
    radii = body.radius[a] + body.radius[b]
    return capsule_gap(vec(ends[a, 0]), vec(ends[a, 1]), vec(ends[b, 0]), vec(ends[b, 1]), radii)


@kernel
def pair_gaps(body: Record, ends: Any, out: Any) -> None:
    for pair in range(body.pairs):
        out[pair] = pair_gap(body, ends, pair)[0]


_bodies: "WeakKeyDictionary[Model, Record]" = WeakKeyDictionary()


def body_of(model: "Model") -> Record:
    """The model's capsules and self-collision pairs, as kernels take them."""
    if model in _bodies:
        return _bodies[model]
    capsules = [(i, capsule) for i, link in enumerate(model.links) for capsule in link.capsules]
    if len(capsules) > MAX_CAPSULES:
        problem = f"{model.name} has {len(capsules)} collision shapes"
        raise InputError(problem, f"Simplify it to at most {MAX_CAPSULES}.")
    body = blank(BODY)
    body["capsules"] = len(capsules)
    for c, (link, capsule) in enumerate(capsules):
        body["link"][c], body["radius"][c] = link, capsule.radius
        body["local"][c] = capsule.start, capsule.end
        body["bound"][c] = 0.5 * math.dist(capsule.start, capsule.end) + capsule.radius
    links = body["link"][: len(capsules)]
    _set_pairs(body, np.argwhere(links[:, None] > links + 1))
    _set_pairs(body, body["pair"][: body["pairs"]][_can_part(model, body)])
    _bodies[model] = body
    return body


def _set_pairs(body: Record, pairs: Any) -> None:
    body["pairs"] = len(pairs)
    body["pair"][: len(pairs)] = pairs


def _can_part(model: "Model", body: Record) -> Any:
    """Which pairs are worth watching.

    Capsules that meet at a cluster of joints overlap by design. They are the pairs that never get
    well apart, that touch in most postures, or that touch at home.
    """
    low, high = np.maximum(model.lower, -np.pi), np.minimum(model.upper, np.pi)
    postures = low + (high - low) * np.random.default_rng(0).random((48, model.n))
    if model.home:
        postures[0] = model.home
    ends, gaps = np.empty((MAX_CAPSULES, 2, 3)), np.empty((len(postures), body["pairs"]))
    for q, row in zip(postures, gaps, strict=True):
        place_capsules(body, model.placed(q), ends)
        pair_gaps(body, ends, row)
    radii = body["radius"][body["pair"][: body["pairs"]]].sum(axis=1)
    at_home = gaps[0] > 0.0 if model.home else True
    return (gaps.max(axis=0) > 0.5 * radii) & ((gaps > 0.0).mean(axis=0) > 0.5) & at_home
