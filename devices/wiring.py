"""An arm's device processes, and the emulators of those that are not real."""

from ulna.devices.spec import Devices
from ulna.kinematics.arm import Arm
from ulna.shm.bus import Bus
from ulna.shm.process import Process, Timing


def wire(bus: Bus, arm: Arm, devices: Devices, timing: Timing, suffix: str = "") -> list[Process]:
    """Create the channels that the arm's devices write, and return their processes."""
    return []


def warm() -> None:
    """The devices have no kernels of their own."""
