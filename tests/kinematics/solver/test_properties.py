"""What holds for any arm and any target."""

import daqp
import numpy as np
import pytest
from support.planning import sphere_gaps
from support.solver import FR3, IIWA, K1207, Rig, random_arm, random_posture, shifted

import ulna
from ulna.common.records import blank
from ulna.kinematics.solver.limits import CONSTRAINTS
from ulna.kinematics.solver.qp import PENALTY, solve_qp


def random_settings(rng, model):
    goals = [
        {"type": "arm_angle", "value": rng.uniform(-3, 3)},
        {"type": "point", "value": rng.normal()},
        {"type": "springs", "stiffness": rng.uniform(0, 20, model.n).tolist()},
        {"type": "joint_position", "target": rng.normal(0, 2, model.n).tolist()},
        {"type": "joint_velocity", "target": rng.normal(0, 2, model.n).tolist()},
        {"type": "lock", "joint": int(rng.integers(model.n)) + 1},
        *({"type": kind} for kind in ("gravity", "joint_limits", "manipulability")),
    ]
    schemes = ["configuration", "configuration", "resolved_rate", "pseudoinverse", "self_motion"]
    scheme = str(rng.choice(schemes[: 4 + (model.n > 6)]))
    if scheme == "self_motion":
        return {"scheme": scheme}
    return {
        "scheme": scheme,
        "goals": [{**g, "weight": 10 ** rng.uniform(-3, 3)} for g in goals if rng.random() < 0.25],
        "free": [axis for axis in ("x", "y", "z", "rx", "ry", "rz") if rng.random() < 0.1],
        "hand_priority": scheme != "configuration" or rng.random() < 0.7,
        "blend": rng.choice([0, 0.3]).item(),
    }


@pytest.mark.parametrize("n", range(6, 17))
def test_every_command_is_finite_and_inside_the_limits(n):
    rng = np.random.default_rng(n)
    for dt in (0.001, 0.0025, 0.025):
        model = random_arm(rng, n)
        start = np.clip(
            rng.choice([0, 1, 3]) * random_posture(rng, model), model.lower, model.upper
        )
        balls = [{"center": c.tolist(), "radius": 0.05} for c in rng.normal(0, 0.5, (3, 3))]
        rig = Rig(model, start, dt, obstacles=balls, self_collision=bool(rng.integers(2)))
        for _ in range(6):
            rig.resolver.configure(random_settings(rng, model))
            beyond = rng.normal(0, rng.choice([0, 0.3, 100]), 3)
            goal = shifted(model.fk(random_posture(rng, model)), beyond)
            rig.hold(200 * dt, goal)  # the Rig checks each command
        assert np.ptp(rig.commands, axis=0).max() > 0.01


@pytest.mark.parametrize("n", range(6, 17))
def test_a_nearby_pose_is_reached(n):
    rng = np.random.default_rng(100 + n)
    for _ in range(3):
        model = random_arm(rng, n)
        start = random_posture(rng, model, 0.5)
        rig = Rig(model, start, 0.01)
        rig.hold(8, model.fk(start + 0.1 * (random_posture(rng, model) - start)))
        assert max(rig.miss) < 1e-6


@pytest.mark.parametrize("model", [K1207, IIWA, FR3], ids=lambda model: model.name)
def test_no_target_drives_a_link_into_an_obstacle(model):
    rng = np.random.default_rng(0)
    for _ in range(6):
        ball = ulna.Obstacle(center=tuple(rng.normal(0.2, 0.4, 3)), radius=rng.uniform(0.02, 0.2))
        if sphere_gaps(model, [model.home], ball.center, ball.radius).min() > 0.01:
            rig = Rig(model, model.home, obstacles=[ball])
            for _ in range(3):
                goal = model.fk(random_posture(rng, model))
                rig.hold(1.5, shifted(goal, rng.normal(ball.center, 0.1) - goal[:3, 3]))
            assert sphere_gaps(model, rig.commands[::30], ball.center, ball.radius).min() > 0


def test_the_constrained_solve_agrees_with_daqp():
    rng, s = np.random.default_rng(0), blank(CONSTRAINTS)
    for _ in range(300):
        n, m = rng.integers(6, 17), rng.integers(0, 9)
        root = rng.normal(size=(rng.integers(6, n + 1), n))
        metric = root.T @ root + 10 ** rng.uniform(-4, 0) * np.eye(n)
        desired, low = rng.normal(0, 1, n), rng.normal(-0.5, 0.5, n)
        high, rows, least = low + rng.random(n), rng.normal(size=(m, n)), rng.normal(-1, 1, m)
        s["count"], s["rows"][:m, :n], s["least"][:m] = m, rows, least
        found, padded = np.pad(desired, (0, 32 - n)), np.pad(metric, (0, 32 - n))
        solve_qp(found, s, (low, high, 1.0), padded, n)

        hessian = np.diag(np.full(n + m, PENALTY))  # each row has a slack variable
        hessian[:n, :n] = metric
        bounds = np.r_[high, np.full(m, 1e30)], np.r_[low, least]
        matrix = np.vstack([np.eye(n, n + m), np.c_[rows, np.eye(m)]])
        linear = np.r_[-metric @ desired, np.zeros(m)]
        x, _, flag, _ = daqp.solve(hessian, linear, matrix, *bounds, primal_tol=1e-11)
        assert flag == 1
        assert found[:n] == pytest.approx(x[:n], abs=1e-7)
