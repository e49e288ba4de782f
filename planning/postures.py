"""Kernels on single postures: put the hand on a pose, and score the result."""

import math
from typing import Any

import numpy as np

from ulna.collision.convex import carried_pose, support
from ulna.collision.geometry import GEOMETRY, nearest_obstacle, nearest_pair
from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import position_of, put_pose, rotation_of
from ulna.kinematics.arm_angle import arm_angle
from ulna.kinematics.chain import CHAIN, FRAMES, MAX_JOINTS, forward, gravity_torque, jacobian
from ulna.kinematics.ik_search import linearise
from ulna.kinematics.least_squares import damped_step, factorise
from ulna.kinematics.solver.scene import MARGIN, floor_margin

ZONE, SELF_ZONE = 0.15, 0.05  # m; wider gaps, to the surroundings and itself, cost nothing
FLOOR = -1  # in place of an obstacle's index
_LONGEST_STEP = 0.6  # rad, in one iteration of `project`
_NO_LOWER, _NO_UPPER = np.full(MAX_JOINTS, -np.inf), np.full(MAX_JOINTS, np.inf)

# An arm in its surroundings, and the kernels' working space.
SCENE = np.dtype(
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
        ("jacobian", "f8", (6, MAX_JOINTS)),
        ("cholesky", "f8", (6, 6)),  # of J J', with the diagonal inverted
        ("twist", "f8", 6),  # a pose error or a hand velocity
        ("by_joint", "f8", MAX_JOINTS),  # gravity torques, or the arm angle's Jacobian
    ],
    align=True,
)
# What the planner knows of one posture.
SCORE = np.dtype(
    [
        ("miss", "f8"),  # the length of the pose error, in metres and radians together
        ("gap", "f8"),  # to the surroundings, less the margin; at most ZONE
        ("self_gap", "f8"),  # at most SELF_ZONE
        ("cost", "f8"),  # per metre of path, with `limit_cost` left to the caller
        ("manipulability", "f8"),  # as a share of that at home
        ("obstacle", "i4"),  # `gap` is between this obstacle and this part of the arm
        ("part", "i4"),
        ("pair", "i4"),  # `self_gap` is between this pair of parts
    ],
    align=True,
)


@inline
def limit_cost(scene: Record, j: int, position: float) -> float:
    """What joint j at `position` adds to the cost of nearing the limits."""
    x = (position - scene.middle[j]) * scene.per_half_range[j]
    return scene.limits_weight * (x * x) * (x * x)


@kernel
def project(scene: Record, pose: Any, q: Any, iterations: int, tolerance: float) -> float:
    """Move `q` the shortest way to a posture with the hand on `pose`. Returns the error left.

    It ignores the joint limits, since a self-motion is traced past them and cut afterwards.
    """
    rows, error, factor = scene.jacobian, scene.twist, scene.cholesky
    while True:
        squares = linearise(scene.chain, pose, q, scene.frames, rows, error)
        damping = 1e-13 + 0.02 * squares * (iterations > 0)
        if iterations == 0 or squares <= tolerance * tolerance:
            factorise(rows, 6, len(q), damping, factor)
            return math.sqrt(squares)
        iterations -= 1
        damped_step(rows, error, 6, q, _NO_LOWER, _NO_UPPER, damping, _LONGEST_STEP, factor)


@kernel
def _measure_gaps(scene: Record, obstacles: Any, score: Record) -> None:
    geometry, links = scene.geometry, scene.frames.link
    least, score.part, score.obstacle = nearest_obstacle(
        geometry, links, obstacles, ZONE + scene.margin
    )
    for p in range(geometry.parts if scene.floor > -math.inf else 0):
        part = geometry.part[p]
        for s in range(part.first, part.end if part.link > 1 else 0):  # the others cannot sink
            shape = geometry.shapes[s]
            lowest = support(shape, carried_pose(shape, links[part.link]), (0.0, 0.0, -1.0))
            gap = lowest[2] - shape.radius - scene.floor - floor_margin(geometry, p)
            if gap < least:
                least, score.obstacle, score.part = gap, FLOOR, p
    own, score.pair = nearest_pair(geometry, links, SELF_ZONE + MARGIN)
    score.gap, score.self_gap = least - scene.margin, own - MARGIN


@kernel
def evaluate(scene: Record, obstacles: Any, score: Record) -> None:
    """Fill in `score` for the posture last projected."""
    _measure_gaps(scene, obstacles, score)
    inverse = scene.home_manipulability
    for a in range(6):
        inverse *= scene.cholesky[a, a]
    score.manipulability = 1.0 / inverse if inverse > 0.0 else 0.0  # zero: singular
    near, self_near = 1.0 - score.gap / ZONE, 1.0 - score.self_gap / SELF_ZONE
    cost = scene.clearance_weight * (near * near + self_near * self_near)
    cost += scene.manipulability_weight / (1.0 + 10.0 * score.manipulability)
    if scene.gravity_weight > 0.0:
        gravity_torque(scene.chain, scene.frames, scene.by_joint)
        for j in range(scene.chain.joints):
            cost += scene.gravity_weight * scene.by_joint[j] * scene.by_joint[j]
    score.cost = cost


@kernel(nogil=True)
def project_all(
    scene: Record, obstacles: Any, poses: Any, q: Any, iterations: int, tolerance: float, out: Any
) -> None:
    """Project each row of `q`, onto its own pose or onto the only one, and score it in `out`."""
    for i in range(len(q)):
        out[i].miss = project(scene, poses[i % len(poses)], q[i], iterations, tolerance)
        evaluate(scene, obstacles, out[i])
        for j in range(scene.chain.joints):
            out[i].cost += limit_cost(scene, j, q[i, j])


@kernel
def fill_kinematics(scene: Record, q: Any, hands: Any, jacobians: Any, angles: Any) -> None:
    chain, frames = scene.chain, scene.frames
    for i in range(len(q)):
        forward(chain, q[i], frames)
        put_pose(hands[i], rotation_of(frames.tip), position_of(frames.tip))
        jacobian(chain, frames, chain.links - 1, position_of(frames.tip), jacobians[i])
        angles[i] = arm_angle(chain, frames, scene.by_joint)[0]
