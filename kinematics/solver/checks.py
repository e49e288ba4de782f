"""Refuses a caller's bad arguments."""

from numbers import Real
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ulna.common.errors import InputError
from ulna.kinematics.model import Model
from ulna.kinematics.poses import Array, checked_pose


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError("is not a model", "Pass ulna.load_model(...).", key="model")
    return model


def checked_target(pose: ArrayLike) -> Array:
    target = checked_pose(pose)
    if np.abs(target[3] - (0, 0, 0, 1)).max() > 1e-3:
        raise InputError("does not end in the row 0 0 0 1", "Is it transposed?", key="pose")
    if np.abs(target).max() > 1e12:
        raise InputError("is too far away", "Give a position within 1e12 m.", key="pose")
    return target


def checked_number(value: Any, key: str) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, Real) or not -1e12 <= cast(float, value) <= 1e12:
        raise InputError("is not a finite number", "Give one.", key=key)
    return float(value)
