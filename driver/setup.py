"""Fills the driver's record from an arm and its settings."""

import math

import numpy as np

from ulna.common.errors import InputError
from ulna.common.jit import Record
from ulna.common.records import blank
from ulna.common.spatial import Vec, position_of
from ulna.driver.records import DRIVER, MAX_POINTS
from ulna.driver.spec import DriverSpec
from ulna.kinematics.arm import Arm
from ulna.shm.layouts import ServoMode
from ulna.shm.process import SECOND, Timing

GRACE = 0.005  # s for which overdue data is bridged before the arm brakes
FIRST_MEASUREMENT = 5.0  # s
OUT_OF_RANGE = 0.1, 0.02  # rad and m: a joint that starts less far out of range is moved back in
HALT_MARGIN = 1.0  # s, beyond twice the time that the slowest joint needs to stop


def driver_record(arm: Arm, spec: DriverSpec, timing: Timing, rail_period: float = 0.0) -> Record:
    driver, model, n = blank(DRIVER), arm.model, arm.model.n
    motion, curve, floor, watch = (driver[part] for part in DRIVER.names or ())
    dt = timing.servo / SECOND

    def ticks(seconds: float) -> int:
        return math.floor(seconds / dt + 1e-6)

    motion["joints"], motion["dt"] = n, dt
    for name, values in spec.limits(model, arm.on_rail)._asdict().items():
        motion[name][:n] = values

    curve["servo"], curve["steps"] = timing.servo, timing.trajectory // timing.servo
    curve["stamp"] = -1

    for i, (link, point, height) in enumerate(floor_points(arm)):
        floor["link"][i], floor["local"][i], floor["touching"][i] = link, point, height
        floor["points"] = i + 1

    stop = model.max_velocity / model.max_acceleration + model.max_acceleration / model.max_jerk
    watch["on_rail"], watch["mode"] = arm.on_rail, ServoMode[spec.mode.upper()]
    watch["grace"], watch["timeout"] = ticks(GRACE), max(1, ticks(spec.timeout))
    watch["first_timeout"] = ticks(FIRST_MEASUREMENT)
    watch["rail_interval"] = ticks(2 * rail_period) + 1
    watch["rail_silence"] = watch["rail_interval"]
    watch["halt_timeout"] = ticks(2 * (stop.max() + timing.trajectory / SECOND) + HALT_MARGIN)
    errors = np.where(model.prismatic, spec.prismatic_following_error, spec.following_error)
    errors[: arm.on_rail] = spec.rail_following_error
    watch["following_error"][:n] = errors
    watch["tolerance"][:n] = np.where(model.prismatic, *reversed(OUT_OF_RANGE))
    return driver


def floor_points(arm: Arm) -> list[tuple[int, Vec, float]]:
    """The tip and each moving capsule's ends: the link, the point, and its least height."""
    model = arm.equipped
    if model.floor is None:
        return []
    radii = {(len(model.links) - 1, position_of(model.link_T_tip)): 0.0}
    for index, link in enumerate(model.links[1:], start=1):
        for capsule in link.capsules:
            for end in (capsule.start, capsule.end):
                radii[index, end] = max(capsule.radius, radii.get((index, end), 0.0))
    if len(radii) > MAX_POINTS:
        cure = f"Give it at most {MAX_POINTS // 2 - 1} collision shapes."
        raise InputError(
            f"{model.name} has too many shapes to keep off the floor", cure, key="model"
        )
    return [(link, point, model.floor + radius) for (link, point), radius in radii.items()]
