"""Keeps the links off obstacles, other arms, the floor and each other, in two ways.

A *collision constraint* is above every task: a gap may close by at most (gap - MARGIN) / T in a
tick, T being the ticks that the arm needs to stop, so braking takes half the acceleration limit.
*Avoidance* is a goal for the spare joints (`goals/avoidance.py`), of a strength that may be 0.
"""

import math
from typing import Any

from ulna.collision.capsules import GEOMETRY, MAX_CAPSULES, place_capsules
from ulna.collision.distance import Gap, capsule_gap, obstacle_gap
from ulna.collision.shapes import BOX, MAX_OBSTACLES, OBSTACLE, PLANE
from ulna.common.jit import Record, inline, kernel
from ulna.common.records import aligned_record
from ulna.common.simd import inner, put_scaled
from ulna.common.spatial import Vec, add, clamp, dot, norm, put, scale, sub, vec
from ulna.common.stack import zero_vector
from ulna.kinematics.arm_state import empty_frames
from ulna.kinematics.chain import WRIST, add_gradient, forward, link_point
from ulna.kinematics.goals.avoidance import avoid
from ulna.kinematics.solver.limits import MAX_COLLISIONS

MARGIN = 0.003  # m that the links stop short by
FLOOR_MARGIN = 0.01  # leaves the driver's own check of the floor nothing to do
ARM_BAND = 0.1  # m from another arm at which avoidance fades in
MAX_NEIGHBOURS = 512  # capsules of other arms
_SOFTEST_STOP = 0.04  # s
AT_OBSTACLE, AT_FLOOR, AT_SELF, AT_ARM = range(4)  # what a constraint keeps the arm off

_NEIGHBOUR = aligned_record(
    ("ends", "f8", (2, 3)),
    ("travel", "f8", (2, 3)),
    ("radius", "f8"),
    ("bound", "f8"),
    ("carrying", "i8"),  # part of a hand that shares its load with ours
    ("arm", "i8"),
)
SCENE = aligned_record(
    ("age", "f8"),  # s since the obstacles were set
    ("clearance", "f8"),  # the least gap to an obstacle or another arm
    ("ends", "f8", (MAX_CAPSULES, 2, 3)),  # of the arm's own capsules
    ("travel", "f8", (MAX_CAPSULES, 2, 3)),  # of each end in the last step
    ("floor", "f8"),
    ("self_collision", "i8"),
    ("watched", "i8"),  # keep the capsules placed, though nothing of the arm's own needs them
    ("obstacle_count", "i8"),
    ("neighbour_count", "i8"),
    ("geometry", GEOMETRY),
    ("neighbours", _NEIGHBOUR, MAX_NEIGHBOURS),
    ("obstacles", OBSTACLE, MAX_OBSTACLES),
)


@kernel
def _constrain(
    out: Record, arm: Record, cause: tuple[int, int, int], near: Gap, allowed: float, shift: float
) -> None:
    """Let the gap `near` close by `allowed`, less the other side's `shift` along its normal.

    `cause` is the kind of thing, our link, and the thing's index.
    """
    (kind, link, other), (_, point, normal), n, row = cause, near, arm.n, zero_vector()
    add_gradient(arm.chain, arm.frames, link, point, normal, row)
    if kind == AT_SELF:
        add_gradient(arm.chain, arm.frames, other, point, scale(normal, -1.0), row)
    worst = moving = 0.0
    for j in range(n):
        worst += min(row[j] * out.low[j], row[j] * out.high[j])
        moving += abs(row[j] * arm.step[j])
    # Inside the margin, back out only as fast as the arm moves anyway: a still arm stays still.
    least, c = shift - max(allowed, -0.05 * moving), out.count
    if (worst >= least and not out.keep_slack) or inner(row, row, n) < 1e-12:
        return
    if c < MAX_COLLISIONS:
        out.count += 1
    else:  # keep the tightest
        c = 0
        for i in range(MAX_COLLISIONS):
            if out.least[i] < out.least[c]:
                c = i
        if out.least[c] >= least:
            return
    put_scaled(out.rows[c], row, 1.0, n)
    out.least[c], out.active[c] = least, 0
    out.cause[c, 0], out.cause[c, 1], out.cause[c, 2] = cause


@inline
def _middle(ends: Record) -> Vec:
    return scale(add(vec(ends[0]), vec(ends[1])), 0.5)


@inline
def _farthest(travel: Record) -> float:
    a, b = vec(travel[0]), vec(travel[1])
    return math.sqrt(max(dot(a, a), dot(b, b)))


@inline
def _within(a: Vec, b: Vec, distance: float) -> bool:
    between = sub(a, b)
    return dot(between, between) < distance * distance


@inline
def _piece(ends: Any, which: int) -> tuple[Vec, Vec]:
    """The whole capsule, then each end: the nearest point jumps as a link tilts past parallel."""
    return vec(ends[1 if which == 2 else 0]), vec(ends[0 if which == 1 else 1])


@kernel
def _obstacles(
    out: Record,
    problem: Record,
    arm: Record,
    scene: Record,
    c: int,
    stride: float,
    avoidance: float,
) -> None:
    link, radius, ticks = scene.geometry.link[c], scene.geometry.radius[c], out.stopping_ticks
    a0, along = vec(scene.ends[c, 0]), sub(vec(scene.ends[c, 1]), vec(scene.ends[c, 0]))
    per_length2 = 1.0 / (dot(along, along) + 1e-30)
    for i in range(scene.obstacle_count):
        obstacle = scene.obstacles[i]
        velocity = vec(obstacle.velocity)
        speed = abs(velocity[0]) + abs(velocity[1]) + abs(velocity[2])
        alert = MARGIN + ticks * (stride + speed * arm.dt)
        matters = max(max(alert, obstacle.band), scene.clearance)
        center = add(vec(obstacle.center), scale(velocity, scene.age))
        t = clamp(dot(sub(center, a0), along) * per_length2, 0.0, 1.0)
        if not _within(add(a0, scale(along, t)), center, radius + obstacle.bound + matters):
            continue
        flat = obstacle.shape in (BOX, PLANE)
        for which in range(3):
            start, end = _piece(scene.ends[c], which)
            near = obstacle_gap(start, end, radius, obstacle, scene.age)
            gap, shift = near[0], dot(near[2], velocity) * arm.dt
            scene.clearance = min(scene.clearance, gap)
            # Against a flat face, pushing on the nearest point alone would rock the link.
            pushes = which == 0 if obstacle.shape != PLANE else which > 0
            if avoidance and gap < obstacle.band and pushes:
                avoid(problem, arm, avoidance, link, near, obstacle.band, shift)
            if gap < alert:
                _constrain(out, arm, (AT_OBSTACLE, link, i), near, (gap - MARGIN) / ticks, shift)
            elif which == 0 and not (flat and gap < obstacle.band):
                break
            if obstacle.bound == obstacle.radius:  # a sphere
                break


@kernel
def _other_arms(
    out: Record,
    problem: Record,
    arm: Record,
    scene: Record,
    c: int,
    stride: float,
    avoidance: float,
) -> None:
    geometry, middle, ticks = scene.geometry, _middle(scene.ends[c]), out.stopping_ticks
    link, alert = geometry.link[c], MARGIN + 2.0 * ticks * stride
    for i in range(scene.neighbour_count):
        other = scene.neighbours[i]
        reach = geometry.bound[c] + other.bound + max(max(alert, ARM_BAND), scene.clearance)
        if (other.carrying and _in_hand(arm, link)) or not _within(
            middle, _middle(other.ends), reach
        ):
            continue
        b0, b1, radii = vec(other.ends[0]), vec(other.ends[1]), geometry.radius[c] + other.radius
        for which in range(3):
            start, end = _piece(scene.ends[c], which)
            near = gap, point, normal = capsule_gap(start, end, b0, b1, radii)
            scene.clearance = min(scene.clearance, gap)
            along = norm(sub(sub(point, scale(normal, gap + radii)), b0))
            t = along / (norm(sub(b1, b0)) + 1e-12)
            shifts = dot(normal, vec(other.travel[0])), dot(normal, vec(other.travel[1]))
            if avoidance and gap < ARM_BAND and which == 0:
                avoid(problem, arm, avoidance, link, near, ARM_BAND, 0.0)
            if gap < alert:  # each arm may use half of the gap, and neither pushes the other
                shift = min((1 - t) * shifts[0] + t * shifts[1], 0.0)
                allowed = 0.5 * (gap - MARGIN) / ticks
                _constrain(out, arm, (AT_ARM, link, other.arm), near, allowed, shift)
            elif which == 0:
                break


@kernel
def _own_links(out: Record, arm: Record, scene: Record, spurt: float) -> None:
    geometry, ends, ticks = scene.geometry, scene.ends, out.stopping_ticks
    for pair in range(geometry.pairs):
        a, b = geometry.pair[pair, 0], geometry.pair[pair, 1]
        alert = MARGIN + ticks * (_farthest(scene.travel[a]) + _farthest(scene.travel[b]) + spurt)
        reach = geometry.bound[a] + geometry.bound[b] + alert
        if not _within(_middle(ends[a]), _middle(ends[b]), reach):
            continue
        cause = AT_SELF, geometry.link[a], geometry.link[b]
        radii = geometry.radius[a] + geometry.radius[b]
        for which in range(3):
            start, end = _piece(ends[a], which)
            near = capsule_gap(start, end, vec(ends[b, 0]), vec(ends[b, 1]), radii)
            if near[0] < alert:
                _constrain(out, arm, cause, near, (near[0] - MARGIN) / ticks, 0.0)
            elif which == 0:
                break


@kernel
def _floor(out: Record, arm: Record, scene: Record, spurt: float) -> None:
    """Also allow for the curve that each end would follow if all joints braked together."""
    geometry, ticks, braked, frames = (
        scene.geometry,
        out.stopping_ticks,
        zero_vector(),
        empty_frames(),
    )
    slowest, turn, placed = ticks, 0.0, False
    for j in range(arm.n):
        slowest = max(slowest, arm.max_step[j] * arm.per_change[j])
        braked[j] = arm.q[j] + 0.5 * ticks * arm.step[j]
        turn += 0.5 * ticks * abs(arm.step[j])
    for c in range(geometry.capsules):
        link = geometry.link[c]
        for end in range(2 if link else 0):
            height, sinking = scene.ends[c, end, 2], -scene.travel[c, end, 2]
            gap = height - geometry.radius[c] - scene.floor - FLOOR_MARGIN
            if gap - 0.5 * arm.reach * turn**2 > slowest * (max(sinking, 0.0) + spurt):
                continue
            if not placed:
                forward(arm.chain, braked, frames)
                placed = True
            stopped = link_point(frames, link, vec(geometry.local[c, end]))[2]
            gap -= max(height - 0.5 * ticks * sinking - stopped, 0.0)
            near = gap, vec(scene.ends[c, end]), (0.0, 0.0, 1.0)
            _constrain(out, arm, (AT_FLOOR, link, 0), near, gap / slowest, 0.0)


@inline
def _in_hand(arm: Record, link: int) -> bool:
    return link >= arm.chain.landmark_link[WRIST] - 1


@inline
def _guarded(scene: Record) -> bool:
    things = scene.obstacle_count + scene.neighbour_count + scene.self_collision
    return things > 0 or scene.floor > -math.inf


@kernel
def add_collisions(
    out: Record, problem: Record, arm: Record, scene: Record, avoidance: float
) -> None:
    """Add this step's collision constraints to `out`, and the avoidance rows to `problem`."""
    scene.clearance = math.inf
    if not _guarded(scene):
        return
    ticks, spurt = (
        max(_SOFTEST_STOP / arm.dt, 1.0),
        0.0,
    )  # m that a step can be longer than the last
    for j in range(arm.n):
        ticks = max(ticks, 1.0 + abs(arm.step[j]) * arm.per_change[j] / arm.acceleration_fraction)
        spurt += arm.max_change[j] * max(arm.reach, 1.0)
    out.stopping_ticks = ticks
    for c in range(scene.geometry.capsules if scene.obstacle_count or scene.neighbour_count else 0):
        if scene.geometry.link[c]:
            stride = _farthest(scene.travel[c]) + spurt  # the most that it can move in this step
            _obstacles(out, problem, arm, scene, c, stride, avoidance)
            _other_arms(out, problem, arm, scene, c, stride, avoidance)
    if scene.floor > -math.inf:
        _floor(out, arm, scene, spurt)
    if scene.self_collision:
        _own_links(out, arm, scene, spurt)


@kernel
def _place(scene: Record, frames: Record) -> None:
    """Place the capsules, and note how far each end went."""
    for c in range(scene.geometry.capsules):
        for end in range(2):
            put(scene.travel[c, end], vec(scene.ends[c, end]))
    place_capsules(scene.geometry, frames.link, scene.ends)
    for c in range(scene.geometry.capsules):
        for end in range(2):
            put(scene.travel[c, end], sub(vec(scene.ends[c, end]), vec(scene.travel[c, end])))


@inline
def move_capsules(scene: Record, arm: Record) -> None:
    """Bring the scene up to date after a step."""
    scene.age += arm.dt
    if scene.watched or _guarded(scene):
        _place(scene, arm.frames)


@kernel
def start_capsules(scene: Record, arm: Record) -> None:
    """Place the capsules afresh, as if the arm had come here by its present step."""
    before, frames = zero_vector(), empty_frames()
    for j in range(arm.n):
        before[j] = arm.q[j] - arm.step[j]
    forward(arm.chain, before, frames)
    _place(scene, frames)
    _place(scene, arm.frames)


@inline
def add_neighbour(scene: Record, other: Record, arm: Record, index: int, carrying: bool) -> None:
    """Append the capsules of another `arm`, from its own scene, `other`."""
    for c in range(other.geometry.capsules):
        seen = scene.neighbours[scene.neighbour_count]
        scene.neighbour_count += 1
        for end in range(2):
            put(seen.ends[end], vec(other.ends[c, end]))
            put(seen.travel[end], vec(other.travel[c, end]))
        seen.radius, seen.bound, seen.arm = other.geometry.radius[c], other.geometry.bound[c], index
        seen.carrying = carrying and _in_hand(arm, other.geometry.link[c])
