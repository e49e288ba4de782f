"""Keeps the links off obstacles, other arms, the floor and each other, in two ways.

A *wall* is a constraint above every task: a gap may close by at most (gap - MARGIN) / T in a tick,
T being the ticks that the arm needs to stop, so braking takes half the acceleration limit.
*Avoidance* is a goal for the spare joints (`goals/avoidance.py`).
"""

import math
from typing import Any

from ulna.collision.distance import capsule_gap, obstacle_gap
from ulna.collision.geometry import place_capsules
from ulna.collision.shapes import BOX, PLANE
from ulna.common.jit import Record, inline, kernel
from ulna.common.simd import inner
from ulna.common.spatial import Vec, add, clamp, dot, norm, scale, sub, vec
from ulna.kinematics.chain import WRIST, add_gradient, forward, link_point
from ulna.kinematics.goals.avoidance import avoid
from ulna.kinematics.solver.state import AT_ARM, AT_FLOOR, AT_OBSTACLE, AT_SELF, MAX_WALLS

MARGIN = 0.003  # m that the links stop short by
FLOOR_MARGIN = 0.01  # leaves the driver's own check of the floor nothing to do
ARM_BAND = 0.1  # m from another arm at which avoidance fades in
_SOFTEST_STOP = 0.04  # s


@kernel
def _wall(
    s: Record,
    cause: int,
    link: int,
    other: int,
    point: Vec,
    normal: Vec,
    allowed: float,
    shift: float,
) -> None:
    """Let `point` move against `normal` by `allowed`, less the other side's `shift` along it."""
    n, row = s.n, s.row
    for j in range(n):
        row[j] = 0.0
    add_gradient(s.chain, s.frames, link, point, normal, row)
    if cause == AT_SELF:
        add_gradient(s.chain, s.frames, other, point, scale(normal, -1.0), row)
    worst = moving = 0.0
    for j in range(n):
        worst += min(row[j] * s.low[j], row[j] * s.high[j])
        moving += abs(row[j] * s.step[j])
    # Inside the margin, back out only as fast as the arm moves anyway: a still arm stays still.
    least = shift - max(allowed, -0.05 * moving)
    if (worst >= least and not s.hand.blocked) or inner(row, row, n) < 1e-12:
        return
    w = s.wall_count
    if w < MAX_WALLS:
        s.wall_count += 1
    else:  # keep the tightest
        w = 0
        for i in range(MAX_WALLS):
            if s.wall_least[i] < s.wall_least[w]:
                w = i
        if s.wall_least[w] >= least:
            return
    for j in range(n):
        s.wall_rows[w, j] = row[j]
    s.wall_least[w], s.pressed[w] = least, 0
    s.wall_cause[w, 0], s.wall_cause[w, 1], s.wall_cause[w, 2] = cause, link, other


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
def _probe(a0: Vec, a1: Vec, which: int) -> tuple[Vec, Vec]:
    """The whole capsule, then each end: the nearest point jumps as a link tilts past parallel."""
    return a1 if which == 2 else a0, a0 if which == 1 else a1


@kernel
def _obstacles(s: Record, c: int, ticks: float, stride: float, avoiding: bool) -> None:
    a0, a1 = vec(s.ends[c, 0]), vec(s.ends[c, 1])
    link, radius, status = s.geometry.link[c], s.geometry.radius[c], s.status
    along = sub(a1, a0)
    per_length2 = 1.0 / (dot(along, along) + 1e-30)
    for i in range(s.obstacle_count):
        obstacle = s.obstacles[i]
        velocity = vec(obstacle.velocity)
        speed = abs(velocity[0]) + abs(velocity[1]) + abs(velocity[2])
        alert = MARGIN + ticks * (stride + speed * s.dt)
        matters = max(max(alert, obstacle.band), status.clearance)
        center = add(vec(obstacle.center), scale(velocity, s.age))
        t = clamp(dot(sub(center, a0), along) * per_length2, 0.0, 1.0)
        if not _within(add(a0, scale(along, t)), center, radius + obstacle.bound + matters):
            continue
        flat = obstacle.shape in (BOX, PLANE)
        for which in range(3):
            start, end = _probe(a0, a1, which)
            gap, point, normal = obstacle_gap(start, end, radius, obstacle, s.age)
            status.clearance = min(status.clearance, gap)
            shift = dot(normal, velocity) * s.dt
            # Against a flat face, pushing on the nearest point alone would rock the link.
            pushes = which == 0 if obstacle.shape != PLANE else which > 0
            if avoiding and gap < obstacle.band and pushes:
                avoid(s, link, point, normal, gap, obstacle.band, shift)
            if gap < alert:
                _wall(s, AT_OBSTACLE, link, i, point, normal, (gap - MARGIN) / ticks, shift)
            elif which == 0 and not (flat and gap < obstacle.band):
                break
            if obstacle.bound == obstacle.radius:  # a sphere
                break


@kernel
def _other_arms(s: Record, c: int, ticks: float, stride: float, avoiding: bool) -> None:
    a0, a1, middle = vec(s.ends[c, 0]), vec(s.ends[c, 1]), _middle(s.ends[c])
    link, status = s.geometry.link[c], s.status
    alert = MARGIN + 2.0 * ticks * stride
    for i in range(s.neighbour_count):
        other = s.neighbours[i]
        reach = s.geometry.bound[c] + other.bound + max(max(alert, ARM_BAND), status.clearance)
        if other.carrying and link >= s.chain.landmark_link[WRIST] - 1:
            continue
        if not _within(middle, _middle(other.ends), reach):
            continue
        b0, b1, radii = vec(other.ends[0]), vec(other.ends[1]), s.geometry.radius[c] + other.radius
        for which in range(3):
            start, end = _probe(a0, a1, which)
            gap, point, normal = capsule_gap(start, end, b0, b1, radii)
            status.clearance = min(status.clearance, gap)
            along = norm(sub(sub(point, scale(normal, gap + radii)), b0))
            t = along / (norm(sub(b1, b0)) + 1e-12)
            shift = (1 - t) * dot(normal, vec(other.travel[0])) + t * dot(
                normal, vec(other.travel[1])
            )
            if avoiding and gap < ARM_BAND and which == 0:
                avoid(s, link, point, normal, gap, ARM_BAND, 0.0)
            if gap < alert:  # each arm may use half of the gap, and neither pushes the other
                allowed = 0.5 * (gap - MARGIN) / ticks
                _wall(s, AT_ARM, link, other.arm, point, normal, allowed, min(shift, 0.0))
            elif which == 0:
                break


@kernel
def _own_links(s: Record, ticks: float, spurt: float) -> None:
    geometry = s.geometry
    for pair in range(geometry.pairs):
        a, b = geometry.pair[pair, 0], geometry.pair[pair, 1]
        alert = MARGIN + ticks * (_farthest(s.travel[a]) + _farthest(s.travel[b]) + spurt)
        if not _within(
            _middle(s.ends[a]), _middle(s.ends[b]), geometry.bound[a] + geometry.bound[b] + alert
        ):
            continue
        b0, b1 = vec(s.ends[b, 0]), vec(s.ends[b, 1])
        radii = geometry.radius[a] + geometry.radius[b]
        for which in range(3):
            start, end = _probe(vec(s.ends[a, 0]), vec(s.ends[a, 1]), which)
            gap, point, normal = capsule_gap(start, end, b0, b1, radii)
            if gap < alert:
                allowed = (gap - MARGIN) / ticks
                _wall(s, AT_SELF, geometry.link[a], geometry.link[b], point, normal, allowed, 0.0)
            elif which == 0:
                break


@kernel
def _floor(s: Record, ticks: float, spurt: float) -> None:
    """Also allow for the curve that each end would follow if all joints braked together."""
    slowest, turn, placed = ticks, 0.0, False
    for j in range(s.n):
        slowest = max(slowest, s.max_step[j] * s.per_change[j])
        s.probe_q[j] = s.q[j] + 0.5 * ticks * s.step[j]
        turn += 0.5 * ticks * abs(s.step[j])
    for c in range(s.geometry.capsules):
        link = s.geometry.link[c]
        for end in range(2 if link else 0):
            height, sinking = s.ends[c, end, 2], -s.travel[c, end, 2]
            gap = height - s.geometry.radius[c] - s.floor - FLOOR_MARGIN
            if gap - 0.5 * s.reach * turn**2 > slowest * (max(sinking, 0.0) + spurt):
                continue
            if not placed:
                forward(s.chain, s.probe_q, s.probe)
                placed = True
            stopped = link_point(s.probe, link, vec(s.geometry.local[c, end]))[2]
            gap -= max(height - 0.5 * ticks * sinking - stopped, 0.0)
            _wall(s, AT_FLOOR, link, 0, vec(s.ends[c, end]), (0.0, 0.0, 1.0), gap / slowest, 0.0)


@kernel
def survey(s: Record, avoiding: bool) -> None:
    """Raise the walls for this step, add the avoidance rows, and note the clearance."""
    ticks, spurt = max(_SOFTEST_STOP / s.dt, 1.0), 0.0
    for j in range(s.n):
        ticks = max(ticks, 1.0 + abs(s.step[j]) * s.per_change[j] / s.acceleration_fraction)
        spurt += s.max_change[j] * max(s.reach, 1.0)
    s.stopping_ticks = ticks
    for c in range(s.geometry.capsules if s.obstacle_count or s.neighbour_count else 0):
        if s.geometry.link[c]:
            stride = _farthest(s.travel[c]) + spurt  # the most that it can move in this step
            _obstacles(s, c, ticks, stride, avoiding)
            _other_arms(s, c, ticks, stride, avoiding)
    if s.floor > -math.inf:
        _floor(s, ticks, spurt)
    if s.self_collision:
        _own_links(s, ticks, spurt)


@kernel
def move_capsules(s: Record) -> None:
    """Place the capsules, and note how far each end went."""
    for c in range(s.geometry.capsules):
        for end in range(2):
            for i in range(3):
                s.travel[c, end, i] = s.ends[c, end, i]
    place_capsules(s.geometry, s.frames.link, s.ends)
    for c in range(s.geometry.capsules):
        for end in range(2):
            for i in range(3):
                s.travel[c, end, i] = s.ends[c, end, i] - s.travel[c, end, i]


@kernel
def start_capsules(memory: Any) -> None:
    """Place the capsules afresh, as if the arm had come here by its present step."""
    s = memory[0]
    for j in range(s.n):
        s.probe_q[j] = s.q[j] - s.step[j]
    forward(s.chain, s.probe_q, s.probe)
    place_capsules(s.geometry, s.probe.link, s.ends)
    move_capsules(s)


@kernel
def observe(memory: Any, others: Any, arm: int, carrying: bool) -> None:
    """Append the other arm's capsules to `neighbours`."""
    s, other = memory[0], others[0]
    for c in range(other.geometry.capsules):
        seen = s.neighbours[s.neighbour_count]
        s.neighbour_count += 1
        for end in range(2):
            for i in range(3):
                seen.ends[end, i], seen.travel[end, i] = (
                    other.ends[c, end, i],
                    other.travel[c, end, i],
                )
        seen.radius, seen.bound, seen.arm = other.geometry.radius[c], other.geometry.bound[c], arm
        seen.carrying = carrying and other.geometry.link[c] >= other.chain.landmark_link[WRIST] - 1
