"""A prepared move's joints over time, as a rehearsal expects them."""

import math
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from ulna.common.errors import UlnaError
from ulna.common.jit import Record
from ulna.common.poses import Array
from ulna.master.program.draft import Draft, PreparedGoal
from ulna.master.program.rehearsal import RehearsalArm, walk_through
from ulna.master.scenario.loading import Scenario
from ulna.planning.spline import Spline
from ulna.planning.timing.tool_speed import tool_steps
from ulna.shm.goals import Kind
from ulna.trajectory.motions import JointMove
from ulna.trajectory.records import LEVER
from ulna.trajectory.transition import STEP, middle_state

_RELIEF = 1.3  # times what a line asks of a joint that others can relieve


def steers_elbow(goal: Record) -> bool:
    if goal["kind"] in (Kind.JOINTS, Kind.ROUTE):
        return True
    return bool(goal["waypoints"]) and not math.isnan(goal["arm_angle"][0])


def posture_for(arm: RehearsalArm, near: Array, pose: Array) -> Array:
    """The joints near those that put the hand at the pose, as far as the solver can."""
    resolver = arm.resolver(0.2)
    resolver.reset(np.clip(near, arm.model.lower, arm.model.upper))
    for _ in range(8):
        resolver.advance(pose)
    return resolver.q.copy()


def _through(knots: Array) -> Spline:
    q, qd = np.hsplit(knots[:, 1:], 2)
    spline = Spline(q, u=knots[:, 0])
    spline.slopes = qd
    return spline


class Track:
    """`joints(times)` has a row for each time, with the unit's arms side by side."""

    def __init__(self, scenario: Scenario, prepared: PreparedGoal, knots: Array | None) -> None:
        self.goal = goal = prepared.goal[0]
        self.duration = float(goal["duration"])
        taken = {"redundancies": prepared.redundancies, "hand_T_object": goal["hand_T_object"]}
        self.arms = Draft(scenario, replace(prepared.state, **taken)).rehearsal_arms()
        self._at: Callable[[Array], Array]
        if goal["kind"] == Kind.JOINTS:
            self._at = self._joint_move(scenario.control.period)
        elif knots is None:
            line = self._line()
            self._at = lambda times: line.at(times / self.duration)
        elif goal["kind"] == Kind.PACED:
            line, law = self._line(), _through(knots)
            self._at = lambda times: line.at(law.at(times)[:, 0])
        else:
            self._at = _through(knots).at
        self.limits = self._limits()

    def _limits(self) -> Array:
        """Rows of the speeds and accelerations that a corner may take: a little above a line's."""
        arms = self.arms
        limits = np.array([
            1.02 * np.hstack([arm.model.max_velocity * arm.velocity_share for arm in arms]),
            1.12 * np.hstack([arm.model.max_acceleration * arm.acceleration_share for arm in arms]),
        ])  # fmt: skip
        if self.goal["kind"] == Kind.LINE and any(arm.has_choice for arm in arms):
            # The rehearsal may overdrive a slow joint, such as a rail, which the others relieve.
            q, step = self.joints(np.linspace(0, self.duration, 51)), self.duration / 50
            used = [np.abs(np.diff(q, order, axis=0)).max(axis=0) / step**order for order in (1, 2)]
            limits = np.maximum(limits, _RELIEF * np.array(used))
        return limits

    def _joint_move(self, period: float) -> Callable[[Array], Array]:
        arm = self.arms[0]
        move = JointMove(arm.model, period)
        at_rest: Any = SimpleNamespace(q=arm.q, qd=np.zeros_like(arm.q))
        move.start(self.goal, at_rest)

        def at(t: float) -> Array:
            move.sample(t)
            return np.array(move.joints)

        return lambda times: np.array([at(t) for t in times])

    def _line(self) -> Spline:
        paths, kept = zip(*(walk_through(self.goal, arm) for arm in self.arms), strict=True)
        if not all(kept):
            raise UlnaError("the hand cannot keep to its line")
        return Spline(np.hstack(paths), u=np.linspace(0.0, 1.0, len(paths[0])))

    def joints(self, times: Array) -> Array:
        return self._at(times.clip(0.0, self.duration))

    def _around(self, t: float) -> Array:
        """Three samples. A rehearsal lets the spare joints settle first, which the arm will not."""
        q = self.joints(np.array([0.0, t - STEP, t, t + STEP]))
        return q[1:] - q[0] + np.hstack([arm.q for arm in self.arms])

    def joining(self, t: float) -> Array:
        """The joints' positions, speeds and accelerations, for a transition that joins at t."""
        return middle_state(self._around(t), STEP)

    def arm_angles(self, t: float) -> Array:
        """The same as three samples of the arm angle, or nan if the unit has none."""
        model = self.arms[0].model
        if len(self.arms) > 1 or model.n <= 6:
            return np.full(3, math.nan)
        return np.unwrap([model.arm_angle(q) for q in self._around(t)])

    def final_joints(self) -> dict[str, Array]:
        last, final = self.joints(np.array([self.duration]))[0], {}
        pose = np.vstack([self.goal["pose"][self.goal["waypoints"]], [0, 0, 0, 1]])
        for arm in self.arms:
            final[arm.name], last = np.split(last, [arm.model.n])
            if self.goal["kind"] in (Kind.LINE, Kind.PACED):
                final[arm.name] = posture_for(arm, final[arm.name], pose @ arm.object_T_hand)
        return final

    def steps(self, q: Array) -> Array:
        """How far each row of joints is from the next, in m. A turn counts at `LEVER`."""
        model = self.arms[0].model
        metres, radians = tool_steps(model.fk(q[:, : model.n]) @ self.goal["hand_T_object"])
        if model.n > 6 and steers_elbow(self.goal):
            angles = np.unwrap([model.arm_angle(row[: model.n]) for row in q])
            radians = np.maximum(radians, np.abs(np.diff(angles)))
        return np.maximum(metres, LEVER * radians)

    def distances(self, q: Array) -> Array:
        """The same from the first row to each."""
        there_and_back = np.repeat(q, 2, axis=0)
        there_and_back[::2] = q[0]
        return self.steps(there_and_back)[::2]
