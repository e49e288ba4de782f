"""Triangle meshes for the things that the console draws."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from trimesh import creation, geometry

from ulna.collision.meshes import triangles
from ulna.collision.obstacles import DEFAULT_BAND, Obstacle
from ulna.common.poses import Array, matrix
from ulna.kinematics.parts import Link

PLANE_SIZE = 2.0  # m of an endless plane that are drawn
_THINNEST = 0.004  # m


class Shape(NamedTuple):
    vertices: Array
    faces: Any

    def moved(self, transform: Array) -> "Shape":
        return Shape(self.vertices @ transform[:3, :3].T + transform[:3, 3], self.faces)


def merged(shapes: Iterable[Shape]) -> Shape:
    vertices, faces, count = [np.empty((0, 3))], [np.empty((0, 3), int)], 0
    for shape in shapes:
        vertices.append(shape.vertices)
        faces.append(shape.faces + count)
        count += len(shape.vertices)
    return Shape(np.concatenate(vertices), np.concatenate(faces))


def _faceted(corners: Array) -> Shape:
    """Triangles that share no vertices, so that edges stay sharp."""
    return Shape(corners.reshape(-1, 3), np.arange(3 * len(corners)).reshape(-1, 3))


def along(direction: Array, centre: Any) -> Array:
    """A frame at `centre` whose z axis is `direction`."""
    frame = geometry.align_vectors([0, 0, 1], direction) if np.any(direction) else np.eye(4)
    frame[:3, 3] = centre
    return frame


def rounded_box(size: Any, radius: float) -> Shape:
    """All points within `radius` of a box: also a sphere, or a capsule along z."""
    if radius < _THINNEST and min(size) > 0:
        return _faceted(creation.box(size).triangles)
    # No vertex of this ball lies in a plane of symmetry, so each belongs to one corner.
    latitude = np.radians([-90, -72, -54, -36, -18, -0.01, 0.01, 18, 36, 54, 72, 90])[:, None]
    longitude = np.radians(np.add.outer([0, 90, 180, 270], np.linspace(0.01, 89.99, 6)).ravel())
    flat = np.maximum(np.cos(latitude), 1e-6)
    parts = flat * np.cos(longitude), flat * np.sin(longitude), np.sin(latitude) + 0 * longitude
    ball = np.stack(parts, axis=-1).reshape(-1, 3)
    index = np.arange(len(ball)).reshape(len(latitude), -1)
    right = np.roll(index, -1, axis=1)
    sides = np.stack([index[:-1], right[:-1], right[1:], index[:-1], right[1:], index[1:]], -1)
    lids = [index[-1, [0, 6, 12, 0, 12, 18]], index[0, [0, 12, 6, 0, 18, 12]]]
    vertices = ball * max(radius, _THINNEST) + np.sign(ball) * np.asarray(size) / 2
    return Shape(vertices, np.concatenate([sides.ravel(), *lids]).reshape(-1, 3))


def capsule(start: Any, end: Any, radius: float) -> Shape:
    span = np.subtract(end, start)
    upright = rounded_box((0, 0, np.linalg.norm(span)), radius)
    return upright.moved(along(span, np.add(start, end) / 2))


def solid(kind: str, size: Sequence[float]) -> Shape:
    """One of the simulator's shapes, by its overall size."""
    if kind == "cylinder":
        mesh = creation.cylinder(size[0] / 2, size[2], sections=24)
        return _faceted(mesh.triangles)
    return rounded_box(size, 0.0) if kind == "box" else rounded_box((0, 0, 0), size[0] / 2)


def link_shape(link: Link) -> Shape:
    """The link's meshes if all can be read here, and else its capsules."""
    parts = []
    for mesh in link.meshes:
        if (corners := triangles(Path(mesh.path))) is None:
            break
        parts.append(_faceted(corners * mesh.scale).moved(mesh.link_T_mesh))
    if parts and len(parts) == len(link.meshes):
        return merged(parts)
    return merged(capsule(c.start, c.end, c.radius) for c in link.capsules)


def obstacle_centre(obstacle: Obstacle) -> Array:
    return np.mean([p for p in (obstacle.center, obstacle.start, obstacle.end) if p], axis=0)


def obstacle_shapes(obstacle: Obstacle) -> tuple[Shape, Shape]:
    """What is never entered, and where avoidance fades in, about the obstacle's centre."""
    inner = obstacle.radius or 0.0
    outer = inner + DEFAULT_BAND if obstacle.influence is None else obstacle.influence

    def within(reach: float) -> Shape:
        if obstacle.normal:
            normal = np.divide(obstacle.normal, np.linalg.norm(obstacle.normal))
            slab = rounded_box((PLANE_SIZE, PLANE_SIZE, _THINNEST), 0.0)
            return slab.moved(along(normal, normal * reach))
        if obstacle.start and obstacle.end:
            half = np.subtract(obstacle.end, obstacle.start) / 2
            return capsule(-half, half, reach)
        return rounded_box(obstacle.size or (0, 0, 0), reach).moved(matrix(obstacle.rotation().T))

    return within(inner), within(outer)
