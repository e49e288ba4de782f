"""Triangle meshes for the things that the console draws."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from trimesh import creation, geometry

from ulna.collision import polytopes
from ulna.collision.meshes import triangles
from ulna.collision.obstacles import Obstacle, pack_obstacles
from ulna.collision.shapes import CYLINDER, HULL, PLANE, Hull
from ulna.common.jit import Record
from ulna.common.poses import Array, matrix
from ulna.kinematics.parts import Link

PLANE_SIZE = 2.0  # m of an endless plane that are drawn
_THINNEST = 0.004  # m
_CREASE = 0.8  # the cosine of the least angle between faces that is drawn as an edge
_AROUND = polytopes.directions(200)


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
        return _creased(mesh.triangles)
    return rounded_box(size, 0.0) if kind == "box" else rounded_box((0, 0, 0), size[0] / 2)


def convex(hull: Hull) -> Shape:
    """All points within a hull's radius of it."""
    points = np.asarray(hull.points, float)
    if len(points) <= 2:
        return capsule(points[0], points[-1], hull.radius)
    if hull.radius > _THINNEST:
        points = points[(_AROUND @ points.T).argmax(axis=1)] + hull.radius * _AROUND
    return _creased(polytopes.faces(points))


def _creased(corners: Array) -> Shape:
    """Triangles share a vertex if they face much the same way, so that only true edges show."""
    normals = polytopes.normals(corners)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    vertices, facing = corners.reshape(-1, 3), np.repeat(normals, 3, axis=0)
    place = polytopes.distinct(vertices)[1]
    alike = (place[:, None] == place) & (facing @ facing.T > _CREASE)
    np.fill_diagonal(alike, True)
    return Shape(vertices, alike.argmax(axis=1).reshape(-1, 3))


def link_shape(link: Link) -> Shape | None:
    """The link's meshes, if it has any and all can be read here."""
    parts = []
    for mesh in link.meshes:
        if (corners := triangles(Path(mesh.path))) is None:
            return None
        parts.append(_faceted(corners * mesh.size).moved(mesh.link_T_visual))
    return merged(parts) if parts else None


def obstacle_shape(obstacle: Obstacle) -> Shape:
    """What is never entered, in the obstacle's own frame."""
    return merged(_piece(piece, 0.0) for piece in pack_obstacles([obstacle.at(np.eye(4))]))


def influence_shape(obstacle: Obstacle) -> Shape:
    """Where avoidance fades in. For something concave, that round its convex hull."""
    pieces = pack_obstacles([obstacle.at(np.eye(4))])
    if len(pieces) == 1:
        return _piece(pieces[0], pieces["band"][0])
    return convex(Hull(obstacle_shape(obstacle).vertices, pieces["band"][0]))


def _piece(piece: Record, margin: float) -> Shape:
    radius, size = piece["radius"] + margin, 2 * piece["extent"]
    if piece["shape"] == PLANE:
        slab = rounded_box((PLANE_SIZE, PLANE_SIZE, _THINNEST), 0.0)
        shape = slab.moved(matrix(position=(0, 0, radius - _THINNEST / 2)))
    elif piece["shape"] == HULL:
        shape = convex(Hull(piece["points"].T[: piece["count"]], radius))
    elif piece["shape"] == CYLINDER:
        shape = (
            convex(Hull(solid("cylinder", size).vertices, radius))
            if radius
            else solid("cylinder", size)
        )
    else:
        shape = rounded_box(size, radius)
    return shape.moved(matrix(piece["rotation"].T, piece["center"]))
