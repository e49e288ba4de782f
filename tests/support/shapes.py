"""Measures hulls against meshes, with coal and trimesh."""

import coal
import numpy as np
import trimesh

from ulna.collision.shapes import axes_along

HERE = coal.Transform3s()


def scattered(triangles, count):
    """Points on a mesh: as many of its corners as of points inside its triangles."""
    rng = np.random.default_rng(0)
    chosen = triangles[rng.integers(len(triangles), size=count // 2)]
    within = np.einsum("ij,ijk->ik", rng.dirichlet([1, 1, 1], len(chosen)), chosen)
    return np.vstack([chosen[:, 0], within])


def gaps_to_hulls(points, hulls):
    """From each point to the nearest hull; not positive inside one."""
    gaps, dot = np.full(len(points), np.inf), coal.Sphere(0.0)
    request = coal.DistanceRequest()
    request.gjk_tolerance, request.enable_signed_distance = 1e-10, False
    for hull in hulls:
        # A tiny tetrahedron at each point lets Qhull take flat hulls and capsules.
        thick = (hull.points[:, None] + 1e-6 * np.vstack([np.eye(3), -np.ones(3)])).reshape(-1, 3)
        (listed := coal.StdVec_Vec3s()).extend(list(thick))
        convex = coal.Convex.convexHull(listed, False, "QJ")
        box = np.maximum(hull.points.min(0) - points, points - hull.points.max(0)).max(axis=1)
        for i in np.flatnonzero((box - hull.radius < gaps) & (gaps > 0)):
            at = coal.Transform3s(np.eye(3), points[i])
            gap = coal.distance(convex, HERE, dot, at, request, coal.DistanceResult())
            gaps[i] = min(gaps[i], gap - hull.radius - 2e-6)
    return gaps


def outside(points, triangles, inside):
    """How far each point is from a mesh, or 0 where that winds round it over `inside` times."""
    gaps = []
    for point in points:
        a, b, c = corners = (triangles - point).transpose(1, 0, 2)
        x, y, z = np.linalg.norm(corners, axis=2)
        across = x * y * z + (a * b).sum(1) * z + (b * c).sum(1) * x + (c * a).sum(1) * y
        turns = np.arctan2((a * np.cross(b, c)).sum(1), across).sum() / (2 * np.pi)
        with np.errstate(all="ignore"):  # it loses precision on triangles much smaller than 1
            near = trimesh.triangles.closest_point(1e3 * (triangles - point), np.zeros(a.shape))
        gaps.append(0.0 if abs(turns) > inside else np.nanmin(np.linalg.norm(near, axis=1)) / 1e3)
    return np.array(gaps)


def stand_off(hulls, triangles, count, inside=0.99):
    """The farthest outside the mesh of about `count` random points of the hulls."""
    rng, points = np.random.default_rng(0), []
    for hull in hulls:
        for out in rng.normal(size=(max(count // len(hulls), 1), 3)):
            outermost = hull.points[np.argsort(hull.points @ out)[-3:]]
            mixed = rng.dirichlet(np.ones(len(outermost))) @ outermost
            points.append(mixed + hull.radius * axes_along(out)[:, 2])
    return outside(points, triangles, inside).max()
