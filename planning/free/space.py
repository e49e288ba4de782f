"""The configuration space that the planner searches: the arms that move, among still obstacles.

A posture is the joints of all those arms, one arm after another. Link i of arm a has the number
a * MAX_LINKS + i, and obstacles are fixed to the link WORLD.
"""

import math
from collections.abc import Sequence
from typing import Any

from ulna.collision.convex import own_pose, support
from ulna.collision.geometry import MAX_PARTS, MAX_SHAPES, PART
from ulna.collision.shapes import PLANE, SHAPE
from ulna.common import lanes
from ulna.common.errors import InputError
from ulna.common.jit import Record, kernel
from ulna.common.records import aligned_empty, aligned_record
from ulna.common.sizes import MAX_JOINTS
from ulna.common.spatial import IDENTITY, norm, position_of, scale, vec
from ulna.kinematics.chain import CHAIN, MAX_LINKS
from ulna.kinematics.model import Model
from ulna.planning.options import MAX_TEAM

MAX_STILL = 2048  # convex shapes: the obstacles', and those of the arms that stand still
WORLD = MAX_TEAM * MAX_LINKS
PARTS = MAX_TEAM * MAX_PARTS

SPACE = aligned_record(
    ("n", "i8"),  # joints
    ("arms", "i8"),
    ("parts", "i8"),
    ("pairs", "i8"),
    ("obstacles", "i8"),
    ("margin", "f8"),  # m: the least gap to an obstacle,
    ("self_margin", "f8"),  # and between two parts
    ("random", "u8"),  # the state of the random number generator
    ("checks", "i8"),  # of lines, so far
    ("floor", "i8"),  # the obstacle that is the floor, which links 0 and 1 ignore; or -1
    ("upright", "i8"),  # a bit for each arm whose hand may only turn about the vertical
    ("carrying", "i8"),  # the hands keep their poses relative to each other
    ("constrained", "i8"),  # by either of those
    ("hands", "f8", (MAX_TEAM, 3, 4)),  # their poses at the start
    ("first_joint", "i8", MAX_TEAM + 1),
    ("reach", "f8", MAX_TEAM),  # m from the last link's origin that covers every link's parts
    ("length", "f8", WORLD),  # the most that each link's origin is from its parent's
    ("lower", "f8", MAX_JOINTS),
    ("upper", "f8", MAX_JOINTS),
    ("chain", CHAIN, MAX_TEAM),
    ("corner", "f4", (6, MAX_STILL)),  # each obstacle's least x, y and z, then its greatest
    ("pair", "u1", (PARTS * PARTS // 2, 2)),
    ("part", PART, PARTS),
    ("shapes", SHAPE, MAX_TEAM * MAX_SHAPES),
    ("obstacle", SHAPE, MAX_STILL),
)
_COUNTS = SPACE.fields["length"][1]  # type: ignore[index]  # zeroing the rest would double a plan's time


@kernel
def _add_arm(space: Record, chain: Record, geometry: Record, ranges: Any) -> None:
    lower, upper = ranges[0], ranges[1]
    arm, offset, before = space.arms, space.arms * MAX_LINKS, space.parts
    space.chain[arm] = chain
    for j in range(chain.joints):
        space.lower[space.n + j], space.upper[space.n + j] = lower[j], upper[j]
    space.arms, space.n = arm + 1, space.n + chain.joints
    space.first_joint[arm + 1] = space.n
    for i in range(chain.links):
        length, j = norm(position_of(chain.parent_T_link[i])), chain.joint[i]
        if chain.prismatic[i]:
            travel = min(max(abs(lower[j]), abs(upper[j])), 100.0)
            length += abs(chain.multiplier[i]) * travel + abs(chain.offset[i])
        space.length[offset + i] = length
    first = space.part[before - 1].end if before else 0
    for p in range(geometry.parts):
        space.part[before + p] = geometry.part[p]
        part = space.part[before + p]
        for s in range(part.first, part.end):
            space.shapes[first + s] = geometry.shapes[s]
        reach = norm(vec(part.center)) + part.bound
        for i in range(part.link + 1, chain.links):
            reach -= space.length[offset + i]
        space.reach[arm] = max(space.reach[arm], reach if part.link else 0.0)
        part.link, part.first, part.end = part.link + offset, part.first + first, part.end + first
    space.parts += geometry.parts
    for k in range(geometry.pairs - 1, -1, -1):  # the hand's first, as they are the likeliest
        _add_pair(space, before + geometry.pair[k, 0], before + geometry.pair[k, 1])
    for p in range(space.parts - 1, before - 1, -1):
        for other in range(before - 1, -1, -1):
            a, b = space.part[p], space.part[other]
            moves = a.link % MAX_LINKS or b.link % MAX_LINKS
            if moves and not (space.carrying and a.in_hand and b.in_hand):
                _add_pair(space, p, other)


@kernel
def _add_pair(space: Record, a: int, b: int) -> None:
    space.pair[space.pairs, 0], space.pair[space.pairs, 1] = a, b
    space.pairs += 1


@kernel
def _add_obstacles(space: Record, obstacles: Any) -> None:
    space.obstacles = len(obstacles)
    for i in range(len(obstacles) + -len(obstacles) % lanes.WIDTH):
        for axis in range(3):
            low, high = math.inf, -math.inf  # the padding holds nothing
            if i < len(obstacles) and obstacles[i].shape == PLANE:
                low, high = high, low
            elif i < len(obstacles):
                shape, direction = obstacles[i], IDENTITY[axis]
                low = support(shape, own_pose(shape), scale(direction, -1.0))[axis] - shape.radius
                high = support(shape, own_pose(shape), direction)[axis] + shape.radius
            space.corner[axis, i], space.corner[axis + 3, i] = low, high
        if i < len(obstacles):
            space.obstacle[i] = obstacles[i]


def pack_space(arms: Sequence[tuple[Model, Record]], obstacles: Any, carrying: bool) -> Record:
    """A SPACE, from each arm's model and geometry, and the packed obstacles."""
    if len(arms) > MAX_TEAM or sum(model.n for model, _ in arms) > MAX_JOINTS:
        cure = f"Move at most {MAX_TEAM} arms, of {MAX_JOINTS} joints in all, at a time."
        raise InputError("too many arms would be planned together", cure)
    if len(obstacles) > MAX_STILL:
        cure = f"Simplify the obstacles to {MAX_STILL} convex shapes."
        raise InputError(f"there are {len(obstacles)} shapes to plan round", cure)
    space = aligned_empty(SPACE, _COUNTS)
    space["carrying"], space["constrained"], space["floor"] = carrying, carrying, -1
    for model, geometry in arms:
        _add_arm(space[0], model.chain, geometry, model.ranges)
    _add_obstacles(space[0], obstacles)
    if carrying:
        _unpair_shared(space[0])
    return space[0]


def _unpair_shared(space: Record) -> None:
    """Each hand has its own copy of an object that has `holders`, to watch against its own arm."""
    parts, pairs = space["part"][: space["parts"]], space["pair"][: space["pairs"]]
    shared = space["shapes"]["holders"][parts["first"]] != 0
    arms = parts["link"][pairs] // MAX_LINKS
    kept = pairs[(arms[:, 0] == arms[:, 1]) | ~shared[pairs].any(axis=1)]
    space["pairs"], space["pair"][: len(kept)] = len(kept), kept
