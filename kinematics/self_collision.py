"""A model's collision geometry, with the pairs of its parts that are watched and left out."""

from collections.abc import Sequence

import numpy as np

from ulna.collision.geometry import pack_geometry
from ulna.collision.pairs import Motion, choose_pairs
from ulna.common.jit import Record
from ulna.kinematics.parts import Joint, Link, Pair

_SAMPLES = 64  # postures
_OUTSIDE = 0.1  # rad or m: an arm may start this far past a limit


def paired_geometry(
    links: Sequence[Link],
    joints: Sequence[Joint],
    home: Sequence[float] | None,
    hand: int,
    disabled: Sequence[Pair],
) -> tuple[Record, tuple[Pair, ...]]:
    """A GEOMETRY whose hand begins at link `hand`, and the pairs that it leaves out."""
    geometry = pack_geometry([(link.name, link.shapes) for link in links], hand)
    parts = dict.fromkeys(
        (i, hull.part or link.name, hull.slide)
        for i, link in enumerate(links)
        for hull in link.shapes
    )
    names, main = [name for _, name, _ in parts], [name == links[i].name for i, name, _ in parts]
    reasons = {frozenset((a, b)): why for a, b, why in disabled}
    ruled = {
        (p, q): reasons.get(frozenset((names[p], names[q])), "")
        for p in range(len(names))
        for q in range(p)
    }
    left_out = choose_pairs(geometry, _motion(links, joints, home), main, ruled)
    return geometry, tuple((names[q], names[p], why) for (p, q), why in left_out.items())


def _motion(links: Sequence[Link], joints: Sequence[Joint], home: Sequence[float] | None) -> Motion:
    limits = np.array([(joint.lower, joint.upper) for joint in joints]).T
    low, high = np.nan_to_num(limits, neginf=-np.pi, posinf=np.pi)
    postures = np.random.default_rng(0).uniform(low, high, (_SAMPLES, len(joints)))
    postures[0] = home or (low + high) / 2
    driver = [link.joint for link in links]
    multiplier, offset = np.array([(link.multiplier, link.offset) for link in links]).T
    prismatic = np.array([link.prismatic for link in links])
    ends = (limits.clip(-1e9, 1e9) + np.array([[-_OUTSIDE], [_OUTSIDE]]))[:, driver]
    bounds = np.sort(ends * multiplier + offset, axis=0)
    bounds[:, ~prismatic & (np.ptp(bounds, axis=0) > 2 * np.pi)] = [[-np.pi], [np.pi]]
    samples = np.ascontiguousarray(postures[:, driver] * multiplier + offset)
    return Motion(np.array([link.parent_T_link for link in links]), prismatic, bounds, samples)
