"""A robot's collision geometry: its parts, their convex shapes, and which parts can collide.

A *part* is something with a name that moves as one: a link, a finger, or an object in the hand.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ulna.collision.convex import carried_pose, own_pose, point_bound, shape_gap
from ulna.collision.shapes import SHAPE, SPHERE, Hull, put_hull
from ulna.common.errors import InputError
from ulna.common.jit import Record, inline, kernel
from ulna.common.records import aligned_blank, aligned_record
from ulna.common.spatial import (
    IDENTITY,
    ZERO,
    Vec,
    add,
    norm,
    position_of,
    put,
    rotate,
    rotation_of,
    scale,
    sub,
    vec,
)
from ulna.common.stack import stack_record

MAX_PARTS, MAX_SHAPES = 64, 256
HELD_PARTS, HELD_SHAPES = 4, 64  # of those, kept for what the hand holds
_AT_TIP = 0.05  # m

PART = aligned_record(
    ("link", "i8"),
    ("first", "i8"),  # its shapes are first, first + 1 ... end - 1
    ("end", "i8"),
    ("in_hand", "i8"),  # it may touch what a step allows, and what the hand holds
    ("center", "f8", 3),  # of a sphere that holds it, in the link's frame
    ("bound", "f8"),  # that sphere's radius
    ("slide", "f8", 3),  # per metre that the gripper opens
    ("name", "S40"),
)
# The parts come in the order of their links, from the base to the tip. Held ones come last.
GEOMETRY = aligned_record(
    ("parts", "i8"),
    ("pairs", "i8"),
    ("own_parts", "i8"),  # with nothing held
    ("own_pairs", "i8"),
    ("width", "f8"),  # the gripper's opening that the shapes stand at, beyond the model's own
    ("pair", "u1", (MAX_PARTS * MAX_PARTS // 2, 2)),  # watched for self-collision; the later first
    ("part", PART, MAX_PARTS),
    ("shapes", SHAPE, MAX_SHAPES),
)
_empty_shape = stack_record(SHAPE)


def pack_geometry(links: Sequence[tuple[str, Sequence[Hull]]], hand: int) -> Record:
    """A GEOMETRY, with no pairs, from each link's name and hulls. Link `hand` begins the hand."""
    parts: dict[tuple[int, str, Vec], list[Hull]] = {}
    for index, (name, hulls) in enumerate(links):
        for hull in hulls:
            parts.setdefault((index, hull.part or name, hull.slide), []).append(hull)
    most = MAX_PARTS - HELD_PARTS, MAX_SHAPES - HELD_SHAPES
    if len(parts) > most[0] or sum(map(len, parts.values())) > most[1]:
        cure = f"Simplify it to at most {most[0]} parts and {most[1]} convex shapes."
        raise InputError("the model has too many collision shapes", cure)
    geometry, end = aligned_blank(GEOMETRY)[0], 0
    for part, ((link, name, slide), hulls) in zip(geometry["part"], parts.items(), strict=False):
        part["link"], part["in_hand"], part["slide"] = link, link >= hand, slide
        part["name"] = name.encode(errors="replace")[:40]
        part["first"], part["end"] = end, (end := end + len(hulls))
        for shape, hull in zip(geometry["shapes"][part["first"] :], hulls, strict=False):
            put_hull(shape, hull)
        points = np.concatenate([hull.points for hull in hulls])
        part["center"] = center = (points.min(axis=0) + points.max(axis=0)) / 2
        reaches = (np.linalg.norm(h.points - center, axis=1).max() + h.radius for h in hulls)
        part["bound"] = max(reaches)
    geometry["parts"] = geometry["own_parts"] = len(parts)
    return geometry


def set_pairs(geometry: Record, pairs: Any) -> None:
    geometry["pairs"] = geometry["own_pairs"] = len(pairs)
    geometry["pair"][: len(pairs)] = np.reshape(pairs, (-1, 2))


def part_name(geometry: Record, index: int) -> str:
    return str(geometry["part"]["name"][index].decode(errors="ignore"))


@kernel
def open_fingers(geometry: Record, width: float) -> None:
    """Move the fingers to a gripper opening of `width`."""
    for p in range(geometry.own_parts):
        part = geometry.part[p]
        shift = scale(vec(part.slide), width - geometry.width)
        put(part.center, add(vec(part.center), shift))
        for s in range(part.first, part.end):
            put(geometry.shapes[s].center, add(vec(geometry.shapes[s].center), shift))
    geometry.width = width


@inline
def let_go(geometry: Record) -> None:
    geometry.parts, geometry.pairs = geometry.own_parts, geometry.own_pairs


@kernel
def hold(geometry: Record, shapes: Any, link: int, link_T_parent: Any) -> bool:
    """Fix the shapes of one object to a link, as a part of the hand. False if there is no room.

    The object is watched against every part that is not in the hand.
    """
    p = geometry.parts
    first = geometry.part[p - 1].end if p else 0
    if p == MAX_PARTS or first + len(shapes) > MAX_SHAPES:
        return False
    part, center = geometry.part[p], ZERO
    part.link, part.first, part.end, part.in_hand = link, first, first + len(shapes), 1
    part.name, part.bound = shapes[0].name, 0.0
    for s in range(len(shapes)):
        geometry.shapes[first + s] = shapes[s]
        shape = geometry.shapes[first + s]
        axes, origin = carried_pose(shape, link_T_parent)
        put(shape.center, origin)
        for k in range(3):
            shape.rotation[0, k], shape.rotation[1, k], shape.rotation[2, k] = axes[k]
        center = add(center, scale(origin, 1.0 / len(shapes)))
    put(part.center, center)
    for s in range(part.first, part.end):
        shape = geometry.shapes[s]
        part.bound = max(part.bound, norm(sub(vec(shape.center), center)) + shape.bound)
    for other in range(p):
        if not geometry.part[other].in_hand:
            geometry.pair[geometry.pairs, 0], geometry.pair[geometry.pairs, 1] = p, other
            geometry.pairs += 1
    geometry.parts += 1
    return True


@inline
def part_center(part: Record, base_T_link: Any) -> Vec:
    pose = base_T_link[part.link]
    return add(position_of(pose), rotate(rotation_of(pose), vec(part.center)))


@kernel
def part_gap(
    geometry: Record, base_T_link: Any, p: int, other: Record, pose: Any, beyond: float
) -> float:
    """From part p to the shape `other` at `pose`, or `beyond` if that is less."""
    part = geometry.part[p]
    if point_bound(other, pose, part_center(part, base_T_link)) - part.bound < beyond:
        for s in range(part.first, part.end):
            shape = geometry.shapes[s]
            at = carried_pose(shape, base_T_link[part.link])
            if point_bound(other, pose, at[1]) - shape.bound < beyond:
                beyond = min(beyond, shape_gap(shape, at, other, pose, beyond)[0])
    return beyond


@kernel
def pair_gap(geometry: Record, base_T_link: Any, pair: int, beyond: float) -> float:
    """Between the two parts of `geometry.pair[pair]`, or `beyond` if that is less."""
    p = geometry.pair[pair, 0]
    a, b = geometry.part[p], geometry.part[geometry.pair[pair, 1]]
    apart = norm(sub(part_center(a, base_T_link), part_center(b, base_T_link)))
    for s in range(b.first, b.end if apart - a.bound - b.bound < beyond else 0):
        pose = carried_pose(geometry.shapes[s], base_T_link[b.link])
        beyond = part_gap(geometry, base_T_link, np.int64(p), geometry.shapes[s], pose, beyond)
    return beyond


@kernel
def ignore_wrist(geometry: Record, base_T_link: Any, tip: Vec) -> None:
    """Stop watching what is held against the wrist and forearm, if they reach to the tip.

    That is so for an arm with no tool, which would otherwise be in collision with all it holds.
    """
    count, point = geometry.own_pairs, _empty_shape()
    point.shape, point.radius, point.bound = SPHERE, 0.0, 0.0
    put(point.extent, ZERO)
    for pair in range(geometry.own_pairs, geometry.pairs):
        held, other = geometry.pair[pair, 0], geometry.pair[pair, 1]
        gap = part_gap(geometry, base_T_link, np.int64(other), point, (IDENTITY, tip), _AT_TIP)
        if gap >= _AT_TIP or geometry.part[other].link < geometry.part[held].link - 3:
            geometry.pair[count, 0], geometry.pair[count, 1] = held, other
            count += 1
    geometry.pairs = min(geometry.pairs, count)


@kernel
def nearest_pair(geometry: Record, base_T_link: Any, beyond: float) -> tuple[float, int]:
    """The least gap among the robot's own parts, and its pair. Or `beyond`, and -1."""
    nearest = -1
    for pair in range(geometry.pairs):
        gap = pair_gap(geometry, base_T_link, pair, beyond)
        if gap < beyond:
            beyond, nearest = gap, pair
    return beyond, nearest


@kernel
def nearest_obstacle(
    geometry: Record, base_T_link: Any, obstacles: Any, beyond: float
) -> tuple[float, int, int]:
    """The least gap from a moving part to an obstacle, and the two. Or `beyond`, -1 and -1."""
    part = obstacle = -1
    for p in range(geometry.parts - 1, -1, -1):
        for i in range(len(obstacles) if geometry.part[p].link else 0):
            if not (obstacles[i].touchable and geometry.part[p].in_hand):
                pose = own_pose(obstacles[i])
                gap = part_gap(geometry, base_T_link, p, obstacles[i], pose, beyond)
                if gap < beyond:
                    beyond, part, obstacle = gap, p, i
    return beyond, part, obstacle


def equipped(
    geometry: Record, width: float, held: Sequence[Any], link: int, link_T_held: Any
) -> Record:
    """A copy with its fingers opened to `width`, and each array of shapes in `held` on `link`."""
    copy = aligned_blank(GEOMETRY)
    copy[0] = geometry
    open_fingers(copy[0], width)
    if not all(hold(copy[0], shapes, link, link_T_held) for shapes in held):
        raise InputError("has too many convex shapes", "Simplify it.", key="held")
    return copy[0]


def placed_shapes(geometry: Record, base_T_links: Any, parts: Any = True) -> Any:
    """The shapes of the parts, or of those in a mask, as obstacles in the base frame."""
    part = geometry["part"][: geometry["parts"]]
    counts = part["end"] - part["first"]
    poses = base_T_links[np.repeat(part["link"], counts)]
    shapes = geometry["shapes"][: len(poses)].copy()
    shapes["center"] = np.einsum("kij,kj->ki", poses[:, :3, :3], shapes["center"]) + poses[:, :3, 3]
    shapes["rotation"] = poses[:, :3, :3] @ shapes["rotation"]
    return shapes[np.repeat(np.broadcast_to(parts, len(part)), counts)]
