"""Says where a path cannot be followed, and why."""

from collections import Counter

import numpy as np

from ulna.common.poses import Array
from ulna.planning.errors import PlanError as PlanError
from ulna.planning.maps.data import Map
from ulna.planning.path.hand_path import HandPath
from ulna.planning.path.map_building import build_map
from ulna.planning.path.sweep import Sweep
from ulna.planning.scene import ON_POSE, PlanningScene

OUT_OF_REACH = "the pose is out of reach"
SINGULARITY = "a singularity"


def place(hand_path: HandPath, s: float) -> str:
    """The distance `s` along the path in words, with poses counted from 1."""
    index, count = hand_path.index(s), len(hand_path.knot_of)
    which = f"between poses {int(index) + 1} and {int(index) + 2}"
    which = which if index % 1 else f"at pose {int(index) + 1}"
    x, y, z = hand_path.at(np.array([s]))[0, :3, 3].round(3) + 0.0
    share = s / hand_path.length if hand_path.length else 0.0
    return f"{which} of {count} ({share:.0%} along, hand at {x:.3f}, {y:.3f}, {z:.3f} m)"


def stopped(scene: PlanningScene, sweep: Sweep, s: float, what: str, *causes: str) -> PlanError:
    def draw() -> Map:
        routes = [(sweep.s, sweep.search.route(sweep.layers))] if sweep.layers else []
        return build_map(scene, sweep.hand_path, routes, sweep.origin.q, s)

    problem = f"the path fails {place(sweep.hand_path, s)}: {what}"
    return PlanError(problem, sweep.hand_path, s, causes, draw)


def dead_end(scene: PlanningScene, sweep: Sweep, s: float) -> PlanError:
    """Why `sweep` could not reach `s`."""
    pose, rng = sweep.hand_path.at(np.array([s]))[0], np.random.default_rng(0)
    last = sweep.search.postures(sweep.layers[-1])[:200] if sweep.layers else scene.home[None]
    last = last[rng.integers(len(last), size=200)]
    seeds = np.concatenate([last + rng.normal(0.0, 0.03, last.shape), scene.random(1000, rng)])
    q, scores = scene.project(pose, seeds, 40, 1e-7)
    on_pose = scores["miss"] < ON_POSE
    if not on_pose.any():
        return stopped(scene, sweep, s, OUT_OF_REACH, OUT_OF_REACH)
    onward = np.flatnonzero(on_pose[:200] & (np.linalg.norm(q[:200] - last, axis=1) < 0.5))
    if sweep.layers:
        causes = _causes(scene, q[onward]) or (SINGULARITY,)
        what = f"every posture that gets there is stopped by {' or '.join(causes)}"
    else:
        causes = _causes(scene, scene.turned_towards(q[on_pose], scene.middle)) or (SINGULARITY,)
        what = f"every posture there is blocked, by {' or '.join(causes)}"
    return stopped(scene, sweep, s, what, *causes)


def _causes(scene: PlanningScene, q: Array) -> tuple[str, ...]:
    """The commonest obstructions among the postures that come nearest to being free."""
    scores = scene.evaluate(q)
    slack = scene.slack(q, scores).min(axis=1)
    blocked = [i for i in np.argsort(-slack)[:100] if slack[i] < 0.002]
    counts = Counter(scene.cause(q[i], scores[i]) for i in blocked)
    return tuple(cause for cause, count in counts.most_common(3) if count > 0.1 * len(blocked))
