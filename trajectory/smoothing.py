"""Smooths a vector with first-order lags in a row, which never overshoot.

When new targets make the input jump, the jump is taken out at once and faded back in.
"""

from typing import Any

from ulna.common import spatial
from ulna.common.jit import Record, inline, kernel
from ulna.common.sizes import MAX_JOINTS
from ulna.common.spatial import Vec, add, rotation_of
from ulna.trajectory.behaviours.state import floats, record

_LAGS = 3
_FADE = 0.05  # s, for each of a fade's two lags
_RETUNE = 3.0  # 1/s: a sudden change of delay would be a step in velocity

SMOOTHER = record(
    "delay",  # s, of all the lags together
    floats("lags", _LAGS, MAX_JOINTS),
    floats("fade", 2, MAX_JOINTS),
)


@kernel
def displace(pose: Any, shift: Vec, turn: Vec) -> None:
    """Move a pose along and about the world's axes."""
    unit = spatial.quaternion(spatial.compose(spatial.exp(turn), rotation_of(pose)))
    spatial.put_pose(pose, spatial.from_quaternion(*unit), add(spatial.position_of(pose), shift))


@inline
def rest_at(smoother: Record, j: int, value: float) -> None:
    smoother.fade[0, j] = smoother.fade[1, j] = 0.0
    for i in range(_LAGS):
        smoother.lags[i, j] = value


@inline
def fade_in(smoother: Record, j: int, jump: float) -> None:
    smoother.fade[0, j] -= jump
    smoother.fade[1, j] -= jump


@inline
def output(smoother: Record, j: int) -> float:
    return smoother.lags[_LAGS - 1, j]


@kernel
def smooth(smoother: Record, value: Any, n: int, delay: float, dt: float) -> None:
    """Advance by dt, with `value` as the input."""
    smoother.delay += (delay - smoother.delay) * min(_RETUNE * dt, 1.0)
    gain, fading = dt / (dt + smoother.delay / _LAGS), dt / (dt + _FADE)
    fade, lags = smoother.fade, smoother.lags
    for j in range(n):
        fade[0, j] -= fading * fade[0, j]
        fade[1, j] += fading * (fade[0, j] - fade[1, j])
        passed = value[j] + fade[1, j]
        for i in range(_LAGS):
            passed = lags[i, j] = lags[i, j] + gain * (passed - lags[i, j])
