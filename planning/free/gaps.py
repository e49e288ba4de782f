"""The gaps of one posture, and the way out of a posture that is inside a margin."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ulna.collision.convex import own_pose, point_bound, shape_gap
from ulna.common.jit import Record, kernel
from ulna.common.poses import Array
from ulna.kinematics.chain import MAX_LINKS
from ulna.kinematics.model import Model
from ulna.planning.free.constraints import project
from ulna.planning.free.lines import SLACK
from ulna.planning.free.placing import empty_placed, place
from ulna.planning.free.separation import relative_pose
from ulna.planning.free.space import WORLD

_NEAR = 0.01  # m beyond a margin; wider gaps count as this wide
_STEP, _STEPS = 0.001, 40  # m, of the way out
_TURN = 0.004  # rad in a step of one joint
_NEARER = 2e-5  # m that rounding may seem to close a gap by
_DIRECTIONS = sorted(itertools.product((0, 1, -1), repeat=3), key=np.linalg.norm)[1:]


@kernel
def _slack(space: Record, placed: Record, p: int, other: Record, link: int, margin: float) -> float:
    part, pose, least = space.part[p], own_pose(other), margin + _NEAR
    for s in range(part.first, part.end):
        shape = space.shapes[s]
        at = relative_pose(placed, shape, part.link, link, 0)
        if point_bound(other, pose, at[1]) - shape.bound < least:
            least = min(least, shape_gap(shape, at, other, pose, least)[0])
    return least - margin


@kernel
def _fill_slacks(space: Record, q: Any, out: Any) -> None:
    placed = empty_placed()
    place(space, q, q, 0.0, 0.0, placed)
    for p in range(space.parts):
        link = space.part[p].link % MAX_LINKS
        for i in range(space.obstacles):
            if link > (i == space.floor):
                slack = _slack(space, placed, p, space.obstacle[i], WORLD, space.margin)
                out[space.pairs + p * space.obstacles + i] = slack
    for k in range(space.pairs):
        p, other = 1 * space.pair[k, 0], space.part[space.pair[k, 1]]
        for s in range(other.first, other.end):
            slack = _slack(space, placed, p, space.shapes[s], other.link, space.self_margin)
            out[k] = min(out[k], slack)


def slacks(space: Record, q: Array) -> Array:
    """Each gap less its margin: first the pairs of parts, then each part with each obstacle."""
    out = np.full(space["pairs"] + space["parts"] * space["obstacles"], _NEAR)
    _fill_slacks(space, q, out)
    return out


def sides(space: Record, index: int) -> tuple[int, int | None, int | None]:
    """For an index into `slacks`: the part, and either the other part or the obstacle."""
    if index < space["pairs"]:
        return int(space["pair"][index, 0]), int(space["pair"][index, 1]), None
    part, obstacle = divmod(index - int(space["pairs"]), int(space["obstacles"]))
    return part, None, obstacle


def way_out(space: Record, models: Sequence[Model], q: Array) -> Array | None:
    """The nearest posture outside every margin to which a line leads that narrows no close gap."""
    least = np.minimum(slacks(space, q), 0.0) - _NEARER
    lower, upper = space["lower"][: len(q)], space["upper"][: len(q)]
    steps = list(_first_steps(space, models, q))
    for count in range(1, _STEPS + 1):
        found, kept = [], []
        for step in steps:
            end = (q + count * step).clip(lower, upper)
            if space["constrained"]:
                project(space, end)
            if ((there := slacks(space, end)) >= least).all():
                kept.append(step)
                found += [end] * int(there.min() > SLACK)
        if found or not kept:
            return found[0] if found else None
        steps = kept
    return None


def _first_steps(space: Record, models: Sequence[Model], q: Array) -> Iterator[Array]:
    """Shifts of the hands, upwards first, and then turns of single joints."""
    joints = np.split(q, space["first_joint"][1 : len(models)])
    inverses = [
        np.linalg.pinv(m.jacobian(own), 1e-2) for m, own in zip(models, joints, strict=True)
    ]
    per_metre = np.vstack(inverses)[:, :3]
    for direction in _DIRECTIONS:
        yield per_metre @ direction * (_STEP / np.linalg.norm(direction))
    if not space["constrained"]:
        yield from np.vstack([np.eye(len(q)), -np.eye(len(q))]) * _TURN
