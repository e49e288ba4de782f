"""Ulna: real-time control of redundant robot arms.

Names load on first use, so that a client script or `ulna --help` never pays for Numba.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "InputError": "ulna.common.errors",
    "Model": "ulna.kinematics.model",
    "Obstacle": "ulna.kinematics.obstacles",
    "Redundancy": "ulna.kinematics.redundancy",
    "Resolver": "ulna.kinematics.resolver",
    "UlnaError": "ulna.common.errors",
    "load_model": "ulna.kinematics.loading",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ulna' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return __all__
