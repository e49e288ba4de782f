"""Streams LeRobot's actions to a cell's arms, and approaches slowly those that are far away."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ulna.bridges.lerobot.cell import Address, Monitor
from ulna.bridges.lerobot.features import ArmFeatures, Values, arm_features, numbers
from ulna.client import CellError, Client, MotionError, State
from ulna.common.errors import InputError, choose_from

log = logging.getLogger(__name__)
Targets = dict[ArmFeatures, Values]
_DELTAS = ("delta_x", "delta_y", "delta_z")  # of LeRobot's gamepad and keyboard, from -1 to 1
_CLOSE, _OPEN = 0, 2  # their `gripper`; any other value leaves the fingers alone
_STARTING_GAP = 0.05  # rad: the most that an arm at rest makes up without an approach
_STREAM_LAG = 0.05  # s by which an arm trails targets that come at 30 Hz
_SHORTEST_FRAME = 0.01  # s
_LONGEST_FINISH = 1.0  # s
_POLL = 0.02  # s


@dataclass(kw_only=True)
class FollowerOptions(Address):
    """How a cell takes actions. In a gap, 0.25 m count as a radian."""

    # What an action is: "joints" or "pose"
    action: str = "joints"
    # The arms to use, in this order; by default, all
    arms: list[str] = field(default_factory=list)
    # Whether a pose action places the elbow too
    arm_angle: bool = True
    # An action further than this from a moving arm is approached slowly, in rad
    max_gap: float = 0.3
    # An action further than this is refused, in rad
    max_approach: float = 3.0
    # The mean speed of an approach, in rad/s
    approach_speed: float = 0.2
    # The hand's speed at a gamepad's full deflection, or for a key, in m/s
    jog_speed: float = 0.1
    # Options of Ulna's streams, such as {speed: 0.25, smoothing: 0.1}
    stream: dict[str, Any] = field(default_factory=dict)

    def check(self) -> None:
        """Raise `InputError` for a value that makes no sense."""
        if self.action not in (kinds := ("joints", "pose")):
            cure = choose_from(self.action, kinds)
            raise InputError(f"{self.action[:40]!r} is not known", cure, key="action")
        for key in ("max_gap", "max_approach", "approach_speed", "jog_speed"):
            if not 0 < (value := getattr(self, key)) < math.inf:
                raise InputError(f"is {value:g}", "Give a number above zero.", key=key)
        for key in self.stream.keys() & {"arm", "gripper", "stamp", "arm_angle", "pose", "q"}:
            raise InputError("comes from each action", "Leave it out.", key=f"stream.{key}")


class Follower:
    """A cell as LeRobot's robot. It moves nothing until it is sent an action."""

    def __init__(self, cell: Client, options: FollowerOptions) -> None:
        options.check()
        self._cell, self._options = cell, options
        self._monitor = Monitor(cell)
        self._arms = arm_features(cell.description, options.arms)
        self.action_keys = [
            key for arm in self._arms for key in arm.keys(options.action, options.arm_angle)
        ]
        joints = [key for arm in self._arms for key in arm.joints]
        self.observation_keys = list(dict.fromkeys(self.action_keys + joints))
        self._accounted_for = {
            key for arm in self._arms for key in (*arm.keys("joints"), *arm.keys("pose"))
        }
        self._widths: Values = {}  # the last that each gripper was given
        self._last: Targets = {}  # the last action that was streamed
        self._jogged: tuple[float, Values] | None = None  # the last jog's time, and the command
        self._following = False  # the last action was streamed with no approach

    def observe(self) -> Values:
        """The measured value of each of `observation_keys`."""
        state = self._monitor.state()
        values: Values = {}
        for arm in self._arms:
            values |= arm.measured(state.arms[arm.name])
        return {key: values[key] for key in self.observation_keys}

    def send(self, action: Mapping[str, Any]) -> Values:
        """Send an action, and return what was sent for each of `action_keys`.

        It returns at once, unless the cell is paused or the action needs an approach.
        """
        state = self._unpaused()
        if _DELTAS[0] in action:
            sent = self._jog(action, state)
        else:
            sent = self._follow(self._targets(action), state)
        return {key: sent[key] for key in self.action_keys}

    def finish(self) -> None:
        """Let the arms reach the last action, since closing the client would brake them short."""
        deadline = self._cell.time() + _LONGEST_FINISH
        while (state := self._cell.state()).running and self._last and self._cell.time() < deadline:
            self._cell.sleep(_POLL)
        for arm, target in self._last.items():
            if (gap := arm.gap(target, state.arms[arm.name])).size > _STARTING_GAP:
                log.warning("The last action was not reached: it is %s.", gap.words)

    def _unpaused(self) -> State:
        """LeRobot's loop waits out a pause, so that a replay skips nothing."""
        if (state := self._monitor.state()).paused:
            log.warning("The cell is paused. Waiting for `ulna resume`.")
            self._following = False
        while state.paused:
            self._cell.sleep(_POLL)
            state = self._monitor.state()
        return state

    def _targets(self, action: Mapping[str, Any]) -> Targets:
        """Every arm's part of an action, checked before any is sent."""
        options, targets = self._options, {}
        if self.action_keys[0] not in action:
            problem = f"the action has {', '.join(map(str, action)) or 'nothing':.300}"
            cure = f"The robot takes {', '.join(self.action_keys)}."
            raise InputError(problem, f"{cure} Check --robot.action and --robot.arms.")
        for arm in self._arms:
            if options.action == "joints":
                targets[arm] = arm.joint_target(action) | arm.width_target(action)
            else:
                targets[arm] = arm.pose_target(action, options.arm_angle) | arm.width_target(action)
        if unused := [key for key in action if key not in self._accounted_for]:
            log.warning("The robot has no %s: ignored.", ", ".join(map(str, unused)))
            self._accounted_for.update(unused)
        return targets

    def _follow(self, targets: Targets, state: State) -> Values:
        gap = max(arm.gap(target, state.arms[arm.name]) for arm, target in targets.items())
        if gap.size > self._options.max_approach:
            cure = "Check its units. Then bring the arm nearer, or raise --robot.max_approach."
            raise InputError(f"the action is {gap.words}, which is too far", cure)
        most = self._options.max_gap
        if not (self._following and state.running):
            most = min(most, _STARTING_GAP)
        self._following = gap.size <= most
        if not self._following:
            self._check_bounds()
            duration = max(gap.size / self._options.approach_speed, 1.0)
            text = "The action is %s. Approaching it for %.1f s: hold any leader still."
            log.warning(text, gap.words, duration)
            self._approach(targets, duration)
        self._last, self._jogged = targets, None
        sent: Values = {}
        for arm, target in targets.items():
            options = self._stream_options(arm, target)
            if arm.joints[0] in target:
                self._cell.stream_joints(numbers(target, arm.joints), **options)
            else:
                self._cell.stream_pose(arm.matrix(target), target.get(arm.arm_angle), **options)
            sent |= arm.commanded(state.arms[arm.name]) | target
        return sent | self._widths

    def _check_bounds(self) -> None:
        """Raise `CellError` if a bound has ended a stream, since a step would clear that."""
        for arm in self._arms if self._options.stream.get("bounds") else ():
            self._cell.stream_twist([0.0] * 6, **self._stream_options(arm, {}))

    def _approach(self, targets: Targets, duration: float) -> None:
        """A straight move of the joints or of the hand. The fingers wait until it has ended."""
        guards = {k: v for k, v in self._options.stream.items() if k in ("bounds", "compliance")}
        motions = []
        try:
            for arm, target in targets.items():
                move: dict[str, Any] = {"arm": arm.name, "duration": duration, **guards}
                if arm.joints[0] in target:
                    move["joints"] = numbers(target, arm.joints)
                else:
                    move |= {"pose": arm.matrix(target), "arm_angle": target.get(arm.arm_angle)}
                motions.append(self._cell.move(**move, block=False))
            while motions:
                self._cell.sleep(_POLL)
                self._monitor.state()
                for motion in [motion for motion in motions if motion.done]:
                    motions.remove(motion)
                    if (result := motion.wait())["status"] != "done":  # a bound has ended it
                        raise MotionError(result)
        except MotionError as error:
            self._monitor.state()
            raise CellError(f"the approach to the action fell short: {error}") from None
        finally:
            if motions:  # one arm has failed, or the user has pressed Ctrl-C
                self._cell.cancel()

    def _jog(self, action: Mapping[str, Any], state: State) -> Values:
        """Stream a velocity. What is returned for a dataset is the target that it amounts to."""
        if len(self._arms) > 1:
            cure = f"Choose it, as in --robot.arms=[{self._arms[0].name}]."
            raise InputError("a gamepad or a keyboard steers one arm", cure)
        arm, now = self._arms[0], state.arms[self._arms[0].name]
        deltas = numbers(action, _DELTAS)
        velocity = self._options.jog_speed * deltas / max(math.hypot(*deltas), 1.0)
        width = {}
        if arm.stroke and "gripper" in action:
            (button,) = numbers(action, ["gripper"])
            if button in (_CLOSE, _OPEN):
                width = {arm.gripper: arm.stroke if button == _OPEN else 0.0}
        self._cell.stream_twist([*velocity, 0.0, 0.0, 0.0], **self._stream_options(arm, width))
        self._last, self._following = {}, False
        return self._heading(arm.commanded(now)) | self._widths

    def _heading(self, command: Values) -> Values:
        """Where a command is heading: as a target, that would move the arm as it moves now."""
        now = self._cell.time()
        then, before = self._jogged or (now, command)
        self._jogged = now, command
        share = _STREAM_LAG / max(now - then, _SHORTEST_FRAME)
        return {key: value + share * (value - before[key]) for key, value in command.items()}

    def _stream_options(self, arm: ArmFeatures, target: Values) -> dict[str, Any]:
        if arm.gripper in target:
            self._widths[arm.gripper] = target[arm.gripper]
        remote = "://" in (self._options.cell or "")  # a network may deliver actions unevenly
        stamp = self._cell.time() if remote else None
        width = self._widths.get(arm.gripper)
        return {**self._options.stream, "arm": arm.name, "gripper": width, "stamp": stamp}
