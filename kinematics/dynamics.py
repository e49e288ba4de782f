"""A chain's rigid-body dynamics: torque = M(q) qdd + C(q, qd) qd + g(q).

Both kernels take `frames` from `chain.forward`, and allocate nothing. `inertias[i]` is link i's,
about its centre of mass and in its own axes. Everything is summed in the base frame's axes, with
moments about the first link's origin. Motors' rotors and friction are left out.
"""

from typing import Any

import numpy as np

from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import (
    IDENTITY,
    ZERO,
    Rot,
    Vec,
    add,
    compose,
    cross,
    dot,
    position_of,
    put,
    rotate,
    rotation_of,
    scale,
    sub,
    transpose,
    vec,
)
from ulna.common.stack import stack_record
from ulna.kinematics.chain import GRAVITY, MAX_LINKS, link_point, link_twist

ROTOR_INERTIA = 0.1  # kg m^2: usual for a geared motor under torque control, as its link feels it

_empty_wrenches = stack_record(
    np.dtype([("force", "f8", (MAX_LINKS, 3)), ("moment", "f8", (MAX_LINKS, 3))])
)


@inline
def _in_base_axes(frames: Record, inertias: Any, i: int) -> Rot:
    """R I R'"""
    r = rotation_of(frames.link[i])
    return compose(compose(r, rotation_of(inertias[i])), transpose(r))


@inline
def _of_point(mass: float, at: Vec) -> Rot:
    """The inertia of a point mass: m (|r|^2 I - r r')."""
    x, y, z = IDENTITY
    arm = scale(at, mass)
    return cross(arm, cross(x, at)), cross(arm, cross(y, at)), cross(arm, cross(z, at))


@inline
def _sum(a: Rot, b: Rot) -> Rot:
    return add(a[0], b[0]), add(a[1], b[1]), add(a[2], b[2])


@kernel
def mass_matrix(chain: Record, inertias: Any, frames: Record, out: Any) -> None:
    """Fill out[:n, :n] by the composite rigid body algorithm."""
    for a in range(chain.joints):
        for b in range(chain.joints):
            out[a, b] = 0.0
    origin = position_of(frames.link[1])
    mass, first_moment, inertia = 0.0, ZERO, (ZERO, ZERO, ZERO)  # of link i and all beyond it
    for i in range(chain.links - 1, 0, -1):
        centre = sub(link_point(frames, i, vec(chain.com[i])), origin)
        mass, first_moment = mass + chain.mass[i], add(first_moment, scale(centre, chain.mass[i]))
        own = _sum(_in_base_axes(frames, inertias, i), _of_point(chain.mass[i], centre))
        inertia = _sum(inertia, own)
        linear, angular = link_twist(chain, frames, i, origin)
        force = add(scale(linear, mass), cross(angular, first_moment))
        moment = add(rotate(inertia, angular), cross(first_moment, linear))
        for k in range(1, i + 1):
            linear, angular = link_twist(chain, frames, k, origin)
            coupling = dot(linear, force) + dot(angular, moment)
            out[chain.joint[i], chain.joint[k]] += coupling
            if k != i:
                out[chain.joint[k], chain.joint[i]] += coupling


@inline
def _carried(acceleration: Vec, spin: Vec, spin_rate: Vec, lever: Vec) -> Vec:
    """The acceleration of a body's point, from that of another which is `lever` behind it."""
    return add(acceleration, add(cross(spin_rate, lever), cross(spin, cross(spin, lever))))


@kernel
def inverse_dynamics(
    chain: Record, inertias: Any, frames: Record, qd: Any, qdd: Any, out: Any
) -> None:
    """Fill out[:n] with the joint torques, by the recursive Newton-Euler algorithm."""
    needed, origin = _empty_wrenches(), position_of(frames.link[1])
    spin, spin_rate, acceleration = ZERO, ZERO, (0.0, 0.0, GRAVITY)  # as if the base were rising
    for i in range(1, chain.links):
        j, here = chain.joint[i], position_of(frames.link[i])
        lever = sub(here, position_of(frames.link[i - 1]))
        linear, angular = link_twist(chain, frames, i, here)
        sliding = add(scale(linear, qdd[j]), scale(cross(spin, linear), 2.0 * qd[j]))
        acceleration = add(_carried(acceleration, spin, spin_rate, lever), sliding)
        spin_rate = add(spin_rate, add(scale(angular, qdd[j]), scale(cross(spin, angular), qd[j])))
        spin = add(spin, scale(angular, qd[j]))

        centre, inertia = (
            link_point(frames, i, vec(chain.com[i])),
            _in_base_axes(frames, inertias, i),
        )
        force = scale(_carried(acceleration, spin, spin_rate, sub(centre, here)), chain.mass[i])
        moment = add(rotate(inertia, spin_rate), cross(spin, rotate(inertia, spin)))
        put(needed.force[i], force)
        put(needed.moment[i], add(moment, cross(sub(centre, origin), force)))

    for j in range(chain.joints):
        out[j] = 0.0
    force, moment = ZERO, ZERO
    for i in range(chain.links - 1, 0, -1):
        force, moment = add(force, vec(needed.force[i])), add(moment, vec(needed.moment[i]))
        linear, angular = link_twist(chain, frames, i, origin)
        out[chain.joint[i]] += dot(linear, force) + dot(angular, moment)
