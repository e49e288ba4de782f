"""Makes the map: sweeps the elbow round at each place on the route and notes what blocks it."""

from collections.abc import Sequence

import numpy as np

from ulna.common.poses import Array
from ulna.kinematics.redundancy import SCHEMES
from ulna.planning.maps.data import FIRST_CAUSE, FREE, Map, Route
from ulna.planning.path.hand_path import HandPath
from ulna.planning.path.local import follow_locally, nearest_start
from ulna.planning.path.manifolds import Tracer
from ulna.planning.scene import ON_POSE, TURN, PlanningScene
from ulna.planning.spline import interpolated

COLUMNS, ROWS = 160, 180  # places along the path, and arm angles
_MOST_CAUSES = 200
_SPACING = 0.06  # rad between the postures of a self-motion


def build_map(
    scene: PlanningScene,
    hand_path: HandPath,
    routes: Sequence[tuple[Array, Array]],
    present: Array | None,
    failure: float | None,
) -> Map:
    """`routes` holds the distances and the joints of each leg, as far as they go."""
    length, tracer, causes = max(hand_path.length, 1e-9), Tracer(scene), dict[str, int]()
    places = (np.arange(COLUMNS) + 0.5) / COLUMNS * hand_path.length
    cells, q = np.zeros((COLUMNS, ROWS), np.uint8), scene.home if present is None else present
    for column, place, pose in zip(cells, places, hand_path.at(places), strict=True):
        for s, joints in routes:
            if s[0] <= place <= s[-1] or place < s[0] == 0:
                q = interpolated(np.array([place]), s, joints)[0]
        projected, scores = scene.project(pose, q, 60)
        if scores["miss"][0] < ON_POSE:
            q = projected[0]
            if scene.n > 6:
                _shade(column, scene, _self_motion(tracer, pose, q), causes)
    legs = []
    for s, joints in routes:
        at = np.linspace(s[0], s[-1], 2 + int(400 * (s[-1] - s[0]) / length))
        legs.append(Route(at / length, scene.kinematics(interpolated(at, s, joints))[2]))
    hand = hand_path.at(np.linspace(0, hand_path.length, 401))[:, :3, 3]
    local = _local(scene, hand_path, scene.home if present is None else present)
    return Map(cells, tuple(causes), tuple(legs), local, hand, failure and failure / length)


def _self_motion(tracer: Tracer, pose: Array, q: Array) -> Array:
    """The self-motion through `q`, half of it each way, with joints continuous from `q`.

    With more than one spare joint it is the one that turns the elbow most directly.
    """
    heading = tracer.scene.model.arm_angle_jacobian(q)[None]
    heading /= np.linalg.norm(heading) + 1e-12
    longest = 40.0 if tracer.scene.n == 7 else 7.0
    tracer.follow(pose, q[None], heading, spacing=_SPACING, longest=longest)
    curve, _, nodes = tracer.whole()
    if len(curve) and nodes["closes"][-1]:
        half = len(curve) // 2
        return np.concatenate([curve[half:-1] - (curve[-1] - curve[0]), curve[: half + 1]])
    return curve if len(curve) else q[None]


def _shade(column: np.ndarray, scene: PlanningScene, q: Array, causes: dict[str, int]) -> None:
    """Where several postures share an arm angle, the one with the most room shows."""
    scores = scene.evaluate(q)
    slack, angles = scene.slack(q, scores).min(axis=1), np.unwrap(scene.kinematics(q)[2])
    fine = np.linspace(0, len(q) - 1, 8 * len(q))
    nodes, rows = np.round(fine).astype(int), np.interp(fine, range(len(q)), angles)
    rows = np.floor((rows + np.pi) / TURN * ROWS).astype(int) % ROWS
    order = np.argsort(np.interp(fine, range(len(q)), slack))
    shown = np.full(ROWS, -1)
    shown[rows[order]] = nodes[order]
    for node in np.unique(shown[shown >= 0]):
        code = FREE
        if slack[node] < 0:
            cause = scene.cause(q[node], scores[node], brief=True)
            cause = cause if cause in causes or len(causes) < _MOST_CAUSES else "other obstacles"
            code = FIRST_CAUSE + causes.setdefault(cause, len(causes))
        column[shown == node] = code


def _local(scene: PlanningScene, hand_path: HandPath, q: Array) -> Route | None:
    if (start := nearest_start(scene, hand_path.poses[0], q)) is None:
        return None
    s, route, stop = follow_locally(scene, hand_path, start)
    kept = np.unique(np.linspace(0, len(s) - 1, 400).round().astype(int))
    progress, angles = s[kept] / max(hand_path.length, 1e-9), scene.kinematics(route[kept])[2]
    return Route(progress, angles, stop, SCHEMES[scene.local["scheme"]])
