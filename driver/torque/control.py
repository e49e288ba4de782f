"""Sets the torque law up for an arm, and feeds its tick from the shared structures."""

from typing import Any

import numpy as np

from ulna.collision.obstacles import Obstacle, pack_obstacles
from ulna.collision.shapes import SHAPE
from ulna.common.errors import InputError
from ulna.common.jit import Record
from ulna.common.poses import Array
from ulna.common.records import aligned_blank
from ulna.driver.backends.base import Backend
from ulna.driver.records import DRIVER
from ulna.driver.spec import DriverSpec
from ulna.driver.torque import walls
from ulna.driver.torque.compliance import COMPLIANCE, Compliance
from ulna.driver.torque.records import LAW
from ulna.driver.torque.springs import CEILING
from ulna.driver.torque.tick import tick
from ulna.kinematics.arm import Arm
from ulna.kinematics.chain import CHAIN, FRAMES, GRAVITY
from ulna.kinematics.model import Model
from ulna.shm.direct import bind
from ulna.shm.layouts import A_STATE, CONTROL, DEFLECTION, GRIPPER, SERVO
from ulna.shm.process import SECOND, Timing

_FULL_PACE, _SLOWEST = 0.0025, 0.005  # s, of the servo period
_LEAST_RATE, _JERK = 900.0, 200.0  # N m/s, and rad/s^3 that a heavy joint is allowed beyond that
_RISE = 0.1  # s in which a joint reaches its usual torque limit
_MODEL_ERROR = 0.2, 1.5  # the share of its greatest load, plus N m, that a joint's model may miss
_CUT_SHORT = "a stiffness or damping is more than is stable in this posture, and is reduced"


def check(arm: Arm, spec: DriverSpec, timing: Timing) -> None:
    model, problem = arm.equipped, ""
    weight = np.abs(model.gravity_torque(arm.start))
    if not spec.backend_class.takes_torque:
        problem = f"'{spec.backend}' cannot send torques"
    elif timing.servo > _SLOWEST * SECOND:
        problem = f"torques need a control rate of at least {1 / _SLOWEST:.0f} Hz"
    elif len(model.links) - 1 > model.n and (timing.preview or spec.simulated):
        problem = "the simulator cannot drive a mimic joint by torque"
    for j in range(arm.on_rail, model.n):
        if weight[j] > (effort := model.joints[j].effort):
            problem = f"joint {j + 1} bears {weight[j]:.3g}, and its effort limit is {effort:.3g}"
    if problem:
        raise InputError(problem, 'Change that, or use mode = "position".', key="driver.mode")


def _greatest_loads(model: Model) -> tuple[Array, Array]:
    """For each joint, bounds on the weight that it bears and on its inertia, in any posture."""
    weight, inertia, masses, reaches = np.zeros(model.n), np.zeros(model.n), [], np.zeros(0)
    for link in model.links[:0:-1]:
        masses.append(link.mass)
        reaches = np.append(reaches, np.linalg.norm(link.com))
        levers = np.ones(len(masses)) if link.prismatic else reaches
        weight[link.joint] += GRAVITY * levers @ masses
        inertia[link.joint] += levers**2 @ masses
        reaches += np.linalg.norm(link.parent_T_link[:3, 3])
    return weight, inertia


def law_record(arm: Arm, spec: DriverSpec, motion: Record, bit: int) -> Any:
    """A LAW, as an array of one. `motion` is the driver's, with its limits."""
    laws, model, n = aligned_blank(LAW), arm.equipped, arm.model.n
    law, (weight, inertia) = laws[0], _greatest_loads(model)
    rate = spec.torque_rate_limit or np.maximum(_LEAST_RATE, _JERK * inertia)
    rate = np.minimum(rate, spec.backend_class.max_torque_rate)
    unexplained = _MODEL_ERROR[0] * weight + _MODEL_ERROR[1]
    law["effort"][:n], law["tare_limit"][:n] = [j.effort for j in model.joints], unexplained
    law["torque_rate_limit"][:n], law["torque_limit"][:n] = rate, spec.torque_limit or _RISE * rate
    law["integral_limit"][:n] = spec.integral_limit or unexplained
    law["friction"][:n], law["viscous_friction"][:n] = spec.friction, spec.viscous_friction
    law["jump"][:n] = np.where(
        model.prismatic, spec.prismatic_following_error, spec.following_error
    )
    law["bare"], law["anchor"] = model.chain, motion
    law["gains"], law["feed_forward"] = Compliance().pack(n), 1.0

    plant, around = law["plant"], law["surroundings"]
    plant["n"], plant["pace"] = n, min(1.0, _FULL_PACE / motion["dt"])
    law["task"]["has_elbow"], law["task"]["ceiling"] = (
        n - arm.on_rail >= 7,
        CEILING[1] * plant["pace"],
    )
    plant["rotor"][:n] = np.maximum(spec.rotor_inertia, 1e-4)
    around["bit"], around["geometry"] = 1 << bit, model.geometry
    around["margin"][:n] = np.where(model.prismatic, *reversed(walls.JOINT_MARGIN))
    offsets = [np.linalg.norm(link.parent_T_link[:3, 3]) for link in model.links]
    around["lengths"][: len(offsets)] = np.cumsum(offsets)
    if model.floor is not None:
        floor = Obstacle((0.0, 0.0, model.floor), normal=(0.0, 0.0, 1.0))
        around["has_floor"], around["floor"] = True, pack_obstacles([floor])[0]
    return laws


class TorqueControl:
    def __init__(self, backend: Backend, spec: DriverSpec, bit: int, records: Any) -> None:
        """`records` are the servo cycle's: driver, chain, frames, obstacles, control and state."""
        drivers, chains, frames, obstacles, controls, states = records
        bus, arm = backend.bus, backend.arm
        self._arm, self._log, self._warned = arm, backend.driver_log, False
        laws = law_record(arm, spec, drivers[0]["motion"], bit)
        laws["compensated"] = backend.compensates_gravity
        self._orders = bus.reader(arm.name, COMPLIANCE)
        self.report = bus.writer(arm.name, DEFLECTION)
        self._gripper = bus.reader(arm.name, GRIPPER) if bus.has(arm.name, GRIPPER) else None
        self._link_T_world = np.eye(4)
        self._open_fingers = bind(walls.set_width, laws, then=(0.0,))
        self._take_scene = bind(walls.take_scene, laws, obstacles, self._link_T_world, then=(0, 0))
        inputs = drivers, chains, frames, self._orders.array, obstacles, controls
        outputs = backend.command.base, states, self.report.array
        self._tick = bind(tick, laws, *inputs, *outputs, then=(0,))

    def take_scene(self, scene: Record, hand: Record) -> None:
        np.dot(self._arm.model.link_T_tip, hand["tip_T_world"], self._link_T_world)
        self._take_scene(int(scene["count"]), int(scene["stamp"]))

    def tick(self, now: int) -> None:
        self._orders.poll()
        if self._gripper and self._gripper.poll():
            self._open_fingers(float(self._gripper.data["gripper_width"]))
        if self._tick(now) and not self._warned:
            self._warned = True
            self._log.warn(now, f"{self._arm.name}: {_CUT_SHORT}")


def warm() -> None:
    """Compile or load torque mode's kernels."""
    shared = (each.dtype for each in (CONTROL, SERVO, A_STATE, DEFLECTION))
    dtypes = LAW, DRIVER, CHAIN, FRAMES, COMPLIANCE.dtype, SHAPE, *shared
    records = [np.zeros(1, dtype) for dtype in dtypes]
    tick(*records, 0)
    walls.set_width(records[0], 0.0)
    walls.take_scene(records[0], records[5], np.eye(4), 0, 0)
