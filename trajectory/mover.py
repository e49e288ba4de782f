"""Carries out one unit's goals: reference, behaviours, solve, and how each goal ended."""

import math

from ulna.common import spatial
from ulna.shm.bus import Bus
from ulna.shm.direct import bind
from ulna.shm.goals import A_GOAL, OUTCOME, STREAM, Kind, Result, route_layout
from ulna.trajectory import motions, records
from ulna.trajectory.arm import ArmControl
from ulna.trajectory.behaviours.merger import OVER, OVERDUE, Merger
from ulna.trajectory.grasp import Grasp
from ulna.trajectory.pacing import Clock, Stall
from ulna.trajectory.windup import MAX_LEAD, MAX_SWING_LEAD

_ARRIVED = 2e-5  # m
_CLOSE_ENOUGH = 2e-4  # m, for a hand that gets no nearer
_ANGLE_ARRIVED = 1e-3  # rad, of the arm angle or of p
_SLACK = 1e-3  # m of a spring that count as none
_LONGEST_SPRING = 60.0  # s that a spring without a duration is given to come to rest


class Mover:
    def __init__(self, bus: Bus, unit: ArmControl | Grasp, dt: float) -> None:
        self.unit = unit
        self._goal = bus.reader(unit.name, A_GOAL)
        self._outcome = bus.writer(unit.name, OUTCOME)
        arms, resolvers = [arm.arm for arm in unit.arms], [arm.resolver for arm in unit.arms]
        self.merger = Merger(bus, unit.name, arms, resolvers, unit.pose, dt)
        if isinstance(unit, Grasp):
            unit.offsets = self.merger.grip_offset
        self._carries = isinstance(unit, Grasp)  # an object never leaves its path
        self._blind = False  # a sensor that the behaviours use is overdue
        self._stream = motions.Stream(bus.reader(unit.name, STREAM), self.merger, resolvers[0], dt)
        self._motions = {
            Kind.HOLD: motions.Motion(),
            Kind.LINE: motions.Line(self._goal),
            Kind.DIRECT: motions.Direct(),
            Kind.STREAM: self._stream,
        }
        if isinstance(unit, ArmControl):
            model = unit.arm.model
            knots = bus.reader(unit.name, route_layout(model.n))
            self._motions[Kind.JOINTS] = motions.JointMove(model, dt)
            self._motions[Kind.ROUTE] = motions.Route(model, knots)
        self._fill_progress = bind(
            records.fill_progress, unit.tracking.array, then=(records.ANY_POSE, *[0.0] * 4)
        )
        self._clock, self._stall = Clock(dt), Stall([arm.q for arm in unit.arms], dt)
        self._motion: motions.Motion | None = None  # None: braking, or at rest
        self._ending: tuple[Result, str] | None = None  # to report once at rest
        self._open = False  # the goal has no outcome yet
        self._leashed = False  # the clock waits for the hand
        self._lag = 0.0
        self._arrived = math.inf  # on the clock: when it first came within tolerance

    @property
    def valid_for(self) -> float:
        """As in rrGoal: how long the driver may go on with this period's setpoints."""
        if self._blind:
            return -1.0
        return self.merger.valid_for if self._motion and self.merger.active else 0.0

    def take_orders(self) -> bool:
        """Read the master's structures, and say whether there was a new goal."""
        self.merger.take_orders()
        if not self._goal.poll():
            return False
        goal, unit = self._goal.data, self.unit
        self._open, self._ending = True, None
        if goal["kind"] == Kind.STOP:
            self.stop(Result.STOPPED, "stopped")
            return True
        for tracking in {unit.tracking, *(arm.tracking for arm in unit.arms)}:
            tracking.data["goal_id"], tracking.data["step"] = goal["seq"], goal["step"]
        unit.begin(goal)
        self.merger.restart()
        self._blind = False
        self._motion = self._motions[Kind(goal["kind"])]
        self._motion.start(goal, unit)
        self._leashed = self._motion.paced and bool(goal["hand_matters"])
        self._lag, self._arrived = 0.0, math.inf
        self._clock.restart()
        self._stall.restart()
        return True

    def stop(self, result: Result, text: str) -> None:
        self._motion = None
        if self._open and not self._ending:
            self._ending = result, text

    def step(self, now: int, paused: bool) -> None:
        """Advance by one period. `paused` is while a driver is overdue."""
        motion, unit, clock = self._motion, self.unit, self._clock
        if motion is None:
            self._rest(now)
            return
        if paused and not motion.paced:
            self._wait(now, motion)
            return
        lag = math.inf if paused or self._blind else self._lag if self._leashed else 0.0
        if clock.needs_pacing(lag):
            clock.pace(lag, unit.stopping_time)
        motion.sample(clock.tick())

        pose, arm_angle, joints, merger = motion.pose, motion.arm_angle, motion.joints, self.merger
        if merger.active:
            verdict = merger.merge(now, pose if joints is None else unit.pose, arm_angle)
            if verdict == OVER:
                self.stop(*merger.ending)
                self._rest(now)
                return
            self._blind = verdict == OVERDUE
            if self._blind and not motion.paced:
                self._wait(now, motion)
                return
            if merger.joint_space:
                joints = merger.joints
            elif merger.moves:
                pose, arm_angle = merger.pose, merger.arm_angle
        if self._blind:  # a slower clock alone leaves a joint that is at its speed limit there
            unit.brake()
        elif joints is not None:
            self._lag, pose = unit.follow(joints), unit.pose
        elif motion.posture is not None and pose is motion.pose:  # exact, even at a singularity
            self._lag = unit.follow(motion.posture, cartesian=True)
        else:
            self._lag = unit.advance(pose, arm_angle, motion.self_motion, motion.posture)
        self._fill_progress(pose, arm_angle, clock.t, motion.duration, clock.rate)

        if self._open and not paused and not self._blind:
            self._judge(now, motion)

    def _wait(self, now: int, motion: motions.Motion) -> None:
        """Brake until a late driver or sensor is back."""
        if self.merger.spring or motion is self._motions[Kind.HOLD]:
            self.merger.coast()  # or the hand would go back to where the braking began
        self._rest(now)

    def _rest(self, now: int) -> None:
        unit = self.unit
        if self._ending and self._ending[0] is Result.ENDED:
            self.merger.watch(now)
            self._ending = self.merger.ending
        unit.brake()
        self._fill_progress(unit.pose, math.nan, 0.0, 0.0, 1.0)
        if self._ending and unit.still:
            self._report(now, *self._ending)

    def _judge(self, now: int, motion: motions.Motion) -> None:
        clock = self._clock
        if motion is self._stream and self._stream.dead:
            self.stop(Result.STOPPED, "the stream of targets fell silent")
        elif clock.t >= motion.duration - 1e-9:
            self._judge_arrival(now, motion)
        elif self._stall.stalled(self._lag, clock.rate):
            self._give_way(motion)

    def _give_way(self, motion: motions.Motion) -> None:
        """The hand cannot keep to the path. Only for want of reach does it leave it."""
        free = motion.joints is None and motion.posture is None and not self._carries
        if free and self.unit.out_of_reach:
            self._leashed = False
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
            # The behaviours may hold the command a leash ahead of the arm for as long as they act.
            hand, elbow = hand * (hand > 2 * MAX_LEAD), elbow * (elbow > 2 * MAX_SWING_LEAD)
        if hand < _ARRIVED and elbow < _ANGLE_ARRIVED:
            self._arrived = min(self._arrived, self._clock.t)
            if unit.still or self._clock.t >= self._arrived + goal["settle"] - 1e-9:
                self._report(now, Result.DONE, self._remark(motion))
        elif self._stall.stalled(hand + records.LEVER * elbow):
            if hand > _CLOSE_ENOUGH:
                self._fail(motion)
            elif elbow < _ANGLE_ARRIVED:
                self._report(now, Result.DONE, "")
            elif unit.arms[0].status["obstacle_weight"] > 0:
                text = f"the elbow gave way to an obstacle by {math.degrees(elbow):.1f} deg"
                self._report(now, Result.DONE, text)
            else:
                text = f"the elbow stopped {math.degrees(elbow):.1f} deg short"
                self.stop(Result.UNREACHABLE, f"{text}: {unit.why_stuck()}")

    def _remark(self, motion: motions.Motion) -> str:
        """How a goal that is done may still have fallen short of what was meant."""
        if self.merger.awaits_target:
            return "no visual target came from a client"
        if motion.duration or not self.merger.spring:
            return ""
        metres, radians = records.pose_distance(motion.pose, self.unit.pose)
        if max(metres, records.LEVER * radians) < _SLACK:
            return ""
        left = f"{1000 * metres:.1f} mm and {math.degrees(radians):.1f} deg"
        return f"the spring ended {left} short of its goal"

    def _elbow_left(self, motion: motions.Motion) -> float:
        if motion.self_motion is not None:
            return records.joint_gap(motion.self_motion, self.unit.self_motion) / records.LEVER
        return abs(spatial.wrap(float(self.unit.arms[0].status["arm_angle_error"])))

    def _fail(self, motion: motions.Motion) -> None:
        unit = self.unit
        if motion.joints is not None:
            left = (
                f"{math.degrees(records.joint_gap(motion.joints, unit.q) / records.LEVER):.1f} deg"
            )
        else:
            metres, radians = records.pose_distance(motion.pose, unit.pose)
            left = f"{1000 * metres:.1f} mm and {math.degrees(radians):.1f} deg"
        self.stop(Result.UNREACHABLE, f"stopped with {left} left to the goal: {unit.why_stuck()}")

    def _report(self, now: int, result: Result, text: str) -> None:
        outcome = self._outcome.data
        outcome["goal_id"], outcome["result"] = self._goal.data["seq"], result
        outcome["text"] = text.encode()[: OUTCOME.dtype["text"].itemsize]
        self._outcome.publish(now)
        self._open, self._ending = False, None
