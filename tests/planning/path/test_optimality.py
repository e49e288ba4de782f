"""The manifolds against independent inverse kinematics, and the cost against exhaustive search."""

from dataclasses import replace

import numpy as np
import pytest
from support.planning import sphere_gaps, wandering
from support.runs import hand_path

import ulna
from ulna.common.poses import distance


def rotation_vector(r):
    axis = np.array([r[2, 1] - r[1, 2], r[0, 2] - r[2, 0], r[1, 0] - r[0, 1]]) / 2
    sine = np.linalg.norm(axis)
    return axis * np.arctan2(sine, (np.trace(r) - 1) / 2) / (sine + 1e-300)


def inverse_kinematics(model, pose, q):
    for _ in range(60):
        hand = model.fk(q)
        error = [*(pose - hand)[:3, 3], *rotation_vector(pose[:3, :3] @ hand[:3, :3].T)]
        if np.linalg.norm(error) < 1e-9:
            return q
        step = np.linalg.lstsq(model.jacobian(q), error)[0]
        q = q + step / max(1.0, np.linalg.norm(step))
    return None


def wrapped(angles):
    return (angles + np.pi) % (2 * np.pi) - np.pi


@pytest.mark.parametrize("name", ["k1207", "fr3", "iiwa14"])
def test_every_solution_of_a_pose_lies_on_a_traced_manifold(name):
    model, rng = ulna.load_model(name), np.random.default_rng(1)
    for pose in hand_path(model, wandering(model, 0, 3)):
        manifolds = ulna.self_motions(model, pose)
        assert all(manifold.closed for manifold in manifolds)
        assert len(manifolds) == 8 or name != "iiwa14"
        traced = np.concatenate([manifold.q for manifold in manifolds])
        assert np.abs(hand_path(model, traced[::7]) - pose).max() < 1e-5
        found = [inverse_kinematics(model, pose, q) for q in rng.uniform(-3, 3, (40, 7))]
        found = [q for q in found if q is not None]
        assert len(found) > 20
        assert all(np.linalg.norm(wrapped(traced - q), axis=1).min() < 0.06 for q in found)


def test_manifolds_are_cut_by_limits_and_by_obstacles():
    model = ulna.load_model("fr3")
    ball = {"center": model.fk(model.home, "elbow")[:3, 3], "radius": 0.03, "name": "ball"}
    manifolds = ulna.self_motions(model, model.fk(model.home), obstacles=[ball])
    middle = (model.lower + model.upper) / 2
    q = middle + wrapped(np.concatenate([manifold.q for manifold in manifolds]) - middle)
    causes = np.concatenate([manifold.blocked for manifold in manifolds])
    inside = ((model.lower <= q) & (q <= model.upper)).all(axis=1)
    clear = sphere_gaps(model, q, ball["center"], ball["radius"]) >= 0.005

    def blamed(word):
        return np.char.find(causes, word) >= 0

    assert (causes == "").any() and blamed("ball").any() and blamed("limit").any()
    assert ((causes == "") == (inside & clear & ~blamed("self-collision"))).all()
    assert not (blamed("ball") & clear).any() and not (blamed("limit") & inside).any()


def posture_costs(model, q, weights, ball):
    """The cost per metre as docs/planning.md states it; infinite where blocked."""
    middle, half = (model.upper + model.lower) / 2, (model.upper - model.lower) / 2
    jacobians = np.array([model.jacobian(row) for row in (model.home, *q)])
    home, *dexterity = np.sqrt(np.linalg.det(jacobians @ jacobians.transpose(0, 2, 1)))
    gaps = sphere_gaps(model, q, **ball) - 0.005
    cost = weights["limits"] * (((q - middle) / half) ** 4).sum(axis=1)
    cost += weights["clearance"] * (1 - gaps.clip(max=0.15) / 0.15) ** 2
    cost += weights["manipulability"] * home / (home + 10 * np.array(dexterity))
    if weights["gravity"]:
        torques = np.array([model.gravity_torque(row) for row in q])
        arm_weight = 9.81 * sum(link.mass for link in model.links[1:])
        cost += weights["gravity"] * (torques**2).sum(axis=1) / (0.5 * arm_weight) ** 2
    return np.where(gaps >= 0, cost, np.inf)


def grid(model, pose):
    """Every posture inside the limits, 0.02 rad apart."""
    middle, postures = (model.upper + model.lower) / 2, []
    for manifold in ulna.self_motions(model, pose, resolution=0.02):
        postures.append(middle + wrapped(manifold.q - middle))
    q = np.concatenate(postures)
    return q[((model.lower <= q) & (q <= model.upper)).all(axis=1)]


DEFAULT = {"travel": 1, "limits": 2, "clearance": 10, "manipulability": 2, "gravity": 0}


@pytest.mark.parametrize(
    ("name", "seed", "weights", "given_start"),
    [
        ("k1207", 0, DEFAULT, False),
        ("k1207", 1, DEFAULT | {"gravity": 20, "clearance": 40}, True),
        ("fr3", 2, DEFAULT, False),
        ("fr3", 3, DEFAULT | {"travel": 0.3, "manipulability": 20}, True),
        ("iiwa14", 4, DEFAULT | {"limits": 30}, False),
    ],
)
def test_the_cost_is_within_a_hundredth_of_exhaustive_search(name, seed, weights, given_start):
    model = ulna.load_model(name)
    if name == "k1207":  # one turn, so that the grid needs no windings
        joints = [replace(j, lower=max(j.lower, -3), upper=min(j.upper, 3)) for j in model.joints]
        model = replace(model, joints=tuple(joints))
    source = wandering(model, seed, 100)[:12:2]
    poses = hand_path(model, source)
    ball = {"center": model.fk(source[-1], "elbow")[:3, 3] + (0, 0.2, 0.1), "radius": 0.05}
    start = source[0] if given_start else None
    path = ulna.plan(
        model, poses, start=start, obstacles=[ball], weights=weights, self_collision=False
    )
    steps = [np.hypot(*np.multiply(distance(*poses[i : i + 2]), (1, 0.3))) for i in range(5)]
    shares = np.convolve(steps, [0.5, 0.5])

    def least_cost(layers):
        values = shares[0] * posture_costs(model, layers[0], weights, ball)
        for a, b, step, share in zip(layers, layers[1:], steps, shares[1:], strict=False):
            travel = (a**2).sum(1)[:, None] + (b**2).sum(1) - 2 * a @ b.T
            values = (values[:, None] + weights["travel"] * travel / step).min(axis=0)
            values += share * posture_costs(model, b, weights, ball)
        return values.min()

    layers = [grid(model, pose) for pose in poses]
    layers[0] = start[None] if given_start else layers[0]
    planned = least_cost(path.q[:, None])
    assert planned == pytest.approx(least_cost(layers), rel=0.01)
    assert path.cost == pytest.approx(planned, rel=0.01)
