"""The published runs through `Resolver` alone, against values from an independent calculation."""

import numpy as np
import pytest
from support.solver import K1207, ROWS, Rig, shifted, twist

import ulna

CORNERS = ulna.pose([0.5, 0.5, 0.5]), ulna.pose([-0.5, 0.5, 0.5]), K1207.fk(ROWS[0])
REISTER = np.radians([0, -45, 0, -90, 0, -45, 0])


def triangle(angles, model=K1207, **options):
    rig = Rig(model, ROWS[0], **options)
    legs = [rig.move(pose, 6, angle) for pose, angle in zip(CORNERS, angles, strict=True)]
    return rig, [np.degrees(leg[-1]) for leg in legs]


def test_the_triangle():
    rig, corners = triangle(np.radians([-90, -45, 0]))
    first = (-78.62, -74.42, -114.23, -113.85, -114.78, -75.34, 19.07)
    second = (27.04, -36.21, -96.32, -110.29, -143.01, -102.64, -99.86)
    assert np.array(corners[:2]) == pytest.approx(np.array([first, second]), abs=0.006)
    assert rig.q == pytest.approx(ROWS[0], abs=1e-8)
    assert np.abs(np.diff(rig.commands, axis=0)).max() * 400 == pytest.approx(1.01, abs=0.005)
    assert rig.worst < 1e-6


def test_the_triangle_as_printed_winds_two_joints():
    rig, _ = triangle(np.radians([-90, 45, 0]))
    rig.hold(2, arm_angle=0.0)
    assert np.degrees(rig.q - ROWS[0]) == pytest.approx([360, 0, -360, 0, 0, 0, 0], abs=0.01)


def test_the_pseudoinverse_drifts():
    model = ulna.load_model("k1207wide")
    rig, _ = triangle([None] * 3, model, redundancy={"scheme": "pseudoinverse"})
    drift = (-18.0, -3.1, 24.3, -0.2, -0.8, -0.5, -16.9)
    assert np.degrees(rig.q - ROWS[0]) == pytest.approx(drift, abs=0.1)
    assert max(rig.miss) < 1e-8


@pytest.mark.parametrize(("first", "turn"), [(20, 9.8), (1, 42.7)])
def test_joint_springs(first, turn):
    springs = {"type": "springs", "stiffness": [first, 1, 1, 1, 1, 1, 1]}
    rig = Rig(K1207, ROWS[2], redundancy={"goals": [springs]})
    rig.move(shifted(rig.start, [-0.5, 0.7, -0.3] - rig.start[:3, 3]), 8)
    rig.hold(1)
    assert abs(np.degrees(rig.q - ROWS[2])[0]) == pytest.approx(turn, abs=0.06)
    assert rig.worst < 1e-5


def test_self_motion_coordinates():
    rig = Rig(K1207, REISTER)
    rig.hold(3, self_motion=1)
    status = rig.resolver.diagnose()
    there = (0.3853, -0.8723, -0.5796, -1.5836, 0.5839, -0.8646, -0.4181)
    assert rig.q == pytest.approx(there, abs=1e-4)
    assert (rig.q - REISTER) @ (0.3942, 0, -0.5772, 0, 0.5772, 0, -0.4222) == pytest.approx(1, 1e-3)
    assert (status.cos_mu, rig.resolver.arm_angle) == pytest.approx((0.9688, -0.4013), abs=1e-4)
    values = np.linalg.svd(K1207.jacobian(rig.q))[1]
    assert (status.sigma, status.manipulability) == pytest.approx((values[5], values.prod()), 1e-5)
    rig.hold(2, shifted(rig.start, [0, 0, 0.1026]), self_motion=1)
    raised = (0.4276, -0.7685, -0.6468, -1.5533, 0.5217, -0.9980, -0.3719)
    assert rig.q == pytest.approx(raised, abs=1e-4)


@pytest.mark.parametrize("weights", [[1] * 7, [1, 100, 1, 1, 1, 100, 1], "centre"])
def test_resolved_rate_is_the_weighted_pseudoinverse(weights):
    settings = {"scheme": "resolved_rate", "joint_weights": weights, "speed": 0.1}
    rig = Rig(K1207, ROWS[3], redundancy=settings)
    before, after = rig.hold(1, shifted(rig.start, [0.2, 0.2, -0.1], [0.1, 0, 0]))[-2:]
    if weights == "centre":
        off = np.abs((before - K1207.lower) / (K1207.upper - K1207.lower) - 0.5)
        weights = 1 + 99 * (off - off.min()) / np.ptp(off)
    way, jacobian = twist(K1207.fk(before), rig.target), K1207.jacobian(before)
    eased = jacobian.T / np.array(weights)[:, None]
    rates = eased @ np.linalg.solve(jacobian @ eased, 0.1 * way / np.linalg.norm(way[:3]))
    assert (after - before) * 400 == pytest.approx(rates, abs=1e-4)


@pytest.mark.parametrize("scheme", ["configuration", "self_motion", "pseudoinverse"])
def test_only_the_pseudoinverse_drifts_over_a_thousand_loops(scheme):
    resolver = ulna.Resolver(K1207, ROWS[3], dt=0.025, redundancy={"scheme": scheme})
    start, turns = resolver.pose.copy(), np.linspace(0, 2 * np.pi, 101)[1:]
    loop = [
        shifted(start, [0.05 * np.sin(t), 0.05 - 0.05 * np.cos(t), 0], [0, 0.1 * np.sin(t), 0])
        for t in turns
    ]
    for pose in loop * 1000 + [start] * 40:
        resolver.step(pose)
    drift = np.abs(resolver.q - ROWS[3]).max()
    assert drift > 0.01 if scheme == "pseudoinverse" else drift < 1e-9
