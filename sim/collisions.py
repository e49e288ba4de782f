"""Makes the arms solid, against fixed things, each other and themselves.

Where two convex shapes overlap, a spring pushes them apart, as `contact` does for a surface.
Contacts of one arm with one thing that push the same way share its stiffness, so two fingers on a
table feel what one would. Friction acts once for each pair of a part and a thing.

Gaps are measured only when they may have closed: each part keeps count of how far it has
`travelled`, and is `due` for a look once that has used up the last gap that was found.
"""

from typing import Any

import numpy as np

from ulna.collision.convex import Pose, carried_pose, point_bound, shape_gap
from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import (
    ZERO,
    Vec,
    add,
    dot,
    norm,
    position_of,
    put,
    put_pose,
    rotate,
    rotation_of,
    scale,
    sub,
    unrotate,
    vec,
)
from ulna.sim.contact import SHEAR, axes_of, push

MAX_CONTACTS = 256
_SIGHT = 0.03  # m: wider gaps are not measured
_LEAD = 0.025  # m by which a tool's shape may stand out beyond its point, and leave a surface to it
_VECTOR = ("f8", 3)
_MATERIAL = [("stiffness", "f8"), ("damping", "f8"), ("friction", "f8")]
_LINK_ON_LINK = (100_000.0, 200.0, 0.3)

# Something of an arm's that moves as one. Its index is also its number among all solid things.
PART = np.dtype(
    [
        ("arm", "i8"),
        ("body", "i8"),  # MuJoCo's, whose frame its shapes are in
        ("moves", "i8"),
        ("first", "i8"),  # its shapes are first, first + 1 ... end - 1
        ("end", "i8"),
        ("center", *_VECTOR),  # of a sphere that holds it,
        ("bound", "f8"),  # and its radius
        ("finger", "i8"),  # the index in qpos of its gripper's first finger
        ("slide", *_VECTOR),  # in its body's frame, per metre that the gripper opens
        ("pointed", "i8"),  # it is on the tool, whose `point` meets surfaces in `contact`
        ("point", *_VECTOR),
        ("pose", "f8", (3, 4)),
        ("before", "f8", (3, 4)),  # its pose a step ago
        ("at", *_VECTOR),  # its `center` in the world
        ("travelled", "f8"),
        ("due", "f8"),
    ],
    align=True,
)
PAIR = np.dtype([("a", "i8"), ("b", "i8"), ("due", "f8")], align=True)  # of parts
# What goes with each SHAPE of a fixed thing
FIXED = np.dtype([("thing", "i8"), ("surface", "i8"), *_MATERIAL], align=True)
# A part and a thing that touch, or have since `peak` was last read
TOUCHING = np.dtype(
    [
        ("part", "i8"),
        ("thing", "i8"),
        ("ghost", "i8"),  # they began inside each other, and feel nothing until they part
        ("overlap", "i8"),
        ("peak", "f8"),  # N
        *_MATERIAL,
        ("drift", *_VECTOR),  # a fixed thing's velocity
        ("force", "f8"),  # the sum of the normal forces,
        ("normal", *_VECTOR),  # and their mean direction
        ("point", *_VECTOR),  # and place
        ("slip", *_VECTOR),  # the stretch of the spring that stands for friction
    ],
    align=True,
)
_CONTACT = np.dtype(
    [("row", "i8"), ("depth", "f8"), ("normal", *_VECTOR), ("point", *_VECTOR)], align=True
)
STATE = np.dtype(
    [
        ("step", "f8"),  # s
        ("fixed", "i8"),  # how many fixed shapes there are
        ("age", "f8"),  # s for which they have moved at their velocities,
        ("fastest", "f8"),  # of which this is the greatest
        ("contacts", "i8"),
        ("rows", "i8"),
        ("contact", _CONTACT, MAX_CONTACTS),
        ("touching", TOUCHING, MAX_CONTACTS),
    ],
    align=True,
)


@inline
def _in_world(pose: Any, point: Vec) -> Vec:
    return add(position_of(pose), rotate(rotation_of(pose), point))


@inline
def _follow(part: Record, qpos: Any, xpos: Any, xmat: Any) -> None:
    old, axes, was = rotation_of(part.pose), axes_of(xmat, part.body), vec(part.at)
    put_pose(part.before, old, position_of(part.pose))
    width = qpos[part.finger] + qpos[part.finger + 1] if part.finger else 0.0
    put_pose(
        part.pose, axes, add(vec(xpos[part.body]), rotate(axes, scale(vec(part.slide), width)))
    )
    put(part.at, _in_world(part.pose, vec(part.center)))
    turn = norm(
        (norm(sub(axes[0], old[0])), norm(sub(axes[1], old[1])), norm(sub(axes[2], old[2])))
    )
    part.travelled += norm(sub(vec(part.at), was)) + part.bound * turn


@inline
def _displacement(part: Record, point: Vec) -> Vec:
    """How far the part's material at `point` has moved in the last step."""
    own = unrotate(rotation_of(part.pose), sub(point, position_of(part.pose)))
    return sub(point, _in_world(part.before, own))


@kernel
def _add_contact(
    state: Record,
    part: int,
    thing: int,
    material: Vec,
    drift: Vec,
    depth: float,
    point: Vec,
    normal: Vec,
) -> None:
    r = 0
    while r < state.rows and (state.touching[r].part != part or state.touching[r].thing != thing):
        r += 1
    if r == MAX_CONTACTS or state.contacts == MAX_CONTACTS:
        return
    row, contact = state.touching[r], state.contact[state.contacts]
    if r == state.rows:
        row.part, row.thing, row.ghost, row.peak, row.force = part, thing, 0, 0.0, 0.0
        put(row.slip, ZERO)
        state.rows += 1
    row.overlap = 1
    row.stiffness, row.damping, row.friction = material
    put(row.drift, drift)
    contact.row, contact.depth = r, depth
    put(contact.point, point)
    put(contact.normal, normal)
    state.contacts += not row.ghost


@inline
def _left_to_the_point(
    part: Record, slab: Record, at: Pose, face: Vec, normal: Vec, depth: float
) -> bool:
    """Whether the tool's point is about to meet the same `face` of a surface, or has."""
    point = _in_world(part.pose, vec(part.point))
    height = dot(sub(point, face), normal)
    return (
        height + depth < _LEAD and point_bound(slab, at, sub(point, scale(normal, height))) < 1e-3
    )


@kernel
def _meet(
    state: Record,
    parts: Any,
    shapes: Any,
    p: int,
    other: Record,
    at: Pose,
    thing: int,
    material: Vec,
    surface: int,
) -> float:
    """Add the contacts of part p with the shape `other` at `at`. Return their gap, or less."""
    part, least = parts[p], _SIGHT
    for s in range(part.first, part.end):
        shape = shapes[s]
        pose = carried_pose(shape, part.pose)
        if point_bound(other, at, pose[1]) - shape.bound < least or least <= 0.0:
            gap, core, normal = shape_gap(shape, pose, other, at, max(least, 0.0))
            least, point = min(least, gap), sub(core, scale(normal, shape.radius + gap))
            if gap < 0.0 and not (
                surface
                and part.pointed
                and _left_to_the_point(part, other, at, point, normal, -gap)
            ):
                _add_contact(state, p, thing, material, vec(other.velocity), -gap, point, normal)
    return least


@inline
def _meet_fixed(state: Record, parts: Any, shapes: Any, p: int, solids: Any, fixed: Any) -> None:
    part, least = parts[p], np.inf
    for i in range(state.fixed):
        solid, its = solids[i], fixed[i]
        at = (
            rotation_of(solid.rotation),
            add(vec(solid.center), scale(vec(solid.velocity), state.age)),
        )
        gap = point_bound(solid, at, vec(part.at)) - part.bound
        if gap < 0.0:
            material = its.stiffness, its.damping, its.friction
            gap = _meet(state, parts, shapes, p, solid, at, its.thing, material, its.surface)
        least = min(least, gap)
    part.due = part.travelled + least


@inline
def _meet_part(state: Record, parts: Any, shapes: Any, pair: Record) -> None:
    a, b = parts[pair.a], parts[pair.b]
    least = norm(sub(vec(a.at), vec(b.at))) - a.bound - b.bound
    if least < 0.0:
        least = _SIGHT
        for s in range(b.first, b.end):
            at = carried_pose(shapes[s], b.pose)
            gap = point_bound(shapes[s], at, vec(a.at)) - a.bound
            if gap < 0.0:
                gap = _meet(state, parts, shapes, pair.a, shapes[s], at, pair.b, _LINK_ON_LINK, 0)
            least = min(least, gap)
    pair.due = a.travelled + b.travelled + least


@inline
def _sliding(row: Record, parts: Any, point: Vec, step: float) -> Vec:
    """How far the part has moved against the thing at `point`, in the last step."""
    other = (
        _displacement(parts[row.thing], point)
        if row.thing < len(parts)
        else scale(vec(row.drift), step)
    )
    return sub(_displacement(parts[row.part], point), other)


@kernel
def _apply(row: Record, parts: Any, xipos: Any, applied: Any, point: Vec, force: Vec) -> None:
    push(applied, xipos, parts[row.part].body, point, force, ZERO)
    if row.thing < len(parts):
        push(applied, xipos, parts[row.thing].body, point, scale(force, -1.0), ZERO)


@inline
def _press(state: Record, contact: Record, parts: Any, xipos: Any, applied: Any) -> None:
    row, normal, point = state.touching[contact.row], vec(contact.normal), vec(contact.point)
    total = deepest = 0.0
    for k in range(state.contacts):
        other = state.contact[k]
        its = state.touching[other.row]
        if its.thing == row.thing and parts[its.part].arm == parts[row.part].arm:
            depth = other.depth * max(dot(normal, vec(other.normal)), 0.0)
            total, deepest = total + depth, max(deepest, depth)
    rate = -dot(_sliding(row, parts, point, state.step), normal) / state.step
    force = contact.depth / total * (row.stiffness * deepest + row.damping * rate)
    if force > 0.0:
        _apply(row, parts, xipos, applied, point, scale(normal, force))
        row.force += force
        share = force / row.force
        put(row.point, add(scale(vec(row.point), 1.0 - share), scale(point, share)))
        put(row.normal, add(scale(vec(row.normal), 1.0 - share), scale(normal, share)))


@inline
def _rub(row: Record, parts: Any, step: float, xipos: Any, applied: Any) -> None:
    point, normal = vec(row.point), scale(vec(row.normal), 1.0 / (norm(vec(row.normal)) + 1e-12))
    slip = sub(vec(row.slip), _sliding(row, parts, point, step))
    slip = sub(slip, scale(normal, dot(slip, normal)))
    slip = scale(slip, min(1.0, row.friction * row.force / SHEAR / (norm(slip) + 1e-30)))
    put(row.slip, slip)
    _apply(row, parts, xipos, applied, point, scale(slip, SHEAR))


@inline
def _forget_parted(state: Record) -> None:
    state.contacts = 0
    for r in range(state.rows - 1, -1, -1):
        row = state.touching[r]
        if not row.overlap and row.peak == 0.0:
            state.rows -= 1
            state.touching[r] = state.touching[state.rows]
        row.overlap, row.force = 0, 0.0


@kernel
def collide(
    states: Any, parts: Any, shapes: Any, pairs: Any, solids: Any, fixed: Any,
    qpos: Any, xpos: Any, xmat: Any, xipos: Any, applied: Any,
) -> None:  # fmt: skip
    """Add the forces of one physics step to MuJoCo's external forces."""
    state = states[0]
    state.age += state.step
    _forget_parted(state)
    for p in range(len(parts)):
        part = parts[p]
        _follow(part, qpos, xpos, xmat)
        part.due -= state.fastest * state.step
        if part.moves and part.travelled >= part.due:
            _meet_fixed(state, parts, shapes, p, solids, fixed)
    for pair in pairs:
        if parts[pair.a].travelled + parts[pair.b].travelled >= pair.due:
            _meet_part(state, parts, shapes, pair)
    for k in range(state.contacts):
        _press(state, state.contact[k], parts, xipos, applied)
    for r in range(state.rows):
        row = state.touching[r]
        row.peak = max(row.peak, row.force)
        _rub(row, parts, state.step, xipos, applied)


@kernel
def shape_at(shapes: Any, count: int, point: Vec) -> int:
    """The first of `count` shapes whose bounding box is within 2 mm of `point`, or -1."""
    for i in range(count):
        if (
            point_bound(shapes[i], (rotation_of(shapes[i].rotation), vec(shapes[i].center)), point)
            < 2e-3
        ):
            return i
    return -1
