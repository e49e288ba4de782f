import numpy as np
import pytest

from ulna.common.linear import invert


@pytest.mark.parametrize("n", [1, 6, 7, 12])
def test_invert_takes_the_leading_corner_even_with_an_immovable_entry(n):
    a = np.random.default_rng(n).normal(size=(32, 32))
    a = a @ a.T
    a[0, 0] += 1e9
    expected = a.copy()
    expected[:n, :n] = np.linalg.inv(a[:n, :n])
    invert(a, n)
    assert a == pytest.approx(expected, abs=1e-12)
