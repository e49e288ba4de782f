"""Each of the library's entry points refuses the same slips."""

import numpy as np
import pytest

import ulna

MODEL = ulna.load_model("k1207")
HOME = MODEL.fk(MODEL.home)


@pytest.mark.parametrize(
    "call",
    [
        MODEL.mounted,
        MODEL.with_tool,
        lambda pose: ulna.inverse_kinematics(MODEL, pose),
        lambda pose: ulna.plan(MODEL, iter([HOME, pose])),
        lambda pose: ulna.Resolver(MODEL, MODEL.home).step(pose),
    ],
)
def test_a_transposed_pose(call):
    with pytest.raises(ulna.InputError, match="transposed"):
        call(HOME.T)


def test_joints_in_degrees():
    degrees = np.degrees(MODEL.home)
    with pytest.raises(ulna.InputError, match="far outside"):
        ulna.plan(MODEL, [HOME, HOME], start=degrees)
    with pytest.warns(UserWarning, match="radians"):
        ulna.Resolver(MODEL, degrees)


@pytest.mark.parametrize("position", [[1, 2], [0, 0, np.nan], "abc", None])
def test_a_position_that_is_not_three_numbers(position):
    with pytest.raises(ulna.InputError, match="position"):
        ulna.pose(position)
