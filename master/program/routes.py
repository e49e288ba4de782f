"""Asks the planner for a step's route: the joints over time along its hand path."""

import dataclasses
import math
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec.structs import replace

from ulna.collision.geometry import ignore_wrist
from ulna.collision.obstacles import Obstacle
from ulna.common.errors import UlnaError
from ulna.common.poses import Array
from ulna.common.spatial import ZERO
from ulna.kinematics.model import Model
from ulna.master.program import advice
from ulna.master.program.draft import Draft, PreparedGoal, StartState
from ulna.master.program.pose_moves import move_through, write_waypoints
from ulna.master.program.rehearsal import line_poses
from ulna.master.program.surroundings import route_limits, surroundings
from ulna.master.program.timing import timed_route
from ulna.master.scenario.loading import Scenario
from ulna.master.scenario.steps import Step
from ulna.planning.options import PlanOptions
from ulna.planning.timing.limits import Limits
from ulna.planning.timing.parameterisation import Samples
from ulna.planning.timing.tool_speed import ToolSpeed
from ulna.shm.goals import MAX_WAYPOINTS

if TYPE_CHECKING:
    from ulna.planning.path.result import Path

_MARGIN = 0.004  # m at least: the solver that runs the route stops short of obstacles


@dataclass
class Route:
    """What came of planning."""

    problem: str = ""  # why there is no route
    knots: Array = field(default_factory=lambda: np.empty((0, 1)))  # rows of t, q and qd
    notes: tuple[str, ...] = ()
    map: dict[str, Any] | None = None
    prepared: PreparedGoal | None = None  # if the worker has made the goal as well


@dataclass(frozen=True)
class Request:
    model: Model
    poses: Array
    start: Array | None
    obstacles: Any  # a list, or packed
    options: PlanOptions
    duration: float | None
    local: Any = None  # the arm's own scheme, packed, for the map
    paced: tuple[Limits, ToolSpeed] | None = None  # in place of a duration
    geometry: Any = None  # in place of the model's

    def plan(self) -> "Path":
        from ulna.planning.path.planner import plan

        options = replace(self.options, margin=max(self.options.margin, _MARGIN))
        with warnings.catch_warnings(action="ignore"):  # `timed` raises what they say
            return plan(
                self.model, self.poses, start=self.start, obstacles=self.obstacles,
                floor=self.model.floor, local=self.local, geometry=self.geometry, options=options,
            )  # fmt: skip

    def timed(self, path: "Path") -> tuple[Samples, str]:
        """The route over time, and where it falls short of the tool's speed, or ""."""
        return path.at_tool_speed(*self.paced) if self.paced else (path.timed(self.duration), "")

    def solve(self) -> Route:
        from ulna.planning.path.failure import PlanError

        try:
            path = self.plan()
            samples, slowed = self.timed(path)
        except PlanError as error:
            return Route(str(error), map=error.map.to_dict())
        except UlnaError as error:
            return Route(str(error))
        notes = tuple(filter(None, (*path.notes, slowed)))
        return Route("", np.column_stack(samples), notes, path.map.to_dict())


def plan(
    scenario: Scenario, step: Step, state: StartState, obstacles: tuple[Obstacle, ...]
) -> Route:
    request = request_for(scenario, step, state, obstacles)
    route = request.solve()
    if route.problem and request.model.n < 6:
        draft = Draft(scenario, state)
        stride = math.ceil(len(request.poses) / (MAX_WAYPOINTS - 1))
        arm, poses = draft.rehearsal_arms()[0], request.poses[::-stride][::-1]
        goal = write_waypoints(draft.goal, move_through(poses, arm.pose), arm.pose)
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
    draft = Draft(scenario, state)
    poses = _poses(draft, step, model.fk(start))
    geometry, packed = surroundings(draft, state.unit, obstacles)
    if options.self_collision is None and not member.self_collision:
        options = replace(options, self_collision=False)
    local = scenario.pack_redundancy(state.unit, member.spec.redundancy)
    request = Request(model, poses, start, packed, options, step.duration, local, geometry=geometry)
    if step.tool_speed:
        limits = draft.rehearsal_arms()[0].limits(scenario.control.period)
        return dataclasses.replace(request, paced=(limits, ToolSpeed(*step.tool_speed)))
    return request


def carry(draft: Draft, step: Step, obstacles: tuple[Obstacle, ...]) -> Samples:
    """The route of a group, whose object follows the step's path."""
    from ulna.planning.path.carrying import Carry

    assert step.planning
    hands, arms = draft.rehearsal_arms(), route_limits(draft, obstacles)
    poses = _poses(draft, step, hands[0].pose @ draft.goal["hand_T_object"])
    options = replace(step.planning, margin=max(step.planning.margin, _MARGIN))
    scenes = {arm.name: arm.scene for arm in arms if arm.scene}
    starts, grasps = [hand.q for hand in hands], [hand.object_T_hand for hand in hands]
    return timed_route(draft, step, arms, Carry(scenes, starts, grasps, poses, options).pieces())


def _poses(draft: Draft, step: Step, start: Array) -> Array:
    if step.move:
        return line_poses(write_waypoints(draft.goal, step.move, start))
    return step.path.after(start) if step.path else start[None]


def warm() -> None:
    """Load the planner's kernels, those for more than one spare joint included."""
    from ulna.kinematics.loading import load_model
    from ulna.kinematics.parts import Joint
    from ulna.planning.free import scene

    scene.warm()
    arm = load_model("k1207")
    ignore_wrist(arm.geometry, arm.link_poses(arm.home or ()), ZERO)
    for model in (arm, arm.on_rail(Joint("rail", -1, 1, 1, 1, 1, prismatic=True), (1, 0, 0))):
        start = np.array(model.home)
        poses = np.array([model.fk(start), model.fk(start + 0.01)])
        Request(model, poses, start, (), PlanOptions(), None).solve()
