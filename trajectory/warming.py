"""Calls each of the trajectory's kernels once, with the types that a tick passes."""

from functools import cache, partial

import numpy as np

from ulna.kinematics import resolver
from ulna.kinematics.loading import load_model
from ulna.kinematics.solver.state import SOLVER
from ulna.shm.goals import A_GOAL
from ulna.shm.layouts import RR_GOAL, TRACKING
from ulna.trajectory import line, motions, override, records, smoothing
from ulna.trajectory.stream import motion as stream

_model = cache(partial(load_model, "k1207"))


def warm() -> None:
    resolver.warm()
    resolver.Resolver(_model(), np.zeros(_model().n))
    warm_beside_solver()


@cache
def warm_beside_solver() -> None:
    """Those that need no solver, which a second process can compile in the meantime."""
    model = _model()
    pose, q = np.eye(4), np.zeros(model.n)
    pose_view, q_view = (np.broadcast_to(each, each.shape) for each in (pose, q))  # read-only types
    goal = np.zeros(1, A_GOAL.dtype)
    tracking, solver = np.zeros(1, TRACKING.dtype), np.zeros(1, SOLVER)
    model.link_poses(q)
    motions.JointMove(model, 1.0)
    records.relate(records.ANY_POSE, records.ANY_POSE, pose)
    line.sample(goal, 0.0, pose)
    stream.warm()
    smoothing.displace(pose, *records.pose_gap(pose, pose))
    records.fill_diagnostics(tracking, np.broadcast_to(solver["status"], 1), 0)
    records.forward_kinematics(model)
    override.steepest_change(solver, q, 1.0, 0.0, 1.0)
    records.setter(pose)
    line.begin(goal, records.ANY_POSE, 0.0, pose)
    records.fill_progress(tracking, records.ANY_POSE, 0.0, 0.0, 0.0, 0.0)
    records.joint_gap(q, q_view)
    records.joint_gap(q_view, q)
    for some_q, some_pose in ((q, pose), (q_view, pose_view)):
        records.greatest_ratio(some_q, q)
        records.fill_setpoint(np.zeros(1, RR_GOAL.dtype), some_q, some_q, 0)
        records.pose_distance(pose, some_pose)
