"""Kernels on single postures: put the hand on a pose, and judge the result."""

import math
from typing import Any

import numpy as np

from ulna.collision.distance import obstacle_gap
from ulna.collision.geometry import GEOMETRY, MAX_CAPSULES, pair_gap, place_capsules
from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import add, dot, norm, position_of, put_pose, rotation_of, scale, sub, vec
from ulna.kinematics.arm_angle import arm_angle
from ulna.kinematics.chain import CHAIN, FRAMES, MAX_JOINTS, forward, gravity_torque
from ulna.kinematics.ik import linearise
from ulna.kinematics.least_squares import damped_step, factorise

ZONE, SELF_ZONE = 0.15, 0.05  # m; a gap costs nothing beyond these
SELF_MARGIN, FLOOR_MARGIN = 0.003, 0.01  # m: where the resolver that runs the route would stop
FLOOR = -1  # in place of an obstacle's index
_LONGEST_STEP = 0.6  # rad, in one iteration of `project`
_NO_LOWER, _NO_UPPER = np.full(MAX_JOINTS, -np.inf), np.full(MAX_JOINTS, np.inf)

# An arm in its surroundings, and the kernels' working space.
CELL = np.dtype(
    [
        ("chain", CHAIN),
        ("geometry", GEOMETRY),
        ("floor", "f8"),
        ("margin", "f8"),
        ("middle", "f8", MAX_JOINTS),
        ("per_half_range", "f8", MAX_JOINTS),  # zero for an endless joint
        ("limits_weight", "f8"),
        ("clearance_weight", "f8"),
        ("manipulability_weight", "f8"),
        ("gravity_weight", "f8"),  # per (N m)^2
        ("home_manipulability", "f8"),
        ("frames", FRAMES),
        ("ends", "f8", (MAX_CAPSULES, 2, 3)),
        ("jacobian", "f8", (6, MAX_JOINTS)),
        ("cholesky", "f8", (6, 6)),  # of J J', with the diagonal inverted
        ("twist", "f8", 6),
        ("torque", "f8", MAX_JOINTS),
    ],
    align=True,
)
VERDICT = np.dtype(
    [
        ("miss", "f8"),  # of the pose: metres and radians, in quadrature
        ("gap", "f8"),  # to the surroundings, less the margin; at most ZONE
        ("self_gap", "f8"),  # at most SELF_ZONE
        ("cost", "f8"),  # per metre of path, without the joint limits' term
        ("dexterity", "f8"),  # manipulability, over that at home
        ("obstacle", "i4"),  # what `gap` is between
        ("capsule", "i4"),
        ("pair", "i4"),  # what `self_gap` is between
    ],
    align=True,
)


@inline
def crowding(cell: Record, j: int, position: float) -> float:
    """Joint j's share of the joint limits' term."""
    x = (position - cell.middle[j]) * cell.per_half_range[j]
    return cell.limits_weight * (x * x) * (x * x)


@kernel
def project(cell: Record, pose: Any, q: Any, iterations: int, tolerance: float) -> float:
    """Move `q` the shortest way to a posture with the hand on `pose`. Returns the error left.

    It ignores the joint limits, since a self-motion is traced past them and cut afterwards.
    """
    rows, error, factor = cell.jacobian, cell.twist, cell.cholesky
    while True:
        squares = linearise(cell.chain, pose, q, cell.frames, rows, error)
        damping = 1e-13 + 0.02 * squares * (iterations > 0)
        if iterations == 0 or squares <= tolerance * tolerance:
            factorise(rows, 6, len(q), damping, factor)
            return math.sqrt(squares)
        iterations -= 1
        damped_step(rows, error, 6, q, _NO_LOWER, _NO_UPPER, damping, _LONGEST_STEP, factor)


@kernel
def _measure_gaps(cell: Record, obstacles: Any, verdict: Record) -> None:
    geometry, ends = cell.geometry, cell.ends
    place_capsules(geometry, cell.frames.link, ends)
    least = ZONE + cell.margin
    for c in range(geometry.capsules):
        if geometry.link[c] == 0:  # no posture moves the base
            continue
        start, end = vec(ends[c, 0]), vec(ends[c, 1])
        gap = min(start[2], end[2]) - geometry.radius[c] - cell.floor - FLOOR_MARGIN
        if gap < least and geometry.link[c] > 1:
            least, verdict.obstacle, verdict.capsule = gap, FLOOR, c
        middle = scale(add(start, end), 0.5)
        for i in range(len(obstacles)):
            obstacle = obstacles[i]
            if norm(sub(middle, vec(obstacle.center))) - obstacle.bound - geometry.bound[c] < least:
                gap = obstacle_gap(start, end, geometry.radius[c], obstacle, 0.0)[0]
                if gap < least:
                    least, verdict.obstacle, verdict.capsule = gap, i, c
    verdict.gap, verdict.self_gap = least - cell.margin, SELF_ZONE
    for pair in range(geometry.pairs):
        a, b = geometry.pair[pair, 0], geometry.pair[pair, 1]
        between = sub(add(vec(ends[a, 0]), vec(ends[a, 1])), add(vec(ends[b, 0]), vec(ends[b, 1])))
        reach = 2.0 * (geometry.bound[a] + geometry.bound[b] + SELF_ZONE + SELF_MARGIN)
        if dot(between, between) > reach * reach:
            continue
        gap = pair_gap(geometry, ends, pair)[0] - SELF_MARGIN
        if gap < verdict.self_gap:
            verdict.self_gap, verdict.pair = gap, pair


@kernel
def judge(cell: Record, obstacles: Any, verdict: Record) -> None:
    """Fill in `verdict` for the posture last projected."""
    _measure_gaps(cell, obstacles, verdict)
    inverse = cell.home_manipulability
    for a in range(6):
        inverse *= cell.cholesky[a, a]
    verdict.dexterity = 1.0 / inverse if inverse > 0.0 else 0.0  # zero marks a singular J
    near, self_near = 1.0 - verdict.gap / ZONE, 1.0 - verdict.self_gap / SELF_ZONE
    cost = cell.clearance_weight * (near * near + self_near * self_near)
    cost += cell.manipulability_weight / (1.0 + 10.0 * verdict.dexterity)
    if cell.gravity_weight > 0.0:
        gravity_torque(cell.chain, cell.frames, cell.torque)
        for j in range(cell.chain.joints):
            cost += cell.gravity_weight * cell.torque[j] * cell.torque[j]
    verdict.cost = cost


@kernel(nogil=True)
def settle_all(
    cell: Record,
    obstacles: Any,
    poses: Any,
    q: Any,
    iterations: int,
    tolerance: float,
    verdicts: Any,
    hands: Any,
    jacobians: Any,
) -> None:
    """Project and judge each row of `q`, onto its own pose or onto the only one.

    `hands` and `jacobians` are filled unless they are empty.
    """
    for i in range(len(q)):
        verdicts[i].miss = project(cell, poses[i % len(poses)], q[i], iterations, tolerance)
        judge(cell, obstacles, verdicts[i])
        for j in range(cell.chain.joints):
            verdicts[i].cost += crowding(cell, j, q[i, j])
        if len(hands):
            put_pose(hands[i], rotation_of(cell.frames.tip), position_of(cell.frames.tip))
            for a in range(6):
                for j in range(cell.chain.joints):
                    jacobians[i, a, j] = cell.jacobian[a, j]


@kernel
def fill_arm_angles(cell: Record, q: Any, row: Any, angles: Any) -> None:
    for i in range(len(q)):
        forward(cell.chain, q[i], cell.frames)
        angles[i] = arm_angle(cell.chain, cell.frames, row)[0]
