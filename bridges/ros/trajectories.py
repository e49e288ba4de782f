"""Checks a JointTrajectory, and makes samples of it that the cell can replay."""

from typing import NamedTuple

import numpy as np

from ulna.bridges.ros.messages import JointTrajectory
from ulna.client.state import ArmState
from ulna.common.errors import InputError, choose_from
from ulna.common.poses import Array
from ulna.common.ros.messages import seconds
from ulna.kinematics.frame_tree import FrameTree

MAX_POINTS, LONGEST = 10_000, 600.0  # s
_NEAR = 0.05  # rad or m: how far from an arm at rest a trajectory may start
_SENDERS_LAG = 0.25  # s by which a sender may be wrong about a moving arm
_TOO_FAST = 2.0  # of a speed limit. Less is slowed down; more is taken for a mistake.
_SPACING = 0.08  # s between the samples that fill a gap between points


class Waypoints(NamedTuple):
    """Times in s from now, and a row of joints in the model's order for each."""

    t: Array
    q: Array
    qd: Array | None

    def from_rest_at(self, q: Array) -> "Waypoints":
        """The same, after a point that has these joints now."""
        qd = None if self.qd is None else np.vstack([np.zeros_like(q), self.qd])
        return Waypoints(np.append(0.0, self.t), np.vstack([q, self.q]), qd)

    def samples(self) -> tuple[Array, Array]:
        """Times and joints along the cubic between each point and the next."""
        t, q, gaps = self.t, self.q, np.diff(self.t)
        qd = _monotone_velocities(t, q) if self.qd is None else self.qd
        counts = np.maximum(np.round(gaps / _SPACING), 1).astype(int)
        i = np.repeat(np.arange(len(gaps)), counts)
        s, gap = np.concatenate([np.arange(n) / n for n in counts])[:, None], gaps[i, None]
        bulge = gap * s * (1 - s) * ((1 - s) * qd[i] - s * qd[i + 1])
        between = q[i] + s * s * (3 - 2 * s) * (q[i + 1] - q[i]) + bulge
        return np.append(t[i] + (s * gap)[:, 0], t[-1]), np.vstack([between, q[-1]])


def read(message: JointTrajectory, delay: float, tree: FrameTree, arm: ArmState) -> Waypoints:
    """The points of a trajectory that starts in `delay` s, unless the arm cannot take them."""
    points, order = message.points, _order(message, tree)
    if len(points) > MAX_POINTS:
        raise InputError(f"it has {len(points)} points", f"Give at most {MAX_POINTS}.")
    t = np.array([seconds(point.time_from_start) for point in points])
    if t[0] < 0 or (np.diff(t) < 1e-6).any():
        raise InputError("its times do not rise", "Give each point a later time_from_start.")
    if t[-1] > LONGEST:
        raise InputError(f"it lasts {t[-1]:.0f} s", f"Give at most {LONGEST:.0f} s at a time.")
    q = _column(message, "positions")[:, order]
    timed = any(point.velocities for point in points)
    qd = _column(message, "velocities")[:, order] if timed else None

    most, t = tree.model.max_velocity, t + delay
    away = np.abs(q[0] - arm.cmd)
    excess = away - (_NEAR + _SENDERS_LAG * np.abs(arm["cmd_qd"]) + t[0] * most)
    if excess.max() > 0:
        j = excess.argmax()
        gap = f"{away[j]:.3g} {_unit(tree, j)} from where {tree.joints[j]} is"
        cure = "Start from the joint states, or give the first point a later time_from_start."
        raise InputError(f"it starts {gap}, with {t[0]:.3g} s to get there", cure)
    means = np.diff(q, axis=0) / np.diff(t)[:, None]
    speeds = np.abs(means if qd is None else np.vstack([means, qd])).max(axis=0, initial=0.0)
    if (speeds > _TOO_FAST * most).any():
        j = (speeds / most).argmax()
        problem = f"it asks {speeds[j]:.3g} {_unit(tree, j)}/s of {tree.joints[j]}"
        raise InputError(problem, f"Its limit is {most[j]:.3g}: check the times and the units.")
    return Waypoints(t, q, qd)


def _order(message: JointTrajectory, tree: FrameTree) -> list[int]:
    """Each joint's place in the message, which may leave out the `<arm>/` of its name."""
    known = {joint.name: j for j, joint in enumerate(tree.model.joints)}
    known |= {name: j for j, name in enumerate(tree.joints)}
    places: dict[int, int] = {}
    for place, name in enumerate(message.joint_names):
        if name not in known:
            raise InputError(f"the arm has no joint '{name[:80]}'", choose_from(name, tree.joints))
        if places.setdefault(known[name], place) != place:
            raise InputError(f"it names {name} twice", "Name each joint once.")
    if missing := [name for j, name in enumerate(tree.joints) if j not in places]:
        raise InputError(f"it leaves out {', '.join(missing)}", "Give every joint of the arm.")
    return [places[j] for j in range(tree.model.n)]


def _column(message: JointTrajectory, field: str) -> Array:
    rows, n = [getattr(point, field) for point in message.points], len(message.joint_names)
    for i, row in enumerate(rows):
        if len(row) != n or not all(abs(value) < 1e6 for value in row):
            cure = f"Give {n} finite numbers in every point."
            raise InputError(f"points[{i}].{field} has not one number for each joint", cure)
    return np.array(rows, float)


def _unit(tree: FrameTree, joint: np.intp) -> str:
    return "m" if tree.model.prismatic[joint] else "rad"


def _monotone_velocities(t: Array, q: Array) -> Array:
    """The harmonic mean of the slopes on either side, with which no joint overshoots a point."""
    slopes = np.diff(q, axis=0) / np.diff(t)[:, None]
    product, total = slopes[:-1] * slopes[1:], slopes[:-1] + slopes[1:]
    inner = np.divide(2 * product, total, out=np.zeros_like(total), where=product > 0)
    return np.pad(inner, ((1, 1), (0, 0)))
