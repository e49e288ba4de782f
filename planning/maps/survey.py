"""Makes the map: sweeps the elbow round at each place on the route and notes what blocks it."""

from collections.abc import Sequence

import numpy as np

from ulna.common.poses import Array
from ulna.kinematics.redundancy import SCHEMES
from ulna.planning.maps.data import FIRST_CAUSE, FREE, Map, Route
from ulna.planning.path.course import Course
from ulna.planning.path.local import follow_locally, nearest_start
from ulna.planning.path.manifolds import Tracer
from ulna.planning.postures import fill_arm_angles
from ulna.planning.scene import ON_POSE, TURN, Cell

COLUMNS, ROWS = 160, 180
_MOST_CAUSES = 200
_SPACING = 0.06


def survey(
    cell: Cell,
    course: Course,
    routes: Sequence[tuple[Array, Array]],
    present: Array | None,
    failure: float | None,
) -> Map:
    """`routes` holds the distances and the joints of each leg, as far as they go."""
    length, tracer, causes = max(course.length, 1e-9), Tracer(cell), dict[str, int]()
    places = (np.arange(COLUMNS) + 0.5) / COLUMNS * course.length
    cells, q = np.zeros((COLUMNS, ROWS), np.uint8), cell.home if present is None else present
    for column, place, pose in zip(cells, places, course.at(places), strict=True):
        for s, joints in routes:
            if s[0] <= place <= s[-1] or place < s[0] == 0:
                q = _between(s, joints, np.array([place]))[0]
        settled, verdicts = cell.settle(pose, q, 60)
        if verdicts["miss"][0] < ON_POSE:
            q = settled[0]
            if cell.n > 6:
                _paint(column, cell, _swing(tracer, pose, q), causes)
    legs = []
    for s, joints in routes:
        at = np.linspace(s[0], s[-1], 2 + int(400 * (s[-1] - s[0]) / length))
        legs.append(Route(at / length, _arm_angles(cell, _between(s, joints, at))))
    hand = course.at(np.linspace(0, course.length, 401))[:, :3, 3]
    local = _local(cell, course, cell.home if present is None else present)
    return Map(cells, tuple(causes), tuple(legs), local, hand, failure and failure / length)


def _between(s: Array, q: Array, places: Array) -> Array:
    return np.transpose([np.interp(places, s, joint) for joint in q.T])


def _arm_angles(cell: Cell, q: Array) -> Array:
    angles = np.empty(len(q))
    fill_arm_angles(cell.record, np.ascontiguousarray(q), np.empty(cell.n), angles)
    return angles


def _swing(tracer: Tracer, pose: Array, q: Array) -> Array:
    """The self-motion through `q`, half of it each way, with joints continuous from `q`.

    With more than one spare joint it is the one that turns the elbow most directly.
    """
    heading = tracer.cell.model.arm_angle_jacobian(q)[None]
    heading /= np.linalg.norm(heading) + 1e-12
    longest = 40.0 if tracer.cell.n == 7 else 7.0
    curve, _, nodes = tracer.follow(
        pose, q[None], heading, spacing=_SPACING, longest=longest
    ).whole()
    if len(curve) and nodes["closes"][-1]:
        half = len(curve) // 2
        return np.concatenate([curve[half:-1] - (curve[-1] - curve[0]), curve[: half + 1]])
    return curve if len(curve) else q[None]


def _paint(column: np.ndarray, cell: Cell, q: Array, causes: dict[str, int]) -> None:
    """Where several postures share an arm angle, the one with the most room shows."""
    verdicts = cell.judge(q)
    room, angles = cell.room(q, verdicts).min(axis=1), np.unwrap(_arm_angles(cell, q))
    fine = np.linspace(0, len(q) - 1, 8 * len(q))
    nodes, rows = np.round(fine).astype(int), np.interp(fine, range(len(q)), angles)
    rows = np.floor((rows + np.pi) / TURN * ROWS).astype(int) % ROWS
    order = np.argsort(np.interp(fine, range(len(q)), room))
    shown = np.full(ROWS, -1)
    shown[rows[order]] = nodes[order]
    for node in np.unique(shown[shown >= 0]):
        code = FREE
        if room[node] < 0:
            cause = cell.cause(q[node], verdicts[node], brief=True)
            cause = cause if cause in causes or len(causes) < _MOST_CAUSES else "other obstacles"
            code = FIRST_CAUSE + causes.setdefault(cause, len(causes))
        column[shown == node] = code


def _local(cell: Cell, course: Course, q: Array) -> Route | None:
    if (start := nearest_start(cell, course.poses[0], q)) is None:
        return None
    s, route, stop = follow_locally(cell, course, start)
    kept = np.unique(np.linspace(0, len(s) - 1, 400).round().astype(int))
    progress, angles = s[kept] / max(course.length, 1e-9), _arm_angles(cell, route[kept])
    return Route(progress, angles, stop, SCHEMES[cell.local["scheme"]])
