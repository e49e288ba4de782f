"""The postures that a move to a pose may end in."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ulna.common.poses import Array, inverse
from ulna.kinematics.ik import postures
from ulna.kinematics.model import Model

_SLIDES = 6  # of a posture along its self-motion, towards the start
_SLID = 4  # postures, the nearest ones


class LoosePose(NamedTuple):
    """A pose of which some axes do not matter."""

    pose: Array
    free: Sequence[str] = ()
    in_tool: bool = False  # they are the tool's axes, and not the world's


Goal = Array | LoosePose  # an array is joints, or a 4x4 pose


def candidates(model: Model, start: Array, goal: Goal, count: int) -> Array:
    """About `count` postures that meet `goal`, the nearest to `start` first."""
    pose, free, in_tool = goal if isinstance(goal, LoosePose) else LoosePose(goal)
    if pose.ndim == 1:
        return pose[None]
    if free and in_tool:
        model, pose = model.mounted(inverse(pose)), np.eye(4)
    found = _nearest_first(postures(model, pose, start, count, free), start)
    if model.n + len(free) > 6:
        slid = [q for each in found[:_SLID] for q in _slides(model, start, pose, each, free)]
        found = _nearest_first(np.vstack([found, *slid]), start)
    return found


def combined(each_arm: Sequence[Array], start: Array, most: int) -> Array:
    """Postures of all the arms, from each arm's own candidates. The nearest come first."""
    # Most of an arm's few are near ones, but the arms may need far ones to keep apart.
    shares = np.linspace(0.0, 1.0, int(most ** (1 / len(each_arm)))) ** 2
    few = [found[np.unique((shares * (len(found) - 1)).astype(int))] for found in each_arm]
    return _nearest_first(np.array([np.concatenate(q) for q in itertools.product(*few)]), start)


def _nearest_first(q: Array, start: Array) -> Array:
    return q[np.argsort(((q - start) ** 2).sum(axis=1), kind="stable")]


def _slides(
    model: Model, start: Array, pose: Array, q: Array, free: Sequence[str]
) -> Iterator[Array]:
    for _ in range(_SLIDES):
        pull = (start - q) * min(0.5, 0.8 / max(float(np.linalg.norm(start - q)), 1e-9))
        found = postures(model, pose, q + pull, 1, free)
        if not len(found) or np.linalg.norm(found[0] - start) > np.linalg.norm(q - start) - 0.01:
            return
        yield (q := found[0])
