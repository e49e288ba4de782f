"""The joint motion that turns the arm angle and leaves the hand alone:

dq / dpsi = N' N J_psi' / |N J_psi'|^2

psi is the arm angle, J_psi its Jacobian, and the rows of N span the hand's null space.
"""

from ulna.common.jit import Record, inline
from ulna.common.simd import add_scaled, inner
from ulna.trajectory.behaviours.state import SWING


@inline
def find_self_motion(m: Record, arm: Record) -> None:
    for j in range(arm.n):
        m.per_swing[j] = 0.0
    size = 1e-3  # fades out where self-motion hardly turns the arm angle
    for a in range(arm.spare * m.can_swing):
        along = inner(arm.null[a], arm.angle_row, arm.n)
        add_scaled(m.per_swing, arm.null[a], along, arm.n)
        size += along * along
    for j in range(arm.n):
        m.per_swing[j] /= size


@inline
def elbow_first(p: Record, slope: float, weak: float) -> tuple[float, float]:
    """Divide a unit of retreat between the elbow and the hand.

    The gap widens by `slope` for each radian of arm angle; at a slope of `weak` each does half.
    Returns the arm angle's rate, and the share that is left to the hand.
    """
    slope *= p.axes[SWING]
    size = slope * slope + weak * weak
    return slope / size, weak * weak / size
