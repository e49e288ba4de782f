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
    from ulna.client import lockstep as lockstep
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
    from ulna.planning.errors import PlanError as PlanError
    from ulna.planning.files.reader import read_path as read_path
    from ulna.planning.free.scene import Scene as Scene
    from ulna.planning.options import PlanOptions as PlanOptions
    from ulna.planning.path.manifolds import self_motions as self_motions
    from ulna.planning.path.planner import plan as plan

__version__ = "0.1.0"

_NAMES = {
    "capture.reading.loading": "load_capture",
    "client": "CellError Client MotionError connect lockstep",
    "collision.obstacles": "Obstacle",
    "common.errors": "InputError UlnaError",
    "common.poses": "pose",
    "kinematics.functions": "kinematic_function",
    "kinematics.ik": "Unreachable inverse_kinematics",
    "kinematics.loading": "load_model",
    "kinematics.model": "Model",
    "kinematics.redundancy": "Redundancy",
    "kinematics.resolver": "Resolver",
    "master.identification": "identify_tool",
    "master.running": "run",
    "planning.files.reader": "read_path",
    "planning.free.scene": "Scene",
    "planning.options": "PlanOptions",
    "planning.errors": "PlanError",
    "planning.path.manifolds": "self_motions",
    "planning.path.planner": "plan",
}
_HOMES = {name: f"ulna.{module}" for module, names in _NAMES.items() for name in names.split()}
__all__ = sorted(_HOMES)
sys.meta_path.append(OldNames())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ulna' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return __all__
