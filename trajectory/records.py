"""Small kernels that fill and read the shared records, so that a tick makes few Python calls.

Each takes a record as its one-element array, which Numba unpacks many times faster.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ulna.common import spatial
from ulna.common.jit import inline, kernel
from ulna.kinematics import chain
from ulna.kinematics.model import Model
from ulna.shm.direct import bind

LEVER = 0.3  # m: what a radian counts for, where a turn and a distance are compared
ANY_POSE = np.broadcast_to(0.0, (4, 4))  # an example for `bind` whose type fits every pose
ANY_JOINTS = ANY_POSE[0]

# Compiled, for a tick to call from Python.
pose_gap, pose_distance = kernel(spatial.pose_gap), kernel(spatial.pose_distance)


@inline
def _put_pose(out: Any, pose: Any) -> None:
    spatial.put(out, spatial.position_of(pose))
    out[3], out[4], out[5], out[6] = spatial.quaternion(spatial.rotation_of(pose))


def numbers(array: Any, *keys: str) -> list[Any]:
    """Live views of a record's fields. `view[0]` is several times faster than `record[key]`."""
    return [array[key].data for key in keys]


def raw(array: Any) -> Any:
    """A live view of the bytes, which are copied many times faster than a record's fields are."""
    return array.view(np.uint8).data


@inline
def copy_pose(out: Any, pose: Any) -> None:
    """Copy the top three rows."""
    spatial.put_pose(out, spatial.rotation_of(pose), spatial.position_of(pose))


_copy_pose = kernel(copy_pose)


def setter(pose: Any) -> Callable[[Any], None]:
    """A function that copies any pose to this one. In a tick, NumPy's own copy is far slower."""
    return bind(_copy_pose, pose, then=(ANY_POSE,))


@kernel
def fill_setpoint(array: Any, q: Any, qd: Any, servo_mode: int) -> None:
    setpoint = array[0]
    setpoint.servo_mode = servo_mode
    for j in range(len(q)):
        setpoint.goal_q[j], setpoint.goal_qd[j] = q[j], qd[j]


@kernel
def fill_progress(
    array: Any, desired: Any, arm_angle: float, t: float, duration: float, rate: float
) -> None:
    tracking = array[0]
    _put_pose(tracking.desired, desired)
    tracking.desired_arm_angle = arm_angle
    tracking.progress = min(max(t / duration, 0.0), 1.0) if duration > 0.0 else 1.0
    tracking.time_left = max(duration - t, 0.0)
    tracking.time_scale = rate


def progress_filler(tracking: Any) -> Callable[..., None]:
    return bind(fill_progress, tracking, then=(ANY_POSE, 0.0, 0.0, 0.0, 0.0))


@kernel
def fill_diagnostics(array: Any, status_array: Any, spare: int) -> None:
    tracking, status = array[0], status_array[0]
    tracking.position_error = status.position_error
    tracking.orientation_error = status.orientation_error
    tracking.scheme = status.scheme
    tracking.manipulability = status.manipulability
    tracking.clearance = status.clearance
    tracking.obstacle_weight = status.obstacle_weight
    tracking.cos_mu = status.cos_mu
    tracking.sigma = status.sigma
    tracking.goal_time = status.goal_time
    for i in range(spare):
        tracking.p[i], tracking.path_q[i] = status.p[i], status.path_q[i]


@kernel
def greatest_ratio(values: Any, limits: Any) -> float:
    worst = 0.0
    for j in range(len(values)):
        worst = max(worst, abs(values[j]) / limits[j])
    return worst


@kernel
def joint_gap(a: Any, b: Any) -> float:
    worst = 0.0
    for j in range(len(a)):
        worst = max(worst, abs(a[j] - b[j]))
    return worst


@kernel
def relate(a: Any, b: Any, a_T_b: Any) -> None:
    """Write pose b as seen from pose a."""
    back = spatial.transpose(spatial.rotation_of(a))
    shift = spatial.rotate(back, spatial.sub(spatial.position_of(b), spatial.position_of(a)))
    spatial.put_pose(a_T_b, spatial.compose(back, spatial.rotation_of(b)), shift)


@kernel
def _place_tip(chains: Any, frames: Any, q: Any, pose: Any) -> None:
    chain.forward(chains[0], q, frames[0])
    copy_pose(pose, frames[0].tip)


def forward_kinematics(model: Model) -> Callable[[Any, Any], None]:
    """`model.fk` for a tick, as a function of (q, pose). It checks nothing, and fills `pose`."""
    chains, frames = np.array([model.chain]), np.zeros(1, chain.FRAMES)
    return bind(_place_tip, chains, frames, then=(ANY_JOINTS, np.eye(4)))
