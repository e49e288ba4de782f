"""Loads a scenario and checks all of it, so that bad input is refused before anything moves."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta, structs

from ulna import examples
from ulna.capture.spec import CaptureSpec
from ulna.collision.obstacles import Obstacle
from ulna.collision.shapes import MAX_OBSTACLES
from ulna.common.errors import InputError, choose_from, located
from ulna.common.poses import Placement
from ulna.common.schema import SI, Spec, UnitNames, Units, decode, table
from ulna.common.sizes import MAX_ARMS
from ulna.common.text import code_page_notes, decode_text, parse_toml, read_bytes
from ulna.devices.spec import StreamedRange
from ulna.kinematics.loading import model_warnings
from ulna.kinematics.model import Model
from ulna.kinematics.redundancy import Redundancy, pack
from ulna.master.scenario.arms import (
    CellArm,
    beside,
    check_apart,
    check_new,
    checked_unit_name,
    held_twins,
    read_arm,
)
from ulna.master.scenario.compliance import check_compliance
from ulna.master.scenario.objects import read_obstacles, with_meshes
from ulna.master.scenario.paths import FilePath, with_poses
from ulna.master.scenario.scene import changed, check_holding
from ulna.master.scenario.step_checks import check_action, check_gripper
from ulna.master.scenario.steps import SCENE_ACTIONS, Parameters, Step
from ulna.master.scenario.trajectories import Recording, with_samples
from ulna.shm.layouts import FORCE, JOYSTICK, Layout
from ulna.shm.process import SECOND, Timing
from ulna.shm.realtime import RealtimeSpec
from ulna.sim.spec import SimSpec
from ulna.trajectory.behaviours import spec as behaviours

VERSION = 1
MAX_STEPS = 20_000


class ControlSpec(Spec, frozen=True):
    rate: Annotated[float, Meta(ge=50, le=10_000)] = 400.0  # Hz, of the driver
    trajectory_rate: Annotated[float, Meta(ge=5)] | None = None

    def __post_init__(self) -> None:
        ratio = self.rate / (self.trajectory_rate or self.rate)
        if abs(ratio - round(ratio)) > 1e-4 * ratio or ratio < 0.5:
            nearest = self.rate / max(round(ratio), 1)
            cure = f"Use {self.rate:g} over a whole number, such as {nearest:g}."
            raise InputError("does not divide the driver's rate", cure, key="trajectory_rate")

    @property
    def period(self) -> float:
        """The trajectory process's period, in s."""
        return 1 / (self.trajectory_rate or self.rate)

    def timing(self, preview: bool) -> Timing:
        servo = round(SECOND / self.rate)
        return Timing(servo, servo * round(self.rate * self.period), preview)


class Group(Spec, frozen=True):
    """Arms that carry one object."""

    name: str
    arms: Annotated[tuple[str, ...], Meta(min_length=2)]
    frame: Placement = Placement()  # of the object, from the hands' midpoint as they take hold


class Function(Spec, frozen=True):
    name: str
    file: str


class _File(Spec, frozen=True):
    version: Annotated[int, Meta(ge=1)] = VERSION
    description: str = ""
    units: UnitNames = UnitNames()
    control: ControlSpec = ControlSpec()
    realtime: RealtimeSpec = RealtimeSpec()
    capture: CaptureSpec = CaptureSpec()
    sim: SimSpec = SimSpec()
    arm: Annotated[tuple[Any, ...], Meta(max_length=MAX_ARMS)] = ()
    group: tuple[Group, ...] = ()
    obstacle: Annotated[tuple[Obstacle, ...], Meta(max_length=MAX_OBSTACLES)] = ()
    object: Annotated[tuple[Obstacle, ...], Meta(max_length=MAX_OBSTACLES)] = ()
    function: tuple[Function, ...] = ()
    step: Annotated[tuple[Any, ...], Meta(max_length=MAX_STEPS)] = ()


@dataclass(frozen=True)
class Scenario:
    """A cell and its program, in SI units. A `unit` is what a step moves: an arm or a group."""

    file: Path
    text: str
    control: ControlSpec
    realtime: RealtimeSpec
    capture: CaptureSpec
    sim: SimSpec
    arms: Mapping[str, CellArm]
    groups: Mapping[str, Group]
    obstacles: tuple[Obstacle, ...]  # its `[[obstacle]]` tables, then its `[[object]]` tables
    functions: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by arm, then name
    steps: tuple[Step, ...] = ()
    notes: tuple[str, ...] = ()  # warnings about how its own file was decoded
    file_units: UnitNames = field(default_factory=UnitNames)  # its `[units]` table

    @property
    def name(self) -> str:
        return self.file.stem

    @property
    def warnings(self) -> list[str]:
        """What was guessed or left out in reading it, its models, meshes and path files."""
        texts = [f"{self.file.name}: {note}" for note in self.notes]
        for member in self.arms.values():
            texts += model_warnings(member.arm.model)
        for step in self.steps:
            read = step.path or step.trajectory
            texts += read.warnings if isinstance(read, FilePath | Recording) else ()
        texts += [text for obstacle in self._every_obstacle for text in obstacle.warnings]
        return list(dict.fromkeys(texts))

    @property
    def solid_objects(self) -> list[Obstacle]:
        return [each for each in self._every_obstacle if each.solid or each.mass]

    @property
    def _every_obstacle(self) -> list[Obstacle]:
        """Those that it starts with, and those that its steps add."""
        added = [each.obstacle for step in self.steps for each in (step, *step.changes)]
        return [each for each in (*self.obstacles, *added) if each]

    def arms_of(self, unit: str) -> list[CellArm]:
        names = self.groups[unit].arms if unit in self.groups else (unit,)
        return [self.arms[name] for name in names]

    def unit_named(self, name: Any) -> str:
        """An arm or a group. The name may be left out where there is only one arm."""
        known = [*self.arms, *self.groups]
        with located("arm"):
            if name is None and len(known) > 1:
                raise InputError("is missing, and there are several", choose_from("", known))
            return known[0] if name is None else _spelled(decode(name, str), known)

    def units_of(self, unit: str, units: Units = SI) -> Units:
        return units.for_joints(self.arms_of(unit)[0].arm.model.prismatic)

    def read_steps(
        self,
        tables: Iterable[Any],
        obstacles: tuple[Obstacle, ...],
        units: Units = SI,
        folder: Path | None = None,
    ) -> tuple[Step, ...]:
        """Check steps that begin among `obstacles`. Files are read only given a `folder`."""
        steps = []
        for index, raw in enumerate(tables):
            with located(f"step[{index + 1}]"):
                step = self.read_step(raw, units)
                if folder is not None:
                    step = with_meshes(step, folder)
                if step.path:
                    path = with_poses(step.path, step.arm or "", bool(step.planning), folder, units)
                    step = structs.replace(step, path=path)
                if step.trajectory and step.arm:
                    with located("trajectory"):
                        read = with_samples(step.trajectory, self.arms_of(step.arm), folder, units)
                    step = structs.replace(step, trajectory=read)
                steps.append(step)
                for change in (step, *sorted(step.changes, key=lambda change: change.at)):
                    obstacles = changed(obstacles, change)
                    check_holding(obstacles if change.obstacle else (), self.arms)
        return tuple(steps)

    def read_step(self, raw: Any, units: Units = SI) -> Step:
        given = table(raw)
        if "arm" not in given and any(given.get(key) for key in SCENE_ACTIONS):
            return decode(given, Step, units)
        if "arm" not in given and set(given) <= {"wait", "name"} and len(self.arms) > 1:
            return decode(given, Step, units)  # the whole cell waits
        given["arm"] = unit = self.unit_named(given.get("arm"))
        units = self.units_of(unit, units)
        step = decode(given, Step, units)
        self.check_parameters(unit, step, step.motion)
        for index, change in enumerate(step.changes):
            with located(f"changes[{index + 1}]"):
                self.check_parameters(unit, change, step.motion)
        with located(step.action):
            check_action(step, self.arms_of(unit), units)
        return step

    @property
    def uses_behaviours(self) -> bool:
        given = [each for step in self.steps for each in (step, *step.changes)]
        return (
            any(each.concerns_behaviours for each in given)
            or any(step.motion == "spring" for step in self.steps)
            or any(self._sample_period(name, FORCE) for name in self.arms)
        )

    def _sample_period(self, arm: str, layout: Layout) -> float | None:
        """The period in s of the device that writes `layout`, or None if the arm has none."""
        spec, servo = self.arms[arm].spec, 1 / self.control.rate
        if layout is FORCE and spec.force_sensor:
            return max(spec.force_sensor.period, servo)
        if layout is FORCE:
            return servo if spec.driver.provides_force else None
        if layout is JOYSTICK:
            return max(spec.joystick.period, servo) if spec.joystick else None
        if isinstance(spec.range_sensor, StreamedRange):
            return spec.range_sensor.period
        return servo if spec.range_sensor and spec.driver.simulated else None

    def pack_redundancy(self, arm: str, redundancy: Redundancy) -> Any:
        return pack(redundancy, self.arms[arm].arm.equipped, self.functions[arm])

    def pack_behaviours(self, unit: str, given: Parameters, motion: str) -> Any:
        arms = [member.arm for member in self.arms_of(unit)]
        listed, bounds = given.behaviours or (), given.bounds or ()
        periods, cell = self._sample_period, list(self.arms)
        return behaviours.pack(listed, given.impedance, bounds, arms, periods, motion, cell)

    def check_parameters(self, unit: str, parameters: Parameters, motion: str = "hold") -> None:
        if parameters.concerns_behaviours:
            self.pack_behaviours(unit, parameters, motion)
        for member in self.arms_of(unit):
            check_compliance(member, parameters)
            check_gripper(member, parameters)
            if parameters.redundancy is not None:
                with located("redundancy"):
                    self.pack_redundancy(member.arm.name, parameters.redundancy)


def _spelled(name: str, known: list[str]) -> str:
    for candidate in known:
        if candidate.lower() == name.strip().lower():
            return candidate
    raise InputError(f"there is no {name[:40]!r}", choose_from(name, known))


def load_scenario(source: Scenario | str | PathLike[str]) -> Scenario:
    """Read a scenario file, or the shipped example of that name. A `Scenario` passes through."""
    if isinstance(source, Scenario):
        return source
    path = examples.find(source)
    text = decode_text(data := read_bytes(path), path)
    with code_page_notes(data) as notes:
        return replace(parse_scenario(text, path), notes=notes)


def parse_scenario(
    text: str,
    file: str | PathLike[str] = "scenario.toml",
    models: Mapping[str, Model] | None = None,
) -> Scenario:
    """Given `models`, as for a remote cell, it reads no models or meshes, nor the steps."""
    with located(file=file):
        given = table(parse_toml(text, file))
        with located("version"):
            if (version := decode(given.get("version", VERSION), int)) > VERSION:
                raise InputError(f"is {version}, and this release reads {VERSION}", "Upgrade Ulna.")
        with located("units"):
            units = decode(given.get("units", {}), UnitNames).units()
        spec: _File = decode(given, _File, units)
        if spec.capture.rate > spec.control.rate * (1 + 1e-9):
            cure = f"Use {spec.control.rate:g} for every tick."
            raise InputError("is above the driver's rate", cure, key="capture.rate")

        folder = Path(file).absolute().parent
        arms = _read_arms(spec, units, folder, models or {})
        groups = _read_groups(spec, arms)
        functions = {name: _read_functions(spec, folder, arm) for name, arm in arms.items()}
        obstacles = read_obstacles(spec.obstacle, spec.object, None if models else folder)
        scenario = Scenario(
            Path(file), text, spec.control, spec.realtime, spec.capture, spec.sim,
            arms, groups, obstacles, functions,
        )  # fmt: skip
        check_holding(scenario.obstacles, arms)
        for index, (name, arm) in enumerate(arms.items()):
            with located(f"arm[{index + 1}]"):
                own = Parameters(redundancy=arm.spec.redundancy, compliance=arm.spec.compliance)
                scenario.check_parameters(name, own)
        tables = () if models else spec.step
        steps = scenario.read_steps(tables, scenario.obstacles, units, folder)
        if replacing := [number for number, step in enumerate(steps, start=1) if step.replace]:
            cure = "Remove it. To go on without a stop, give the step before it a blend_radius."
            raise InputError("is for clients", cure, key=f"step[{replacing[0]}].replace")
        return replace(scenario, steps=steps, file_units=spec.units)


def _read_arms(
    spec: _File, units: Units, folder: Path, models: Mapping[str, Model]
) -> dict[str, CellArm]:
    if not spec.arm:
        raise InputError("is missing", 'Add an [[arm]] table with model = "k1207".', key="arm")
    arms: dict[str, CellArm] = {}
    for index, raw in enumerate(spec.arm):
        with located(f"arm[{index + 1}]"):
            arm = read_arm(raw, units, folder, models)
            check_new(arm.arm.name, list(arms))
            for other in arms.values():
                check_apart(arm, other)
            arms[arm.arm.name] = arm
    for raw, (name, arm) in zip(spec.arm, list(arms.items()), strict=True):
        if twins := held_twins(arm, arms.values()):
            arms[name] = read_arm(raw, units, folder, models, twins)
    return arms


def _read_groups(spec: _File, arms: Mapping[str, CellArm]) -> dict[str, Group]:
    groups: dict[str, Group] = {}
    for index, group in enumerate(spec.group):
        with located(f"group[{index + 1}]"):
            check_new(checked_unit_name(group.name), [*arms, *groups])
            with located("arms"):
                members = tuple(_spelled(name, list(arms)) for name in group.arms)
                if len(set(members)) < len(members):
                    raise InputError("names an arm twice", "List each once.")
            groups[group.name] = Group(group.name, members, group.frame)
    return groups


def _read_functions(spec: _File, folder: Path, arm: CellArm) -> dict[str, Any]:
    functions = {}
    for index, function in enumerate(spec.function):
        from ulna.kinematics.functions import load_function

        with located(f"function[{index + 1}]"):
            file = beside(folder, function.file)
            functions[function.name] = load_function(file, function.name, arm.arm.equipped)
    return functions
