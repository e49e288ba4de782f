"""Fills the kernels' records from the settings and the compiled MuJoCo model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ulna.common.poses import inverse, pose
from ulna.common.records import blank
from ulna.shm.process import SECOND
from ulna.sim import contact, gripper, servo
from ulna.sim.arm import FINGER, SimArm
from ulna.sim.spec import SimSpec


def control_unit(physics: Any, simulated: SimArm, index: int, period: int) -> Any:
    arm, spec, model = simulated.arm, simulated.spec, simulated.arm.model
    links, unit = model.links[1:], blank(servo.UNIT)
    unit["joints"], unit["links"], unit["on_rail"] = model.n, len(links), arm.on_rail
    unit["first"] = physics.joint(f"joint{index}_0").dofadr[0]
    unit["sensor"] = physics.sensor(f"force{index}").adr[0]
    unit["period"] = period
    unit["follow"] = period / (period + spec.lag * SECOND)
    unit["rotor"][: len(links)] = simulated.rotor_inertias()
    for name in ("joint", "multiplier", "offset"):
        unit[name][: len(links)] = [getattr(link, name) for link in links]
    for j in range(model.n):
        driven = [i for i, link in enumerate(links) if link.joint == j and link.multiplier]
        unit["link"][j] = min(driven, key=lambda i: abs(links[i].multiplier - 1))
    for name in ("lower", "upper", "max_acceleration"):
        unit[name][: model.n] = np.clip(getattr(model, name), -1e9, 1e9)
    unit["goal"][: model.n] = unit["reference"][: model.n] = arm.start
    unit["fails_at"] = servo.NEVER
    for failure in sorted(spec.failures, key=lambda failure: -failure.time):
        unit["fails_at"][failure.joint - 1] = round(failure.time * SECOND)
    unit["bias"] = (*spec.force_bias, *spec.torque_bias)
    unit["noise"] = np.repeat((spec.force_noise, spec.torque_noise), 3)
    return np.array([unit], servo.UNIT)


def open_fingers(physics: Any, stroke: float, index: int) -> Any:
    fingers = np.zeros(1, gripper.FINGERS)
    fingers["first"] = physics.joint(f"finger{index}_0").dofadr[0]
    fingers["stroke"], fingers["rest"] = stroke, stroke / 2
    return fingers


def touches(physics: Any, spec: SimSpec, arms: Sequence[SimArm]) -> Any:
    """Each tool's tip, or the ends of its fingers, against each surface."""
    rows: list[Any] = []
    for i, arm in enumerate(arms):
        points = [(physics.body(f"tip{i}").id, 0.0)]
        if arm.gripper_stroke is not None:
            points = [(physics.joint(f"finger{i}_{k}").bodyid[0], FINGER[2] / 2) for k in (0, 1)]
        for surface in spec.surface:
            group = len(rows)
            for body, height in points:
                row = blank(contact.TOUCH)
                row["body"], row["point"], row["group"] = body, (0, 0, height), group
                row["half"] = np.array(surface.size) / 2
                row["world_T_slab"] = (surface.matrix() @ pose((0, 0, -row["half"][2])))[:3]
                for name in ("stiffness", "damping", "friction"):
                    row[name] = getattr(surface, name)
                rows.append(row)
    return np.array(rows, contact.TOUCH)


def bars(physics: Any, spec: SimSpec, arms: Sequence[SimArm]) -> Any:
    rows = np.zeros(len(spec.bar), contact.BAR)
    names = [arm.arm.name for arm in arms]
    for row, bar in zip(rows, spec.bar, strict=True):
        holders = [names.index(name) for name in bar.arms]
        hands = [arms[i].arm.model.fk(arms[i].arm.start) for i in holders]
        middle = pose((hands[0][:3, 3] + hands[1][:3, 3]) / 2)
        row["body"] = [physics.body(f"tip{i}").id for i in holders]
        row["hand_T_middle"] = [(inverse(hand) @ middle)[:3] for hand in hands]
        row["stiffness"], row["angular_stiffness"] = bar.stiffness, bar.angular_stiffness
    return rows


def steps_per_tick(spec: SimSpec, period: int) -> int:
    """Enough physics steps to keep the stiffest spring stable on the lightest tip, of 1 kg."""
    springs = [surface.stiffness for surface in spec.surface]
    springs += [4 * max(bar.stiffness, 10 * bar.angular_stiffness) for bar in spec.bar]
    step = min(servo.MAX_STEP, max(springs, default=1.0) ** -0.5)
    return math.ceil(period / SECOND / step - 1e-9)
