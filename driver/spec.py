"""An `[arm.driver]` table, with the back end that it names and the limits that this imposes."""

import re
from dataclasses import replace
from importlib import import_module

import numpy as np

from ulna.common.errors import InputError, choose_from
from ulna.common.schema import normal
from ulna.driver.backends.base import Backend, Limits
from ulna.driver.settings import Settings
from ulna.kinematics.model import Model

BACKENDS = {
    "sim": "ulna.driver.backends.sim:Sim",
    "ideal": "ulna.driver.backends.ideal:Ideal",
    "franka": "ulna.driver.backends.franka:Franka",
    "ros2": "ulna.driver.backends.ros2:Ros2",
}
_CLASS_PATH = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)*:[^\W\d]\w*")


class DriverSpec(Settings, frozen=True):
    def __post_init__(self) -> None:
        if normal(self.backend) not in BACKENDS and not _CLASS_PATH.fullmatch(self.backend):
            cure = f'{choose_from(self.backend, BACKENDS)} Your own is "package.module:Class".'
            raise InputError(f"'{self.backend}' is not a back end", cure, key="backend")
        if self.closed_loop and self.mode != "position":
            problem = f"is for position mode: {self.mode} mode always uses the sensed joints"
            raise InputError(problem, "Remove it.", key="closed_loop")

    @property
    def backend_class(self) -> type[Backend]:
        """Imported on demand: merely reading a scenario, or a capture of one, runs no code."""
        module, name = BACKENDS.get(normal(self.backend), self.backend).split(":")
        try:
            found = getattr(import_module(module), name, None)
        except Exception as error:
            problem = f"cannot import {module} ({type(error).__name__}: {error})"
            cure = "Install it, or put its folder on PYTHONPATH."
            raise InputError(problem, cure, key="driver.backend") from None
        if not (isinstance(found, type) and issubclass(found, Backend)):
            cure = "Name a subclass of ulna.driver.Backend."
            raise InputError(f"{module} has no back end '{name}'", cure, key="driver.backend")
        return found

    @property
    def simulated(self) -> bool:
        """Whether the arm is in the MuJoCo process."""
        return normal(self.backend) == "sim"

    @property
    def hardware(self) -> bool:
        return self.backend_class.hardware

    @property
    def provides_force(self) -> bool:
        return self.backend_class.provides_force

    def limits(self, model: Model, on_rail: bool = False) -> Limits:
        """The model's limits, within what the arm's control unit accepts."""
        own = (model.lower, model.upper, model.max_velocity, model.max_acceleration)
        limits = Limits(*np.array([*own, model.max_acceleration, np.zeros(model.n)], dtype=float))
        self.backend_class.restrict(Limits(*(values[int(on_rail) :] for values in limits)))
        return limits

    def narrow(self, model: Model, on_rail: bool = False) -> Model:
        """`model` with those limits, so that no move is planned that the driver would hold back."""
        rows = np.transpose(self.limits(model, on_rail)[:4]).tolist()
        joints = (
            replace(joint, lower=lower, upper=upper, velocity=velocity, acceleration=acceleration)
            for joint, (lower, upper, velocity, acceleration) in zip(
                model.joints, rows, strict=True
            )
        )
        return replace(model, joints=tuple(joints))
