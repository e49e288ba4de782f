"""Finds the *contacts*: the places where the arm could touch something before it can stop.

On the way it measures the clearance, and adds the rows of avoidance (`goals/avoidance.py`).
"""

import math

import numpy as np

from ulna.collision.convex import Pose, carried_pose, point_bound, shape_gap
from ulna.collision.corners import corner, diagonals, same_corner
from ulna.collision.distance import Gap
from ulna.collision.shapes import PLANE, SHAPE, SPHERE
from ulna.collision.spines import from_link, from_obstacle
from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import (
    IDENTITY,
    ZERO,
    add,
    cross,
    dot,
    norm,
    put,
    rotation_of,
    scale,
    sub,
    vec,
)
from ulna.common.stack import record_at, stack_record
from ulna.kinematics.arm_state import ARM
from ulna.kinematics.chain import WRIST
from ulna.kinematics.goals.avoidance import avoid, can_give_way
from ulna.kinematics.solver.limits import MAX_COLLISIONS
from ulna.kinematics.solver.scene import (
    AT_ARM,
    AT_FLOOR,
    AT_OBSTACLE,
    AT_SELF,
    SCENE,
    STILL,
    Twist,
    bound_travel,
    empty_motion,
    floor_margin,
    place_parts,
    twist_of,
    velocity_at,
)

ARM_BAND = 0.1  # m from another arm at which avoidance fades in
_TILT = 0.02  # rad, each way, within which faces count as parallel
_STEEPEST = 0.7  # of a tilt

Body = tuple[Record, Pose, Twist]  # a shape, where it is, and how it moves
Avoidance = tuple[Record, float]  # the goals' problem, and the strength of avoidance
Cause = tuple[int, int, int]
Rule = tuple[Cause, float, float]  # and the margin, and the ticks: see `scene._CONTACT`

_arm_at, _scene_at, _empty_shape = record_at(ARM), record_at(SCENE), stack_record(SHAPE)


@inline
def _slack(room: float, ticks: float, opening: float) -> float:
    """How much faster a gap could close than it does."""
    return max(room, 0.0) / ticks + opening


@kernel
def _keep(scene: Record, rule: Rule, near: Gap, ours: Twist, theirs: Twist) -> None:
    """Add a contact. If there are too many, drop the one that is furthest from binding."""
    (cause, margin, ticks), (gap, point, normal), c = rule, near, scene.contact_count
    shift = dot(velocity_at(theirs, point), normal)
    opening = dot(velocity_at(ours, point), normal) - shift
    if c < MAX_COLLISIONS:
        scene.contact_count += 1
    else:
        c, most = -1, _slack(gap - margin, ticks, opening)
        for i in range(MAX_COLLISIONS):
            other = scene.contacts[i]
            slack = _slack(other.room, other.ticks, other.opening)
            if slack > most:
                c, most = i, slack
        if c < 0:
            return
    contact = scene.contacts[c]
    contact.cause[0], contact.cause[1], contact.cause[2] = cause
    put(contact.point, point)
    put(contact.normal, normal)
    contact.room, contact.ticks = gap - margin, ticks
    contact.opening, contact.shift = opening, shift


@kernel
def _add_contacts(scene: Record, rule: Rule, a: Body, b: Body, near: Gap, spurt: float) -> None:
    """Add the nearest point, and the corners that the present turn or a slight one lowers."""
    (_, margin, ticks), (gap, point, normal) = rule, near
    _keep(scene, rule, near, a[2], b[2])
    twist = sub(a[2][0], b[2][0]), sub(a[2][1], b[2][1])
    tilt = scale(cross(normal, twist[1]), ticks)
    drop = ticks * (spurt - dot(velocity_at(twist, point), normal))
    drop += 2.0 * norm(tilt) * min(a[0].bound, b[0].bound)
    if gap - margin > drop or a[0].shape == SPHERE or b[0].shape == SPHERE:
        return
    tilt = scale(tilt, _STEEPEST / max(norm(tilt), _STEEPEST))
    (u, v), first, last = diagonals(a[1][0], normal), near, near
    for k in range(4):
        slight = scale(v if k % 2 else u, _TILT if k < 2 else -_TILT)
        found = corner(a[0], a[1], b[0], b[1], near, add(tilt, slight))
        if not (same_corner(found, near) or same_corner(found, first) or same_corner(found, last)):
            _keep(scene, rule, found, a[2], b[2])
        first, last = first if k else found, found


@inline
def _moving(arm: Record, motion: Record, shape: Record, link: int) -> tuple[Pose, Twist]:
    return carried_pose(shape, arm.frames.link[link]), twist_of(motion, link)


@kernel
def _gap(a: Record, at: Pose, b: Record, bt: Pose, beyond: float) -> Gap:
    """As `shape_gap`, after a quick look at the boxes and spheres that hold the shapes."""
    least = max(point_bound(b, bt, at[1]) - a.bound, point_bound(a, at, bt[1]) - b.bound)
    return (least, ZERO, ZERO) if least > beyond else shape_gap(a, at, b, bt, beyond)


@inline
def may_touch(part: Record, shape: Record, bit: int) -> bool:
    """Whether a part of the arm that has `bit` may touch an obstacle, or another arm's shape.

    What the arm holds too is left to its own self-collision pairs.
    """
    return (shape.touchable * part.in_hand | shape.holders) & bit != 0


@inline
def obstacle_pose(scene: Record, obstacle: Record) -> Pose:
    center = add(vec(obstacle.center), scale(vec(obstacle.velocity), scene.age))
    return rotation_of(obstacle.rotation), center


@kernel
def _with_obstacle(
    scene: Record,
    arm: Record,
    motion: Record,
    p: int,
    i: int,
    zones: tuple[float, float],
    goal: Avoidance,
) -> float:
    """Search between part p and obstacle i. The gap returned is at most the true one.

    Contacts lie within `zones[0]`, and avoidance acts within `zones[1]`.
    """
    part, obstacle = scene.geometry.part[p], scene.obstacles[i]
    (alert, band), (problem, avoidance) = zones, goal
    if obstacle.holders or may_touch(part, obstacle, scene.bit):
        return 1e30  # what is held is a part of the arm that holds it
    pose, shift = obstacle_pose(scene, obstacle), scale(vec(obstacle.velocity), arm.dt)
    matters = max(alert, band, min(scene.horizon, scene.clearance))
    least = point_bound(obstacle, pose, vec(motion.center[p])) - part.bound
    if least > matters:
        return least
    least, rule = math.inf, ((AT_OBSTACLE, p, i), scene.margin, motion.ticks)
    for s in range(part.first, part.end):
        a = scene.geometry.shapes[s], *_moving(arm, motion, scene.geometry.shapes[s], part.link)
        near = _gap(a[0], a[1], obstacle, pose, matters)
        least = min(least, near[0])
        if near[0] > matters:
            continue
        scene.clearance = min(scene.clearance, near[0])
        if avoidance and near[0] < obstacle.band:
            gap, point, normal = from_obstacle(a[0], a[1], obstacle, pose, near) if band else near
            # Against a plane, pushing on only the nearer end would rock the link.
            for _ in range(2 if obstacle.shape == PLANE else 1):
                pushed = gap, point, normal
                avoid(problem, arm, avoidance, part.link, pushed, obstacle.band, dot(shift, normal))
                along = scale(sub(a[1][1], point), 2.0)
                gap, point = gap + max(dot(along, normal), 0.0), add(point, along)
        if near[0] < alert:
            _add_contacts(scene, rule, a, (obstacle, pose, (shift, ZERO)), near, motion.spurt)
    return least


@kernel
def _obstacles(scene: Record, arm: Record, motion: Record, goal: Avoidance) -> None:
    geometry, elapsed, farthest, first = scene.geometry, abs(scene.age - scene.known_age), 0.0, 0
    for p in range(geometry.parts):
        farthest = max(farthest, motion.moved_from[p, 0])
        first += geometry.part[p].link == 0  # nothing moves the base out of the way
    scene.horizon = math.inf if farthest == math.inf else scene.horizon + farthest
    scene.horizon, scene.known_age = scene.horizon + scene.fastest * elapsed, scene.age
    for i in range(scene.obstacle_count):
        obstacle, gaps = scene.obstacles[i], scene.gaps[i]
        speed = norm(vec(obstacle.velocity)) if scene.fastest else 0.0
        for p in range(first, geometry.parts):
            alert = scene.margin + motion.ticks * (motion.stride[p] + speed * arm.dt)
            band = obstacle.band if goal[1] and can_give_way(arm, geometry.part[p].link) else 0.0
            least = gaps[p] - motion.moved_from[p, 0] - speed * elapsed
            if least <= max(alert, band, min(scene.horizon, scene.clearance)):
                least = _with_obstacle(scene, arm, motion, p, i, (alert, band), goal)
            gaps[p] = min(least, 10.0)


@kernel
def _with_part(
    scene: Record, arm: Record, motion: Record, p: int, other: int, alert: float
) -> float:
    """Search between two of the arm's own parts. The gap returned is at most the true one."""
    geometry, rule = scene.geometry, ((AT_SELF, p, other), scene.margin, motion.ticks)
    outer, inner = geometry.part[p], geometry.part[other]
    least = norm(sub(vec(motion.center[p]), vec(motion.center[other]))) - outer.bound - inner.bound
    if least > alert:
        return least
    least = math.inf
    for t in range(inner.first, inner.end):
        b = geometry.shapes[t], *_moving(arm, motion, geometry.shapes[t], inner.link)
        for s in range(outer.first, outer.end):
            a = geometry.shapes[s], *_moving(arm, motion, geometry.shapes[s], outer.link)
            near = _gap(a[0], a[1], b[0], b[1], 2.0 * alert)  # a wider gap is known for longer
            least = min(least, near[0])
            if near[0] < alert:
                _add_contacts(scene, rule, a, b, near, motion.spurt)
    return least


@kernel
def _own_parts(scene: Record, arm: Record, motion: Record) -> None:
    geometry = scene.geometry
    for pair in range(geometry.pairs):
        p, other = np.int64(geometry.pair[pair, 0]), np.int64(geometry.pair[pair, 1])
        link = geometry.part[other].link
        alert = scene.margin + motion.ticks * motion.stride_from[p, link]
        least = scene.pair_gaps[pair] - motion.moved_from[p, link]
        if least <= alert:
            least = _with_part(scene, arm, motion, p, other, alert)
        scene.pair_gaps[pair] = least


@inline
def _beyond_wrist(arm: Record, link: int) -> bool:
    return link >= arm.chain.landmark_link[WRIST] - 1


@kernel
def _other_arm(scene: Record, arm: Record, motion: Record, index: int, goal: Avoidance) -> None:
    """Each arm may use half of a gap, so its contacts allow twice the ticks."""
    neighbour, its_motion, ticks = scene.neighbours[index], empty_motion(), 2.0 * motion.ticks
    its_arm, its_scene = _arm_at(neighbour.arm), _scene_at(neighbour.scene)
    geometry, theirs, (problem, avoidance) = scene.geometry, its_scene.geometry, goal
    place_parts(its_motion, its_arm, theirs)
    for p in range(geometry.parts - 1, -1, -1):
        part, rule = geometry.part[p], ((AT_ARM, p, index), scene.margin, ticks)
        alert = scene.margin + ticks * motion.stride[p]
        band = ARM_BAND if avoidance and can_give_way(arm, part.link) else 0.0
        carrying = neighbour.carrying and _beyond_wrist(arm, part.link)
        for o in range(theirs.parts - 1 if part.link else -1, -1, -1):
            other, matters = theirs.part[o], max(alert, band, scene.clearance)
            apart = norm(sub(vec(motion.center[p]), vec(its_motion.center[o])))
            if (
                apart - part.bound - other.bound > matters
                or (carrying and _beyond_wrist(its_arm, other.link))
                or may_touch(part, theirs.shapes[other.first], scene.bit)
                or may_touch(other, geometry.shapes[part.first], its_scene.bit)
            ):
                continue
            for t in range(other.first, other.end):
                b = theirs.shapes[t], *_moving(its_arm, its_motion, theirs.shapes[t], other.link)
                for s in range(part.first, part.end):
                    a = geometry.shapes[s], *_moving(arm, motion, geometry.shapes[s], part.link)
                    near = _gap(a[0], a[1], b[0], b[1], matters)
                    scene.clearance = min(scene.clearance, near[0])
                    if avoidance and near[0] < min(ARM_BAND, matters):
                        pushed = from_link(a[0], a[1], b[0], b[1], near)
                        avoid(problem, arm, avoidance, part.link, pushed, ARM_BAND, 0.0)
                    if near[0] < alert:
                        _add_contacts(scene, rule, a, b, near, motion.spurt)


@kernel
def _floor(scene: Record, arm: Record, motion: Record) -> None:
    geometry, plane, pose = scene.geometry, _empty_shape(), (IDENTITY, (0.0, 0.0, scene.floor))
    plane.shape, plane.radius, plane.bound = PLANE, 0.0, math.inf
    for p in range(geometry.parts):
        part = geometry.part[p]
        margin = floor_margin(geometry, p)
        alert = margin + motion.floor_ticks * motion.stride[p] + motion.sag
        if part.link == 0 or motion.center[p, 2] - part.bound - scene.floor > alert:
            continue
        rule = (AT_FLOOR, p, 0), margin, motion.floor_ticks
        spurt = motion.spurt + motion.sag / motion.floor_ticks
        for s in range(part.first, part.end):
            a = geometry.shapes[s], *_moving(arm, motion, geometry.shapes[s], part.link)
            near = shape_gap(a[0], a[1], plane, pose, math.inf)
            if near[0] < alert:
                _add_contacts(scene, rule, a, (plane, pose, STILL), near, spurt)


@kernel
def find_contacts(
    scene: Record, arm: Record, motion: Record, problem: Record, avoidance: float
) -> None:
    """Fill `scene.contacts`, given the first four fields of `motion`."""
    scene.contact_count, scene.clearance = 0, math.inf
    place_parts(motion, arm, scene.geometry)
    bound_travel(motion, arm, scene)
    _obstacles(scene, arm, motion, (problem, avoidance))
    scene.horizon = scene.clearance
    for index in range(scene.neighbour_count):
        _other_arm(scene, arm, motion, index, (problem, avoidance))
    if scene.floor > -math.inf:
        _floor(scene, arm, motion)
    if scene.self_collision:
        _own_parts(scene, arm, motion)
