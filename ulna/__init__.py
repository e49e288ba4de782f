"""Ulna: real-time control of redundant robot arms.

Names load on first use, so that a client script or `ulna --help` never pays for Numba.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ulna.common.moved import OldNames

if TYPE_CHECKING:
    from ulna.capture.reading.loading import load_capture as load_capture
    from ulna.client import CellError as CellError
    from ulna.client import Client as Client
    from ulna.client import MotionError as MotionError
    from ulna.client import connect as connect
    from ulna.collision.obstacles import Obstacle as Obstacle
    from ulna.common.errors import InputError as InputError
    from ulna.common.errors import UlnaError as UlnaError
    from ulna.common.poses import pose as pose
    from ulna.kinematics.functions import kinematic_function as kinematic_function
    from ulna.kinematics.ik import Unreachable as Unreachable
    from ulna.kinematics.ik import inverse_kinematics as inverse_kinematics
    from ulna.kinematics.loading import load_model as load_model
    from ulna.kinematics.model import Model as Model
    from ulna.kinematics.redundancy import Redundancy as Redundancy
    from ulna.kinematics.resolver import Resolver as Resolver
    from ulna.master.identification import identify_tool as identify_tool
    from ulna.master.running import run as run
    from ulna.planning.failure import PlanError as PlanError
    from ulna.planning.files.reader import read_path as read_path
    from ulna.planning.options import PlanOptions as PlanOptions
    from ulna.planning.path.manifolds import self_motions as self_motions
    from ulna.planning.path.planner import plan as plan

__version__ = "0.1.0"

_HOMES = {
    "CellError": "ulna.client",
    "Client": "ulna.client",
    "InputError": "ulna.common.errors",
    "Model": "ulna.kinematics.model",
    "MotionError": "ulna.client",
    "Obstacle": "ulna.collision.obstacles",
    "PlanError": "ulna.planning.failure",
    "PlanOptions": "ulna.planning.options",
    "Redundancy": "ulna.kinematics.redundancy",
    "Resolver": "ulna.kinematics.resolver",
    "UlnaError": "ulna.common.errors",
    "Unreachable": "ulna.kinematics.ik",
    "connect": "ulna.client",
    "identify_tool": "ulna.master.identification",
    "inverse_kinematics": "ulna.kinematics.ik",
    "kinematic_function": "ulna.kinematics.functions",
    "load_capture": "ulna.capture.reading.loading",
    "load_model": "ulna.kinematics.loading",
    "plan": "ulna.planning.path.planner",
    "pose": "ulna.common.poses",
    "read_path": "ulna.planning.files.reader",
    "run": "ulna.master.running",
    "self_motions": "ulna.planning.path.manifolds",
}
__all__ = sorted(_HOMES)
sys.meta_path.append(OldNames())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ulna' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return __all__
