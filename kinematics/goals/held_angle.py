"""An arm angle that is only being held, and so yields where holding it is costly.

With N the hand's null space, the most self-motion that holding can add to a radian of the
pseudoinverse's motion is

    coupling = |J_psi (1 - N'N)| / |J_psi N'|

Where that is low the angle is held whichever way the hand goes, so loops close. Elsewhere it is
held only while that adds next to nothing to the joints' travel. It is not held at all near a joint
limit, or near a singularity of the angle, such as an upright upper arm, where the coupling has no
bound. None of this depends on speed, so an arm that retraces its path retraces its postures too.

What slips is not made up. But a cycle that slips would, like the pseudoinverse, roll the elbow a
little farther each time round. So once the posture differs from its anchor mostly by self-motion,
some self-motion back to the anchor goes along with whatever the hand does while the angle yields.
"""

import math

from ulna.common.jit import Record, inline, kernel
from ulna.common.linear import ease
from ulna.common.simd import add_scaled, inner, put_scaled
from ulna.common.spatial import clamp
from ulna.kinematics.solver.state import KEEP_UP, TO_HAND

# Each rule is in full force below the first value of its pair, and has faded out at the second.
_LOW_COUPLING = 1.15, 1.45
_REGULAR_COUPLING = 1.4, 2.0
_LITTLE_EXTRA_TRAVEL = 0.0, 0.1
_NEAR_LIMIT = 0.15, 0.35  # rad

_USUAL_GAIN = 0.45  # rad of arm angle for a rad of self-motion
_MOST_UNDONE = 0.1  # rad of arm angle that come back after a joint limit has forced it aside
_DRIFTED = 0.55  # the share of self-motion in the way from the anchor that counts as drift
_RETURN_GAIN, _RETURN_SHARE = 8.0, 0.4  # per rad of drift, and at most, of the joints' motion


@inline
def _below(value: float, span: tuple[float, float]) -> float:
    return ease((span[1] - value) / (span[1] - span[0]))


@inline
def _find_direction(s: Record) -> float:
    """Update the self-motion that raises the angle. Return the angle's gain along it."""
    angle, n, along = s.angle, s.n, s.row
    put_scaled(along, angle.direction, 0.0, n)
    for a in range(s.spare):  # the nudge gives a direction where the row has none
        nudge = 1e-9 * inner(angle.direction, s.null[a], n) + 1e-12
        add_scaled(along, s.null[a], inner(angle.row, s.null[a], n) + nudge, n)
    gain = math.sqrt(inner(along, along, n)) + 1e-300
    if angle.slipping and inner(along, angle.direction, n) < 0.0:  # the gain has changed sign
        angle.lag = -angle.lag
    put_scaled(angle.direction, along, 1.0 / gain, n)
    return gain


@inline
def _extra_travel(s: Record, gain: float) -> float:
    """How much more the joints move for holding the angle, as a share of the least motion."""
    hand = s.row
    put_scaled(hand, s.part[KEEP_UP], 1.0, s.n)
    add_scaled(hand, s.part[TO_HAND], 1.0, s.n)
    swing, least, holding = -inner(s.angle.row, hand, s.n) / gain, 1e-12, 0.0
    for j in range(s.n):
        least += abs(hand[j])
        holding += abs(hand[j] + swing * s.angle.direction[j])
    return holding / least - 1.0


@inline
def _room(s: Record) -> float:
    """The least distance of a turning joint from its limit."""
    room = math.inf
    for i in range(1, s.chain.links):
        if not s.chain.prismatic[i]:
            j = s.chain.joint[i]
            room = min(room, s.q[j] - s.lower[j], s.upper[j] - s.q[j])
    return room


@inline
def _against_drift(s: Record) -> float:
    """The self-motion towards the anchor that goes with this step of the hand."""
    angle, n, moved = s.angle, s.n, s.row
    put_scaled(moved, s.q, 1.0, n)
    add_scaled(moved, angle.anchor, -1.0, n)
    away, slack = inner(angle.direction, moved, n), _DRIFTED * math.sqrt(inner(moved, moved, n))
    share = clamp(_RETURN_GAIN * (away - clamp(away, -slack, slack)), -_RETURN_SHARE, _RETURN_SHARE)
    return -share * math.sqrt(inner(s.part[KEEP_UP], s.part[KEEP_UP], n))


@kernel
def hold_angle(s: Record, trust: float) -> tuple[float, float]:
    """Blend the angle's row into one that only resists self-motion, as far as it is to yield.

    `trust` falls from 1 to 0 as the elbow straightens. Returns the row's motion and lag.
    """
    angle, n, gain = s.angle, s.n, _find_direction(s)
    coupling = math.sqrt(max(inner(angle.row, angle.row, n) - gain * gain, 0.0)) / gain
    trust *= _below(coupling, _REGULAR_COUPLING)
    firmness, cramped = _below(coupling, _LOW_COUPLING), _below(_room(s), _NEAR_LIMIT)
    if firmness < 1.0:
        firmness = max(firmness, _below(_extra_travel(s, gain), _LITTLE_EXTRA_TRAVEL))
    firmness *= trust * (1.0 - cramped)
    angle.slipping = firmness < 1.0
    if not angle.slipping:
        return 0.0, angle.lag

    loose = (trust - firmness) * gain + (1.0 - trust) * _USUAL_GAIN
    angle.drift = 0.0
    put_scaled(angle.row, angle.row, firmness, n)
    add_scaled(angle.row, angle.direction, loose, n)
    if cramped == 1.0 and s.hand.blocked:
        angle.lag = clamp(angle.lag, -_MOST_UNDONE, _MOST_UNDONE)
    # A hand that a limit keeps off its target needs the self-motion for itself.
    free = 1.0 - s.hand.blocked * ease(1e10 * inner(s.hand.lag, s.hand.lag, 6))
    return free * loose * _against_drift(s), free * angle.lag
