"""Several arms that carry one object.

Each arm first tries its share of the object's motion within reduced limits. If one falls short, the
object is taken to be where that hand got to, and the others solve the tick again to match it, with
their full limits. So all slow together, whatever holds one back, and the grasp does not stretch.
"""

import math
from collections.abc import Sequence

import numpy as np

from ulna.common import spatial
from ulna.common.jit import Record
from ulna.common.poses import Array, matrix
from ulna.shm.bus import Bus
from ulna.shm.direct import bind
from ulna.shm.layouts import GRASP, TRACKING
from ulna.trajectory import records, smoothing
from ulna.trajectory.arm import ArmControl

_SHARES = VELOCITY_SHARE, ACCELERATION_SHARE = 0.9, 0.6  # of the joints' limits, for the first try
_GAP_SHARE = 0.7  # of the rate at which the solver lets a gap close
_MATCHED = 2e-6  # m
_LEAD = 1e-3  # m: a farther target makes a stretched arm swing through its singularity and back


def _measured_hand(arm: ArmControl) -> Array:
    hand = arm.state.data["hand"].tolist()
    return matrix(spatial.from_quaternion(*hand[3:]), hand[:3])


class Grasp:
    arm_angle = 0.0  # an object has none; each arm places its own elbow
    self_motion = q = qd = np.zeros(0)

    def __init__(self, bus: Bus, name: str, arms: Sequence[ArmControl], dt: float) -> None:
        self.name, self.arms, self._dt = name, tuple(arms), dt
        self.tracking = bus.writer(name, TRACKING)
        self._report = bus.writer(name, GRASP)
        self.pose, self._before = np.eye(4), np.eye(4)
        self.offsets = np.zeros((len(arms), 6))  # m and rad in the world, of a squeeze
        self._no_postures = [None] * len(arms)
        self.postures: Sequence[Array | None] = self._no_postures  # that place the spare joints
        self._object_T_hand = [np.eye(4) for _ in arms]
        self._hand_T_object = [np.eye(4) for _ in arms]
        self._targets = [np.eye(4) for _ in arms]
        self._taken = [np.eye(4) for _ in arms[1:]]  # seen from the first hand, as they took hold
        self._holding, self._first_T_hand = False, np.eye(4)
        self._relate = bind(records.relate, then=(records.ANY_POSE, records.ANY_POSE, self.pose))
        self._braking = 0  # ticks left until the object is at rest
        self._twist = spatial.ZERO, spatial.ZERO  # the shift and turn given up in each of them
        self._slowest = self.arms[0]
        self._stopped_by: tuple[ArmControl, list[int]] | None = None  # and the contact's cause
        self._lag, self._near = 0.0, np.eye(4)

    @property
    def still(self) -> bool:
        return all(arm.still for arm in self.arms)

    @property
    def stopping_time(self) -> float:
        return max(arm.stopping_time for arm in self.arms) / ACCELERATION_SHARE

    def begin(self, goal: Record) -> None:
        np.dot(self.arms[0].pose, goal["hand_T_object"], self.pose)
        self._before[:] = self.pose
        self.offsets[:] = self._lag = 0.0
        self._braking, self.postures = 0, self._no_postures
        for i, arm in enumerate(self.arms):
            arm.begin(goal)
            self._relate(self.pose, arm.pose, self._object_T_hand[i])
            self._relate(arm.pose, self.pose, self._hand_T_object[i])
        if not self._holding:
            for arm, first_T_hand in zip(self.arms[1:], self._taken, strict=True):
                self._relate(self.arms[0].tip(), arm.tip(), first_T_hand)
            self._set_contact(True)

    def release(self) -> None:
        """Let go, because one of the arms has a goal of its own."""
        if self._holding:
            self._set_contact(False)

    def _set_contact(self, holding: bool) -> None:
        self._holding = holding
        for arm in self.arms:
            arm.resolver.derate(*(_SHARES if holding else ()))
            for other in self.arms:
                if other is not arm:
                    arm.resolver.watch(other.resolver, carrying=holding)

    def advance(self, pose: Array, angle: float, p: Array | None, posture: Array | None) -> float:
        self._braking = 0
        shift, turn = records.pose_gap(self.pose, pose)
        share = self._clear_share(shift, turn)
        if self._lag >= _LEAD and self.out_of_reach:
            way = max(spatial.norm(shift), records.LEVER * spatial.norm(turn), _LEAD)
            share = min(share, _LEAD / way)
        elif share == 1.0:
            self._lag = self._share(pose)
            return self._lag
        self._near[:] = self.pose
        smoothing.displace(self._near, spatial.scale(shift, share), spatial.scale(turn, share))
        self._share(self._near)
        metres, radians = records.pose_distance(self.pose, pose)
        self._lag = max(metres, records.LEVER * radians)
        return self._lag

    def _clear_share(self, shift: spatial.Vec, turn: spatial.Vec) -> float:
        """How much of this motion leaves the hands and their load time to stop short of things.

        Left to itself, each hand would keep the object off by turning, and the two would swing it.
        """
        share, self._stopped_by, origin = 1.0, None, spatial.position_of(self.pose)
        for arm in self.arms:
            for contact in arm.resolver.hand_contacts():
                lever = spatial.sub(spatial.vec(contact["point"]), origin)
                motion = spatial.add(shift, spatial.cross(turn, lever))
                closing = -spatial.dot(motion, spatial.vec(contact["normal"]))
                allowed = _GAP_SHARE * max(contact["room"], 0.0) / contact["ticks"]
                if closing > _MATCHED and share * closing > allowed:
                    share, self._stopped_by = allowed / closing, (arm, contact["cause"].tolist())
        return share

    def _share(self, pose: Array) -> float:
        self._before[:] = self.pose
        shortfalls = []
        for i, arm in enumerate(self.arms):
            arm.resolver.save()
            shortfalls.append(self._move_hand(i, pose))
            arm.show_progress(self._targets[i], math.nan, 0.0, 0.0, 1.0)
        lag = max(shortfalls)
        self.pose[:] = pose
        for _ in self.arms:
            if max(shortfalls) < _MATCHED:
                break
            leader = shortfalls.index(max(shortfalls))
            shortfalls = self._match(leader)
        return lag

    def _move_hand(self, i: int, pose: Array) -> float:
        target = np.dot(pose, self._object_T_hand[i], self._targets[i])
        self._add_offset(target, i, 1.0)
        return self.arms[i].advance(target, math.nan, None, self.postures[i])

    def _add_offset(self, hand: Array, i: int, sign: float) -> None:
        x, y, z, rx, ry, rz = (sign * value for value in self.offsets[i].tolist())
        if x or y or z or rx or ry or rz:
            smoothing.displace(hand, (x, y, z), (rx, ry, rz))

    def _match(self, leader: int) -> list[float]:
        """Redo the others' steps for the object pose that the leader's hand implies."""
        self._slowest = self.arms[leader]
        hand = self._targets[leader]
        hand[:] = self._slowest.pose
        self._add_offset(hand, leader, -1.0)
        np.dot(hand, self._hand_T_object[leader], self.pose)
        shortfalls = [0.0] * len(self.arms)
        for i, arm in enumerate(self.arms):
            if i != leader:
                arm.resolver.restore()
                arm.resolver.forget_target()
                arm.resolver.derate()
                shortfalls[i] = self._move_hand(i, self.pose)
                arm.resolver.derate(*_SHARES)
        return shortfalls

    def follow(self, q: Array, cartesian: bool = False) -> float:
        raise TypeError("an object has no joints")

    def brake(self) -> None:
        """Slow the object along the way it is going."""
        if not self._braking:
            self._braking = math.ceil(self.stopping_time / 0.9 / self._dt) + 1
            shift, turn = records.pose_gap(self._before, self.pose)
            share = 1.0 / self._braking
            self._twist = spatial.scale(shift, share), spatial.scale(turn, share)
            self._stop = self.pose.copy()
        if self._braking > 1:
            self._braking -= 1
            shift, turn = (spatial.scale(part, self._braking) for part in self._twist)
            smoothing.displace(self._stop, shift, turn)
            self._share_among_working(self._stop)
        else:
            self._before[:] = self.pose
            for arm in self.arms:
                arm.brake()

    def _share_among_working(self, pose: Array) -> None:
        if not any(arm.faulted for arm in self.arms):
            self._share(pose)
            return
        self.pose[:] = pose
        for i, arm in enumerate(self.arms):
            if not arm.faulted:
                self._move_hand(i, pose)

    @property
    def out_of_reach(self) -> bool:
        return any(arm.out_of_reach for arm in self.arms)

    def why_stuck(self) -> str:
        if self._stopped_by:
            arm, cause = self._stopped_by
            return f"{arm.name}: {arm.resolver.describe(cause)}"
        for arm in self.arms:
            if arm.out_of_reach:
                return f"{arm.name}: the goal is out of reach, or beyond a singular posture"
        held = (arm for arm in (self._slowest, *self.arms) if arm.resolver.stopping_short)
        culprit = next(held, self._slowest)
        return f"{culprit.name}: {culprit.why_stuck()}"

    def _strain(self, hands: Sequence[Array]) -> tuple[float, float]:
        """The most that a hand has moved against the first since they took hold, in m and rad."""
        gaps = []
        for hand, taken in zip(hands[1:], self._taken, strict=True):
            self._relate(hands[0], hand, self._first_T_hand)
            gaps.append(records.pose_distance(self._first_T_hand, taken))
        return max(gap[0] for gap in gaps), max(gap[1] for gap in gaps)

    def publish(self, now: int, diagnose: bool, squeeze: float, torque: float) -> None:
        self.tracking.publish(now)
        if diagnose and self._holding:
            report = self._report.data
            commanded = [arm.tip() for arm in self.arms]
            report["stretch_cmd"], report["twist_cmd"] = self._strain(commanded)
            report["stretch"], report["twist"] = self._strain([*map(_measured_hand, self.arms)])
            report["squeeze"], report["internal_torque"] = squeeze, torque
            self._report.publish(now)
