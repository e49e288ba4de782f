"""Fills the driver's record from an arm and its settings."""

import math

import numpy as np

from ulna.collision.shapes import Hull, put_hull
from ulna.common.jit import Record
from ulna.common.records import blank
from ulna.driver.records import DRIVER
from ulna.driver.spec import DriverSpec
from ulna.kinematics.arm import Arm
from ulna.kinematics.model import Model
from ulna.shm.layouts import ServoMode
from ulna.shm.process import SECOND, Timing

GRACE = 0.005  # s for which overdue data is bridged before the arm brakes
FIRST_MEASUREMENT = 5.0  # s
OUT_OF_RANGE = 0.1, 0.02  # rad and m: a joint that starts less far out of range is moved back in
KEPT = 0.02  # of the following error limit: a command this near stays as it is after a reset
REACH = 0.25  # m of a sliding joint's following error that count as a radian, in torque mode
WEIGHING = 0.05  # s for which the torques that hold an arm are measured, before torque mode begins
HALT_MARGIN = 1.0  # s, beyond twice the time that the slowest joint needs to stop


def driver_record(arm: Arm, spec: DriverSpec, timing: Timing, rail_period: float = 0.0) -> Record:
    driver, model, n = blank(DRIVER), arm.model, arm.model.n
    motion, curve, floor, watch, body = (driver[part] for part in DRIVER.names or ())
    dt = timing.servo / SECOND

    def ticks(seconds: float) -> int:
        return math.floor(seconds / dt + 1e-6)

    motion["joints"], motion["dt"] = n, dt
    motion["loop_gain"] = spec.loop_gain * spec.closed_loop
    for name, values in spec.limits(model, arm.on_rail)._asdict().items():
        motion[name][:n] = values

    curve["servo"], curve["steps"] = timing.servo, timing.trajectory // timing.servo
    curve["stamp"] = -1

    if model.floor is not None:
        _fill_floor(floor, arm.equipped)

    stop = model.max_velocity / model.max_acceleration + model.max_acceleration / model.max_jerk
    watch["on_rail"], watch["mode"] = arm.on_rail, ServoMode[spec.mode.upper()]
    watch["grace"], watch["timeout"] = ticks(GRACE), max(1, ticks(spec.timeout))
    watch["first_timeout"] = ticks(FIRST_MEASUREMENT)
    watch["rail_interval"] = ticks(2 * rail_period) + 1
    watch["rail_silence"] = watch["rail_interval"]
    watch["halt_timeout"] = ticks(2 * (stop.max() + timing.trajectory / SECOND) + HALT_MARGIN)
    errors = np.where(model.prismatic, spec.prismatic_following_error, spec.following_error)
    kept = KEPT * errors
    if spec.mode == "torque":  # a soft arm that has been moved must not spring back after a reset
        errors, kept = spec.soft_following_error * np.where(model.prismatic, REACH, 1.0), 0 * kept
        watch["warm_up"] = ticks(WEIGHING)
    errors[: arm.on_rail] = spec.rail_following_error
    kept[: arm.on_rail] = KEPT * spec.rail_following_error
    watch["following_error"][:n], watch["kept"][:n] = errors, kept
    watch["lag"][int(arm.on_rail) : n] = spec.backend_class.lag if spec.lag is None else spec.lag
    watch["tolerance"][:n] = np.where(model.prismatic, *reversed(OUT_OF_RANGE))

    last = arm.equipped.links[-1]
    body["inertias"][: len(model.links)] = arm.equipped.inertias
    body["mass"], body["com"], body["inertia"] = last.mass, last.com, last.inertia
    return driver


def _fill_floor(floor: Record, model: Model) -> None:
    """The tip and every moving shape. The fingers are shut: open ones never stand higher."""
    geometry, count = model.geometry, 1
    put_hull(floor["shapes"][0], Hull(model.link_T_tip[None, :3, 3]))
    floor["link"][0] = len(model.links) - 1
    for part in geometry["part"][: geometry["parts"]]:
        for shape in geometry["shapes"][part["first"] : part["end"]] if part["link"] else ():
            floor["link"][count], floor["shapes"][count] = part["link"], shape
            count += 1
    floor["height"], floor["count"] = model.floor, count
