import numpy as np
import pytest

from ulna.common.jit import kernel
from ulna.kinematics import least_squares

damped_step = kernel(least_squares.damped_step)


def stepped(jacobian, error, q, lower, upper, damping, longest=np.inf):
    m, n = jacobian.shape
    rows, q = np.full((8, 16), np.nan), q.copy()
    rows[:m, :n] = jacobian
    damped_step(rows, error.copy(), m, q, lower, upper, damping, longest, np.empty((8, 8)))
    return q


def ridge(jacobian, error, damping):
    """The least of |J x - error|^2 + damping |x|^2, by NumPy."""
    n = jacobian.shape[1]
    stacked = np.vstack([jacobian, np.sqrt(damping) * np.eye(n)])
    return np.linalg.lstsq(stacked, np.append(error, np.zeros(n)))[0]


@pytest.mark.parametrize(("m", "n"), [(6, 7), (7, 7), (6, 3), (7, 12)])
def test_the_step_is_the_ridge_solution_and_can_be_shortened(m, n):
    rng = np.random.default_rng(m * n)
    jacobian, error, q = rng.normal(size=(m, n)), rng.normal(size=m), rng.normal(size=n)
    wide, step = np.full(n, np.inf), ridge(jacobian, error, 0.01)
    assert stepped(jacobian, error, q, -wide, wide, 0.01) - q == pytest.approx(step)
    half = np.linalg.norm(step) / 2
    assert stepped(jacobian, error, q, -wide, wide, 0.01, half) - q == pytest.approx(step / 2)


def test_a_joint_pushed_against_its_limit_or_locked_stays_and_the_rest_make_up_for_it():
    rng = np.random.default_rng(0)
    jacobian, error, q = rng.normal(size=(6, 9)), rng.normal(size=6), np.zeros(9)
    jacobian *= np.sign(error @ jacobian)  # the error pushes every joint upwards
    lower, upper = np.full(9, -np.inf), np.full(9, np.inf)
    upper[0] = lower[1] = upper[1] = lower[2] = 0.0
    expected = np.append([0, 0], ridge(jacobian[:, 2:], error, 1e-3)).clip(lower, upper)
    assert stepped(jacobian, error, q, lower, upper, 1e-3) == pytest.approx(expected)
