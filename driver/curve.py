"""Turns setpoints, which may be many ticks apart, into a point on a curve for every tick.

Between two setpoints the curve is a cubic Hermite segment. Its end speed is extrapolated from the
last two mean speeds, which is exact under constant acceleration. Beyond its ends it is straight.
"""

from ulna.common.jit import Record, inline, kernel
from ulna.driver.motion import clip

_MOST_AHEAD = 2  # servo periods by which a late setpoint may be extrapolated when it arrives
_LONGEST_STRIDE = 10.0  # servo periods of the path that one tick of a slow arm may cover
_OWN_DELAY = 0.5  # servo periods of delay, so that ticks on an arm's clock fall between setpoints


@inline
def restart(curve: Record, motion: Record) -> None:
    curve.stamp = -1
    for j in range(motion.joints):
        curve.end[j], curve.mean_speed[j], curve.end_speed[j] = motion.q[j], 0.0, 0.0


@kernel
def extend(curve: Record, motion: Record, goal: Record, now: int) -> None:
    """Begin the segment that ends at `goal`."""
    span = curve.steps * motion.dt
    joined = curve.stamp < 0 or goal.stamp - curve.stamp == curve.steps * curve.servo
    for j in range(motion.joints):
        most = motion.velocity[j]
        mean = (goal.goal_q[j] - curve.end[j]) / span if joined else goal.goal_qd[j]
        start = end = mean = clip(mean, -most, most)
        if joined and curve.steps > 1:
            start = curve.end_speed[j]
            if mean != 0.0:  # a joint that has stopped is not about to turn back
                end = clip(1.5 * mean - 0.5 * curve.mean_speed[j], -most, most)
        curve.end[j], curve.mean_speed[j] = goal.goal_q[j], mean
        curve.start_speed[j], curve.end_speed[j] = start, end
    curve.stamp, curve.valid_for = goal.stamp, goal.valid_for
    curve.elapsed = clip((now - goal.stamp) // curve.servo, -2, curve.steps + _MOST_AHEAD - 1)


@inline
def _before_end(curve: Record, j: int, elapsed: float) -> float:
    """Joint j's offset from the segment's end, divided by the segment's duration."""
    s = elapsed / curve.steps
    if s >= 1.0:
        return (s - 1.0) * curve.end_speed[j]
    if s <= 0.0:
        return s * curve.start_speed[j] - curve.mean_speed[j]
    bend = s * curve.start_speed[j] - (1.0 + 2.0 * s) * curve.mean_speed[j]
    return (1.0 - s) * ((1.0 - s) * bend - s * s * curve.end_speed[j])


@kernel
def sample(curve: Record, motion: Record, now: int) -> None:
    """Move one tick along the curve."""
    stride = 1.0
    curve.elapsed += stride
    if curve.own_clock:
        stride = min((now - curve.time) / curve.servo, _LONGEST_STRIDE)
        curve.time, curve.elapsed = now, (now - curve.stamp) / curve.servo - _OWN_DELAY
    for j in range(motion.joints):
        here = _before_end(curve, j, curve.elapsed)
        curve.q[j] = curve.end[j] + here * curve.steps * motion.dt
        curve.qd[j] = (here - _before_end(curve, j, curve.elapsed - stride)) * curve.steps
