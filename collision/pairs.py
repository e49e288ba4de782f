"""Chooses the pairs of a robot's parts that are watched for self-collision."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ulna.collision.geometry import pair_gap, part_center, set_pairs
from ulna.common.jit import Record, inline, kernel
from ulna.common.poses import Array
from ulna.common.spatial import (
    add,
    compose,
    cross,
    norm,
    position_of,
    put_pose,
    rotate,
    rotation_of,
    sub,
)

NEIGHBOURS, ALWAYS, NEVER = "neighbours", "always touch", "never touch"
_JOINED = 0.02  # m: parts of successive links that are this near at home meet at their joint
_TOUCHING = 0.004  # m: a little more than the tick's margin
_NEAR_JOINTS = 4  # a proof is given time only for parts that are at most this many joints apart
_BOXES, _FEW_BOXES, _DEPTH = 3000, 30, 48  # that a proof may try; and halvings of one box


class Motion(NamedTuple):
    """How each link moves: about or along its own z axis, by its *travel*."""

    parent_T_link: Array
    prismatic: Any
    bounds: Array  # the least and the most travel, as two rows
    samples: Array  # a row of travels for home, and then for each of some random postures


def choose_pairs(geometry: Record, motion: Motion, main: Any, ruled: Mapping[Any, str]) -> Any:
    """Set the pairs to watch. Gives the other pairs that move against each other, and why.

    main: for each part, whether it is its link's own body, rather than something fixed to it.
    ruled: the reason for each pair (later part, earlier part) that is left out regardless.
    """
    parts = geometry["part"][: geometry["parts"]]
    rank = np.unique(parts["link"], return_inverse=True)[1]  # links with no shape do not count
    pairs = np.argwhere(rank[:, None] > rank)
    set_pairs(geometry, pairs)
    poses, gaps = (
        np.tile(np.eye(4)[:3], (len(motion.prismatic), 1, 1)),
        np.empty(len(motion.samples)),
    )
    scene = geometry, motion.parent_T_link, motion.prismatic, poses
    boxes = np.empty((_DEPTH, *motion.bounds.shape))

    def reason(pair: int, a: int, b: int) -> str:
        if rank[a] == rank[b] + 1:
            _sample(*scene, pair, motion.samples[:1], _JOINED, gaps)
            if (main[a] and main[b]) or gaps[0] < _JOINED:
                return NEIGHBOURS
        _sample(*scene, pair, motion.samples, _TOUCHING, gaps)
        if (touching := (gaps < _TOUCHING).mean()) > (0.5 if gaps[0] <= 0.0 else 0.95):
            return ALWAYS if touching > 0.95 else "touch at home and in most postures"
        if gaps.min() <= 0.0 or parts["slide"][[a, b]].any():
            return ""
        boxes[0] = motion.bounds.mean(axis=0), np.ptp(motion.bounds, axis=0) / 2
        near = parts["link"][a] - parts["link"][b] <= _NEAR_JOINTS
        return NEVER if _always_apart(*scene, pair, boxes, _BOXES if near else _FEW_BOXES) else ""

    reasons = {
        (a, b): ruled.get((a, b)) or reason(i, a, b) for i, (a, b) in enumerate(pairs.tolist())
    }
    # A flange may lie inside the wrist, as the K-1207's does. What is bolted to it then meets the
    # wrist's links as it would a neighbour.
    merged = {(rank[a], b) for (a, b), why in reasons.items() if why == ALWAYS and main[a]}
    for pair, (a, b) in enumerate(reasons):
        if not reasons[a, b] and (rank[a], b) in merged:
            _sample(*scene, pair, motion.samples, _JOINED, gaps)
            reasons[a, b] = NEIGHBOURS if (gaps < _JOINED).mean() > 0.1 else ""
    set_pairs(geometry, [pair for pair, why in reasons.items() if not why])
    return {pair: why for pair, why in reasons.items() if why}


@inline
def _parts(geometry: Record, pair: int) -> tuple[Record, Record]:
    return geometry.part[geometry.pair[pair, 0]], geometry.part[geometry.pair[pair, 1]]


@kernel
def _place(
    parent_T_link: Any, prismatic: Any, travel: Any, first: int, last: int, out: Any
) -> None:
    """The poses of the links after `first`, up to `last`, wherever `first` happens to be."""
    for i in range(first + 1, last + 1):
        parent, angle = rotation_of(out[i - 1]), 0.0 if prismatic[i] else travel[i]
        c, s = math.cos(angle), math.sin(angle)
        turn = compose(parent, rotation_of(parent_T_link[i]))
        origin = add(position_of(out[i - 1]), rotate(parent, position_of(parent_T_link[i])))
        origin = add(origin, rotate(turn, (0.0, 0.0, travel[i] - angle)))
        put_pose(out[i], compose(turn, ((c, s, 0.0), (-s, c, 0.0), (0.0, 0.0, 1.0))), origin)


@kernel
def _sample(
    geometry: Record,
    parent_T_link: Any,
    prismatic: Any,
    poses: Any,
    pair: int,
    travels: Any,
    beyond: float,
    gaps: Any,
) -> None:
    far, near = _parts(geometry, pair)
    for k in range(len(travels)):
        _place(parent_T_link, prismatic, travels[k], near.link, far.link, poses)
        gaps[k] = pair_gap(geometry, poses, pair, beyond)


@inline
def _lever(part: Record, poses: Any, link: int) -> float:
    """The farthest that any of the part can be from a link's axis."""
    offset = sub(part_center(part, poses), position_of(poses[link]))
    return norm(cross(offset, rotation_of(poses[link])[2])) + float(part.bound)


@kernel
def _always_apart(
    geometry: Record,
    parent_T_link: Any,
    prismatic: Any,
    poses: Any,
    pair: int,
    boxes: Any,
    tries: int,
) -> bool:
    """A proof by branch and bound. `boxes` is a stack of travels' middles and half ranges.

    The parts are apart throughout a box if their gap at its middle exceeds the farthest that they
    can move within it. Otherwise the box is halved.
    """
    (far, near), top = _parts(geometry, pair), 0
    for _ in range(tries):
        _place(parent_T_link, prismatic, boxes[top, 0], near.link, far.link, poses)
        sweep, most, widest = 0.0, -1.0, 0
        for i in range(near.link + 1, far.link + 1):
            lever = _lever(far, poses, i)
            if i == near.link + 1:  # turning one part about this joint is like turning the other
                lever = min(lever, _lever(near, poses, i))
            move = boxes[top, 1, i] * (1.0 if prismatic[i] else lever)
            sweep += move
            if move > most:
                most, widest = move, i
        gap = pair_gap(geometry, poses, pair, sweep + 1e-6)
        if gap > sweep:
            if (top := top - 1) < 0:
                return True
        elif gap <= 0.0 or top + 1 == len(boxes):
            break
        else:
            boxes[top, 1, widest] /= 2
            for i in range(near.link + 1, far.link + 1):
                boxes[top + 1, 0, i], boxes[top + 1, 1, i] = boxes[top, 0, i], boxes[top, 1, i]
            boxes[top, 0, widest] -= boxes[top, 1, widest]
            top += 1
            boxes[top, 0, widest] += boxes[top, 1, widest]
    return False
