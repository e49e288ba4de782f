"""Keeps the module names of release 0.1 working, for programs that import more than `ulna`."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

# For each old package: the new packages, and the modules that went there, as "name" or "old>new".
_MOVES = {
    "kinematics": {
        "common": "spatial poses",
        "collision": "distance obstacles",
    },
    "kinematics.goals": {
        "kinematics.goals": "joint_velocity>joints",
        "kinematics.solver": "pursue>active_goals",
    },
    "kinematics.solver": {
        "kinematics.solver": "blend>active_goals chart>self_motion clearance>collisions"
        " detour>obstructed diagnostics>interface escape>obstructed scout>restart spare>null_space",
        "common": "lanes>simd linear",
    },
    "kinematics.formats": {
        "common": "markup",
        "kinematics.formats": "anatomy>landmarks",
        "collision": "fitting>outlines meshes",
    },
    "kinematics.planning": {
        "planning": "cell>scene postures options banded spline",
        "planning.path": "planner path>result course>hand_path fairing>smoothing beam search"
        " moves>joint_moves"
        " lattice legs local manifolds tracing refine sweep failure survey>map_building",
        "planning.timing": "timing>parameterisation urgency>closing_rate",
        "planning.maps": "maps>data drawing",
        "planning.files": "files>reader totals",
    },
    "master": {
        "master.scenario": "scenario>loading arms steps paths scene",
        "master.program": "sequencer commander rehearsal routes",
        "master.endpoint": "server commands requests streams telemetry",
        "master.supervision": "cell body>loop supervisor summary",
    },
    "capture": {
        "capture.format": "cdr container files manifest topics",
        "capture.recording": "recorder source sampling black_box reserve notes",
        "capture.reading": "reading>loading scanning aligning tracking",
        "capture.reporting": "export output figures panels plans plot report drawing",
    },
    "console": {
        "console.web": "gate>server inbox",
        "console.view": "figures>nodes shapes stage>scene layout readout chart",
        "console.controls": "desk>operator_panel aiming>target_controls target program previewer"
        " arranging>obstacle_controls stacking>waypoint_controls tuning>redundancy_controls"
        " rehearsal>playback",
    },
    "devices": {
        "devices.force": "force>sensor ft300 netft",
        "devices.gripper": "gripper>driver",
        "devices.rail": "rail>driver grbl grbl_setup carriage planner>jog_queue",
        "devices.joystick": "joystick>driver events",
    },
    "devices.emulators": {
        "devices": "base>emulator ports",
        "devices.force": "force>emulator",
        "devices.gripper": "gripper>emulator",
        "devices.rail": "grbl>emulator",
        "devices.joystick": "joystick>emulator",
    },
    "driver": {"driver": "body>process"},
    "trajectory": {"trajectory": "pacing>time_scaling"},
    "sim": {"sim": "body>process"},
}
_NEW_NAMES = {
    f"ulna.{old}.{name.split('>')[0]}": f"ulna.{new}.{name.split('>')[-1]}"
    for old, packages in _MOVES.items()
    for new, names in packages.items()
    for name in names.split()
}


class OldNames:
    """The last finder on `sys.meta_path`, so it is asked only for modules that are not there."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        emptied = name.startswith("ulna.") and name.removeprefix("ulna.") in _MOVES
        loader: Any = self
        return (
            ModuleSpec(name, loader, is_package=emptied) if emptied or name in _NEW_NAMES else None
        )

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in _NEW_NAMES:
            sys.modules[module.__name__] = import_module(_NEW_NAMES[module.__name__])


def former_module(package: str) -> Callable[[str], Any]:
    """The `__getattr__` of a package that has taken the name of one of its modules."""

    def find(name: str) -> Any:
        if name.startswith("_") or find_spec(f"{package}.{name}"):
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(_NEW_NAMES[package]), name)

    return find
