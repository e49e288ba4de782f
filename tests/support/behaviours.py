"""Small cells for the behaviours' tests. Lengths are in metres, and angles in degrees."""

import numpy as np
from support.runs import assert_within_limits, preview

from ulna.common import spatial
from ulna.common.poses import matrix

DT = 0.0025
# The flange points down from (0, 0.8584, 0.1593); its x is the world's.
DOWN = """
[units]
angle = "deg"
[[arm]]
model = "k1207"
start = [-90, -30, 0, -100, 0, -50, 90]
"""
QUIET_SENSOR = """
force_sensor = { type = "netft" }
sim = { force_noise = 0, torque_noise = 0 }
"""
TIP = np.array([0, 0.8584, 0.1593])


def run(text, folder, status="done", rate=None):
    """Preview it, and check how it ended and that every command kept the limits."""
    summary, capture = preview(text, folder, rate)
    assert summary.status == status, summary.reason
    for name, model in capture.models.items() if rate is None else ():
        assert_within_limits(capture[f"{name}.cmd"], model)
    return summary, capture


def moved(capture, field="arm.hand"):
    """At each sample, the shift and the turn since the first, in world axes."""
    rows = capture[field]
    first = spatial.from_quaternion(*rows[0, 3:])
    turns = [spatial.turn_between(first, spatial.from_quaternion(*row[3:])) for row in rows]
    return np.hstack([rows[:, :3] - rows[0, :3], turns])


def during(capture, start, end=np.inf):
    return (capture.t >= start) & (capture.t <= end)


def rate_at(capture, values, t, span=0.05):
    a, b = np.searchsorted(capture.t, [t - span, t + span])
    return (values[b] - values[a]) / (capture.t[b] - capture.t[a])


def pose_of(row):
    return matrix(spatial.from_quaternion(*row[3:]), row[:3])
