"""Soft walls, by the measured state: at joint limits, the floor, obstacles and the arm itself.

A wall is a critically damped spring on the mass that the arm has in its direction. It begins at a
margin from the limit, or at the reference if that is nearer, so it never opposes a command.
"""

import math
from typing import Any

from ulna.collision.convex import carried_pose, own_pose, point_bound, shape_gap
from ulna.collision.geometry import hold, let_go, open_fingers, pair_gap, part_center
from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import add_product
from ulna.common.simd import add_scaled, inner
from ulna.common.spatial import ZERO, add, dot, norm, scale, vec
from ulna.common.stack import zero_vector
from ulna.driver.motion import speed_towards_end
from ulna.kinematics.chain import add_gradient

MARGIN = 0.025  # m from the floor or an obstacle
SELF_MARGIN = 0.01  # m between two of the arm's own parts
JOINT_MARGIN = 0.08, 0.01  # rad and m
SPEED_SHARE = 0.7  # of a joint's speed limit, at which its wall begins
_RATE = 50.0  # rad/s
_SIGHT = 0.1  # m beyond the margin: as far as a link at 2.5 m/s looks ahead
_SELF_SIGHT = 0.15  # m up to which the gap between two parts is measured
_LEAST_LEVER = 0.1  # m that a radian is taken to move a part, at the least
_LEAST_MOBILITY = 0.01  # 1/kg, for a link that can hardly move towards the wall


@kernel
def _accelerate(plant: Record, row: Any, acceleration: float, torque: Any) -> None:
    """Add the torque along `row` that gives row . q this acceleration."""
    mobile = zero_vector()
    add_product(mobile, plant.inverse, row, 1.0, plant.n)
    add_scaled(torque, row, acceleration / (inner(row, mobile, plant.n) + _LEAST_MOBILITY), plant.n)


@inline
def _repulsion(plant: Record, room: float, opening: float, lead: float, parting: float) -> float:
    """A wall's acceleration. The arm has `room` to it, which grows at the speed `opening`.

    The reference has `lead` more room than the arm, which grows at the speed `parting`.
    """
    rate = _RATE * plant.pace
    return max(0.0, rate * min(-rate * room - 2.0 * opening, rate * lead + 2.0 * parting))


@kernel
def add_joint_walls(torque: Any, plant: Record, limits: Record, margin: Any) -> None:
    row = zero_vector()
    for j in range(plant.n):
        for way in (-1.0, 1.0):  # away from the end in question
            gap = plant.q[j] - limits.lower[j] if way > 0.0 else limits.upper[j] - plant.q[j]
            opening, lead, parting = way * plant.qd[j], way * plant.error[j], plant.speed_error[j]
            push = _repulsion(plant, gap - margin[j], opening, lead, way * parting)
            if opening < 0.0 < way * parting:
                excess = -opening - SPEED_SHARE * speed_towards_end(limits, j, gap)
                push = max(push, 2.0 * _RATE * plant.pace * min(excess, way * parting))
            if push > 0.0:
                row[j] = way
                _accelerate(plant, row, push, torque)
                row[j] = 0.0


@kernel
def _repel(
    torque: Any, plant: Record, chain: Record, frames: Record, link: int, gap: Any, wall: Any
) -> float:
    """Add a wall's torque times its acceleration, and return that.

    `wall` is the link that carries it, its own velocity, and its margin.
    """
    n, row, (distance, point, normal), (carrier, drift, margin) = plant.n, zero_vector(), gap, wall
    add_gradient(chain, frames, link, point, normal, row)
    add_gradient(chain, frames, carrier, point, scale(normal, -1.0), row)
    opening = inner(row, plant.qd, n) - dot(drift, normal)
    lead, parting = inner(row, plant.error, n), inner(row, plant.speed_error, n)
    push = _repulsion(plant, distance - margin, opening, lead, parting)
    if push > 0.0:
        _accelerate(plant, row, push * push, torque)
    return push


@kernel
def _repel_part(
    torque: Any, plant: Record, geometry: Record, chain: Record, frames: Record, part: Record,
    other: Record, pose: Any, wall: Any, beyond: float,
) -> float:  # fmt: skip
    """`_repel` each shape of a part that is near the shape `other`, and return the sum."""
    total = 0.0
    for s in range(part.first, part.end):
        shape = geometry.shapes[s]
        at = carried_pose(shape, frames.link[part.link])
        if point_bound(other, pose, at[1]) - shape.bound < beyond:
            gap = shape_gap(shape, at, other, pose, beyond)
            if gap[0] < beyond:
                total += _repel(torque, plant, chain, frames, part.link, gap, wall)
    return total


@kernel
def _add_obstacle(
    torque: Any, plant: Record, around: Record, chain: Record, frames: Record, obstacle: Record,
    age: float,
) -> float:  # fmt: skip
    geometry, beyond, total = around.geometry, MARGIN + _SIGHT, 0.0
    (axes, center), drift = own_pose(obstacle), vec(obstacle.velocity)
    pose, wall = (axes, add(center, scale(drift, age))), (0, drift, MARGIN)
    for p in range(geometry.parts):
        part = geometry.part[p]
        if part.link == 0 or (part.in_hand and obstacle.touchable & around.bit):
            continue
        if point_bound(obstacle, pose, part_center(part, frames.link)) - part.bound < beyond:
            total += _repel_part(
                torque, plant, geometry, chain, frames, part, obstacle, pose, wall, beyond
            )
    return total


@inline
def _may_have_closed(plant: Record, around: Record, chain: Record, dt: float) -> bool:
    """Add this tick's motion to `turned`, and say whether it has used up the slack."""
    travel = 0.0
    for i in range(1, chain.links):
        step = abs(chain.multiplier[i] * plant.qd[chain.joint[i]]) * dt
        travel += step / _LEAST_LEVER if chain.prismatic[i] else step
        around.turned[i] += travel
    return bool(around.turned[chain.links - 1] >= around.slack)


@kernel
def _add_own_parts(
    torque: Any, plant: Record, around: Record, chain: Record, frames: Record
) -> float:
    """A pair is measured only once the joints between its parts may have closed its last gap."""
    geometry, total, turned, lengths = around.geometry, 0.0, around.turned, around.lengths
    around.slack = math.inf
    for pair in range(geometry.pairs):
        a, b = geometry.part[geometry.pair[pair, 0]], geometry.part[geometry.pair[pair, 1]]
        lever = lengths[a.link] - lengths[min(b.link + 1, a.link)] + around.reaches[a.link]
        around.gaps[pair] -= lever * (turned[a.link] - turned[b.link])
        if around.gaps[pair] < SELF_MARGIN:
            around.gaps[pair] = pair_gap(geometry, frames.link, pair, _SELF_SIGHT)
        around.slack = min(around.slack, (around.gaps[pair] - SELF_MARGIN) / lever)
        for s in range(b.first, b.end if around.gaps[pair] < SELF_MARGIN else 0):
            shape, wall = geometry.shapes[s], (b.link, ZERO, SELF_MARGIN)
            pose = carried_pose(shape, frames.link[b.link])
            total += _repel_part(
                torque, plant, geometry, chain, frames, a, shape, pose, wall, SELF_MARGIN
            )
    for i in range(chain.links):
        turned[i] = 0.0
    return total


@kernel
def add_scene_walls(
    torque: Any, plant: Record, around: Record, chain: Record, frames: Record, obstacles: Any,
    now: int, dt: float,
) -> None:  # fmt: skip
    """Many shapes may meet a wall at once. Their weighted mean is as stable as one alone."""
    weighted, total, age = zero_vector(), 0.0, max(0, now - around.stamp) * 1e-9
    if _may_have_closed(plant, around, chain, dt):
        total += _add_own_parts(weighted, plant, around, chain, frames)
    if around.has_floor:
        total += _add_obstacle(weighted, plant, around, chain, frames, around.floor, 0.0)
    for i in range(around.count):
        if not obstacles[i].holders:
            total += _add_obstacle(weighted, plant, around, chain, frames, obstacles[i], age)
    if total > 0.0:
        add_scaled(torque, weighted, 1.0 / total, plant.n)


@kernel
def forget_gaps(around: Record) -> None:
    """After a change of the geometry."""
    geometry, around.slack = around.geometry, 0.0
    for pair in range(geometry.pairs):
        around.gaps[pair] = 0.0
    for p in range(geometry.parts):
        part = geometry.part[p]
        reach = max(norm(vec(part.center)) + part.bound, _LEAST_LEVER)
        around.reaches[part.link] = max(around.reaches[part.link], reach)


@kernel
def take_scene(laws: Any, obstacles: Any, link_T_world: Any, count: int, stamp: int) -> None:
    """Note a new scene, and make the objects that the hand holds a part of it."""
    around, start = laws[0].surroundings, 0
    around.count, around.stamp = count, stamp
    let_go(around.geometry)
    for end in range(1, count + 1):
        if end == count or obstacles[end].name != obstacles[start].name:
            if obstacles[start].holders & around.bit:
                hold(around.geometry, obstacles[start:end], laws[0].bare.links - 1, link_T_world)
            start = end
    forget_gaps(around)


@kernel
def set_width(laws: Any, width: float) -> None:
    around = laws[0].surroundings
    if width != around.geometry.width:
        open_fingers(around.geometry, width)
        forget_gaps(around)
