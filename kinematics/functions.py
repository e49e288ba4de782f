"""Compiles a user's kinematic function into something that the tick can call.

@ulna.kinematic_function
def elbow_over_wrist(arm):
    return arm.elbow[2] - arm.wrist[2]
"""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from ulna.common.errors import InputError, choose_from
from ulna.common.spatial import Vec
from ulna.common.text import read_text
from ulna.kinematics.arm_angle import landmark
from ulna.kinematics.chain import CHAIN, ELBOW, FRAMES, MAX_JOINTS, SHOULDER, WRIST
from ulna.kinematics.model import Model

_OPTIONS: Any = {"error_model": "numpy", "_nrt": False}
_CURE = "Use only numbers, `math`, loops and indexing: a tick cannot create arrays or lists."


class Posture(NamedTuple):
    """What a kinematic function is given. World frame, SI units."""

    q: Any  # the joints
    links: Any  # links[i] is the 3x4 pose [R | p] of model.links[i]; links[0] is the base
    tip: Any  # the 3x4 pose of the point of resolution
    shoulder: Vec  # its x, y and z
    elbow: Vec  # its x, y and z
    wrist: Vec  # its x, y and z


class KinematicFunction:
    """A compiled function of a `Posture`. Its address holds in this process and its forks."""

    def __init__(self, function: Callable[[Posture], float]) -> None:
        self.function = getattr(function, "py_func", function)
        self.name = getattr(self.function, "__name__", "function")
        try:
            self._compiled = _compile(self.function)
        except Exception as error:  # Numba raises many kinds, each pages long
            lines = [line.strip() for line in str(error).splitlines()]
            reasons = [line for line in lines if line and not line.startswith("Failed in")]
            reason = reasons[0][:200].rstrip(".:") if reasons else type(error).__name__
            raise InputError(f"'{self.name}' cannot be compiled ({reason})", _CURE) from None
        self.address: int = self._compiled.address

    def __call__(self, arm: Posture) -> float:
        return self.function(arm)

    def check(self, model: Model) -> None:
        """Run it once as plain Python, where a wrong index is an error and not a wrong number."""
        q = np.array(model.home) if model.home else np.clip(0.3, model.lower, model.upper)
        points = (tuple(model.fk(q, name)[:3, 3]) for name in ("shoulder", "elbow", "wrist"))
        try:
            with np.errstate(all="ignore"):
                self(Posture(q, model.link_poses(q)[:, :3], model.fk(q)[:3], *points))
        except (ValueError, ZeroDivisionError, OverflowError):
            pass  # undefined at this posture, which the tick sees as nan and passes over
        except Exception as error:
            counts = f"{model.n} joints and {len(model.links)} links"
            cure = f"{model.name} has {counts}, counted from 0."
            raise InputError(f"'{self.name}' fails: {error}", cure) from None


def kinematic_function(function: Callable[[Posture], float]) -> KinematicFunction:
    """Compile `function(arm) -> float` for a `function` or an `objective` goal.

    `arm` is a `Posture`. Use only numbers, `math`, loops and indexing. See docs/redundancy.md.
    """
    return function if isinstance(function, KinematicFunction) else KinematicFunction(function)


def _with_helpers(function: Any, done: dict[Any, Any]) -> Any:
    """Mark `function` for compiling, with each plain function of its module that it calls."""
    if function not in done:
        names = dict(function.__globals__)
        copy = FunctionType(
            function.__code__, names, function.__name__, function.__defaults__, function.__closure__
        )
        done[function] = numba.njit(**_OPTIONS)(copy)
        for name in function.__code__.co_names:
            helper = names.get(name)
            if isinstance(helper, FunctionType) and helper.__globals__ is function.__globals__:
                names[name] = _with_helpers(helper, done)
    return done[function]


def _compile(function: Any) -> Any:
    inner = _with_helpers(function, {})

    def call(chain: Any, frames: Any, joints: Any) -> float:
        arm = Posture(
            joints.q[: chain.joints],
            frames.link[: chain.links],
            frames.tip[:],
            landmark(chain, frames, SHOULDER),
            landmark(chain, frames, ELBOW),
            landmark(chain, frames, WRIST),
        )
        return inner(arm) + 0.0

    kinds = CHAIN, FRAMES, np.dtype([("q", "f8", MAX_JOINTS)])  # a record is passed by its address
    try:
        return numba.cfunc(types.float64(*map(numba.from_dtype, kinds)), **_OPTIONS)(call)
    except numba.TypingError:
        if inner.signatures:
            raise TypeError("it must return one number") from None
        raise


def load_function(file: str | PathLike[str], name: str, model: Model) -> KinematicFunction:
    """Run a Python file, and compile the function `name` in it."""
    namespace: dict[str, Any] = {"__name__": Path(file).stem, "__file__": str(file)}
    source = read_text(file)
    try:
        exec(compile(source, str(file), "exec"), namespace)
        if not callable(namespace.get(name)):
            known = [key for key, value in namespace.items() if callable(value)]
            raise InputError(f"defines no function '{name}'", choose_from(name, known))
        function = kinematic_function(namespace[name])
        function.check(model)
    except InputError as error:
        error.file = error.file or str(file)
        raise
    except (Exception, SystemExit) as error:
        problem = f"fails with {type(error).__name__}: {error}"
        raise InputError(problem, "Correct the file.", file=file) from None
    return function
