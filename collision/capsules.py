"""A robot's collision geometry: the capsules on its links, and which of them can collide."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ulna.collision.distance import Gap, capsule_gap
from ulna.collision.shapes import Capsule
from ulna.common.jit import Record, kernel
from ulna.common.records import blank
from ulna.common.spatial import add, position_of, put, rotate, rotation_of, vec

MAX_CAPSULES = 96
# The capsules come in the order of their links, from the base to the tip.
GEOMETRY = np.dtype(
    [
        ("capsules", "i8"),
        ("pairs", "i8"),
        ("link", "i8", MAX_CAPSULES),
        ("radius", "f8", MAX_CAPSULES),
        ("bound", "f8", MAX_CAPSULES),  # radius of a sphere about its middle that holds it
        ("local", "f8", (MAX_CAPSULES, 2, 3)),  # both ends, in the link's frame
        ("pair", "u1", (MAX_CAPSULES * MAX_CAPSULES // 2, 2)),  # checked for self-collision
    ],
    align=True,
)


@kernel
def place_capsules(geometry: Record, base_T_link: Any, ends: Any) -> None:
    """Write both ends of every capsule, in the base frame, to ends[capsule, end]."""
    for c in range(geometry.capsules):
        pose = base_T_link[geometry.link[c]]
        for end in range(2):
            offset = rotate(rotation_of(pose), vec(geometry.local[c, end]))
            put(ends[c, end], add(position_of(pose), offset))


@kernel
def pair_gap(geometry: Record, ends: Any, pair: int) -> Gap:
    """Between the two capsules of `geometry.pair[pair]`. The first is the one nearer the tip."""
    a, b = geometry.pair[pair, 0], geometry.pair[pair, 1]
    radii = geometry.radius[a] + geometry.radius[b]
    return capsule_gap(vec(ends[a, 0]), vec(ends[a, 1]), vec(ends[b, 0]), vec(ends[b, 1]), radii)


@kernel
def pair_gaps(geometry: Record, ends: Any, out: Any) -> None:
    for pair in range(geometry.pairs):
        out[pair] = pair_gap(geometry, ends, pair)[0]


def pack_geometry(
    capsules: Sequence[tuple[int, Capsule]], samples: Sequence[Any], home_first: bool
) -> Record:
    """A GEOMETRY record of `capsules`, each given with the index of its link.

    Capsules that meet at a cluster of joints overlap by design, so they are not checked against
    each other. They are found from `samples`, the links' poses in random postures: such a pair
    never gets well apart, touches in most postures, or touches at home (if that is sample 0).
    """
    geometry = blank(GEOMETRY)
    geometry["capsules"] = len(capsules)
    for c, (link, capsule) in enumerate(capsules):
        geometry["link"][c], geometry["radius"][c] = link, capsule.radius
        geometry["local"][c] = capsule.start, capsule.end
        geometry["bound"][c] = 0.5 * math.dist(capsule.start, capsule.end) + capsule.radius
    links = geometry["link"][: len(capsules)]
    pairs = np.argwhere(links[:, None] > links + 1)
    _set_pairs(geometry, pairs)
    ends, gaps = np.empty((MAX_CAPSULES, 2, 3)), np.empty((len(samples), len(pairs)))
    for base_T_link, row in zip(samples, gaps, strict=True):
        place_capsules(geometry, base_T_link, ends)
        pair_gaps(geometry, ends, row)
    separable = gaps.max(axis=0) > 0.5 * geometry["radius"][pairs].sum(axis=1)
    apart_at_home = gaps[0] > 0.0 if home_first else True
    _set_pairs(geometry, pairs[separable & ((gaps > 0.0).mean(axis=0) > 0.5) & apart_at_home])
    return geometry


def _set_pairs(geometry: Record, pairs: Any) -> None:
    geometry["pairs"] = len(pairs)
    geometry["pair"][: len(pairs)] = pairs
