"""Carries out one unit's goals: samples the reference, adds the behaviours, solves the joints.

A *unit* is an arm, or a group of arms that carry one object. The mover judges how a goal ended.
"""

import math
from enum import Enum

from ulna.common import spatial
from ulna.common.poses import Array
from ulna.shm.bus import Bus
from ulna.shm.goals import A_GOAL, LATCHING, OUTCOME, SLOWEST, Kind, Result
from ulna.trajectory import motions, records
from ulna.trajectory.arm import ArmControl
from ulna.trajectory.behaviours.merger import Merger
from ulna.trajectory.behaviours.watchdog import FINE, OVER, OVERDUE
from ulna.trajectory.grasp import Grasp
from ulna.trajectory.override import Override
from ulna.trajectory.routes import timed_motions
from ulna.trajectory.stream.motion import Stream
from ulna.trajectory.time_scaling import Clock, Stall
from ulna.trajectory.transition import Transition
from ulna.trajectory.windup import MAX_LEAD, MAX_SWING_LEAD

_ARRIVED = 2e-5  # m
_CLOSE_ENOUGH = 2e-4  # m, for a hand that gets no nearer
_ANGLE_ARRIVED = 1e-3  # rad, of the arm angle or of the self-motion coordinates
_NOTICED = 0.05  # s of delay
_SLACK = 1e-3  # m of a spring that count as none
_DEFLECTED = 2e-3  # m by which a soft arm may miss its goal without a warning
_LONGEST_SETTLING = 3.0  # s that a soft arm is given to come to rest
_ASTRAY = "Is it blocked? If that is meant, raise the tolerance under compliance."
_LONGEST_SPRING = 60.0  # s that a spring without a duration is given to come to rest


class State(Enum):
    IDLE = "braking or at rest, with nothing to report"
    MOVING = "on the way to a goal"
    HOLDING = "the goal is reported as done, and its last reference stays in force"
    STOPPING = "braking, to report how the goal ended once at rest"


IDLE, MOVING, HOLDING, STOPPING = State


def _in_words(metres: float, radians: float) -> str:
    return f"{1000 * metres:.1f} mm and {math.degrees(radians):.1f} deg"


class Mover:
    def __init__(self, bus: Bus, unit: ArmControl | Grasp, override: Override, dt: float) -> None:
        self.unit, self._override, self._dt = unit, override, dt
        self._rate = 1.0  # the override that the unit is set for; nan if that is not known
        self._goal = bus.reader(unit.name, A_GOAL)
        self._outcome = bus.writer(unit.name, OUTCOME)
        arms, resolvers = [arm.arm for arm in unit.arms], [arm.resolver for arm in unit.arms]
        self.merger = Merger(bus, unit.name, arms, resolvers, unit.pose, dt)
        if isinstance(unit, Grasp):
            unit.offsets = self.merger.grip_offset
        self._asked = records.numbers(self._goal.array, "seq", "step", "kind", "hand_matters")
        self._takes_over, self._span = records.numbers(self._goal.array, "takes_over", "transition")
        self._shown = [
            records.numbers(each.tracking.array, "goal_id", "step") for each in {unit, *unit.arms}
        ]
        self._stream = Stream(bus, unit, self.merger, dt)
        self._motions: dict[int, motions.Motion] = {
            Kind.HOLD: motions.Motion(),
            Kind.LINE: motions.Line(self._goal),
            Kind.DIRECT: motions.Direct(self._goal),
            Kind.STREAM: self._stream,
            **timed_motions(bus, unit, self._goal),
        }
        if isinstance(unit, ArmControl):
            self._motions[Kind.JOINTS] = motions.JointMove(unit.arm.model, dt)
        self._transition = Transition(unit, override, dt)
        self._fill_progress = records.progress_filler(unit.tracking.array)
        self._clock, self._stall = Clock(dt), Stall([arm.q for arm in unit.arms], dt)
        self._state, self._motion = IDLE, self._motions[Kind.HOLD]
        self._sensors = FINE  # or OVERDUE, as of the last period
        self._ending = Result.STOPPED, ""  # what STOPPING will report
        self._lag = 0.0  # m from the commanded hand to where it should be
        self._arrived = math.inf  # on the clock: when it first came within tolerance

    @property
    def valid_for(self) -> float:
        """As in rrGoal: how long the driver may go on with this period's setpoints."""
        if self._sensors is OVERDUE:
            return -1.0
        if self.merger.active and self._state in (MOVING, HOLDING) and self._rate:
            return self.merger.watchdog.valid_for
        return 0.0

    def take_orders(self) -> bool:
        """Read the master's structures, and say whether there was a new goal."""
        self.merger.take_orders()
        if not self._goal.poll():
            return False
        goal, unit, was, self._state = self._goal.data, self.unit, self._state, MOVING
        seq, step, kind, hand_matters = self._asked
        stops = kind[0] not in self._motions  # Kind.STOP
        unheard = was is STOPPING if stops else self._takes_over[0]
        latching = unheard and self._ending[0] in LATCHING  # the order came before the master knew
        if not latching:
            self._ending = Result.STOPPED, "stopped"
        if stops or latching:
            self._state = STOPPING
            return True
        for shown_seq, shown_step in self._shown:
            shown_seq[0], shown_step[0] = seq[0], step[0]
        unit.begin(goal)
        self.merger.restart()
        self._motion = self._motions[kind[0]]
        self._sensors, self._lag, self._arrived = FINE, 0.0, math.inf
        self._clock.restart(waits_for_hand=self._motion.on_path and hand_matters[0])
        if self._span[0]:
            self._clock.t = self._transition.start(goal, self._motion, self.merger.velocity)
        else:
            self._motion.start(goal, unit)
            self._transition.end = -math.inf
        self._stall.restart()
        self._rate = math.nan  # another unit may have had its arms
        return True

    def stop(self, result: Result, text: str) -> None:
        if self._state is MOVING:
            self._state, self._ending = STOPPING, (result, text)
        elif self._state is HOLDING:
            self._state = IDLE

    def step(self, now: int, driver_overdue: bool) -> None:
        """Advance by one period."""
        if self._state is IDLE:
            self._brake()
        elif self._state is STOPPING:
            self._come_to_rest(now)
        else:
            if self._rate != self._override.rate:
                self._adopt_override(self._override.rate)
            if not self._rate:
                self._stand(now)
            elif driver_overdue and not self._motion.on_path:
                self._wait()
            else:
                self._move(now, driver_overdue)

    def _adopt_override(self, rate: float) -> None:
        """Slow whatever moves the unit: its clocks, and the solver, which has no clock."""
        if not self._rate:  # the sensors were not timed during the pause
            self.merger.watchdog.restart()
        self._rate = rate
        self._clock.period = self._stall.period = rate * self._dt
        self.merger.set_period(rate * self._dt)
        for arm in self.unit.arms:
            arm.resolver.override(max(rate, SLOWEST))

    def _stand(self, now: int) -> None:
        """In a pause nothing moves the unit, but a bound can still stop the run."""
        self._sensors, motion = FINE, self._motion
        self.unit.brake()
        self._show_progress(self.unit.pose, math.nan)
        if self.merger.active and self.merger.stand(now) is OVER:
            self.stop(*self.merger.ending)
        elif motion is self._stream:
            self._stream.prepare(now, 0.0)  # its targets go on, and its reference stands
            motion.sample(self._clock.t)
            self._judge(now, motion)

    def _brake(self) -> None:
        self.unit.brake()
        self._fill_progress(self.unit.pose, math.nan, 0.0, 0.0, 1.0)

    def _come_to_rest(self, now: int) -> None:
        if self._ending[0] is Result.ENDED:  # by a bound; one that stops the run may yet fire
            self.merger.watch(now)
            self._ending = self.merger.ending
        self._brake()
        if self.unit.still:
            self._report(now, *self._ending)

    def _wait(self) -> None:
        """With no path to slow down on, brake until a late driver or sensor is back."""
        if self.merger.spring or self._motion is self._motions[Kind.HOLD]:
            self.merger.coast()  # or the hand would go back to where the braking began
        self._brake()

    def _move(self, now: int, driver_overdue: bool) -> None:
        motion, clock = self._motion, self._clock
        late = driver_overdue or self._sensors is OVERDUE
        lag = math.inf if late else self._lag if clock.waits_for_hand else 0.0
        if clock.needs_scaling(lag):
            clock.rescale(lag, self.unit.stopping_time)
        if motion is self._stream:
            self._stream.prepare(now, self._rate)
        t = clock.tick()
        (self._transition if t < self._transition.end else motion).sample(t)
        if self.merger.active:
            self._track_with_behaviours(now, motion)
        else:
            self._track_reference(motion)
        if self._state is MOVING and self._sensors is FINE and not driver_overdue:
            self._judge(now, motion)

    def _track_with_behaviours(self, now: int, motion: motions.Motion) -> None:
        merger = self.merger
        reference = motion.pose if motion.joints is None else self.unit.pose
        verdict = merger.merge(now, reference, motion.arm_angle)
        if verdict is OVER:
            self.stop(*merger.ending)
            self.step(now, False)
            return
        self._sensors = verdict
        if verdict is OVERDUE and not motion.on_path:
            self._wait()
        elif verdict is OVERDUE:  # a slower clock alone would leave a joint at its speed limit
            self.unit.brake()
            command = merger if merger.moves else motion
            self._show_progress(command.pose, command.arm_angle)
        elif merger.in_joints:
            self._track_joints(merger.joints)
        elif merger.moves and motion.joints is None:
            self._track_pose(merger.pose, merger.arm_angle)
        else:
            self._track_reference(motion)

    def _track_reference(self, motion: motions.Motion) -> None:
        if motion.joints is not None:
            self._track_joints(motion.joints)
        elif motion.posture is not None:  # a route's joints are exact, even at a singularity
            self._lag = self.unit.follow(motion.posture, cartesian=True)
            self._show_progress(motion.pose, motion.arm_angle)
        else:
            self._track_pose(motion.pose, motion.arm_angle)

    def _track_joints(self, joints: Array) -> None:
        self._lag = self.unit.follow(joints)
        self._show_progress(self.unit.pose, math.nan)

    def _track_pose(self, pose: Array, arm_angle: float) -> None:
        motion = self._motion
        self._lag = self.unit.advance(pose, arm_angle, motion.self_motion, motion.posture)
        self._show_progress(pose, arm_angle)

    def _show_progress(self, pose: Array, arm_angle: float) -> None:
        self._fill_progress(pose, arm_angle, self._clock.t, self._motion.duration, self._clock.rate)

    def _judge(self, now: int, motion: motions.Motion) -> None:
        clock = self._clock
        if motion is self._stream and self._stream.dead:
            self.stop(Result.STOPPED, "the stream of targets fell silent")
        elif clock.t >= motion.duration - 1e-9:
            self._judge_arrival(now, motion)
        elif self._stall.stalled(self._lag, clock.rate if self._lag > _CLOSE_ENOUGH else 1.0):
            # A clock that only a late driver has slowed is no stall: the hand is on its reference.
            self._handle_stall(motion)

    def _handle_stall(self, motion: motions.Motion) -> None:
        """Leave a line that goes out of reach, unless carrying an object. Otherwise give up."""
        on_line = motion.joints is None and motion.posture is None
        if on_line and isinstance(self.unit, ArmControl) and self.unit.out_of_reach:
            self._clock.waits_for_hand = False
            self._stall.restart()
        else:
            motion.sample(motion.duration)
            self._fail(motion)

    def _judge_arrival(self, now: int, motion: motions.Motion) -> None:
        goal, unit = self._goal.data, self.unit
        if not motion.duration and not self.merger.still and self._clock.t < _LONGEST_SPRING:
            return
        hand = self._lag if goal["hand_matters"] else 0.0
        elbow = self._elbow_left(motion) if goal["arm_angle_matters"] else 0.0
        if self.merger.moves and (motion.duration or not self.merger.still):
            # The behaviours may keep the command a little ahead of the arm while they act.
            hand, elbow = hand * (hand > 2 * MAX_LEAD), elbow * (elbow > 2 * MAX_SWING_LEAD)
        if hand < _ARRIVED and elbow < _ANGLE_ARRIVED:
            self._arrived = min(self._arrived, self._clock.t)
            if unit.still or self._clock.t >= self._arrived + goal["settle"] - 1e-9:
                self._finish(now, self._remark(motion))
        elif self._stall.stalled(hand + records.LEVER * elbow):
            if hand > _CLOSE_ENOUGH:
                self._fail(motion)
            elif elbow < _ANGLE_ARRIVED:
                self._finish(now, "")
            elif unit.arms[0].status["obstacle_weight"] > 0:
                text = f"the elbow gave way to an obstacle by {math.degrees(elbow):.1f} deg"
                self._finish(now, text)
            else:
                text = f"the elbow stopped {math.degrees(elbow):.1f} deg short"
                self.stop(Result.UNREACHABLE, f"{text}: {unit.why_stuck()}")

    def _finish(self, now: int, text: str) -> None:
        """The command has arrived. A move of a soft arm is done once the arm itself has."""
        self._arrived = min(self._arrived, self._clock.t)
        moved, behaving = self._motion is not self._motions[Kind.HOLD], self.merger.moves
        for arm in self.unit.arms if moved or behaving else ():
            soft = arm.soft.latest() if arm.soft else None
            # Behaviours may press on purpose, and need never come to rest.
            if soft is None or (behaving and not soft["astray"]):
                continue
            if not soft["settled"] and self._clock.t < self._arrived + _LONGEST_SETTLING:
                return
            metres, radians = soft["deflection"], soft["angular_deflection"]
            state = "rests" if soft["settled"] else "is still moving,"
            remark = f"{arm.name} {state} {_in_words(metres, radians)} from its goal"
            if soft["astray"] and moved:  # as a fault, so that it does not go on when it is freed
                self.stop(Result.FAULT, f"{remark}. {_ASTRAY}")
                return
            if max(metres, records.LEVER * radians) > _DEFLECTED or not soft["settled"]:
                text = f"{text}; {remark}" if text else remark
        self._report(now, Result.DONE, text)

    def _remark(self, motion: motions.Motion) -> str:
        """A warning for a goal that is done, if it may not have done what the user meant."""
        if self.merger.awaits_target:
            return "no visual target came from a client"
        if self._clock.waited > _NOTICED and self._goal.data["timing_matters"]:
            return f"the hand was held back on the way, and lost {self._clock.waited:.2f} s"
        if motion.duration or not self.merger.spring:
            return ""
        metres, radians = records.pose_distance(motion.pose, self.unit.pose)
        if max(metres, records.LEVER * radians) < _SLACK:
            return ""
        return f"the spring ended {_in_words(metres, radians)} short of its goal"

    def _elbow_left(self, motion: motions.Motion) -> float:
        if motion.self_motion is not None:
            return records.joint_gap(motion.self_motion, self.unit.self_motion)
        return abs(spatial.wrap(float(self.unit.arms[0].status["arm_angle_error"])))

    def _fail(self, motion: motions.Motion) -> None:
        unit = self.unit
        if motion.joints is not None:
            left = f"{math.degrees(records.joint_gap(motion.joints, unit.q)):.1f} deg"
        else:
            left = _in_words(*records.pose_distance(motion.pose, unit.pose))
        self.stop(Result.UNREACHABLE, f"stopped with {left} left to the goal: {unit.why_stuck()}")

    def _report(self, now: int, result: Result, text: str) -> None:
        outcome = self._outcome.data
        outcome["goal_id"], outcome["result"] = self._goal.data["seq"], result
        outcome["text"] = text.encode()[: OUTCOME.dtype["text"].itemsize]
        self._outcome.publish(now)
        self._state = HOLDING if self._state is MOVING else IDLE
