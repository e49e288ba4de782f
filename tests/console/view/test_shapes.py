"""The meshes that the console draws for obstacles."""

import numpy as np
import pytest
import trimesh

from ulna.collision.obstacles import Obstacle
from ulna.console.view import shapes


@pytest.mark.parametrize(
    ("keys", "extents"),
    [
        ({"center": (1, 2, 3)}, (0, 0, 0)),
        ({"start": (0, 0, 0), "end": (0, 1, 0)}, (0, 1, 0)),
        ({"center": (0, 0, 0), "size": (1, 2, 3), "rpy": (np.pi / 2, 0, np.pi / 2)}, (3, 1, 2)),
        ({"center": (0, 0, 0), "size": (1, 2, 3), "thickness": 0.1}, (1, 2, 3)),
        ({"center": (0, 0, 0), "length": 1, "rpy": (np.pi / 2, 0, 0)}, (0, 0.8, 0)),
    ],
)
def test_an_obstacle_and_its_influence_have_their_true_sizes(keys, extents):
    obstacle = Obstacle(**keys, radius=0.1, influence=0.3)
    drawn = [
        f(obstacle).moved(obstacle.frame()) for f in (shapes.obstacle_shape, shapes.influence_shape)
    ]
    for shape, reach in zip(drawn, (0.1, 0.3), strict=True):
        assert np.ptp(shape.vertices, axis=0) == pytest.approx(np.add(extents, 2 * reach), abs=0.01)
        assert trimesh.Trimesh(*shape).volume > 0  # its faces point outwards
