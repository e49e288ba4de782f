"""Fills in what a model file leaves out, and says so in the model's notes."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from ulna.collision.shapes import Capsule
from ulna.common.poses import Array
from ulna.common.spatial import vec
from ulna.kinematics.model import Model
from ulna.kinematics.parts import Joint

DENSITY = 1100.0  # kg/m^3 of capsule, about that of a collaborative arm
TURNING, SLIDING = 1.0, 0.25  # rad/s and m/s, where a file gives no speed
TIME_TO_SPEED = 0.25  # s
TIME_TO_ACCELERATION = 0.05  # s
MOST_ACCELERATION = 10.0  # rad/s^2 or m/s^2: files made for simulators give absurd speeds

Mass = tuple[float, Array, Array]  # kg, its centre, and the inertia about that centre
WARNING = "Check: "  # begins a note that is also a warning wherever the model is used


def listed(names: Iterable[str]) -> str:
    unique = list(dict.fromkeys(names))
    return ", ".join(unique[:8]) + (f" and {len(unique) - 8} more" if len(unique) > 8 else "")


def limits(joints: Sequence[Joint], notes: list[str]) -> tuple[Joint, ...]:
    """Replace each NaN speed, acceleration and jerk limit with a cautious one."""
    rules = {
        "velocity": f"{TURNING:g} rad/s or {SLIDING:g} m/s",
        "acceleration": f"full speed in {TIME_TO_SPEED:g} s, at most {MOST_ACCELERATION:g} rad/s^2",
        "jerk": f"full acceleration in {TIME_TO_ACCELERATION:g} s",
    }
    for key, rule in rules.items():
        if names := [joint.name for joint in joints if math.isnan(getattr(joint, key))]:
            which = "every joint" if len(names) == len(joints) else listed(names)
            notes.append(f"Assumed: the {key} limit of {which} ({rule}).")

    def filled(joint: Joint) -> Joint:
        v, a, j = joint.velocity, joint.acceleration, joint.jerk
        v = v if v > 0 else SLIDING if joint.prismatic else TURNING
        a = a if a > 0 else min(v / TIME_TO_SPEED, MOST_ACCELERATION)
        j = j if j > 0 else a / TIME_TO_ACCELERATION
        return replace(joint, velocity=v, acceleration=a, jerk=j)

    return tuple(map(filled, joints))


def shapes(model: Model, bare: Collection[int], notes: list[str]) -> Model:
    """Add to each of the `bare` links a capsule from its own origin to the next link's."""
    links = list(model.links)
    segments = [link.parent_T_link[:3, 3] for link in links[1:]] + [model.link_T_tip[:3, 3]]
    reach = max(sum(float(np.linalg.norm(segment)) for segment in segments[1:]), 0.1)
    for i in bare:
        radius = round(min(reach, 2.0) * (0.05 - 0.025 * i / len(links)), 3)
        end, length = segments[i], float(np.linalg.norm(segments[i]))
        if i == len(links) - 1 and length > 0:  # keep the tip itself free to touch things
            end = end * max(0.0, 1 - radius / length)
        capsule = Capsule((0.0, 0.0, 0.0), vec(end.tolist()), radius)
        links[i] = replace(links[i], capsules=(*links[i].capsules, capsule))
    if bare:
        names = listed(links[i].name for i in bare)
        notes.append(f"Estimated: the shape of {names}, as a capsule from joint to joint.")
    return replace(model, links=tuple(links))


def masses(
    model: Model, notes: list[str], no_mass: Collection[int], no_com: Collection[int]
) -> Model:
    """Estimate missing masses and centres, and impossible inertias, from solid capsules."""
    links, no_inertia = list(model.links), []
    for i, link in enumerate(links):
        solids = link.capsules or (Capsule(link.com, link.com, 0.03),)
        solid_mass, centre, inertia = combined([_solid(capsule) for capsule in solids])
        if i in no_mass:
            link = replace(link, mass=solid_mass if link.capsules else 0.0)
        if i in no_com:
            link = replace(link, com=vec(centre.tolist()))
        if link.mass == 0:
            link = replace(link, inertia=np.zeros((3, 3)))
        elif not _possible(link.inertia):
            link = replace(link, inertia=inertia * link.mass / solid_mass)
            no_inertia += [link.name] if i and i not in no_mass else []
        links[i] = link
    if no_mass:
        names = listed(links[i].name for i in no_mass)
        notes.append(f"Estimated: the mass of {names}, as solid capsules of {DENSITY:g} kg/m^3.")
    if no_inertia:
        notes.append(f"Estimated: the inertia of {listed(no_inertia)}, from mass and shape.")
    return replace(model, links=tuple(links))


def combined(parts: Sequence[Mass]) -> Mass:
    """Several bodies as one, by the parallel-axis theorem."""
    total = sum(mass for mass, _, _ in parts)
    if total == 0:
        return 0.0, np.zeros(3), np.zeros((3, 3))
    centre = np.sum([mass * com for mass, com, _ in parts], axis=0) / total
    inertia = np.zeros((3, 3))
    for mass, com, own in parts:
        r = com - centre
        inertia += own + mass * (r @ r * np.eye(3) - np.outer(r, r))
    return total, centre, inertia


def _solid(capsule: Capsule) -> Mass:
    """The capsule as a cylinder of the same radius and volume."""
    span, r = np.subtract(capsule.end, capsule.start), max(capsule.radius, 1e-6)
    length = float(np.linalg.norm(span))
    along = np.outer(span, span) / length**2 if length > 1e-9 else np.eye(3) / 3
    height = length + 4 * r / 3
    mass = DENSITY * math.pi * r * r * height
    inertia = along * r * r / 2 + (np.eye(3) - along) * (3 * r * r + height**2) / 12
    return mass, capsule.start + span / 2, mass * inertia


def _possible(inertia: Array) -> bool:
    least, middle, most = np.linalg.eigvalsh(inertia)
    return bool(least > 1e-12 and least + middle >= most * (1 - 1e-9))
