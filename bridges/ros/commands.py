"""Carries out ROS 2 commands through a client, and commands the cell only while they last."""

import math
import re
import time
from collections.abc import Callable
from dataclasses import astuple

import numpy as np

from ulna.bridges.ros import trajectories
from ulna.bridges.ros.frames import Frames
from ulna.bridges.ros.messages import JointTrajectory, PoseStamped, TwistStamped
from ulna.client import CellError, Client
from ulna.client.link import NoAnswer
from ulna.client.state import State
from ulna.common.errors import InputError, UlnaError
from ulna.common.poses import Array, Placement, distance
from ulna.common.ros.messages import seconds

Command = PoseStamped | TwistStamped | JointTrajectory
_OLDEST, _FARTHEST_AHEAD = 2.0, 10.0  # s
_TWIST_TIMEOUT = 0.3  # s
_POSE_TIMEOUT = 5.0  # s that the arm has to reach a last pose
_SETPOINT, _SETPOINT_TIMEOUT = 0.25, 1.0  # s: a trajectory that ends so soon is one of a stream
_AT_ONCE = 0.05  # s: a first point that is due sooner is where the trajectory starts
_QUIET = 2.0  # s without commands, after a stop, before any is taken again
_REPEAT = 2.0  # s between reports of the same refusal
_ARRIVED = 0.005, 0.02  # m and rad


class Commands:
    """`log` takes a level and a text."""

    def __init__(self, client: Client, frames: Frames, log: Callable[[str, str], None]) -> None:
        self._client, self._frames, self._log = client, frames, log
        self._commanding = False
        self._heard = -math.inf  # when the last command came
        self._stopped = False  # the cell has been stopped since the senders were last quiet
        self._twisted = dict.fromkeys(frames.topics, -math.inf)  # when each last was told to move
        self._goals: dict[str, Array] = {}  # the last pose of each one's stream
        self._refusals: dict[str, tuple[str, float]] = {}

    def take(self, unit: str, command: Command, state: State, age: float = 0.0) -> None:
        """Pass on a command that was sent `age` s ago for an arm or a group, or log why not."""
        now = self._client.time()
        if isinstance(command, TwistStamped):
            if np.any(astuple(command.twist)):
                self._twisted[unit] = now
            elif now > self._twisted[unit] + _TWIST_TIMEOUT:
                return  # a joystick at rest must not keep the cell from other clients
        try:
            self._carry_out(unit, command, state, age)
        except NoAnswer:
            raise
        except UlnaError as error:
            text = f"a {type(command).__name__} for {unit} was refused: {error}"
            gist, (said, when) = re.sub(r"\d", "", text), self._refusals.get(unit, ("", 0.0))
            if gist != said or now > when + _REPEAT:
                self._refusals[unit] = gist, now
                self._log("warning", text)

    def watch(self, state: State) -> None:
        """Once the cell is still, say which poses were not reached, and let others command."""
        self._stopped |= bool(state.reason)
        if not self._commanding or state.state == "running":
            return
        for unit, goal in self._goals.items():
            metres, angle = distance(goal, self._frames.pose(self._frames.tip(unit), state))
            if metres > _ARRIVED[0] or angle > _ARRIVED[1]:
                short = f"{1e3 * metres:.0f} mm and {math.degrees(angle):.0f} deg"
                self._log("warning", f"{unit} stopped {short} from the last pose that it was sent")
        self._client.release()
        self._commanding, self._goals = False, {}

    def _carry_out(self, unit: str, command: Command, state: State, age: float) -> None:
        if isinstance(command, JointTrajectory) and not command.points:
            self._commanding = True
            self._client.cancel(unit)
            self._goals.pop(unit, None)
            return
        before, self._heard = self._heard, self._client.time()
        self._stopped = bool(state.reason) or (self._stopped and self._heard < before + _QUIET)
        if self._stopped:
            cure = f"After `ulna reset`, send nothing for {_QUIET:g} s: nothing resumes by itself."
            problem = f"is stopped ({state.reason})" if state.reason else "was stopped"
            raise CellError(f"the cell {problem}. {cure}")
        delay, self._commanding = _delay(command, age), True
        if isinstance(command, PoseStamped):
            self._pose(unit, command, state)
            return
        if isinstance(command, TwistStamped):
            self._twist(unit, command, state)
        else:
            self._trajectory(unit, command, delay, state)
        self._goals.pop(unit, None)

    def _pose(self, unit: str, command: PoseStamped, state: State) -> None:
        position, orientation = astuple(command.pose)
        _check_finite(*position, *orientation)
        goal = Placement(position, quaternion_xyzw=orientation).matrix()
        goal = self._frames.pose(command.header.frame_id, state) @ goal
        self._client.stream_pose(goal, arm=unit, timeout=_POSE_TIMEOUT)
        self._goals[unit] = goal

    def _twist(self, unit: str, command: TwistStamped, state: State) -> None:
        twist, frame = np.array(astuple(command.twist)), command.header.frame_id
        _check_finite(*twist.ravel())
        if frame == self._frames.tip(unit):
            self._client.stream_twist(twist.ravel(), axes="tool", arm=unit, timeout=_TWIST_TIMEOUT)
        else:
            twist = twist @ self._frames.pose(frame, state)[:3, :3].T
            self._client.stream_twist(twist.ravel(), arm=unit, timeout=_TWIST_TIMEOUT)

    def _trajectory(self, name: str, command: JointTrajectory, delay: float, state: State) -> None:
        arm, client = state.arms[name], self._client
        points = trajectories.read(command, delay, self._frames.trees[name], arm)
        first, last = points.t[[0, -1]]
        if last <= _SETPOINT:
            client.stream_joints(points.q[-1], arm=name, timeout=_SETPOINT_TIMEOUT)
        elif len(points.t) == 1:
            client.move(joints=points.q[0], duration=last, arm=name, replace=True, block=False)
        else:
            lead_in = None
            if first >= _AT_ONCE and np.abs(arm["cmd_qd"]).max() < 1e-3:
                points = points.from_rest_at(arm.cmd)
            elif first > _SETPOINT:  # from wherever the arm has braked to
                lead_in = first
            t, q = points.samples()
            client.trajectory(t, q, lead_in=lead_in, arm=name, replace=True, block=False)


def _delay(command: Command, age: float) -> float:
    """The time in s until a stamp, which may be zero for now. One that is far off is refused."""
    if age > (_TWIST_TIMEOUT if isinstance(command, TwistStamped) else _OLDEST):
        raise InputError(f"it was sent {age:.1f} s ago", "Send it again, or check the clocks.")
    ahead = (stamp := seconds(command.header.stamp)) and stamp - time.time()
    if not -_OLDEST <= ahead <= _FARTHEST_AHEAD:
        problem = f"its stamp is {abs(ahead):.1f} s in the {'future' if ahead > 0 else 'past'}"
        raise InputError(problem, "Synchronise the clocks, or leave the stamp at zero.")
    return max(ahead, 0.0)


def _check_finite(*values: float) -> None:
    if not all(abs(value) < 1e6 for value in values):
        raise InputError("it has a number that is not finite, or is huge", "Give SI units.")
