"""Tilts an arm's tool to a few poses, and finds its mass, its centre and the sensor's bias."""

import math
from collections import defaultdict
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from ulna.common.errors import InputError, UlnaError, located
from ulna.common.poses import Array
from ulna.master import running
from ulna.master.scenario.loading import Scenario, load_scenario
from ulna.master.supervision.loop import Event, Master
from ulna.shm.layouts import FORCE
from ulna.shm.process import SECOND
from ulna.trajectory.behaviours.tool import ToolFit, fit_tool

_SPEED = 0.35  # rad/s on average
_SETTLING, _READING = 0.3, 0.7  # s in each pose
_SUSPECT = (1.0, 0.1)  # N and N m of residual, well above a wrist sensor's noise once averaged
_READ = "read the sensor"


class _Readings(running.Observer):
    """Keeps the samples of each pose, and passes the run on to the caller's observer."""

    def __init__(self, arm: str, other: running.Observer) -> None:
        self._arm, self._other = arm, other
        self.samples: dict[int, list[Array]] = defaultdict(list)
        self.joints: dict[int, Array] = {}
        self.compensated = False

    def event(self, event: Event) -> None:
        self._other.event(event)

    def started(self, master: Master, name: str | None) -> None:
        self._sensor = master.cell.bus.reader(self._arm, FORCE)
        self._other.started(master, name)

    def tick(self, master: Master) -> None:
        for job in master.sequencer.running:
            settled = job.started + _SETTLING * SECOND
            sample = self._sensor.data
            if job.step.name == _READ and self._sensor.poll() and sample["stamp"] > settled:
                self.samples[job.number].append(sample["sensor"].copy())
                self.joints[job.number] = master.states[self._arm].latest()["q"].copy()
                self.compensated = bool(sample["compensated"])
        self._other.tick(master)


def _steps(arm: str, tilt: float, max_force: float) -> list[dict[str, Any]]:
    """Out to each side about the world's x and y axes, and back to the start."""
    guard = {"arm": arm, "bounds": [{"force": max_force, "name": "--max-force"}]}
    read = {**guard, "name": _READ, "wait": _SETTLING + _READING}
    steps = [{**read, "impedance": {"tare": True}}]  # so that the guard needs no known tool
    for axis in np.eye(3)[:2]:
        for turn in (tilt, -2 * tilt, tilt):
            move = {"rpy": turn * axis, "relative": True}
            steps += [{**guard, "name": "tilt", "move": move, "duration": abs(turn) / _SPEED}, read]
    return steps


def identify_tool(
    scenario: Scenario | str | PathLike[str],
    arm: str | None = None,
    *,
    tilt: float = math.radians(30),
    max_force: float = 100.0,
    preview: bool = False,
    real: bool = False,
    observer: running.Observer | None = None,
) -> ToolFit:
    """Weigh an arm's tool with its force sensor, by tilting it about its tip in a scenario's cell.

    The scenario's steps are not run. `tilt` is in rad, to each side. It stops if the force changes
    by `max_force` N. `preview` and `real` are as for `run`.
    """
    scenario = load_scenario(scenario)
    if not math.radians(5) <= tilt <= math.radians(80):
        raise InputError("is out of range", "Give from 5 to 80 degrees.", key="tilt")
    if not 0 < max_force < 1e6:
        raise InputError("is out of range", "Give a positive force, in N.", key="max_force")
    with located(file=scenario.file):
        name = _chosen(scenario, arm)
        steps = scenario.read_steps(_steps(name, tilt, max_force), scenario.obstacles)
    readings = _Readings(name, observer or running.Observer())
    summary = running.run(
        replace(scenario, steps=steps), preview=preview, real=real, observer=readings
    )
    if not summary.ok:
        cure = "Start where the tool is free to tilt every way, or tilt it less."
        hint = f" {cure}" if summary.status in ("unreachable", "bound") or summary.contacts else ""
        raise UlnaError(f"the tool was not identified: {summary.reason}.{hint}")
    model = scenario.arms[name].arm.model
    flange = model.frame("flange")
    poses = [
        model.link_poses(q[: model.n])[flange.link] @ flange.link_T_frame
        for q in readings.joints.values()
    ]
    wrenches = [np.mean(samples, axis=0) for samples in readings.samples.values()]
    return fit_tool([pose[:3, :3] for pose in poses], wrenches, readings.compensated)


def _chosen(scenario: Scenario, arm: str | None) -> str:
    name = scenario.unit_named(arm)
    if name in scenario.groups:
        raise InputError(f"{name} is a group", "Identify one arm's tool at a time.", key="arm")
    spec = scenario.arms[name].spec
    if not spec.force_sensor and not spec.driver.provides_force:
        raise InputError(f"{name} has no force sensor", "Add [arm.force_sensor] to the arm.")
    return name


def doubt(fit: ToolFit) -> str:
    """A warning if the fit explains the readings badly, or else ""."""
    if fit.force_residual < _SUSPECT[0] and fit.torque_residual < _SUSPECT[1]:
        return ""
    return (
        "the readings are not those of a rigid tool in free space. Check that it touched nothing, "
        "that no cable pulls on it, and that the sensor's mount is right."
    )
