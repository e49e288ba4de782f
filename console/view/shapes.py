"""Triangle meshes for the things that the console draws."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from trimesh import creation, geometry

from ulna.collision import polytopes
from ulna.collision.obstacles import Obstacle, pack_obstacles
from ulna.collision.shapes import CYLINDER, HULL, PLANE, Hull
from ulna.common.jit import Record
from ulna.common.poses import Array, matrix
from ulna.kinematics.parts import Visual

PLANE_SIZE = 2.0  # m of an endless plane that are drawn
_THINNEST = 0.004  # m
_CREASE = 0.8  # the cosine of the least angle between faces that is drawn as an edge
_SMOOTH_SIDES = 3  # that may meet at one vertex
_AROUND = polytopes.directions(200)


class Shape(NamedTuple):
    vertices: Array
    faces: Any

    def moved(self, transform: Array) -> "Shape":
        return Shape(self.vertices @ transform[:3, :3].T + transform[:3, 3], self.faces)

    def scaled(self, scale: Sequence[float]) -> "Shape":
        mirrored = np.prod(scale) < 0
        return Shape(self.vertices * scale, self.faces[:, ::-1] if mirrored else self.faces)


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


def rounded_box(size: Any, radius: float, thinnest: float = _THINNEST) -> Shape:
    """All points within `radius` of a box: also a sphere, or a capsule along z."""
    if radius < thinnest and min(size) > 0:
        return _faceted(creation.box(size).triangles)
    # No vertex of this ball lies in a plane of symmetry, so each belongs to one corner.
    latitude = np.radians([-90, -72, -54, -36, -18, -0.01, 0.01, 18, 36, 54, 72, 90])[:, None]
    longitude = np.radians(np.add.outer([0, 90, 180, 270], np.linspace(0.01, 89.99, 6)).ravel())
    flat = np.maximum(np.cos(latitude), 1e-6)
    parts = flat * np.cos(longitude), flat * np.sin(longitude), np.sin(latitude) + 0 * longitude
    ball = np.stack(parts, axis=-1).reshape(-1, 3)
    index = np.arange(len(ball)).reshape(len(latitude), -1)
    lids = [index[-1, [0, 6, 12, 0, 12, 18]], index[0, [0, 12, 6, 0, 18, 12]]]
    vertices = ball * max(radius, thinnest) + np.sign(ball) * np.asarray(size) / 2
    return Shape(vertices, np.concatenate([_bands(*index.shape).ravel(), *lids]).reshape(-1, 3))


def capsule(start: Any, end: Any, radius: float) -> Shape:
    span = np.subtract(end, start)
    upright = rounded_box((0, 0, np.linalg.norm(span)), radius)
    return upright.moved(along(span, np.add(start, end) / 2))


def solid(kind: str, size: Sequence[float]) -> Shape:
    """One of the simulator's shapes, by its overall size."""
    if kind == "cylinder":
        mesh = creation.cylinder(size[0] / 2, size[2], sections=24)
        return creased(mesh.triangles)
    return rounded_box(size, 0.0) if kind == "box" else rounded_box((0, 0, 0), size[0] / 2)


def convex(hull: Hull) -> Shape:
    """All points within a hull's radius of it."""
    points = np.asarray(hull.points, float)
    if len(points) <= 2:
        return capsule(points[0], points[-1], hull.radius)
    if hull.radius > _THINNEST:
        points = points[(_AROUND @ points.T).argmax(axis=1)] + hull.radius * _AROUND
    return creased(polytopes.faces(points))


def creased(corners: Array) -> Shape:
    """Triangles share a vertex if they face much the same way, so that only true edges show."""
    normals = polytopes.normals(corners)
    areas = np.linalg.norm(normals, axis=1, keepdims=True)
    vertices, facing = corners.reshape(-1, 3), np.repeat(normals / (areas + 1e-300), 3, axis=0)
    place = polytopes.distinct(vertices)[1]
    shared, left = np.arange(len(vertices)), np.argsort(-np.repeat(areas, 3))
    for _ in range(_SMOOTH_SIDES):  # at each place, the largest triangle left gathers its like
        _, first, which = np.unique(place[left], return_index=True, return_inverse=True)
        leaders = left[first][which]
        alike = (facing[left] * facing[leaders]).sum(axis=1) > _CREASE
        shared[left[alike]], left = leaders[alike], left[~alike]
    used, faces = np.unique(shared, return_inverse=True)
    return Shape(vertices[used], faces.reshape(-1, 3))


def primitive(visual: Visual) -> Shape:
    """A visual that is no mesh, in its own frame."""
    size = np.array(visual.size)
    if visual.shape == "box":
        edge = min(visual.rounding, size.min() / 2)
        return rounded_box(size - 2 * edge, edge, thinnest=1e-4)
    if visual.shape == "sphere":
        return _turned(np.ones(2), np.ones(2), 2.0).scaled(tuple(size / 2))
    radii = size[0] / 2 * np.array([1 - visual.taper, 1 + visual.taper])
    if visual.shape == "capsule":  # its size holds caps of the mean radius
        shift = matrix(position=(0.0, 0.0, (radii[1] - radii[0]) / 2))
        return _turned(radii, radii, size[2]).moved(shift)
    return _turned(radii, radii.clip(max=min(max(visual.rounding, 1e-4), size[2] / 2)), size[2])


def _turned(radii: Array, edges: Array, length: float) -> Shape:
    """A solid of revolution about z, by the radius of each end, and of that end's edge."""
    steps = 9 if edges.max() > 2 * _THINNEST else 3
    slope = np.linspace([-np.pi / 2, 0.0], [0.0, np.pi / 2], steps)
    out = np.pad((radii - edges + edges * np.cos(slope)).ravel("F"), 1)
    up = np.pad(((length / 2 - edges) * (-1, 1) + edges * np.sin(slope)).ravel("F"), 1, "edge")
    around = np.linspace(0.0, 2 * np.pi, 32, endpoint=False)
    parts = np.outer(out, np.cos(around)), np.outer(out, np.sin(around)), np.outer(up, around**0)
    return Shape(np.stack(parts, axis=-1).reshape(-1, 3), _bands(len(out), len(around)))


def _bands(rings: int, each: int) -> Any:
    """The triangles that join successive rings of vertices."""
    index = np.arange(rings * each).reshape(rings, each)
    right = np.roll(index, -1, axis=1)
    sides = np.stack([index[:-1], right[:-1], right[1:], index[:-1], right[1:], index[1:]], -1)
    return sides.reshape(-1, 3)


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
