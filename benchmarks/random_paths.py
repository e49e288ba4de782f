"""Hand paths that are known to be feasible: forward kinematics of long random joint paths."""

import numpy as np

from ulna.common.poses import Array
from ulna.kinematics.model import Model
from ulna.planning.options import PlanOptions
from ulna.planning.scene import PlanningScene
from ulna.planning.spline import Spline

WAYPOINTS = 5
STRIDE = 1.0  # rad: the most that a joint moves from one waypoint to the next


def joint_path(model: Model, seed: int, count: int = 200, collision_free: bool = True) -> Array:
    """A spline through a random walk that starts anywhere and stays inside the limits.

    Nothing keeps it from singularities. The same seed gives the same curve at every `count`.
    """
    rng, scene = np.random.default_rng(seed), PlanningScene(model, PlanOptions())
    while True:
        points = [scene.random(1, rng)[0]]
        while len(points) < WAYPOINTS:
            reach = np.minimum(STRIDE, (model.upper - model.lower) / 4)
            low = np.maximum(points[-1] - reach, model.lower)
            points.append(rng.uniform(low, np.minimum(points[-1] + reach, model.upper)))
        spline = Spline(np.array(points))
        fine = spline.at(np.linspace(0, spline.u[-1], 600))
        slack = scene.slack(fine, scene.evaluate(fine))
        if (slack if collision_free else slack[:, : 2 * model.n]).min() > 0:
            return spline.at(np.linspace(0, spline.u[-1], count))


def hand_path(model: Model, q: Array) -> Array:
    return np.array([model.fk(row) for row in q])
