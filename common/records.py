"""Single records of a NumPy structured type, which is how kernels are given their state."""

from typing import Any

import numpy as np


def blank(dtype: np.dtype) -> Any:
    """A zeroed record that kernels can write to."""
    return np.zeros(1, dtype)[0]
