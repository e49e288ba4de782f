"""A Franka Research 3, through libfranka. The arm sets the pace, at 1 kHz."""

import ctypes
import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ulna.common.errors import InputError, UlnaError
from ulna.common.libfranka import check_library, plain
from ulna.common.poses import Array, inverse, pose, wrench_transform
from ulna.common.records import blank
from ulna.driver.backends import fr3_stream
from ulna.driver.backends.base import Backend, Limits
from ulna.driver.settings import Settings
from ulna.kinematics.arm import Arm
from ulna.shm.process import SECOND, Timing

_SPANS = (0.0, 0.316, 0.0825, 0.39276, 0.0, 0.088)  # m from each of the FR3's joints to the next
_LONGEST_GAP = 20  # cycles; after as many without a command, the control unit stops the arm
_LINK_T_FLANGE = pose((0.0, 0.0, 0.107))
_SAME_MASS = 0.05  # kg
_LOAD_GYRATION = 0.03  # m: a scenario gives no inertia for its tool, and the arm needs one
_AT_REST = 0.01  # rad/s, as measured
_WRONG_ARM = 'Use model = "fr3", or the URDF of an FR3 up to its flange.'
_NO_ESTIMATE = (
    "the Franka arm gives no force estimate, as happens near a singularity. "
    "Steps that use force stop: move clear with one that does not."
)


class Franka(Backend):
    provides_force = True
    takes_torque = True
    compensates_gravity = True
    max_torque_rate = fr3_stream.MOST_TORQUE_RATE
    own_clock = True

    @classmethod
    def check(cls, arm: Arm, spec: Settings, timing: Timing) -> None:
        spans = [np.linalg.norm(link.parent_T_link[:3, 3]) for link in arm.model.links[-6:]]
        if arm.model.n - arm.on_rail != 7 or not np.allclose(spans, _SPANS, atol=0.005):
            raise InputError(f"{arm.model.name} is not an FR3", _WRONG_ARM, key="model")
        if timing.servo != 1_000_000:
            cure = "Set rate = 1000 under [control]."
            raise InputError("a Franka arm runs at 1000 Hz", cure, key="driver.backend")
        first_axis = arm.model.link_poses(arm.start)[-7][:3, 2]
        if spec.mode == "torque" and first_axis[2] < math.cos(0.01):
            cure = "Its own gravity compensation is for an arm that stands upright."
            raise InputError("tilts a Franka arm in torque mode", cure, key="mount")
        if timing.preview:
            return
        if not spec.address:
            raise InputError("is missing", "Give the control unit's.", key="driver.address")
        check_library("driver.backend")

    @classmethod
    def restrict(cls, limits: Limits) -> None:
        if len(limits.lower) != fr3_stream.JOINTS:
            raise InputError(f"has {len(limits.lower)} joints", _WRONG_ARM, key="model")
        fr3_stream.restrict(limits)

    def open(self) -> None:
        import pylibfranka

        self._lib: Any = pylibfranka
        self._stream = blank(fr3_stream.STREAM)
        self._sent, self._reported = self._stream["sent"], self._stream["reported"]
        self._mode = self.spec.mode
        self._robot: Any = None  # None while the link is down
        self._control: Any = None  # None unless a motion is running
        self._stopped = False  # by an error: no motion starts until a reset
        self._begun = False  # whether this motion's stream of commands has begun
        self._last_unsensed = -math.inf  # when the arm last gave no force estimate
        self._connect()
        self._clear_reflex()  # starting a run is the operator's consent, as a reset is
        self._configure()

    def wait(self) -> None:
        if self.backlog:
            self.backlog -= 1
        elif self._control:
            with self._errors():
                self._state, elapsed = self._control.readOnce()
            self._account(round(elapsed.to_sec() / self.period))
        elif self._robot:
            with self._errors():
                self._state = self._robot.read_once()
        else:
            time.sleep(self.period)

    def read(self, now: int) -> bool:
        if not self._robot:
            return False
        state = self._state
        if self.backlog:  # a state came late: spread its change over the cycles that it stands for
            for old, new in ((self.q, state.q), (self.qd, state.dq), (self.torque, state.tau_J)):
                old += (new - old) / (self.backlog + 1)
        else:
            self.q[:], self.qd[:], self.torque[:] = state.q, state.dq, state.tau_J
        if self._force:
            self._read_force(now)
        return True

    def write(self, now: int) -> None:
        if not self._control:
            if not self._stopped:
                with self._errors():
                    self._control, self._begun = self._start_motion(), False
            return
        if self._mode != "torque":
            fr3_stream.feed(self._stream, self.cmd)
            if not self.backlog:
                fr3_stream.answer(self._stream)
        if not self.backlog:
            with self._errors():
                self._control.writeOnce(self._packet())

    def recover(self) -> None:
        if self._control and self._mode == "torque":
            return  # the arm has no error, and a new motion would begin without what it holds up
        self._end_motion()
        if not self._robot:
            self._connect()
        self._clear_reflex()
        self._configure()

    def close(self) -> None:
        with suppress(UlnaError):
            self._end_motion()
        self._robot = None

    def _connect(self) -> None:
        scheduling = os.sched_getscheduler(0), os.sched_getparam(0)
        try:
            self._robot = self._lib.Robot(self.spec.address, self._lib.RealtimeConfig.kIgnore)
            self._state = state = self._robot.read_once()
        except Exception as error:
            self._robot = None
            cure = "Check the cable and the address, and activate FCI in Desk."
            problem = f"cannot reach the Franka arm at {self.spec.address} ({plain(error)})"
            raise UlnaError(f"{problem}. {cure}") from None
        finally:
            os.sched_setscheduler(0, *scheduling)  # libfranka takes priority 99 if it can
        flange_T_hand, hand_T_k = (np.reshape(m, (4, 4)).T for m in (state.F_T_EE, state.EE_T_K))
        # From the wrench that the arm exerts, in its stiffness frame, to the load on its flange
        flange_T_k = inverse(_flange_offset(self.arm)) @ flange_T_hand @ hand_T_k
        self._flange_from_stiffness = -wrench_transform(flange_T_k)

    def _configure(self) -> None:
        """Set the load and the collision thresholds, which the arm refuses during a motion."""
        mass, com = payload(self.arm, self._state.m_ee, self._state.F_x_Cee)
        if mass < -_SAME_MASS:
            heavier = f"the end effector in Desk is {-mass:.2f} kg heavier than the scenario's tool"
            self.driver_log.warn(0, f"{self.arm.name}: {heavier}. Make the two agree.")
        mass = mass if mass > _SAME_MASS else 0.0
        with self._errors():
            self._robot.set_load(mass, com, (mass * _LOAD_GYRATION**2 * np.eye(3)).ravel())
            if given := self.spec.collision_thresholds:
                joints = np.broadcast_to(given.joint_torque, 7)
                hand = np.hstack([np.broadcast_to(each, 3) for each in (given.force, given.torque)])
                self._robot.set_collision_behavior(joints, joints, hand, hand)

    def _start_motion(self) -> Any:
        if self._mode == "torque":
            return self._robot.start_torque_control()
        start = getattr(self._robot, f"start_joint_{self._mode}_control")
        return start(self._lib.ControllerMode.JointImpedance)

    def _read_force(self, now: int) -> None:
        """Near a singularity the estimate is exactly zero, whatever the arm presses on."""
        wrench = self._flange_from_stiffness @ self._state.K_F_ext_hat_K
        if wrench.any() and np.isfinite(wrench).all():
            self.report_force(now, wrench, compensated=True)
            return
        if now - self._last_unsensed > SECOND:  # warn once, even if the estimate flickers
            self.driver_log.warn(now, f"{self.arm.name}: {_NO_ESTIMATE}")
        self._last_unsensed = now

    def _clear_reflex(self) -> None:
        with self._errors():
            if self._robot.read_once().robot_mode == self._lib.RobotMode.Reflex:
                self._robot.automatic_error_recovery()
        self._stopped = False

    def _account(self, cycles: int) -> None:
        state = self._state
        if not self._begun:
            fr3_stream.begin(self._stream, state.q_d, self.cmd)
            self._begun = True
            return
        cycles = min(max(cycles, 1), _LONGEST_GAP)
        self.backlog = cycles - 1
        if self._mode != "torque":
            self._reported[1], self._reported[2] = state.dq_d, state.ddq_d
            fr3_stream.account(self._stream, cycles)

    def _packet(self) -> Any:
        if self._mode == "torque":
            return self._lib.Torques(fr3_stream.next_torque(self.cmd_torque, self._state.tau_J_d))
        if self._mode == "position":
            return self._lib.JointPositions(self._sent[0].tolist())
        return self._lib.JointVelocities(self._sent[1].tolist())

    def _end_motion(self) -> None:
        """Finish if the arm is at rest. Otherwise dropping the motion makes the arm stop itself."""
        if self._control and self._begun and self._at_rest():
            packet = self._packet()
            packet.motion_finished = True
            with suppress(UlnaError), self._errors():
                self._control.writeOnce(packet)
        self._control, self.backlog = None, 0

    def _at_rest(self) -> bool:
        if self._mode == "torque":
            return bool(abs(self.qd).max() < _AT_REST)
        return bool(abs(self._sent[1:]).max() < 1e-3)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._stopped, self.backlog, why = True, 0, plain(error)
            if isinstance(error, self._lib.NetworkException):
                # libfranka's destructor would wait on the dead link, and then abort the process.
                ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._control))
                self._robot = self._control = None
                raise UlnaError(f"lost the link to the Franka arm ({why})") from None
            self._control = None
            cure = "Remove the cause, then reset the cell or run again."
            raise UlnaError(f"the Franka arm stopped: {why}. {cure}") from None


def payload(arm: Arm, desk_mass: float, desk_com: Any) -> tuple[float, Array]:
    """The mass and centre of what the tool has beyond the end effector that Desk was told of."""
    if any(any(hull.slide) for hull in arm.model.links[-1].hulls):
        desk_mass = 0.0  # that is the model's own hand, which the tool is added to
    mass, com = arm.tool.mass - desk_mass, (_flange_offset(arm) @ (*arm.tool.com, 1.0))[:3]
    moment = arm.tool.mass * com - desk_mass * np.array(desk_com)
    return mass, moment / mass if mass > _SAME_MASS else np.zeros(3)


def _flange_offset(arm: Arm) -> Array:
    """The model's flange in the real one's frame. They differ if a URDF goes on to a hand."""
    return inverse(_LINK_T_FLANGE) @ arm.model.frame("flange").link_T_frame
