"""One arm in the trajectory process: reads the driver's `aState`, solves, and writes `rrGoal`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ulna.common.jit import Record
from ulna.common.poses import Array
from ulna.kinematics.arm import Arm, envelope
from ulna.kinematics.redundancy import pack
from ulna.kinematics.solver.scene import MARGIN, ROUTE_MARGIN
from ulna.kinematics.tick_resolver import TickResolver
from ulna.shm.bus import Bus, Log
from ulna.shm.direct import bind
from ulna.shm.goals import Kind
from ulna.shm.layouts import A_STATE, DEFLECTION, GRIPPER, RR_GOAL, TRACKING, DriverState, ServoMode
from ulna.shm.process import SECOND, Timing
from ulna.trajectory import records
from ulna.trajectory.channels import REDUNDANCY
from ulna.trajectory.rail import RailCompensator

STILL = 1e-4  # of a joint's speed limit
_OVERDUE = 5_000_000  # ns, beyond its period, after which a silent driver slows every arm
_NEAR = 0.2  # m: more than the distance at which arms begin to avoid each other
_TRACKING = 1e-3  # m and rad
_RAIL_SETTLED = 2e-4  # m
_FAULT, _POSITION, _VELOCITY = map(int, (DriverState.FAULT, ServoMode.POSITION, ServoMode.VELOCITY))


@dataclass(frozen=True)
class ArmSetup:
    arm: Arm
    self_collision: bool

    def resolver(self, q: Array, dt: float) -> TickResolver:
        model = self.arm.equipped
        return TickResolver(model, q, dt, pack(None, model), self.self_collision, model.floor)

    def can_meet(self, other: "ArmSetup") -> bool:
        """Whether the two arms can ever come near enough to have to avoid each other."""
        (here, near), (there, far) = envelope(self.arm.equipped), envelope(other.arm.equipped)
        return bool(np.linalg.norm(here - there) < near + far + _NEAR)


class ArmControl:
    """Moves as a unit by itself, or as one hand of a `Grasp`."""

    def __init__(self, bus: Bus, setup: ArmSetup, timing: Timing, log: Log) -> None:
        self._log = log
        self.arm = arm = setup.arm
        self.name = arm.name
        dt = timing.trajectory / SECOND
        self.resolver = resolver = setup.resolver(arm.start, dt)
        self.pose, self.q, self.qd = resolver.pose, resolver.q, resolver.qd
        self.qd_before = np.zeros(len(self.qd))  # a period earlier
        self._qd_bytes, self._qd_before_bytes = records.raw(self.qd), records.raw(self.qd_before)
        self.status = resolver.raw_status
        self._status = np.frombuffer(self.status, self.status.dtype)
        self.state = bus.reader(arm.name, A_STATE)
        self._driver_state, self._generation, self._failed_joints = records.numbers(
            self.state.array, "driver_state", "generation", "failed_joints"
        )
        self._metres, self._radians, self._is_far = records.numbers(
            self._status, "position_error", "orientation_error", "far"
        )
        self.tracking = bus.writer(arm.name, TRACKING)
        self.soft = bus.reader(arm.name, DEFLECTION) if bus.has(arm.name, DEFLECTION) else None
        self.generation = 0  # of the driver's enabling; no setpoint is sent while it is 0
        self.faulted = False
        self._setpoint = bus.writer(arm.name, RR_GOAL)
        (self._valid_for,) = records.numbers(self._setpoint.array, "valid_for")
        self._redundancy = bus.reader(arm.name, REDUNDANCY)
        self._settings = records.raw(self._redundancy.array["settings"])
        self._gripper = bus.reader(arm.name, GRIPPER) if bus.has(arm.name, GRIPPER) else None
        self._link_T_world, self._held_com = np.eye(4), np.ones(4)
        self._rail = RailCompensator(arm, resolver, dt) if arm.on_rail else None
        self._patience = timing.servo + _OVERDUE
        self._max_velocity = arm.model.max_velocity
        self._max_acceleration = arm.model.max_acceleration
        self._place_tip, self._tip = records.forward_kinematics(arm.model), np.eye(4)
        self._aim = records.setter(resolver.target)
        source = self._rail or self
        self._fill_setpoint = bind(
            records.fill_setpoint, self._setpoint.array, source.q, source.qd, then=(0,)
        )
        self.show_progress = records.progress_filler(self.tracking.array)
        self._fill_diagnostics = bind(
            records.fill_diagnostics, self.tracking.array, self._status, max(arm.model.n - 6, 0)
        )
        self._failed = 0
        self._cartesian = False
        self._far = False

    @property
    def arms(self) -> tuple["ArmControl", ...]:
        return (self,)

    @property
    def arm_angle(self) -> float:
        return self.resolver.arm_angle

    @property
    def self_motion(self) -> Array:
        return self.resolver.self_motion

    @property
    def still(self) -> bool:
        if self._rail and abs(self._rail.lag) > _RAIL_SETTLED and not self.faulted:
            return False
        return records.greatest_ratio(self.qd, self._max_velocity) < STILL

    @property
    def stopping_time(self) -> float:
        return records.greatest_ratio(self.qd, self._max_acceleration)

    def tip(self) -> Array:
        """The tip's commanded pose. `pose` differs if the solver steers another point."""
        self._place_tip(self.q, self._tip)
        return self._tip

    def sense(self, now: int) -> bool:
        """Read the driver's state, and say whether the driver is overdue."""
        if self._gripper and self._gripper.poll():
            self.resolver.set_gripper_width(self._gripper.data["gripper_width"])
        if not self.state.poll():
            return now - self.state.header[1] > self._patience
        self.faulted = self._driver_state[0] == _FAULT
        if self.faulted or self._generation[0] != self.generation:
            self._start_from(self.state.data)
        if self._failed_joints[0] != self._failed:
            self._lock_failed(now, self.state.data)
        return False

    def _start_from(self, state: Record) -> None:
        n = len(self.q)
        self.resolver.reset(state["cmd"][:n], state["cmd_qd"][:n])
        self.generation = self._setpoint.data["generation"] = int(state["generation"])
        self._failed = 0
        if self._rail:
            self._rail.reset()

    def _lock_failed(self, now: int, state: Record) -> None:
        newly = self._failed_joints[0] & ~self._failed
        self._failed = self._failed_joints[0]
        for joint in range(len(self.q)):
            if newly >> joint & 1:
                self._log.warn(now, f"{self.name}: joint {joint + 1} failed; the others take over")
                self.resolver.fail(joint, state["q"][joint])
                if self._rail:
                    self._rail.resolver.fail(joint, state["q"][joint])

    def remember_speeds(self) -> None:
        self._qd_before_bytes[:] = self._qd_bytes

    def take_settings(self) -> None:
        if self._redundancy.poll():
            self.resolver.apply(self._settings)

    def take_scene(self, obstacles: Any, hand: Record) -> None:
        """Take the obstacles, and this arm's entry in their record's `hands`."""
        link_T_tip = self.arm.model.link_T_tip
        np.dot(link_T_tip, hand["tip_T_world"], self._link_T_world)
        self.resolver.set_scene(obstacles, self._link_T_world)
        self._held_com[:3] = hand["com"]
        self.resolver.set_payload(hand["mass"], link_T_tip[:3] @ self._held_com)

    def begin(self, goal: Record) -> None:
        self.resolver.set_margin(ROUTE_MARGIN if goal["kind"] == Kind.ROUTE else MARGIN)
        # In a transition the solver goes on tracking, unless its target was far ahead.
        if not goal["transition"] or self._metres[0] + self._radians[0] > _TRACKING:
            self.resolver.hold()

    def advance(self, pose: Array, angle: float, p: Array | None, posture: Array | None) -> float:
        """One step towards the pose. Returns how far short of it the hand is, in m."""
        self._aim(pose)
        self.resolver.advance(None, angle, p, posture)
        self._cartesian, self._far = True, bool(self._is_far[0])
        return max(self._metres[0], records.LEVER * self._radians[0])

    def follow(self, q: Array, cartesian: bool = False) -> float:
        self.resolver.follow(q)
        self._cartesian, self._far = cartesian, False
        return records.LEVER * records.joint_gap(q, self.q)

    def brake(self) -> None:
        self.resolver.brake()
        self._far = False

    @property
    def out_of_reach(self) -> bool:
        return self.resolver.out_of_reach

    def why_stuck(self) -> str:
        return self.resolver.why_stuck()

    def publish(self, now: int, diagnose: bool, valid_for: float = 0.0) -> None:
        if not self.generation:
            return
        if self._rail:
            self._rail.update(now, self.state.data, self._cartesian)
        self._fill_setpoint(_VELOCITY if self._far else _POSITION)
        self._valid_for[0] = valid_for
        self._setpoint.publish(now)
        if diagnose:  # after the setpoint is out, since the driver is waiting for that
            self.resolver.diagnose()
        self._fill_diagnostics()
        self.tracking.publish(now)
