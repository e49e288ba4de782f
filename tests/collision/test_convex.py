"""Gaps between convex shapes, against coal."""

import coal
import numpy as np
import pytest

from ulna.collision.convex import point_bound, shape_gap
from ulna.collision.obstacles import pack_obstacles
from ulna.collision.shapes import SHAPE, Hull, put_hull
from ulna.common.jit import kernel
from ulna.common.poses import pose
from ulna.common.spatial import rotation_of, vec

KINDS = ("sphere", "capsule", "box", "cylinder", "hull")


@kernel
def measure(a, b):
    at, bt = (rotation_of(a.rotation), vec(a.center)), (rotation_of(b.rotation), vec(b.center))
    return shape_gap(a, at, b, bt, np.inf), point_bound(b, bt, at[1]) - a.bound


def random_shape(kind, rng, square):
    """Ours, coal's, and the pose of coal's. Square ones have parallel faces."""
    rpy = rng.integers(4, size=3) * np.pi / 2 if square else rng.uniform(-3, 3, 3)
    center, size = rng.uniform(-0.2, 0.2, 3), rng.uniform(0.005, 0.3, 3)
    at, (r, length) = pose(center, rpy), size[:2] / (3, 1)
    placed = {"center": center.tolist(), "rpy": rpy.tolist()}
    if kind == "box":
        ours, theirs = pack_obstacles([{**placed, "size": size.tolist()}])[0], coal.Box(*size)
    elif kind == "cylinder":
        ours = pack_obstacles([{**placed, "radius": r, "length": length}])[0]
        theirs = coal.Cylinder(r, length)
    else:
        if kind == "hull":
            points = rng.normal(size=(rng.integers(4, 65), 3))
            points *= size / 2 / np.linalg.norm(points, axis=1, keepdims=True)
            listed = coal.StdVec_Vec3s()
            listed.extend(list(points))
            r, theirs = 0.0, coal.Convex.convexHull(listed, False, None)
        else:
            length *= kind == "capsule"
            points, theirs = np.outer([-0.5, 0.5], [0, 0, length]), coal.Capsule(r, length)
        put_hull(ours := np.zeros(1, SHAPE)[0], Hull(points, r).transformed(at))
    return ours, theirs, at


def true_gap(a, at, b, bt):
    poses = [coal.Transform3s(each[:3, :3], each[:3, 3]) for each in (at, bt)]
    request = coal.DistanceRequest()
    request.gjk_tolerance = request.epa_tolerance = 1e-9
    return coal.distance(a, poses[0], b, poses[1], request, coal.DistanceResult())


@pytest.mark.parametrize("first", KINDS)
def test_gaps_agree_with_coal(first):
    rng, overlaps = np.random.default_rng(0), []
    for trial in range(600):
        kinds = first, KINDS[trial % 5]
        (a, a2, at), (b, b2, bt) = (random_shape(kind, rng, trial % 3 == 0) for kind in kinds)
        ((gap, _, normal), bound), truth = measure(a, b), true_gap(a2, at, b2, bt)
        if truth > 0:
            assert gap == pytest.approx(truth, abs=1e-5) and bound <= truth + 1e-5
        else:  # coal's depths are not always the least
            assert gap <= 1e-5
            overlaps.append(truth - gap)
            at[:3, 3] -= np.multiply(normal, gap - 1e-3)
            assert true_gap(a2, at, b2, bt) > 0.9e-3  # the normal leads out
    assert np.median(overlaps) < 1e-4
