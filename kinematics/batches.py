"""The kernels behind `Model`'s methods. Each fills out[i] for the posture q[i].

The chain comes as an array of one, which Python hands over ten times faster than a record.
"""

import math
from typing import Any

import numba

from ulna.common.jit import kernel
from ulna.common.spatial import position_of, put_pose, rotation_of
from ulna.kinematics import dynamics
from ulna.kinematics.arm_state import empty_frames
from ulna.kinematics.chain import CHAIN, forward, jacobian


@kernel
def _pose(chains: Any, q: Any, out: Any) -> bool:
    """The tip's 4x4 pose at one posture. False if `q` is not a finite value for each joint."""
    frames, valid = empty_frames(), len(q) == chains[0].joints
    for j in range(len(q)):
        valid &= math.isfinite(q[j])
    if valid:
        forward(chains[0], q, frames)
        put_pose(out, rotation_of(frames.tip), position_of(frames.tip))
        out[3, 0], out[3, 1], out[3, 2], out[3, 3] = 0.0, 0.0, 0.0, 1.0
    return valid


def pose_entry() -> Any:
    """`_pose` without Numba's dispatch, which takes longer than it does. `q` must be 1-D floats."""
    return _pose.compile((numba.from_dtype(CHAIN)[::1], numba.float64[:], numba.float64[:, ::1]))


@kernel
def poses(chains: Any, q: Any, out: Any) -> None:
    for i in range(len(q)):
        _pose(chains, q[i], out[i])


@kernel
def jacobians(chains: Any, q: Any, out: Any) -> None:
    chain, frames = chains[0], empty_frames()
    for i in range(len(q)):
        forward(chain, q[i], frames)
        jacobian(chain, frames, chain.links - 1, position_of(frames.tip), out[i])


@kernel
def mass_matrices(chains: Any, q: Any, inertias: Any, out: Any) -> None:
    frames = empty_frames()
    for i in range(len(q)):
        forward(chains[0], q[i], frames)
        dynamics.mass_matrix(chains[0], inertias, frames, out[i])


@kernel
def torques(chains: Any, q: Any, qd: Any, qdd: Any, inertias: Any, out: Any) -> None:
    frames = empty_frames()
    for i in range(len(q)):
        forward(chains[0], q[i], frames)
        dynamics.inverse_dynamics(chains[0], inertias, frames, qd[i], qdd[i], out[i])
