"""What the driver tells the user when it latches a fault."""

import math

from ulna.common.jit import Record
from ulna.driver.records import Fault
from ulna.kinematics.arm import Arm
from ulna.shm.layouts import ServoMode


def describe(arm: Arm, watch: Record) -> str:
    fault, culprit, amount = Fault(watch["fault"]), int(watch["culprit"]), float(watch["amount"])
    if fault is Fault.FLOOR:
        return f"{arm.model.links[culprit].name} was about to hit the floor"
    joint = arm.model.joints[culprit]
    name = "the rail" if arm.on_rail and culprit == 0 else f"joint {culprit + 1}"
    time = f"{amount * 1000:.0f} ms"

    key = "prismatic_following_error" if joint.prismatic else "following_error"
    if culprit < arm.on_rail:
        key = "rail_following_error"
    elif watch["mode"] == ServoMode.TORQUE:
        key = "soft_following_error"

    keys = key if culprit < arm.on_rail or "soft" in key else f"{key} or driver.lag"

    def size(value: float) -> str:
        return f"{value * 1000:.1f} mm" if joint.prismatic else f"{math.degrees(value):.1f} deg"

    return {
        Fault.NO_MEASUREMENT: f"no measurement came from the arm for {time}",
        Fault.BAD_MEASUREMENT: f"the measurement of {name} is not finite",
        Fault.NO_RAIL: f"no position came from the rail for {time}, or it is in alarm",
        Fault.NO_SETPOINT: f"no setpoint came from the trajectory process for {time}",
        Fault.BAD_SETPOINT: f"the trajectory process sent a setpoint for {name} that is not finite",
        Fault.BAD_MODE: f"the trajectory process asked for an unknown servo mode, {amount:.0f}",
        Fault.FOLLOWING: (
            f"following error: {name} is {size(amount)} from its command, and the limit is "
            f"{size(watch['following_error'][culprit])}. Is it blocked? If it only lags, "
            f"move more slowly or raise driver.{keys}."
        ),
        Fault.OUT_OF_RANGE: (
            f"{name} is at {size(amount)}, well outside its range of {size(joint.lower)} to "
            f"{size(joint.upper)}. Check the model, or move the joint in by hand."
        ),
        Fault.HALT_IGNORED: f"the trajectory process had not stopped the arm {time} after a fault",
        Fault.STALLED: f"the driver process stalled for {time}, and the arm braked by itself",
        Fault.WEIGHT: (
            f"{name} bears {abs(amount):.1f} {'N' if joint.prismatic else 'N m'} that the model "
            "does not explain. Check the masses of the tool and links, and that the arm is free."
        ),
        Fault.JUMP: f"the measurement of {name} jumped by {size(amount)}",
        Fault.BAD_TORQUE: f"the torque for {name} is not finite. Check the model's masses.",
        Fault.ORPHANED: "the master process died",
    }[fault]
