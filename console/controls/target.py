"""Where the operator wants an arm to go: by its hand and elbow, or by its joints."""

import math
from typing import Any, Literal

import numpy as np

from ulna.common import spatial
from ulna.common.poses import Array, distance, matrix, rpy_of
from ulna.kinematics.ik import Unreachable, inverse_kinematics
from ulna.kinematics.model import Model
from ulna.kinematics.resolver import Resolver

Elbow = Literal["arm_angle", "self_motion", "free", "planned"]
_DT, _SAMPLES, _SETTLING = 0.1, 40, 60


class Target:
    """A move from the joints `origin`. `q` estimates where it ends; only a preview is exact."""

    def __init__(self, model: Model, origin: Array) -> None:
        self.model = model
        self.elbow: Elbow = "arm_angle" if model.n > 6 else "free"
        self.free = False  # by any collision-free way, with the elbow left to the planner
        self.start_at(origin)

    def start_at(self, origin: Array) -> None:
        self.origin = np.array(origin)
        self.self_motion = np.zeros(max(self.model.n - 6, 0))  # from the origin
        self.set_joints(origin)
        self.kind: Literal["pose", "joints"] | None = None

    def set_joints(self, q: Array) -> None:
        self.q, self.kind, self.reachable = np.array(q), "joints", True
        self.pose, self.arm_angle = self.model.fk(q), float(np.nan_to_num(self.model.arm_angle(q)))

    def set_pose(self, pose: Array) -> None:
        """Also call this after changing `arm_angle` or `self_motion`."""
        self.pose, self.kind = pose, "pose"
        if self.free:
            self._take_nearest_posture(pose)
        else:
            self._follow_line(pose)

    def _take_nearest_posture(self, pose: Array) -> None:
        try:
            self.q, self.reachable = inverse_kinematics(self.model, pose, near=self.origin), True
        except Unreachable as error:
            self.q, self.reachable = error.q, False
        self.arm_angle = float(np.nan_to_num(self.model.arm_angle(self.q)))

    def _follow_line(self, pose: Array) -> None:
        model, by = self.model, self.elbow
        solver = Resolver(model, np.clip(self.origin, model.lower, model.upper), _DT, detours=False)
        start, angle = solver.pose.copy(), float(np.nan_to_num(solver.arm_angle))
        turn = spatial.turn_between(spatial.rotation_of(start), spatial.rotation_of(pose))
        swing = spatial.wrap(self.arm_angle - angle)
        for i in range(1, _SAMPLES + _SETTLING):
            share = min(i / _SAMPLES, 1.0)
            waypoint = matrix(spatial.exp(spatial.scale(turn, share))) @ start
            waypoint[:3, 3] = start[:3, 3] + share * (pose[:3, 3] - start[:3, 3])
            solver.advance(
                waypoint,
                angle + share * swing if by == "arm_angle" else math.nan,
                share * self.self_motion if by == "self_motion" else None,
                None,
            )
        self.q = solver.q.copy()
        self.reachable = max(distance(solver.pose, pose)) < 2e-3
        if by != "arm_angle":
            self.arm_angle = float(np.nan_to_num(solver.arm_angle))

    def move(self) -> dict[str, Any]:
        """The `move` table that goes there, in SI units."""
        move: dict[str, Any] = {"joints": self.q.tolist()}
        if self.kind != "joints":
            move = {"position": self.pose[:3, 3].tolist(), "rpy": list(rpy_of(self.pose))}
        if self.free:
            move["profile"] = "free"
        elif self.kind == "joints":
            return move
        elif self.elbow == "arm_angle":
            move["arm_angle"] = self.arm_angle
        elif self.elbow == "self_motion":
            move["self_motion"] = self.self_motion.tolist()
        return move
