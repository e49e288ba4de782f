"""Refuses a caller's bad arguments."""

from numbers import Real
from typing import Any, cast

import numpy as np

from ulna.common.errors import InputError
from ulna.common.poses import Array
from ulna.kinematics.model import Model

_FAR = 1.0  # rad or m


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError("is not a model", "Pass ulna.load_model(...).", key="model")
    return model


def far_outside(model: Model, q: Array) -> str:
    """Says which joint is so far past its range that `q` must be a mistake; empty if none is."""
    beyond = np.maximum(model.lower - q, q - model.upper)
    j = int(beyond.argmax())
    return f"joint {j + 1} at {q[j]:g} is far outside its range" if beyond[j] > _FAR else ""


def checked_number(value: Any, key: str) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, Real) or not -1e12 <= cast(float, value) <= 1e12:
        raise InputError("is not a finite number", "Give one.", key=key)
    return float(value)
