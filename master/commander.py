"""Writes one unit's `aGoal` and parameters: a step, made absolute and timed."""

import math
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
from msgspec.structs import replace

from ulna.common.errors import UlnaError, located
from ulna.common.jit import Record
from ulna.common.schema import SI
from ulna.kinematics import spatial
from ulna.kinematics.obstacles import Obstacle
from ulna.kinematics.planning.options import PlanOptions
from ulna.kinematics.poses import Array, inverse
from ulna.kinematics.redundancy import Redundancy, pack
from ulna.master.arms import CellArm, check_range
from ulna.master.paths import as_move, line_poses
from ulna.master.rehearsal import Performer, leg_lengths, shortest_duration
from ulna.master.routes import Request, Route, as_obstacles
from ulna.master.scenario import Scenario
from ulna.master.steps import Grip, Move, Parameters, Step
from ulna.shm.bus import Bus
from ulna.shm.goals import A_GOAL, OUTCOME, STREAM, Kind, Result, route_layout
from ulna.shm.layouts import GRIPPER, GRIPPER_GOAL, RR_GOAL, TRACKING
from ulna.trajectory import grasp
from ulna.trajectory.behaviours.spec import BEHAVIOURS, TARGET
from ulna.trajectory.channels import REDUNDANCY
from ulna.trajectory.motions import JointMove

_SETTLE = 0.25  # s that a finished move waits for the spare joints
_SHORTEST_LEG = 0.3  # of the mean leg's time, since every ramp is as brief as the briefest leg


class ArmPorts:
    """The master's ends of one arm's structures, shared by the units that the arm is in."""

    def __init__(self, bus: Bus, name: str, joints: int) -> None:
        self.setpoint = bus.reader(name, RR_GOAL)
        self.route = bus.writer(name, route_layout(joints))
        self.redundancy = bus.writer(name, REDUNDANCY)
        self.driven_by = name  # the unit that gave it its last goal
        self.in_self_motion = False  # p is being controlled, and later moves hold it
        if bus.has(name, GRIPPER):
            self.gripper_goal = bus.writer(name, GRIPPER_GOAL)
            self.gripper = bus.reader(name, GRIPPER)


class Commander:
    def __init__(self, bus: Bus, scenario: Scenario, name: str, ports: dict[str, ArmPorts]) -> None:
        self.name, self._scenario = name, scenario
        self._members = scenario.arms_of(name)
        self.arms = frozenset(member.arm.name for member in self._members)
        self._all_ports = ports
        self._ports = [ports[member.arm.name] for member in self._members]
        self._goal, self._outcome = bus.writer(name, A_GOAL), bus.reader(name, OUTCOME)
        self._tracking = bus.reader(name, TRACKING)
        self.stream = bus.writer(name, STREAM)
        self.target = bus.writer(name, TARGET)
        self._behaviours = bus.writer(name, BEHAVIOURS)
        self._behaving, self._motion = Parameters(), "hold"  # as last sent
        self._hand_T_object = np.eye(4)
        self._redundancies: list[Redundancy] = []

    def request(self, step: Step, options: PlanOptions, obstacles: tuple[Obstacle, ...]) -> Request:
        """What the planner needs for a step of this arm, which is at rest."""
        member = self._members[0]
        model, start = member.arm.equipped, self._commanded(member)
        hand = model.fk(start)
        if step.move:
            poses = line_poses(self._lay_line(step.move, hand, math.nan))
        else:
            poses = step.path.after(hand) if step.path else hand[None]
        for name, other in self._scenario.arms.items():
            if other is not member:
                obstacles += tuple(as_obstacles(name, other.arm.equipped, self._commanded(other)))
        if options.self_collision is None and not member.self_collision:
            options = replace(options, self_collision=False)
        local = pack(member.spec.redundancy, model, self._scenario.functions[member.arm.name])
        return Request(model, poses, start, obstacles, options, step.duration, local)

    def start(
        self, now: int, step: Step, number: int, streaming: bool = False, route: Route | None = None
    ) -> str:
        """Send the step's goal. Returns a remark if it had to be slowed."""
        self._redundancies = [self._redundancy(i, step) for i in range(len(self._members))]
        performers = self._cast()
        goal, remark = self._goal.data, ""
        goal["step"], goal["settle"] = number, 0.0 if step.behaviours else _SETTLE
        goal["hand_matters"] = all(r.hand_priority for r in self._redundancies)
        goal["arm_angle_matters"] = goal["has_self_motion"] = False
        goal["hand_T_object"] = self._hand_T_object
        if streaming:
            goal["kind"], goal["duration"] = Kind.STREAM, math.inf
        elif step.move is None and step.path is None:
            open_ended = math.inf if step.wait is None else step.wait
            goal["kind"], goal["duration"] = Kind.HOLD, step.duration or open_ended
            goal["settle"], goal["hand_matters"] = 0.0, False
        else:
            if route:
                least, cause = self._route(now, route)
            elif step.move and step.move.joints is not None:
                least, cause = self._joint_move(step.move, performers[0])
            else:
                move = step.move or as_move(step.path, performers[0].pose @ self._hand_T_object)
                least, cause = self._pose_move(move, performers, step.duration)
            goal["duration"] = max(step.duration or 0.0, least)
            if step.duration and least > step.duration * (1 + 1e-9):
                remark = f"slowed from {step.duration:g} s to {least:.2f} s by {cause}"

        self._motion = "stream" if streaming else step.motion
        self._behave(now, step)
        self._publish_parameters(now)
        for ports, redundancy in zip(self._ports, self._redundancies, strict=True):
            ports.driven_by, ports.in_self_motion = self.name, redundancy.scheme == "self_motion"
        if step.gripper:
            self._grip(now, step.gripper)
        self._goal.publish(now)
        return remark

    def change(self, now: int, parameters: Parameters) -> None:
        if parameters.redundancy is not None and self._goal.data["kind"] == Kind.ROUTE:
            raise UlnaError(f"{self.name} is on a planned route, which decides its spare joints.")
        if parameters.concerns_behaviours:
            given = {key: getattr(parameters, key) for key in ("behaviours", "impedance", "bounds")}
            news = {key: value for key, value in given.items() if value is not None}
            self._behave(now, replace(self._behaving, **news))
        if parameters.redundancy is not None:
            self._redundancies = [parameters.redundancy] * len(self._members)
            self._publish_parameters(now)
        if parameters.gripper:
            self._grip(now, parameters.gripper)

    def stop(self, now: int) -> None:
        self._goal.data["kind"] = Kind.STOP
        self._goal.publish(now)

    def outcome(self) -> tuple[Result, str] | None:
        """How the last goal ended, once it has."""
        outcome = self._outcome.latest()
        if outcome["goal_id"] != self._goal.data["seq"]:
            return None
        return Result(outcome["result"]), outcome["text"].decode(errors="replace")

    def gripped(self) -> bool:
        readings = ((ports.gripper.latest(), ports.gripper_goal.data) for ports in self._ports)
        return all(r["goal_seq"] == goal["seq"] and not r["gripper_moving"] for r, goal in readings)

    def missed_grasp(self) -> str:
        """Why a gripper of this unit holds no object, or "" if each holds one."""
        for member, ports in zip(self._members, self._ports, strict=True):
            reading, fingers = ports.gripper.latest(), f"the fingers of {member.arm.name}"
            if reading["goal_seq"] != ports.gripper_goal.data["seq"] or reading["gripper_moving"]:
                return f"{fingers} had not yet met an object: give the step a longer duration"
            if not reading["gripper_holding"]:
                width = 1e3 * reading["gripper_width"]
                return f"missed grasp: {fingers} reached {width:.0f} mm and met no object"
        return ""

    def _grip(self, now: int, grip: Grip) -> None:
        for ports in self._ports:
            for key in ("width", "speed", "force"):
                ports.gripper_goal.data[key] = getattr(grip, key)
            ports.gripper_goal.publish(now)

    def _redundancy(self, i: int, step: Step) -> Redundancy:
        if step.planning:
            return Redundancy()
        chosen = step.redundancy or self._members[i].spec.redundancy
        move = step.move
        if move and move.self_motion is not None:
            return replace(chosen, scheme="self_motion")
        places_elbow = move and (move.joints or move.places_elbow)
        if self._ports[i].in_self_motion and not places_elbow and step.redundancy is None:
            return replace(chosen, scheme="self_motion")
        return chosen

    def _settings(self, i: int) -> Any:
        arm = self._members[i].arm
        return pack(self._redundancies[i], arm.equipped, self._scenario.functions[arm.name])

    def _behave(self, now: int, given: Parameters) -> None:
        packed = self._scenario.pack_behaviours(self.name, given, self._motion)
        self._behaving = Parameters(None, given.behaviours, given.impedance, given.bounds)
        self._behaviours.data["parameters"] = packed
        self._behaviours.publish(now)

    def _publish_parameters(self, now: int) -> None:
        for i, ports in enumerate(self._ports):
            ports.redundancy.data["settings"] = self._settings(i)
            ports.redundancy.publish(now)

    def _commanded(self, member: CellArm) -> Array:
        setpoint = self._all_ports[member.arm.name].setpoint
        return setpoint.latest()["goal_q"][: member.arm.model.n].copy()

    def _cast(self) -> list[Performer]:
        performers = []
        for i, member in enumerate(self._members):
            model, q = member.arm.equipped, self._commanded(member)
            redundancy = self._redundancies[i]
            pinned = redundancy.scheme == "self_motion" or (model.n <= 7 and not redundancy.goals)
            performers.append(Performer(member.arm.name, model, q, self._settings(i), not pinned))
        if group := self._scenario.groups.get(self.name):
            if any(ports.driven_by != self.name for ports in self._ports):
                world_T_object = group.frame.matrix()
                world_T_object[:3, 3] += np.mean([p.pose[:3, 3] for p in performers], axis=0)
                self._hand_T_object = inverse(performers[0].pose) @ world_T_object
            object_T_world = inverse(performers[0].pose @ self._hand_T_object)
            for performer in performers:
                performer.object_T_hand = object_T_world @ performer.pose
                performer.velocity_share *= grasp.VELOCITY_SHARE
                performer.acceleration_share *= grasp.ACCELERATION_SHARE
        return performers

    def _joint_move(self, move: Move, arm: Performer) -> tuple[float, str]:
        goal = self._goal.data
        target = np.array(move.joints) + (arm.q if move.relative else 0.0)
        with located("move.joints"):
            check_range(arm.model, target, SI)
        goal["kind"], goal["duration"], goal["hand_matters"] = Kind.JOINTS, 0.0, True
        goal["joints"][: len(target)] = target
        trial = JointMove(arm.model, self._scenario.control.period)
        at_rest: Any = SimpleNamespace(q=arm.q, qd=np.zeros_like(arm.q))
        trial.start(goal, at_rest)
        return trial.duration, f"the joint limits of {arm.name}"

    def _route(self, now: int, route: Route) -> tuple[float, str]:
        goal, writer, n = self._goal.data, self._ports[0].route, self._members[0].arm.model.n
        rows, knot = route.rows(n), writer.data
        for row in rows:
            knot["t"], knot["q"], knot["qd"] = row[0], row[1 : n + 1], row[n + 1 :]
            writer.publish(now)
        goal["kind"], goal["last_knot"] = Kind.ROUTE, knot["seq"]
        goal["first_knot"] = knot["seq"] - len(rows) + 1
        return float(rows[-1, 0]), f"the joint limits of {self.name}"

    def _pose_move(
        self, move: Move, performers: list[Performer], wanted: float | None
    ) -> tuple[float, str]:
        first = performers[0]
        steers_elbow = any(point.arm_angle is not None for point in move.waypoints)
        angle = first.arm_angle if steers_elbow else math.nan
        goal = self._lay_line(move, first.pose @ self._hand_T_object, angle)
        self_motion = self._aim_self_motion(move)
        has_rivals = any(redundancy.goals for redundancy in self._redundancies)
        goal["arm_angle_matters"] = move.places_elbow and not has_rivals
        if move.profile != "cycloid":
            goal["kind"] = Kind.DIRECT
            return 0.0, ""
        goal["kind"] = Kind.LINE
        return shortest_duration(
            goal, performers, self_motion, wanted, self._scenario.control.period
        )

    def _lay_line(self, move: Move, pose: Array, angle: float) -> Record:
        """Put the waypoints and their shares of the time in `aGoal`."""
        goal, points = self._goal.data, move.waypoints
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

    def _aim_self_motion(self, move: Move) -> Array | None:
        """Put the goal for p in `aGoal`, and return how far p has to go."""
        if move.self_motion is None:
            return None
        given = np.atleast_1d(move.self_motion)
        present = self._tracking.latest()["p"][: len(given)] * self._ports[0].in_self_motion
        target = given + present if move.relative else given
        self._goal.data["has_self_motion"] = True
        self._goal.data["self_motion"][: len(given)] = target
        return target - present


def _swing(
    present: float, wanted: float | None, relative: bool | Literal["world", "tool"]
) -> float:
    """An absolute arm angle is reached the short way round; half a turn goes as it is written."""
    if wanted is None or relative:
        return wanted or 0.0
    return (
        wanted - present
        if abs(wanted - present) < math.pi + 1e-3
        else spatial.wrap(wanted - present)
    )
