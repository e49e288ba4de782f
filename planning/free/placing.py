"""Forward kinematics of sixteen postures at once, evenly spaced along a straight joint line.

Between two neighbouring postures a point of the robot follows a curve. That curve strays from its
chord by at most the *sagitta*, which is an eighth of the point's greatest acceleration along it.
"""

import math
from typing import Any

from ulna.common import lanes
from ulna.common.jit import Record, inline, kernel
from ulna.common.lanes import WIDTH, Lanes, load, spread, store
from ulna.common.records import aligned_record
from ulna.common.sizes import MAX_JOINTS
from ulna.common.spatial import add, compose, position_of, rotate, rotation_of, scale, sub, vec
from ulna.common.stack import stack_record
from ulna.kinematics.chain import MAX_LINKS
from ulna.planning.free.space import PARTS, WORLD

SPANS = WIDTH - 1  # between the postures

PLACED = aligned_record(
    ("step", "f8", MAX_JOINTS),  # of each joint, over one span
    ("center", "f4", (PARTS, 4, WIDTH)),  # of each part, and the half chord of its longer span
    ("link", "f4", (WORLD + 1, 12, WIDTH)),  # each link's three axes, then its origin
)
empty_placed = stack_record(PLACED)


@inline
def load_vector(array: Any, row: int) -> Any:
    start = row * WIDTH
    return load(array, start), load(array, start + WIDTH), load(array, start + 2 * WIDTH)


@inline
def _store_vector(array: Any, row: int, v: Any) -> None:
    store(array, row * WIDTH, v[0])
    store(array, (row + 1) * WIDTH, v[1])
    store(array, (row + 2) * WIDTH, v[2])


@inline
def link_pose(placed: Record, link: int) -> Any:
    poses, row = placed.link, 12 * link
    axes = load_vector(poses, row), load_vector(poses, row + 3), load_vector(poses, row + 6)
    return axes, load_vector(poses, row + 9)


@inline
def _vector_in_lane(rows: Any, row: int, k: int) -> Any:
    return 1.0 * rows[row, k], 1.0 * rows[row + 1, k], 1.0 * rows[row + 2, k]


@inline
def one_pose(placed: Record, link: int, k: int) -> Any:
    """A link's pose in posture k alone."""
    rows = placed.link[link]
    x, y, z = _vector_in_lane(rows, 0, k), _vector_in_lane(rows, 3, k), _vector_in_lane(rows, 6, k)
    return (x, y, z), _vector_in_lane(rows, 9, k)


@inline
def _store_pose(placed: Record, link: int, axes: Any, origin: Any) -> None:
    for k in range(3):
        _store_vector(placed.link, 12 * link + 3 * k, axes[k])
    _store_vector(placed.link, 12 * link + 9, origin)


@inline
def _spread_vector(v: Any) -> Any:
    return spread(v[0]), spread(v[1]), spread(v[2])


@inline
def _spread_axes(r: Any) -> Any:
    return _spread_vector(r[0]), _spread_vector(r[1]), _spread_vector(r[2])


@inline
def _cosine_and_sine(angle: Lanes) -> tuple[Lanes, Lanes]:
    """By Taylor series for half the angle, good to 1e-7."""
    x = 0.5 * angle - math.pi * lanes.rounded(angle * (0.5 / math.pi))
    y = x * x
    s = 1 / 120 + y * (-1 / 5040 + y * (1 / 362880 + y * (-1 / 39916800)))
    c = -1 / 720 + y * (1 / 40320 + y * (-1 / 3628800 + y * (1 / 479001600)))
    s, c = x + x * y * (-1 / 6 + y * s), 1.0 + y * (-1 / 2 + y * (1 / 24 + y * c))
    return c * c - s * s, 2.0 * s * c


@inline
def half_chords(point: Any) -> Lanes:
    """The square of half the chord from each posture to the next, or from the last, if longer."""
    x, y, z = point
    x, y, z = lanes.following(x) - x, lanes.following(y) - y, lanes.following(z) - z
    squares = x * x + y * y + z * z
    return 0.25 * lanes.greater(squares, lanes.preceding(squares))


@kernel
def place(space: Record, a: Any, b: Any, start: float, end: float, placed: Record) -> None:
    """Place every link and part from the share `start` of the way from a to b, to `end`."""
    for arm in range(space.arms):
        chain, first = space.chain[arm], space.first_joint[arm]
        r = _spread_axes(rotation_of(chain.parent_T_link[0]))
        p = _spread_vector(position_of(chain.parent_T_link[0]))
        _store_pose(placed, arm * MAX_LINKS, r, p)
        for i in range(1, chain.links):
            j, gear = first + chain.joint[i], chain.multiplier[i]
            step = placed.step[j] = (b[j] - a[j]) * (end - start) * (1 / SPANS)
            travel = gear * (a[j] + start * (b[j] - a[j])) + chain.offset[i]
            travels = travel + (gear * step) * lanes.numbers()
            p = add(p, rotate(r, position_of(chain.parent_T_link[i])))
            x, y, z = r = compose(r, rotation_of(chain.parent_T_link[i]))
            if chain.prismatic[i]:
                p = add(p, scale(z, travels))
            else:
                c, s = _cosine_and_sine(travels)
                r = add(scale(x, c), scale(y, s)), sub(scale(y, c), scale(x, s)), z
            _store_pose(placed, arm * MAX_LINKS + i, r, p)
    for k in range(space.parts):
        r, p = link_pose(placed, space.part[k].link)
        center = add(p, rotate(r, vec(space.part[k].center)))
        _store_vector(placed.center, 4 * k, center)
        store(placed.center, (4 * k + 3) * WIDTH, lanes.root(half_chords(center)))


@inline
def _past_joint(
    space: Record, placed: Record, link: int, lever: float, speed: float, acceleration: float
) -> tuple[float, float]:
    """Bounds on a point's speed and acceleration, once one more joint swings it on a lever."""
    chain, i = space.chain[link // MAX_LINKS], link % MAX_LINKS
    rate = chain.multiplier[i] * placed.step[space.first_joint[link // MAX_LINKS] + chain.joint[i]]
    if chain.prismatic[i]:
        return speed + abs(rate), acceleration
    return speed + abs(rate) * lever, acceleration + abs(rate) * (abs(rate) * lever + 2.0 * speed)


@kernel
def sagitta(space: Record, placed: Record, link: int, lever: float, seen_from: int) -> float:
    """The most for any point within `lever` of the origin of `link`, as another link sees it."""
    base, speed, acceleration = link - link % MAX_LINKS, 0.0, 0.0
    same_arm = base <= seen_from <= link
    for i in range(link, seen_from if same_arm else base, -1):
        speed, acceleration = _past_joint(space, placed, i, lever, speed, acceleration)
        lever += space.length[i]
    if not same_arm and seen_from != WORLD:
        other = seen_from - seen_from % MAX_LINKS
        apart = sub(one_pose(placed, base, 0)[1], one_pose(placed, other, 0)[1])
        lever += math.sqrt(apart[0] ** 2 + apart[1] ** 2 + apart[2] ** 2)
        for i in range(other + 1, seen_from + 1):
            lever += space.length[i]
            speed, acceleration = _past_joint(space, placed, i, lever, speed, acceleration)
    return acceleration / 8.0
