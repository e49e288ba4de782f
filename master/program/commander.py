"""Sends goals and parameters to one unit (an arm or a group), and reads how each goal ended."""

import math
from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

from ulna.common import spatial
from ulna.common.errors import UlnaError
from ulna.common.poses import Array, matrix
from ulna.driver.torque.compliance import COMPLIANCE, Compliance
from ulna.kinematics.arm import Arm
from ulna.kinematics.redundancy import Redundancy
from ulna.master.program.draft import PreparedGoal, StartState, object_between
from ulna.master.program.override import Override
from ulna.master.scenario.compliance import pack_gains
from ulna.master.scenario.loading import Scenario
from ulna.master.scenario.steps import Grip, Parameters, Step
from ulna.shm.bus import Bus
from ulna.shm.goals import A_GOAL, OUTCOME, STREAM, STREAM_KNOT, Kind, Result, route_layout
from ulna.shm.layouts import A_STATE, GRIPPER, GRIPPER_GOAL, RR_GOAL, TRACKING
from ulna.trajectory.behaviours.spec import BEHAVIOURS, TARGET
from ulna.trajectory.behaviours.squeeze import Squeeze
from ulna.trajectory.channels import REDUNDANCY
from ulna.trajectory.transition import recent_joints

_SINGULAR = 0.005  # of the Jacobian's least singular value


class ArmPorts:
    """The master's readers and writers for one arm. The arm and its groups share them."""

    def __init__(self, bus: Bus, arm: Arm) -> None:
        name, joints, self._start = arm.name, arm.model.n, arm.start
        self.setpoint, self._state = bus.reader(name, RR_GOAL), bus.reader(name, A_STATE)
        self._earlier, self._joints = bus.reader(name, RR_GOAL), joints
        self.route = bus.writer(name, route_layout(joints))
        self.redundancy = bus.writer(name, REDUNDANCY)
        self.gains = bus.writer(name, COMPLIANCE) if bus.has(name, COMPLIANCE) else None
        self.compliance: Compliance | None = None  # as the last step gave it
        self.driven_by = name  # the unit that gave it its last goal
        self.in_self_motion = False  # its self-motion p is being controlled, and later moves hold p
        self.held_grip: Grip | None = None  # given during a pause, and kept until its end
        self.before_grip: Callable[[int, float], None] = lambda now, width: None
        self.has_gripper = bus.has(name, GRIPPER)
        if self.has_gripper:
            self.gripper_goal = bus.writer(name, GRIPPER_GOAL)
            self.gripper = bus.reader(name, GRIPPER)

    def recent_joints(self, period: float) -> Array:
        """The commanded joints at the last three ticks."""
        last, n = self.setpoint.latest(), self._joints
        before = self._earlier.data if self._earlier.seek(int(last["seq"]) - 1) else last
        return recent_joints(last["goal_q"][:n], last["goal_qd"][:n], before["goal_qd"][:n], period)

    @property
    def commanded(self) -> Array:
        """The joints, which until the first setpoint are taken to be those of the start."""
        setpoint = self.setpoint.latest()
        return (setpoint["goal_q"][: len(self._start)] if setpoint["seq"] else self._start).copy()

    @property
    def measured(self) -> Array:
        q = self._state.latest()["q"][: len(self._start)]
        return q.copy() if self.setpoint.latest()["seq"] else self.commanded

    @property
    def hand(self) -> Array:
        """The measured pose."""
        hand = self._state.latest()["hand"].tolist()
        return matrix(spatial.from_quaternion(*hand[3:]), hand[:3])

    @property
    def width(self) -> float:
        """The gripper's opening, or 0."""
        return float(self.gripper.latest()["gripper_width"]) if self.has_gripper else 0.0

    def grip(self, now: int, grip: Grip, override: Override) -> None:
        self.held_grip = grip if override.paused else None
        if not override.paused:
            self.before_grip(now, grip.width)
            goal = self.gripper_goal.data
            goal["width"], goal["force"], goal["grasp"] = grip.width, grip.force, grip.expect_object
            goal["speed"] = grip.speed * override.speed
            self.gripper_goal.publish(now)


class Commander:
    def __init__(
        self,
        bus: Bus,
        scenario: Scenario,
        name: str,
        ports: dict[str, ArmPorts],
        override: Override,
    ) -> None:
        self.name, self._scenario, self._override = name, scenario, override
        self._members = scenario.arms_of(name)
        self.arms = frozenset(member.arm.name for member in self._members)
        self._all_ports = ports
        self._ports = [ports[member.arm.name] for member in self._members]
        self._goal, self._outcome = bus.writer(name, A_GOAL), bus.reader(name, OUTCOME)
        self._tracking = bus.reader(name, TRACKING)
        self.stream, self.stream_knots = bus.writer(name, STREAM), bus.writer(name, STREAM_KNOT)
        self.target = bus.writer(name, TARGET)
        self._behaviours = bus.writer(name, BEHAVIOURS)
        self._sent, self._motion = Parameters(), "hold"  # as last sent
        self.has_offset = False  # behaviours may have moved the unit off its reference
        self._hand_T_object = np.eye(4)
        self._grips, self.replays_grips = np.empty((0, 5)), False  # the cues that are to come
        self._redundancies: list[Redundancy] = []
        self.restore_gains(0)

    @property
    def _regrasps(self) -> bool:
        """Whether this is a group whose next step takes hold anew."""
        is_group = self.name in self._scenario.groups
        return is_group and any(ports.driven_by != self.name for ports in self._ports)

    @property
    def object_pose(self) -> Array:
        """A group's, as measured."""
        hands = [ports.hand for ports in self._ports]
        if self._regrasps:
            return object_between(self._scenario, self.name, hands)
        return hands[0] @ self._hand_T_object

    @property
    def singular(self) -> bool:
        """Whether an arm that could move its hand every way has lost one of them."""
        six_axes = self.name in self._scenario.arms and self._members[0].arm.model.n >= 6
        return six_axes and self._tracking.latest()["sigma"] < _SINGULAR

    def start_state(self, step: Step) -> StartState:
        return StartState(
            self.name,
            {name: ports.commanded for name, ports in self._all_ports.items()},
            [self._redundancy(i, step) for i in range(len(self._members))],
            self._tracking.latest()["p"] * self._ports[0].in_self_motion,
            None if self._regrasps else self._hand_T_object,
            {name: ports.width for name, ports in self._all_ports.items()},
            step.touch or (),
        )

    def recent_joints(self) -> list[Array]:
        return [ports.recent_joints(self._scenario.control.period) for ports in self._ports]

    @property
    def last_tick(self) -> int:
        return int(self._ports[0].setpoint.latest()["stamp"])

    @property
    def moving(self) -> bool:
        return any(np.abs(ports.setpoint.latest()["goal_qd"]).max() > 1e-4 for ports in self._ports)

    @property
    def time_left(self) -> float:
        """Of the last goal, on the program's clock. It is inf until that has been taken up."""
        tracking = self._tracking.latest()
        taken_up = tracking["goal_id"] == self._goal.data["seq"]
        return float(tracking["time_left"]) if taken_up else math.inf

    def add_knots(self, now: int, rows: Array) -> None:
        """Write the next part of a route: rows of t, q and qd, with the arms side by side."""
        t, (q, qd) = rows[:, 0], np.hsplit(rows[:, 1:], 2)
        for ports in self._ports:
            knot = ports.route.data
            n = min(len(knot["q"]), q.shape[1])  # a time law has one column in all
            for i in range(len(rows) if n else 0):
                knot["t"], knot["q"][:n], knot["qd"][:n] = t[i], q[i, :n], qd[i, :n]
                ports.route.publish(now)
            q, qd = q[:, n:], qd[:, n:]

    def start(
        self, now: int, step: Step, number: int, prepared: PreparedGoal, knots: int = 0
    ) -> None:
        """Send the step's goal. A route is the last `knots` that were added."""
        goal = prepared.goal[0]
        goal["step"], goal["knots"] = number, knots
        for i, ports in enumerate(self._ports):
            goal["first_knot"][i] = ports.route.data["seq"] - knots + 1
        goes_on = goal["transition"] and prepared.redundancies == self._redundancies
        self._redundancies, self._grips = prepared.redundancies, prepared.grips
        self.replays_grips = len(prepared.grips) > 0
        self._hand_T_object = goal["hand_T_object"].copy()
        self._motion = "stream" if goal["kind"] == Kind.STREAM else step.motion
        self.has_offset = False
        self._publish_behaviours(now, step)
        self._publish_gains(now, self._sent, step.compliance, keep=step.keeps_still)
        if not goes_on:  # even the same settings cost a moving solver a tick of its tracking
            self._publish_redundancies(now)
        for ports, redundancy in zip(self._ports, self._redundancies, strict=True):
            ports.driven_by, ports.in_self_motion = self.name, redundancy.scheme == "self_motion"
        if step.gripper:
            self._grip(now, step.gripper)
        self._goal.array[:] = prepared.goal
        self._goal.publish(now)

    def change(self, now: int, parameters: Parameters) -> None:
        if parameters.redundancy is not None and self._goal.data["kind"] == Kind.ROUTE:
            raise UlnaError(f"{self.name} is on a planned route, which decides its spare joints.")
        if parameters.concerns_behaviours:
            given = {key: getattr(parameters, key) for key in ("behaviours", "impedance", "bounds")}
            news = {key: value for key, value in given.items() if value is not None}
            self._publish_behaviours(now, replace(self._sent, **news))
        if parameters.concerns_behaviours or parameters.compliance:
            self._publish_gains(now, self._sent, parameters.compliance, keep=True)
        if parameters.redundancy is not None:
            self._redundancies = [parameters.redundancy] * len(self._members)
            self._publish_redundancies(now)
        if parameters.gripper:
            self._grip(now, parameters.gripper)

    def restore_gains(self, now: int) -> None:
        """Give an arm in torque mode its own compliance, whatever the last step's was."""
        self._publish_gains(now, Parameters(), None, keep=False)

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
        if any(ports.held_grip for ports in self._ports):
            return False
        having = (ports for ports in self._ports if hasattr(ports, "gripper"))
        readings = ((ports.gripper.latest(), ports.gripper_goal.data) for ports in having)
        return all(r["goal_seq"] == goal["seq"] and not r["gripper_moving"] for r, goal in readings)

    def cue_grips(self, now: int, done: bool) -> None:
        """Send the gripper goals that the motion's clock has come to."""
        tracking, goal = self._tracking.latest(), self._goal.data
        # A unit that brakes short of its goal has no time left either.
        if tracking["goal_id"] == goal["seq"] and (done or tracking["time_left"] > 0):
            due = self._grips[:, 0].searchsorted(goal["duration"] - tracking["time_left"], "right")
            cues, self._grips = self._grips[:due], self._grips[due:]
            for _, arm, *grip in cues.tolist():
                self._ports[int(arm)].grip(now, Grip(*grip), self._override)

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
            ports.grip(now, grip, self._override)

    def _redundancy(self, i: int, step: Step) -> Redundancy:
        if step.follows_joints:
            return Redundancy()
        chosen = step.redundancy or self._members[i].spec.redundancy
        move = step.move
        if move and move.self_motion is not None:
            return replace(chosen, scheme="self_motion")
        places_elbow = move and (move.joints or move.places_elbow)
        if self._ports[i].in_self_motion and not places_elbow and step.redundancy is None:
            return replace(chosen, scheme="self_motion")
        return chosen

    def _publish_behaviours(self, now: int, given: Parameters) -> None:
        packed = self._scenario.pack_behaviours(self.name, given, self._motion)
        self._sent = Parameters(None, given.behaviours, given.impedance, given.bounds)
        self.has_offset |= any(not isinstance(each, Squeeze) for each in given.behaviours or ())
        self._behaviours.data["parameters"] = packed
        self._behaviours.publish(now)

    def _publish_gains(
        self, now: int, sent: Parameters, compliance: Compliance | None, keep: bool
    ) -> None:
        """With no `compliance`, an arm in torque mode keeps the last, or returns to its own."""
        for member, ports in zip(self._members, self._ports, strict=True):
            if ports.gains:
                ports.compliance = compliance or (ports.compliance if keep else None)
                given = replace(sent, compliance=ports.compliance)
                ports.gains.data["gains"] = pack_gains(member, given)
                ports.gains.publish(now)

    def _publish_redundancies(self, now: int) -> None:
        for member, redundancy in zip(self._members, self._redundancies, strict=True):
            writer = self._all_ports[member.arm.name].redundancy
            writer.data["settings"] = self._scenario.pack_redundancy(member.arm.name, redundancy)
            writer.publish(now)
