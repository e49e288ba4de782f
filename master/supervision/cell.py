"""The table of a cell's processes and shared structures, built from a scenario."""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec

from ulna.capture import wiring as capture
from ulna.collision import casting, fitting
from ulna.common.errors import located
from ulna.common.jit import warm_in_parallel
from ulna.devices import wiring as devices
from ulna.driver import wiring as driver
from ulna.kinematics.ik import inverse_kinematics, postures
from ulna.kinematics.loading import load_model
from ulna.master.program import corners, routes
from ulna.master.scenario.loading import Scenario
from ulna.shm import bus as shared
from ulna.shm import clock
from ulna.shm.goals import A_GOAL, MAX_CHUNK, MAX_KNOTS, SPEED, STREAM, STREAM_KNOT, route_layout
from ulna.shm.layouts import CONTROL, GRIPPER_GOAL, HEARTBEAT, LOG, RANGE
from ulna.shm.process import Phase, Process, enlist, history
from ulna.sim import wiring as sim
from ulna.trajectory import warming
from ulna.trajectory import wiring as trajectory
from ulna.trajectory.behaviours import merger
from ulna.trajectory.behaviours.spec import BEHAVIOURS, TARGET
from ulna.trajectory.behaviours.teleoperation import REMOTE_STICK
from ulna.trajectory.channels import OBSTACLES, REDUNDANCY

MASTER_PERIOD = 10_000_000  # ns


def warm(behaviours: bool = True, others: Sequence[Callable[[], None]] = ()) -> None:
    """Load the kernels before the fork, so that no tick ever compiles or loads one.

    The planner runs in a worker process, which may load its own.
    """
    jobs: list[Callable[[], None]] = [
        warming.warm,
        warming.warm_beside_solver,
        shared.warm,
        casting.warm,
        clock.warm,
        driver.warm,
        sim.warm,
    ]
    warm_in_parallel([*jobs, *[merger.warm] * behaviours, *others])


def warm_everything() -> None:
    """Also the kernels that only the planner and the library use."""
    warm(
        behaviours=True,
        others=[warm_torque, _warm_kinematics, fitting.warm, routes.warm, corners.warm],
    )


def warm_torque() -> None:
    """A cell with no arm in torque mode does not import it."""
    from ulna.driver.torque import control

    control.warm()


def _warm_kinematics() -> None:
    model = load_model("k1207")
    q = [0.5] * model.n
    inverse_kinematics(model, model.fk(q))
    postures(model, model.fk(q), q, 1)
    for method in (model.fk, model.jacobian, model.mass_matrix, model.gravity_torque):
        method([q])


class Cell:
    def __init__(
        self, scenario: Scenario, preview: bool, capture_path: Path | None, overwrite: bool,
        serving: bool = False,
    ) -> None:  # fmt: skip
        self.scenario, self._serving = scenario, serving
        self.timing = scenario.control.timing(preview)
        self.master_offset = self.timing.offset(Phase.MASTER)
        self.recording: capture.Recording | None = None
        self.processes: list[Process] = []
        self.bus = shared.Bus(private=preview)
        try:
            with located(file=scenario.file):
                self._wire(capture_path, overwrite)
        except BaseException:
            self.bus.close()
            raise

    @cached_property
    def scenery(self) -> Any:
        """What viewers draw besides the arms' models and the obstacles."""
        arms = [member.arm for member in self.scenario.arms.values()]
        return sim.scenery(self.scenario.sim, arms, self._loose)

    def _wire(self, capture_path: Path | None, overwrite: bool) -> None:
        bus, scenario, timing = self.bus, self.scenario, self.timing
        members = list(scenario.arms.values())
        self._create_master_structures()
        simulated = [
            m.simulated(bit)
            for bit, m in enumerate(members)
            if timing.preview or m.spec.driver.simulated
        ]
        channel = bus.reader("cell", OBSTACLES).channel
        grasps = self._serving and any(arm.gripper_stroke for arm in simulated)
        declared = sim.Declared(channel, scenario.solid_objects, grasps)
        self.processes += sim.wire(bus, simulated, scenario.sim, timing, declared)
        self._loose = declared.loose if simulated else []
        for index, member in enumerate(members):
            arm, spec = member.arm, member.spec
            suffix = f"-{arm.name}" if len(members) > 1 else ""
            with located(f"arm[{index + 1}]"):
                its = [name for name, group in scenario.groups.items() if arm.name in group.arms]
                self.processes += devices.wire(bus, arm, spec, timing, suffix, its)
                self.processes += driver.wire(
                    bus, arm, spec.driver, timing, "driver" + suffix, OBSTACLES, index
                )
        groups = {name: group.arms for name, group in scenario.groups.items()}
        self.processes += trajectory.wire(bus, members, groups, timing, scenario.capture.rate)
        if capture_path:
            extras = {
                "obstacles": msgspec.to_builtins(scenario.obstacles),
                "groups": groups,
                "scenery": self.scenery,
            }
            self.recording = capture.Recording(
                capture_path, [m.arm for m in members], scenario.capture, timing,
                scenario.name, scenario.text, extras, overwrite,
            )  # fmt: skip
            self.processes += capture.wire(bus, self.recording)
        enlist(bus, self.processes)

    def _create_master_structures(self) -> None:
        """The structures that the master writes."""
        bus, scenario = self.bus, self.scenario
        bus.create("cell", CONTROL)
        bus.create("cell", SPEED)
        bus.create("cell", OBSTACLES, 2)
        bus.create("master", HEARTBEAT, history(MASTER_PERIOD))
        bus.create("master", LOG, 1024)
        for name, member in scenario.arms.items():
            bus.create(name, REDUNDANCY, 3)
            bus.create(name, route_layout(member.arm.model.n), MAX_KNOTS + 1)
            if member.spec.gripper:
                bus.create(name, GRIPPER_GOAL)
            if member.spec.streams_range:
                bus.create(name, RANGE, history(MASTER_PERIOD))
        for name in (*scenario.arms, *scenario.groups):
            bus.create(name, A_GOAL, 3)
            bus.create(name, STREAM)
            bus.create(name, STREAM_KNOT, MAX_CHUNK + 28)
            bus.create(name, BEHAVIOURS, 3)
            bus.create(name, TARGET)
            bus.create(name, REMOTE_STICK)

    def __enter__(self) -> "Cell":
        return self

    def __exit__(self, *_: object) -> None:
        self.bus.close()
