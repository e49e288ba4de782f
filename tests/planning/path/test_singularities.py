"""Lines that pass near a singularity, where some joints must turn fast."""

import numpy as np
import pinocchio
import pytest
from support.models import ROBOTS
from support.planning import assert_follows, shifted

import ulna
from ulna.kinematics.parts import Joint

FILE = ROBOTS / "ur_description/urdf/ur5_robot.urdf"
UR5 = ulna.load_model(FILE)
ON_A_LIFT = UR5.on_rail(Joint("lift", -0.1, 0.5, 0.3, 1.0, 10.0), (0, 0, 1))
ON_A_GANTRY = ON_A_LIFT.on_rail(Joint("rail", -0.5, 0.5, 0.3, 1.0, 10.0), (1, 0, 0))


def past_the_wrist(degrees):
    """The joints at both ends of a 300 mm line on which joint 5 comes so near to zero.

    They come from Newton continuation in Pinocchio, outwards from the nearest point.
    """
    oracle = pinocchio.buildModelFromUrdf(str(FILE))
    data, tool = oracle.createData(), oracle.getFrameId("tool0")
    nearest, ends = np.radians([0, -55, 80, 65, degrees, 0]), []
    pinocchio.framesForwardKinematics(oracle, data, nearest)
    middle = data.oMf[tool].homogeneous
    for length in (-0.14, 0.16):
        q = nearest.copy()
        for y in np.repeat(length * np.geomspace(1e-5, 1, 100), 4):
            pinocchio.framesForwardKinematics(oracle, data, q)
            error = pinocchio.log6(data.oMf[tool].actInv(pinocchio.SE3(shifted(middle, (0, y, 0)))))
            jacobian = pinocchio.computeFrameJacobian(oracle, data, q, tool)
            q += np.linalg.solve(jacobian, error.vector)
        ends.append(q)
    return np.array(ends)


@pytest.mark.parametrize("resolution", [0.15, 0.03])
@pytest.mark.parametrize("degrees", [5.7, 1.7, 0.1])
def test_a_line_near_the_wrist_singularity_is_followed_on_its_branch(degrees, resolution):
    ends = past_the_wrist(degrees)
    poses = np.array([UR5.fk(q) for q in ends])
    path = ulna.plan(UR5, poses, start=ends[0], resolution=resolution, self_collision=False)
    assert_follows(path, poses)
    assert np.abs(path.q - ends).max() < 1e-4
    assert np.degrees(path.timed()[1][:, 4].min()) == pytest.approx(degrees, rel=0.05)
    assert degrees > 5 or "wrist_1_joint and wrist_3_joint must turn" in path.notes[0]


@pytest.mark.parametrize("model", [ON_A_LIFT, ON_A_GANTRY], ids=["7 joints", "8 joints"])
def test_spare_joints_that_cannot_avoid_the_singularity_do_not_hinder(model):
    ends = np.pad(past_the_wrist(0.4), ((0, 0), (model.n - 6, 0)))
    poses = np.array([model.fk(q) for q in ends])
    assert_follows(ulna.plan(model, poses, start=ends[0], self_collision=False), poses)


def test_a_line_that_all_but_meets_it_goes_straight_through():
    ends = past_the_wrist(0.005)
    poses = np.array([UR5.fk(q) for q in ends])
    path = ulna.plan(UR5, poses, start=ends[0], self_collision=False)
    assert_follows(path, poses)
    assert np.ptp(path.timed()[1], axis=0).max() < np.radians(45) and not path.notes
