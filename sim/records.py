"""Fills the kernels' records from the settings and the compiled MuJoCo model."""

import math
from collections.abc import Sequence
from itertools import combinations, product
from typing import Any

import numpy as np

from ulna.collision.obstacles import Obstacle
from ulna.collision.shapes import BOX, SHAPE
from ulna.common.poses import inverse, pose
from ulna.common.records import blank
from ulna.shm.process import SECOND
from ulna.sim import collisions, contact, gripper, servo
from ulna.sim.arm import SimArm
from ulna.sim.spec import SimSpec
from ulna.sim.things import Things


def control_unit(physics: Any, simulated: SimArm, index: int, period: int) -> Any:
    arm, spec, model = simulated.arm, simulated.spec, simulated.arm.model
    links, unit = model.links[1:], blank(servo.UNIT)
    unit["joints"], unit["links"], unit["on_rail"] = model.n, len(links), arm.on_rail
    unit["first"] = physics.joint(f"joint{index}_0").dofadr[0]
    unit["sensor"] = physics.sensor(f"force{index}").adr[0]
    unit["period"] = period
    unit["follow"] = period / (period + spec.lag * SECOND)
    unit["rotor"][: len(links)] = unit["servo_rotor"][: len(links)] = simulated.rotor_inertias()
    for name in servo.LINK_SETTINGS:
        unit[name][: len(links)] = simulated.per_link(name)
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


def parts(physics: Any, arms: Sequence[SimArm]) -> tuple[Any, Any]:
    """The parts of all arms, and their shapes."""
    rows: list[Any] = []
    shapes: list[Any] = []
    for i, arm in enumerate(arms):
        last = len(arm.arm.model.links) - 1
        for part in arm.geometry["part"][: arm.geometry["parts"]]:
            row, finger = blank(collisions.PART), arm.finger_of(part)
            body = f"link{i}_{part['link']}" if finger is None else f"finger{i}_{finger}"
            row["arm"], row["body"], row["moves"] = i, physics.body(body).id, part["link"] > 0
            row["center"], row["bound"], row["first"] = part["center"], part["bound"], len(shapes)
            shapes += list(arm.geometry["shapes"][part["first"] : part["end"]])
            row["end"], row["point"] = len(shapes), arm.points[finger]
            row["pointed"] = part["link"] == last and (finger is None) == (
                arm.gripper_stroke is None
            )
            if finger is not None:
                row["finger"] = physics.joint(f"finger{i}_0").qposadr[0]
                row["slide"] = arm.slide_of(part)
            rows.append(row)
    return np.array(rows, collisions.PART), np.array(shapes, SHAPE)


def pairs(arms: Sequence[SimArm], things: Things) -> Any:
    """Each arm's watched pairs, and its parts against those of every other arm."""
    rows: list[Any] = []
    links = np.concatenate([arm.geometry["part"]["link"][: arm.geometry["parts"]] for arm in arms])
    numbers = []
    for arm, first in zip(arms, things.first_part, strict=True):
        rows += (arm.geometry["pair"][: arm.geometry["pairs"]].astype(int) + first).tolist()
        numbers.append(range(first, first + arm.geometry["parts"]))
    for (one, own), (other, its) in combinations(zip(arms, numbers, strict=True), 2):
        # Two arms of one robot each have the whole of it on their base, the other arm included.
        base, twin = one.arm.model.links[0], other.arm.model.links[0]
        shared = base.name == twin.name and np.allclose(base.parent_T_link, twin.parent_T_link)
        moving = all if shared else any
        rows += [(a, b) for a, b in product(own, its) if moving((links[a], links[b]))]
    return np.array([(a, b, 0.0) for a, b in rows], collisions.PAIR)


def slabs(spec: SimSpec, things: Things) -> tuple[Any, Any]:
    """The surfaces, as fixed shapes."""
    shapes, fixed = np.zeros(len(spec.surface), SHAPE), []
    for shape, surface, number in zip(shapes, spec.surface, things.surfaces, strict=True):
        shape["shape"], shape["extent"] = BOX, np.divide(surface.size, 2)
        shape["rotation"], shape["center"] = surface.middle()[:3, :3], surface.middle()[:3, 3]
        fixed.append((number, True, surface.stiffness, surface.damping, surface.friction))
    return shapes, np.array(fixed, collisions.FIXED)


def touches(physics: Any, spec: SimSpec, arms: Sequence[SimArm], things: Things) -> Any:
    """Each tool's tip, or the ends of its fingers, against each surface."""
    rows: list[Any] = []
    for i, arm in enumerate(arms):
        last, own = len(arm.arm.model.links) - 1, arm.geometry["part"][: arm.geometry["parts"]]
        points = []
        for finger in (None,) if arm.gripper_stroke is None else (0, 1):
            body, point = (
                f"link{i}_{last}" if finger is None else f"finger{i}_{finger}",
                arm.points[finger],
            )
            nearest = np.linalg.norm(own["center"] - point, axis=1) + (own["link"] < last) * 1e3
            points.append((body, things.first_part[i] + nearest.argmin(), point))
        for surface, number in zip(spec.surface, things.surfaces, strict=True):
            group = len(rows)
            for body, part, point in points:
                row = blank(contact.TOUCH)
                row["body"], row["point"], row["group"] = physics.body(body).id, point, group
                row["part"], row["thing"] = part, number
                row["half"], row["world_T_slab"] = np.divide(surface.size, 2), surface.middle()[:3]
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


def steps_per_tick(spec: SimSpec, objects: Sequence[Obstacle], period: int) -> int:
    """Enough physics steps to keep the stiffest spring stable on the lightest tip, of 1 kg."""
    springs = [surface.stiffness for surface in spec.surface]
    springs += [each.stiffness or 1.0 for each in objects if not each.mass]
    springs += [4 * max(bar.stiffness, 10 * bar.angular_stiffness) for bar in spec.bar]
    step = min(servo.MAX_STEP, max(springs, default=1.0) ** -0.5)
    return math.ceil(period / SECOND / step - 1e-9)
