"""Works out the goal (`aGoal`) that a step sends to the trajectory process, and its duration.

It touches no shared structure, so a worker process can do it while the master keeps watch.
"""

import dataclasses
import math
import pickle
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
from msgspec.structs import replace

from ulna.collision.obstacles import Obstacle
from ulna.common import spatial
from ulna.common.errors import located
from ulna.common.jit import Record
from ulna.common.poses import Array, inverse
from ulna.common.schema import SI
from ulna.kinematics.redundancy import Redundancy
from ulna.master.program import advice
from ulna.master.program.packing import Bytes
from ulna.master.program.rehearsal import (
    RehearsalArm,
    leg_lengths,
    line_poses,
    shortest_duration,
    walk_through,
)
from ulna.master.program.routes import Request, Route, as_obstacles
from ulna.master.scenario.arms import check_range
from ulna.master.scenario.loading import Scenario
from ulna.master.scenario.steps import Move, Relative, Step, Waypoint
from ulna.shm.goals import A_GOAL, MAX_WAYPOINTS, Kind
from ulna.trajectory import grasp
from ulna.trajectory.motions import JointMove

_SETTLE = 0.25  # s that a finished move waits for the spare joints
_SHORTEST_LEG = 0.3  # of the mean leg's time: the shortest leg sets every ramp's length


@dataclass(frozen=True)
class StartState:
    """The state of the cell when a step's turn comes."""

    unit: str  # the arm or group that the step moves
    q: dict[str, Array]  # every arm's commanded joints
    redundancies: list[Redundancy]  # that the unit's arms will have in the step
    self_motion: Array  # rad: the first arm's self-motion p; zeros unless it is controlled
    hand_T_object: Array | None  # None: a group takes hold anew


@dataclass
class PreparedGoal:
    goal: Any  # an array of one `aGoal`
    redundancies: list[Redundancy]
    warnings: list[str] = field(default_factory=list)  # to give before anything moves


def rehearse(scenario: Scenario, whole: Bytes, state: StartState) -> PreparedGoal:
    return prepare_goal(scenario, pickle.loads(whole.data), state)


def plan(
    scenario: Scenario, whole: Bytes, state: StartState, obstacles: tuple[Obstacle, ...]
) -> Route:
    request = request_for(scenario, pickle.loads(whole.data), state, obstacles)
    route = request.solve()
    if route.problem and request.model.n < 6:
        builder = _GoalBuilder(scenario, state)
        stride = math.ceil(len(request.poses) / (MAX_WAYPOINTS - 1))
        arm, poses = builder.rehearsal_arms()[0], request.poses[::-stride][::-1]
        goal = builder.write_waypoints(_move_through(poses, arm.pose), arm.pose)
        cure = advice.axes_to_free(goal, arm, planned=True)
        route.problem = ". ".join(filter(None, (route.problem.rstrip("."), cure)))
    return route


def request_for(
    scenario: Scenario, step: Step, state: StartState, obstacles: tuple[Obstacle, ...]
) -> Request:
    """What the planner needs for a planned step of an arm that is at rest."""
    member, options = scenario.arms[state.unit], step.planning
    assert options
    model, start = member.arm.equipped, state.q[state.unit]
    hand = model.fk(start)
    if step.move:
        poses = line_poses(_GoalBuilder(scenario, state).write_waypoints(step.move, hand))
    else:
        poses = step.path.after(hand) if step.path else hand[None]
    for name, other in scenario.arms.items():
        if other is not member:
            obstacles += tuple(as_obstacles(name, other.arm.equipped, state.q[name]))
    if options.self_collision is None and not member.self_collision:
        options = replace(options, self_collision=False)
    local = scenario.pack_redundancy(state.unit, member.spec.redundancy)
    return Request(model, poses, start, obstacles, options, step.duration, local)


def prepare_goal(
    scenario: Scenario,
    step: Step,
    state: StartState,
    streaming: bool = False,
    route: Route | None = None,
) -> PreparedGoal:
    """Slow for a move or a path that has no `route`, since that is rehearsed. Otherwise quick."""
    builder = _GoalBuilder(scenario, state)
    goal, warnings = builder.goal, builder.prepared.warnings
    if state.hand_T_object is None:
        builder.take_hold()
    goal["settle"] = 0.0 if step.behaviours else _SETTLE
    goal["hand_matters"] = all(r.hand_priority for r in state.redundancies)
    if streaming:
        goal["kind"], goal["duration"] = Kind.STREAM, math.inf
    elif step.move is None and step.path is None:
        open_ended = math.inf if step.wait is None else step.wait
        goal["kind"], goal["duration"] = Kind.HOLD, step.duration or open_ended
        goal["settle"], goal["hand_matters"] = 0.0, False
    else:
        if route:
            goal["kind"] = Kind.ROUTE
            least, cause = float(route.knots[-1, 0]), f"the joint limits of {state.unit}"
        elif step.move and step.move.joints is not None:
            least, cause = builder.joint_move(step.move)
        else:
            least, cause = builder.pose_move(step)
        goal["duration"] = max(step.duration or 0.0, least)
        if step.duration and least > step.duration * (1 + 1e-9):
            warnings.append(f"slowed from {step.duration:g} s to {least:.2f} s by {cause}")
    return builder.prepared


class _GoalBuilder:
    """Fills in a goal. Each `*_move` returns the least duration in s, and what sets it."""

    def __init__(self, scenario: Scenario, state: StartState) -> None:
        self._scenario, self._state = scenario, state
        self._members = scenario.arms_of(state.unit)
        self.prepared = PreparedGoal(np.zeros(1, A_GOAL.dtype), state.redundancies)
        self.goal: Record = self.prepared.goal[0]
        if state.hand_T_object is not None:
            self.goal["hand_T_object"] = state.hand_T_object

    def _arms_at_start(self) -> list[RehearsalArm]:
        arms = []
        for member, redundancy in zip(self._members, self._state.redundancies, strict=True):
            name, model = member.arm.name, member.arm.equipped
            settings = self._scenario.pack_redundancy(name, redundancy)
            pinned = redundancy.scheme == "self_motion" or (model.n <= 7 and not redundancy.goals)
            arms.append(RehearsalArm(name, model, self._state.q[name], settings, not pinned))
        return arms

    def take_hold(self) -> None:
        arms = self._arms_at_start()
        world_T_object = self._scenario.groups[self._state.unit].frame.matrix()
        world_T_object[:3, 3] += np.mean([arm.pose[:3, 3] for arm in arms], axis=0)
        self.goal["hand_T_object"] = inverse(arms[0].pose) @ world_T_object

    def rehearsal_arms(self) -> list[RehearsalArm]:
        arms = self._arms_at_start()
        if self._state.unit in self._scenario.groups:
            object_T_world = inverse(arms[0].pose @ self.goal["hand_T_object"])
            for arm in arms:
                arm.object_T_hand = object_T_world @ arm.pose
                arm.velocity_share *= grasp.VELOCITY_SHARE
                arm.acceleration_share *= grasp.ACCELERATION_SHARE
        return arms

    def joint_move(self, move: Move) -> tuple[float, str]:
        goal, arm = self.goal, self._members[0].arm
        model, q = arm.equipped, self._state.q[arm.name]
        target = np.array(move.joints) + (q if move.relative else 0.0)
        with located("move.joints"):
            check_range(model, target, SI)
        if move.short_way:
            target = advice.short_way(model, q, target)
        elif move.short_way is None and not move.relative:
            self._warn(advice.long_way(model, q, target))
        goal["kind"], goal["hand_matters"] = Kind.JOINTS, True
        goal["joints"][: len(target)] = target
        trial = JointMove(model, self._scenario.control.period)
        at_rest: Any = SimpleNamespace(q=q, qd=np.zeros_like(q))
        trial.start(goal, at_rest)
        return trial.duration, f"the joint limits of {arm.name}"

    def _freed_if_needed(self, arm: RehearsalArm) -> RehearsalArm:
        """Let go of the default's arm angle altogether, if only that keeps the hand on its line."""
        if self._state.redundancies != [Redundancy()] or arm.model.n <= 6:
            return arm
        free = Redundancy("pseudoinverse")
        settings = self._scenario.pack_redundancy(arm.name, free)
        freed = dataclasses.replace(arm, settings=settings)
        if walk_through(self.goal, arm)[1] or not walk_through(self.goal, freed)[1]:
            return arm
        self.prepared.redundancies = [free]
        return freed

    def pose_move(self, step: Step) -> tuple[float, str]:
        arms = self.rehearsal_arms()
        pose = arms[0].pose @ self.goal["hand_T_object"]
        move = _move_through(step.path.after(pose), pose) if step.path else step.move
        assert move
        angle = arms[0].arm_angle if move.has_arm_angle else math.nan
        goal = self.write_waypoints(move, pose, angle)
        self_motion = self._write_self_motion(move)
        has_other_goals = any(redundancy.goals for redundancy in self._state.redundancies)
        goal["arm_angle_matters"] = move.places_elbow and not has_other_goals
        goal["kind"], least, cause = Kind.DIRECT, 0.0, ""
        if move.profile == "cycloid":
            goal["kind"], period = Kind.LINE, self._scenario.control.period
            if math.isnan(angle) and len(arms) == 1:
                arms = [self._freed_if_needed(arms[0])]
            least, cause = shortest_duration(goal, arms, self_motion, step.duration, period)
        for arm in arms:
            self._warn(advice.swing(goal, arm, max(step.duration or 0.0, least)))
            if goal["hand_matters"]:
                self._warn(advice.axes_to_free(goal, arm))
        return least, cause

    def write_waypoints(self, move: Move, pose: Array, angle: float = math.nan) -> Record:
        """Put the waypoints and their shares of the time in `aGoal`."""
        goal, points = self.goal, move.waypoints
        goal["waypoints"], goal["pose"][0], goal["arm_angle"][0] = len(points), pose[:3], angle
        for i, point in enumerate(points, start=1):
            pose = point.after(pose, move.relative)
            angle += _swing(angle, point.arm_angle, move.relative)
            goal["pose"][i], goal["arm_angle"][i] = pose[:3], angle
        lengths = leg_lengths(goal)
        lengths = np.maximum(lengths, _SHORTEST_LEG * lengths.mean() + 1e-9)
        blend = lengths.min() * (move.blend if move.via else 1.0)
        total = lengths.sum() + blend
        goal["blend"] = blend / total
        goal["knot"][: len(points) + 1] = np.append(0.0, lengths.cumsum()) / total
        return goal

    def _write_self_motion(self, move: Move) -> Array | None:
        """Write the goal for the self-motion p, and return how far p has to go, in rad."""
        if move.self_motion is None:
            return None
        given = np.atleast_1d(move.self_motion)
        present = self._state.self_motion[: len(given)]
        target = given + present if move.relative else given
        self.goal["has_self_motion"] = True
        self.goal["self_motion"][: len(given)] = target
        return target - present

    def _warn(self, text: str) -> None:
        if text:
            self.prepared.warnings.append(text)


def _move_through(poses: Array, hand: Array) -> Move:
    """Straight lines from the hand through the poses, leaving out those that repeat."""
    moved = np.abs(np.diff([hand, *poses], axis=0)).max(axis=(1, 2)) > 1e-4
    moved[-1] = True
    points: list[Any] = [tuple(map(tuple, each)) for each in poses[moved].tolist()]
    return Move(pose=points[-1], via=tuple(Waypoint(pose=p) for p in points[:-1]), blend=1.0)


def _swing(present: float, wanted: float | None, relative: Relative) -> float:
    """The change of arm angle: the short way round, but half a turn goes as it is written."""
    if wanted is None or relative:
        return wanted or 0.0
    change = wanted - present
    return change if abs(change) < math.pi + 1e-3 else spatial.wrap(change)
