"""Impedance: the springs and dampers between the arm and its reference.

    torque = J' K e  +  Kq dq  +  D dqd  +  N' M (w^2 dq + 2 w dqd)

J is the augmented Jacobian of the hand and the arm angle, e their error and K their stiffness. dq
and dqd are the joints' errors in position and speed, Kq is their stiffness, and M their inertia.

N' = I - J' (J M^-1 J')^-1 J M^-1 is the dynamically consistent null space: what passes through it
accelerates neither the hand nor the elbow. It holds, at the frequency w, whatever the task leaves
free: an eighth joint, an elbow whose angle is undefined, or the motion that a singularity hides.

D = 2 M sqrt(M^-1 S) damps every mode of the total stiffness S critically, in any posture. The root
is a sum of two terms of  sqrt(x) = 2/pi integral of x / (x + t^2) dt.  That is good to 10% from 5
to 60 rad/s, and levels off above, where more damping would be unstable at the servo rate.
"""

import math
from typing import Any

from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import add_product, ease, invert
from ulna.common.simd import add_scaled, inner, put_scaled
from ulna.common.spatial import compose, norm, pose_gap, position_of, rotation_of, unrotate, wrap
from ulna.common.stack import zero_vector
from ulna.driver.motion import clip
from ulna.driver.torque.compliance import AXES, ELBOW
from ulna.kinematics.arm_angle import arm_angle
from ulna.kinematics.chain import forward, jacobian

CEILING = 20.0, 100.0  # rad/s, the range of the task's
RETURN_SPEED = 0.12, 0.8  # m/s of the hand, rad/s of a joint: the spring is spent at twice these
_MOST_DAMPING = 1.5  # per unit of mass, as a multiple of the ceiling
_LEAST_DAMPING = 1.0  # 1/s
_NULL_SPACE, _HOLD = 10.0, 25.0  # rad/s
_INTEGRAL_SHARE = 0.25  # of an axis's damping per unit of mass; at 1 it would swing for good
_NULL_STRETCH = 0.2  # rad
_SINGULAR = 2e-3  # the share of an axis's mobility below which a direction counts as lost
_NODES, _WEIGHT = (6.0, 48.0), 1.59  # rad/s, and the weight of each term


@inline
def _largest(values: Any, n: int) -> float:
    largest = 0.0
    for j in range(n):
        largest = max(largest, abs(values[j]))
    return largest


@kernel
def place_task(task: Record, plant: Record, chain: Record, frames: Record) -> float:
    """Find the Jacobian at the measured joints, and the aim's pose. Returns the elbow's error."""
    forward(chain, plant.aim, task.aim)
    jacobian(chain, frames, chain.links - 1, position_of(frames.tip), task.world_rows)
    if not task.has_elbow:
        return 0.0
    aim, aim_bend, aim_lean = arm_angle(chain, task.aim, task.world_rows[ELBOW])
    angle, bend, lean = arm_angle(chain, frames, task.world_rows[ELBOW])
    task.trust = ease(min(bend, aim_bend) / 0.04 - 0.25) * ease(min(lean, aim_lean) / 0.2 - 0.25)
    return wrap(aim - angle)


@inline
def _express_task(
    task: Record, plant: Record, gains: Record, frames: Record, swing: float, n: int
) -> None:
    """Put the task's rows and error into the axes of the gains."""
    axes = rotation_of(gains.axes)
    if gains.in_tool:
        axes = compose(rotation_of(task.aim.tip), axes)
    shift, turn = pose_gap(frames.tip, task.aim.tip)
    shift, turn = unrotate(axes, shift), unrotate(axes, turn)
    for i in range(3):
        task.error[i], task.error[i + 3] = shift[i], turn[i]
        for first in (0, 3):
            row = task.rows[first + i]
            put_scaled(row, task.world_rows[first], axes[i][0], n)
            add_scaled(row, task.world_rows[first + 1], axes[i][1], n)
            add_scaled(row, task.world_rows[first + 2], axes[i][2], n)
    task.error[ELBOW] = task.trust * swing
    put_scaled(task.rows[ELBOW], task.world_rows[ELBOW], task.trust, n)
    for i in range(AXES):
        put_scaled(task.mobile[i], task.rows[i], 0.0, n)
    for j in range(n):
        for i in range(AXES):
            add_scaled(task.mobile[i], plant.inverse[j], task.rows[i, j], n)


@inline
def _stable(effort: Record, gain: float, most: float, mobility: float) -> float:
    """A gain, or as much of it as keeps gain x mobility at `most`."""
    if gain * mobility <= most:
        return gain
    share = most / (gain * mobility)
    effort.share = min(effort.share, share)
    return gain * share


@inline
def _capped(effort: Record, size: float, most: float) -> float:
    """The share of a spring's force that its cap leaves."""
    effort.saturated |= size > most
    return most / max(size, most)


@inline
def _integral_rate(gains: Record, k: float, d: float, ratio: float, mass: float) -> float:
    """The rate that was asked for, or as much of it as an axis with these gains can bear."""
    frequency = math.sqrt(k / mass)  # below the first node, D falls short of critical
    damping = d / mass + 2.0 * ratio * frequency * min(1.0, frequency / _NODES[0])
    return float(min(gains.integral, _INTEGRAL_SHARE * damping))


@inline
def _add_task(effort: Record, task: Record, plant: Record, gains: Record, n: int) -> None:
    force = zero_vector()
    for i in range(AXES):
        row = task.rows[i]
        mobility = inner(row, task.mobile[i], n)
        k = _stable(effort, gains.stiffness[i], task.ceiling**2, mobility)
        d = _stable(effort, gains.damping[i], _MOST_DAMPING * task.ceiling, mobility)
        force[i] = k * task.error[i]
        if d:
            add_scaled(effort.damper, row, d * inner(row, plant.speed_error, n), n)
        if gains.integral:
            mass = max(1.0 / (mobility + 1e-9), task.inertia[i, i])  # with the other axes held
            rate = _integral_rate(gains, k, d, gains.ratio[i], mass)
            add_scaled(effort.growth, row, rate * force[i], n)
        weight = gains.ratio[i] ** 2 * k
        for j in range(n):
            add_scaled(task.stiffness[j], row, weight * row[j], n)
    shares = (
        _capped(effort, norm((force[0], force[1], force[2])), gains.max_force),
        _capped(effort, norm((force[3], force[4], force[5])), gains.max_torque),
        _capped(effort, abs(force[ELBOW]), gains.max_torque),
    )
    for i in range(AXES):
        add_scaled(effort.spring, task.rows[i], shares[i // 3] * force[i], n)


@kernel
def _add_joints(effort: Record, task: Record, plant: Record, gains: Record) -> None:
    n, torque = plant.n, zero_vector()
    for j in range(n):
        mobility = plant.inverse[j, j]
        k = _stable(effort, gains.joint_stiffness[j], task.ceiling**2, mobility)
        d = _stable(effort, gains.joint_damping[j], _MOST_DAMPING * task.ceiling, mobility)
        torque[j] = k * plant.error[j]
        if gains.integral:
            rate = _integral_rate(gains, k, d, gains.joint_ratio, plant.mass[j, j])
            effort.growth[j] += rate * torque[j]
        effort.damper[j] += d * plant.speed_error[j]
        task.stiffness[j, j] += gains.joint_ratio**2 * k
    add_scaled(effort.spring, torque, _capped(effort, _largest(torque, n), gains.max_torque), n)


@inline
def _add_null_space(effort: Record, task: Record, plant: Record, n: int) -> None:
    rate = _NULL_SPACE * plant.pace
    wanted, torque, leak, inertia = zero_vector(), zero_vector(), zero_vector(), task.inertia
    stretch = _NULL_STRETCH / max(_NULL_STRETCH, _largest(plant.error, n))
    put_scaled(wanted, plant.error, rate * rate * stretch, n)
    add_scaled(wanted, plant.speed_error, 2.0 * rate, n)
    add_product(torque, plant.mass, wanted, 1.0, n)
    for a in range(AXES):
        for b in range(a + 1):
            inertia[a, b] = inertia[b, a] = inner(task.rows[a], task.mobile[b], n)
        inertia[a, a] = inertia[a, a] * (1.0 + _SINGULAR) + 1e-6
    inertia[ELBOW, ELBOW] /= task.trust**2 + 1e-9  # the null space takes the elbow as trust fades
    invert(inertia, AXES)
    for _ in range(2):  # each pass takes out most of what _SINGULAR let through to the task
        put_scaled(leak, inertia[0], 0.0, AXES)
        for a in range(AXES):
            add_scaled(leak, inertia[a], inner(task.mobile[a], torque, n), AXES)
        for a in range(AXES):
            add_scaled(torque, task.rows[a], -leak[a], n)
    add_scaled(effort.damper, torque, 1.0, n)


@inline
def _add_critical_damping(effort: Record, task: Record, plant: Record, n: int) -> None:
    momentum, total = zero_vector(), zero_vector()
    add_product(momentum, plant.mass, plant.speed_error, 1.0, n)
    for node in _NODES:
        t = node * plant.pace
        for j in range(n):
            put_scaled(task.filter[j], plant.mass[j], t * t, n)
            add_scaled(task.filter[j], task.stiffness[j], 1.0, n)
        invert(task.filter, n)
        add_product(total, task.filter, momentum, 2.0 * _WEIGHT * t, n)
    add_product(effort.damper, task.stiffness, total, 1.0, n)
    add_scaled(effort.damper, momentum, _LEAST_DAMPING, n)


@kernel
def _curb(effort: Record, task: Record, plant: Record) -> None:
    """Weaken a spring that is pulling the arm back fast, so that a freed arm does not lunge."""
    n, rows, lag = plant.n, task.world_rows, plant.speed_error
    if inner(effort.spring, lag, n) < 0.0:
        speed = norm((inner(rows[0], lag, n), inner(rows[1], lag, n), inner(rows[2], lag, n)))
        haste = max(speed / RETURN_SPEED[0], _largest(lag, n) / RETURN_SPEED[1])
        effort.saturated |= haste > 1.0
        put_scaled(effort.spring, effort.spring, clip(2.0 - haste, 0.0, 1.0), n)


@inline
def _clear(effort: Record, n: int) -> None:
    effort.saturated, effort.share = 0, 1.0
    for j in range(n):
        effort.spring[j] = effort.damper[j] = effort.growth[j] = 0.0


@inline
def _comply(
    effort: Record, task: Record, plant: Record, gains: Record, frames: Record, swing: float, n: int
) -> None:
    _express_task(task, plant, gains, frames, swing, n)
    _clear(effort, n)
    for j in range(n):
        put_scaled(task.stiffness[j], plant.mass[j], 0.0, n)
    _add_task(effort, task, plant, gains, n)
    if gains.by_joints:
        _add_joints(effort, task, plant, gains)
    else:
        _add_null_space(effort, task, plant, n)
    _add_critical_damping(effort, task, plant, n)
    _curb(effort, task, plant)


@kernel
def comply(
    effort: Record, task: Record, plant: Record, gains: Record, frames: Record, swing: float
) -> None:
    """The impedance that the gains ask for. `swing` is what `place_task` returned."""
    if plant.n == 7:  # the usual size is compiled on its own, with its loops unrolled
        _comply(effort, task, plant, gains, frames, swing, 7)
    else:
        _comply(effort, task, plant, gains, frames, swing, plant.n)


@kernel
def hold(effort: Record, task: Record, plant: Record) -> None:
    """A firm, critically damped spring on every joint, whatever the gains."""
    rate = _HOLD * plant.pace
    _clear(effort, plant.n)
    add_product(effort.spring, plant.mass, plant.error, rate * rate, plant.n)
    add_product(effort.damper, plant.mass, plant.speed_error, 2.0 * rate, plant.n)
    _curb(effort, task, plant)
