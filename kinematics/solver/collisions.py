"""Keeps the arm, and what it holds, off obstacles, other arms, the floor and itself, in two ways.

A *collision constraint* is above every task: a gap may close by at most (gap - margin) / T in a
tick, T being the ticks that the arm needs to stop, so braking takes half the acceleration limit.
There is one for each contact that `contacts.py` finds. *Avoidance* is a goal for the spare joints
(`goals/avoidance.py`), of a strength that may be 0.
"""

import math

from ulna.common.jit import Record, inline, kernel
from ulna.common.simd import inner, put_scaled
from ulna.common.spatial import position_of, rotation_of, scale, sub, unrotate, vec
from ulna.common.stack import zero_vector
from ulna.kinematics.arm_state import empty_frames
from ulna.kinematics.chain import add_gradient, forward, link_point
from ulna.kinematics.solver.contacts import find_contacts
from ulna.kinematics.solver.scene import AT_ARM, AT_FLOOR, AT_SELF, empty_motion

_SOFTEST_STOP = 0.04  # s


@inline
def _look_ahead(motion: Record, arm: Record) -> None:
    ticks, slowest, spurt, turn = max(_SOFTEST_STOP / arm.dt, 1.0), 0.0, 0.0, 0.0
    for j in range(arm.n):
        ticks = max(ticks, 1.0 + abs(arm.step[j]) * arm.per_change[j] / arm.acceleration_fraction)
        slowest = max(slowest, arm.max_step[j] * arm.per_change[j])
        spurt += arm.max_change[j] * max(arm.reach, 1.0)
        turn += abs(arm.step[j])
    motion.ticks, motion.floor_ticks, motion.spurt = ticks, max(ticks, slowest), spurt
    motion.sag = 0.5 * arm.reach * (0.5 * ticks * turn) ** 2


@kernel
def _allow_for_sag(scene: Record, arm: Record, ticks: float) -> None:
    """Take from each gap to the floor the curve that its point would follow in a stop."""
    braked, frames, placed = zero_vector(), empty_frames(), False
    for c in range(scene.contact_count):
        contact = scene.contacts[c]
        if contact.cause[0] != AT_FLOOR:
            continue
        if not placed:
            for j in range(arm.n):
                braked[j] = arm.q[j] + 0.5 * ticks * arm.step[j]
            forward(arm.chain, braked, frames)
            placed = True
        link = scene.geometry.part[contact.cause[1]].link
        pose = arm.frames.link[link]
        local = unrotate(rotation_of(pose), sub(vec(contact.point), position_of(pose)))
        straight = contact.point[2] + 0.5 * ticks * contact.opening
        contact.room -= max(straight - link_point(frames, link, local)[2], 0.0)


@kernel
def _constrain(out: Record, arm: Record, geometry: Record, contact: Record) -> None:
    kind, part, other = contact.cause[0], contact.cause[1], contact.cause[2]
    point, normal = vec(contact.point), vec(contact.normal)
    shift, row = contact.shift, zero_vector()
    add_gradient(arm.chain, arm.frames, geometry.part[part].link, point, normal, row)
    if kind == AT_SELF:
        link, shift = geometry.part[other].link, 0.0
        add_gradient(arm.chain, arm.frames, link, point, scale(normal, -1.0), row)
    elif kind == AT_ARM:
        shift = min(shift, 0.0)  # neither arm pushes the other
    worst = moving = 0.0
    for j in range(arm.n):
        worst += min(row[j] * out.low[j], row[j] * out.high[j])
        moving += abs(row[j] * arm.step[j])
    # Inside the margin, back out only as fast as the arm moves anyway: a still arm stays still.
    least, c = shift - max(contact.room / contact.ticks, -0.05 * moving), out.count
    if (worst < least or out.keep_slack) and inner(row, row, arm.n) > 1e-12:
        put_scaled(out.rows[c], row, 1.0, arm.n)
        out.least[c], out.active[c], out.count = least, 0, c + 1
        out.cause[c, 0], out.cause[c, 1], out.cause[c, 2] = kind, part, other


@kernel
def add_collisions(
    out: Record, problem: Record, arm: Record, scene: Record, avoidance: float
) -> None:
    """Add this step's collision constraints to `out`, and the avoidance rows to `problem`."""
    scene.clearance, things = math.inf, scene.obstacle_count + scene.neighbour_count
    if not (things or scene.self_collision or scene.floor > -math.inf):
        return
    motion = empty_motion()
    _look_ahead(motion, arm)
    out.stopping_ticks = motion.ticks
    find_contacts(scene, arm, motion, problem, avoidance)
    _allow_for_sag(scene, arm, motion.ticks)
    for c in range(scene.contact_count):
        _constrain(out, arm, scene.geometry, scene.contacts[c])
