"""An arm angle that is only being held, and so yields where holding it is costly.

With N the hand's null space, the most self-motion that holding can add to a radian of the
pseudoinverse's motion is

    coupling = |J_psi (1 - N'N)| / |J_psi N'|

Where that is low the angle is held whichever way the hand goes, so loops close. Elsewhere it is
held only while that adds next to nothing to the joints' travel. Near a singularity of the angle,
such as an upright upper arm, the coupling has no bound, and holding must save travel. It may stay
low until the last few degrees, so it counts as low only while the gain |J_psi N'| is high. Near a
joint limit the angle is not held at all.

None of this depends on speed, so an arm that retraces its path retraces its postures too.

What slips is not made up. But a cycle that slips would, like the pseudoinverse, roll the elbow a
little farther each time round. So once the posture differs from its anchor mostly by self-motion,
some self-motion back to the anchor goes along with whatever the hand does while the angle yields.
"""

import math

from ulna.common.jit import Record, inline
from ulna.common.linear import ease
from ulna.common.simd import add_scaled, inner, put_scaled
from ulna.common.spatial import clamp
from ulna.common.stack import zero_vector
from ulna.kinematics.goals.problem import FEEDFORWARD, TO_HAND

# Each rule is in full force below the first value of its pair, and has faded out at the second.
_LOW_COUPLING = 1.15, 1.45
_REGULAR_COUPLING = 1.4, 2.0
_LOW_GAIN = 0.15, 0.3  # rad of arm angle for a rad of self-motion
_LITTLE_EXTRA_TRAVEL = 0.0, 0.1
_MUCH_LESS_TRAVEL = -0.25, -0.15  # as in turning the tool about its own axis
_NEAR_LIMIT = 0.15, 0.35  # rad

_STILL = 1e-7  # rad in a step: less is only the drift of a hand that stands still
_USUAL_GAIN = 0.45  # rad of arm angle for a rad of self-motion
_MOST_UNDONE = 0.1  # rad of arm angle that come back after a joint limit has forced it aside
_DRIFTED = 0.55  # the share of self-motion in the way from the anchor that counts as drift
_RETURN_GAIN, _RETURN_SHARE = 8.0, 0.4  # per rad of drift, and at most, of the joints' motion


@inline
def _below(value: float, span: tuple[float, float]) -> float:
    return ease((span[1] - value) / (span[1] - span[0]))


@inline
def _find_direction(angle: Record, arm: Record) -> float:
    """Update the self-motion that raises the angle. Return the angle's gain along it."""
    n, along = arm.n, zero_vector()
    for a in range(arm.spare):  # the nudge gives a direction where the row has none
        nudge = 1e-9 * inner(angle.direction, arm.null[a], n) + 1e-12
        add_scaled(along, arm.null[a], inner(angle.row, arm.null[a], n) + nudge, n)
    gain = math.sqrt(inner(along, along, n)) + 1e-300
    if angle.slipping and inner(along, angle.direction, n) < 0.0:  # the gain has changed sign
        angle.lag = -angle.lag
    put_scaled(angle.direction, along, 1.0 / gain, n)
    return gain


@inline
def _extra_travel(angle: Record, problem: Record, arm: Record, gain: float) -> float:
    """How much more the joints move for holding the angle, as a share of the least motion."""
    hand = zero_vector()
    put_scaled(hand, problem.part[FEEDFORWARD], 1.0, arm.n)
    add_scaled(hand, problem.part[TO_HAND], 1.0, arm.n)
    swing, least, holding = -inner(angle.row, hand, arm.n) / gain, 0.0, 0.0
    for j in range(arm.n):
        least += abs(hand[j])
        holding += abs(hand[j] + swing * angle.direction[j])
    return (holding - least) / (least + _STILL)


@inline
def _room(arm: Record) -> float:
    """The least distance of a turning joint from its limit."""
    room = math.inf
    for i in range(1, arm.chain.links):
        if not arm.chain.prismatic[i]:
            j = arm.chain.joint[i]
            room = min(room, arm.q[j] - arm.lower[j], arm.upper[j] - arm.q[j])
    return room


@inline
def _against_drift(angle: Record, problem: Record, arm: Record) -> float:
    """The self-motion towards the anchor that goes with this step of the hand."""
    n, moved, feedforward = arm.n, zero_vector(), problem.part[FEEDFORWARD]
    put_scaled(moved, arm.q, 1.0, n)
    add_scaled(moved, angle.anchor, -1.0, n)
    away, slack = inner(angle.direction, moved, n), _DRIFTED * math.sqrt(inner(moved, moved, n))
    share = clamp(_RETURN_GAIN * (away - clamp(away, -slack, slack)), -_RETURN_SHARE, _RETURN_SHARE)
    return -share * math.sqrt(inner(feedforward, feedforward, n))


@inline
def yield_angle(
    angle: Record, problem: Record, arm: Record, trust: float, blocked: float, hand_lag2: float
) -> tuple[float, float]:
    """Blend the angle's row into one that only resists self-motion, as far as it is to yield.

    `trust` falls from 1 to 0 as the elbow straightens. `blocked`, from 0 to 1, is whether
    something has been in the hand's way, and `hand_lag2` is the square of the hand's error.
    Returns the row's motion and lag.
    """
    n, gain = arm.n, _find_direction(angle, arm)
    coupling = math.sqrt(max(inner(angle.row, angle.row, n) - gain * gain, 0.0)) / gain
    regular, cramped = _below(coupling, _REGULAR_COUPLING), _below(_room(arm), _NEAR_LIMIT)
    firmness = _below(coupling, _LOW_COUPLING) * (1.0 - _below(gain, _LOW_GAIN))
    if firmness < 1.0:
        extra = _extra_travel(angle, problem, arm, gain)
        firmness = max(firmness, _below(extra, _LITTLE_EXTRA_TRAVEL)) * regular
        firmness = max(firmness, _below(extra, _MUCH_LESS_TRAVEL))
    firmness *= trust * (1.0 - cramped)
    angle.slipping = firmness < 1.0
    if not angle.slipping:
        return 0.0, angle.lag

    loose = (1.0 - firmness) * (_USUAL_GAIN + trust * regular * (gain - _USUAL_GAIN))
    angle.drift = 0.0
    put_scaled(angle.row, angle.row, firmness, n)
    add_scaled(angle.row, angle.direction, loose, n)
    if cramped == 1.0 and blocked:
        angle.lag = clamp(angle.lag, -_MOST_UNDONE, _MOST_UNDONE)
    # A hand that a limit keeps off its target needs the self-motion for itself.
    free = 1.0 - cramped * blocked * ease(1e10 * hand_lag2)
    return free * loose * _against_drift(angle, problem, arm), free * angle.lag
