"""What other compiled code may ask of a solver. `solver` is its `memory`: one SOLVER record."""

import math
from typing import Any

from ulna.collision.geometry import hold, ignore_wrist, let_go, open_fingers
from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import least_eigenvalue
from ulna.common.simd import inner
from ulna.common.spatial import Vec, norm, position_of, scale, unrotate, vec
from ulna.common.stack import empty_matrix, zero_twist, zero_vector
from ulna.kinematics.arm_state import empty_frames
from ulna.kinematics.chain import forward
from ulna.kinematics.solver.hand import hand_error, least_norm, task_axes
from ulna.kinematics.solver.scene import forget_gaps
from ulna.kinematics.solver.self_motion import cos_mu
from ulna.kinematics.solver.settings import SELF_MOTION

_PROBE = 0.01  # rad


@inline
def arm_of(solver: Any) -> Record:
    """Its ARM record (`kinematics/arm_state.py`), to read."""
    return solver[0].arm


@inline
def scene_of(solver: Any) -> Record:
    """Its SCENE record (`scene.py`), to read."""
    return solver[0].scene


@inline
def takes_arm_angle(solver: Any) -> bool:
    return solver[0].arm.n > 6 and solver[0].settings.scheme != SELF_MOTION


@inline
def returns_to_hand(solver: Any, motion: Any) -> bool:
    """Whether this `task_motion` takes the target back towards a hand that is held away from it."""
    return solver[0].hand.blocked > 0.0 and inner(solver[0].hand.lag, motion, 6) < 0.0


@inline
def nears_full_reach(solver: Any, way: Any) -> bool:
    """Whether the elbow is nearly straight, and the joint motion `way` straightens it."""
    elbow = solver[0].elbow
    return elbow.room < 0.5 and elbow.side * way[elbow.joint] < 0.0


@inline
def task_error(solver: Any, pose: Any, target: Any, out: Any) -> tuple[float, float]:
    """See `hand_error`."""
    return hand_error(solver[0].arm, solver[0].settings, pose, target, out)


@inline
def task_motion(solver: Any, pose: Any, shift: Vec, turn: Vec, out: Any) -> None:
    """Write a small motion of `pose`, given in world axes, as `task_error` would give it."""
    axes = task_axes(solver[0].settings, pose)
    out[0], out[1], out[2] = unrotate(axes, scale(shift, 1.0 / solver[0].arm.reach))
    out[3], out[4], out[5] = unrotate(axes, turn)


@kernel
def look_ahead(solver: Any, motion: Any, way: Any) -> float:
    """Write to `way` the least joint motion that gives the hand this `task_motion`.

    The *gain* is the hand's motion for a unit of the joints'. Returns the share of it that is lost
    for each radian along `way`, which shows in how a short probe falls behind the linear model.
    """
    arm, hand = solver[0].arm, solver[0].hand
    least_norm(hand, motion, way, arm.n)
    length = math.sqrt(inner(way, way, arm.n))
    if length < 1e-12:
        return 0.0
    q, frames, error, back = zero_vector(), empty_frames(), zero_twist(), zero_vector()
    for j in range(arm.n):
        q[j] = arm.q[j] + _PROBE * way[j] / length
    forward(arm.chain, q, frames)
    task_error(solver, frames.tip, arm.pose, error)
    least_norm(hand, error, back, arm.n)
    return 2.0 * (inner(back, way, arm.n) / length + _PROBE) / _PROBE**2


@kernel
def set_obstacles(solver: Any, obstacles: Any, link_T_world: Any) -> None:
    """Take an array of OBSTACLE. Those that this arm holds are fixed to its last link."""
    scene, link, first = solver[0].scene, solver[0].arm.chain.links - 1, 0
    scene.obstacle_count, scene.age, scene.fastest = len(obstacles), 0.0, 0.0
    forget_gaps(scene)
    let_go(scene.geometry)
    for i in range(len(obstacles)):
        scene.obstacles[i] = obstacles[i]
        scene.fastest = max(scene.fastest, norm(vec(obstacles[i].velocity)))
        if not obstacles[i].holders & scene.bit:
            first = i + 1
        elif i + 1 == len(obstacles) or obstacles[i + 1].name != obstacles[i].name:
            hold(scene.geometry, obstacles[first : i + 1], link, link_T_world)
            first = i + 1
    frames = solver[0].arm.frames
    ignore_wrist(scene.geometry, frames.link, position_of(frames.tip))


@kernel
def set_gripper_width(solver: Any, width: float) -> None:
    open_fingers(solver[0].scene.geometry, width)


@kernel
def diagnose(solver: Any) -> None:
    """Fill in the manipulability sqrt(det JJ'), J's least singular value, and cos mu."""
    arm, status, factor = solver[0].arm, solver[0].status, empty_matrix()
    for a in range(6):
        for b in range(a + 1):
            factor[a, b] = inner(arm.jacobian[a], arm.jacobian[b], arm.n)
    status.sigma = math.sqrt(least_eigenvalue(factor, 6, zero_vector()))
    status.manipulability = 1.0 if status.sigma else 0.0
    for a in range(6 if status.sigma else 0):
        status.manipulability /= factor[a, a]
    status.cos_mu = cos_mu(solver[0].chart, arm)
