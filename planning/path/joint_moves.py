"""The joint moves that lead to a hand path, and between its legs."""

import numpy as np

from ulna.common.poses import Array
from ulna.planning.errors import NoWay
from ulna.planning.free.planner import MovePlanner, Robot
from ulna.planning.scene import PlanningScene

_EXTRA = 0.01  # m beyond the margin, where there is room for it


def joint_move(scene: PlanningScene, start: Array, end: Array) -> Array | None:
    """Postures from `start` to `end`, with a free straight line between each and the next."""
    robot = Robot(scene.model.name, scene.model, scene.record["geometry"])
    spare = scene.evaluate(np.array([start, end]))["gap"].min()
    margin = scene.record["margin"] + min(_EXTRA, max(spare, 0.0) / 2)
    try:
        return MovePlanner([robot], scene.obstacles, scene.floor).plan(start, [end], margin).q
    except NoWay:
        return None
