"""Singularity avoidance, for a wrist too near to the shoulder or too far from it:

    v = -gain depth u,    and every input is slowed by 1 / (1 + damping |depth|)

u points from shoulder to wrist, and depth is how far the wrist is beyond `outer` (or, negative,
within `inner`). Between the two radii it does nothing at all. Where a move or a velocity input
drove the hand in, u is that direction instead, so that the hand stops and backs out on its line.
"""

import math
from functools import lru_cache

import numpy as np

from ulna.common.errors import InputError
from ulna.common.jit import Record
from ulna.common.schema import NonNegative
from ulna.common.spatial import ZERO, add, dot, norm, put, scale, sub, vec
from ulna.kinematics.arm_angle import landmark
from ulna.kinematics.chain import SHOULDER, WRIST
from ulna.kinematics.model import Model
from ulna.trajectory.behaviours.base import BehaviourSpec, Distance, Gain, Unit, behaviour, part
from ulna.trajectory.behaviours.impedance import to_world
from ulna.trajectory.behaviours.state import MAX_HANDS, add_tip_motion, floats

# JPL's 0.2 m and 1.1 m, as shares of the K-1207's stretch
_INNER, _OUTER = 0.2 / 1.3107, 1.1 / 1.3107
_DRIVEN = 1e-4  # m/s

PART = part("gain", "damping", floats("radii", MAX_HANDS, 2))


class Singularity(BehaviourSpec, frozen=True, kw_only=True, tag="singularity"):
    inner: Distance | None = None  # by default both follow from the arm's stretch
    outer: Distance | None = None
    gain: Gain = 5.0
    damping: NonNegative = 10.0  # 1/m

    def fill(self, part: Record, unit: Unit) -> None:
        super().fill(part, unit)
        for i, arm in enumerate(unit.arms):
            inner = self.inner or _INNER * stretch(arm.model)
            outer = self.outer or _OUTER * stretch(arm.model)
            if inner >= outer:
                problem = f"{inner:.3g} m is not less than the outer radius, {outer:.3g} m"
                raise InputError(problem, "Leave the wrist some room.", key="inner")
            part["radii"][i] = inner, outer


@lru_cache(maxsize=MAX_HANDS)
def stretch(model: Model) -> float:
    """The farthest that the wrist gets from the shoulder, by sweeping one joint at a time."""

    def reach(q: np.ndarray) -> float:
        links = model.link_poses(q)
        wrist, shoulder = (links[f.link] @ f.link_T_frame for f in (model.wrist, model.shoulder))
        return float(np.linalg.norm((wrist - shoulder)[:3, 3]))

    low = np.maximum(model.lower, np.minimum(-np.pi, model.upper - 2 * np.pi))
    high = np.minimum(model.upper, low + 2 * np.pi)
    q = (low + high) / 2
    between = {link.joint for link in model.links[model.shoulder.link + 1 : model.wrist.link + 1]}
    for span in (1.0, 1.0, 0.3, 0.1):
        for j in sorted(between):
            trials = np.tile(q, (9, 1))
            trials[:, j] += span * np.linspace(-0.5, 0.5, 9) * (high - low)[j]
            q = max(np.clip(trials, low, high), key=reach)
    return reach(q)


@behaviour(Singularity, PART, per_arm=True)
def avoid_singularity(m: Record, p: Record, arm: Record, scene: Record, hand: int) -> None:
    line = sub(landmark(arm.chain, arm.frames, WRIST), landmark(arm.chain, arm.frames, SHOULDER))
    reach = norm(line) + 1e-12
    depth = reach - min(max(reach, p.radii[hand, 0]), p.radii[hand, 1])
    entry = m.hands[hand].entry
    if not depth:
        put(entry, ZERO)
        return
    deeper = scale(line, math.copysign(1.0 / reach, depth))
    driven = add(to_world(m, m.input_velocity)[0], vec(m.reference_velocity))
    if dot(driven, deeper) > _DRIVEN:
        put(entry, scale(driven, 1.0 / norm(driven)))
    way = vec(entry) if dot(vec(entry), deeper) > 0.0 else deeper
    add_tip_motion(m, p.axes, scale(way, -p.gain * abs(depth)), ZERO, 0.0)
    m.drag = max(m.drag, p.damping * abs(depth))
