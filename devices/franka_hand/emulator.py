"""Answers the Hand's calls from the simulated fingers, in place of the link to a real one."""

import errno
import json

from ulna.devices.device import MS
from ulna.devices.franka_hand.link import encode
from ulna.devices.ports import FaultScript
from ulna.devices.spec import FrankaHand
from ulna.shm.bus import Reader, Writer

_ARRIVED = 0.0001  # m
_SETTLE = 50 * MS  # before a contact can be one that this call has made


class EmulatedHand:
    """It is as awkward as the real one: a blocked move never ends, and a grasp has no width."""

    def __init__(self, world: Reader, fingers: Writer, spec: FrankaHand) -> None:
        self._world, self._fingers, self._spec = world, fingers, spec
        self._faults = FaultScript(spec.misbehave)
        self._call, self._grasped = "", False
        self._now = self._began = 0

    def open(self) -> bool:
        return True

    def read(self, now: int) -> list[bytes]:
        self._now, world = now, self._world.latest()
        self._faults.update(now)
        if "unplug" in self._faults:
            raise OSError(errno.ENODEV, "unplugged")
        if "silence" in self._faults or not world["seq"]:
            return []
        width, messages = float(world["gripper_width"]), []
        arrived = abs(width - self._fingers.data["width"]) < _ARRIVED
        met = bool(world["gripper_contact"]) and now - self._began > _SETTLE
        if self._call == "stop" or (self._call and arrived) or (self._call == "grasp" and met):
            messages.append(encode(self._call, ""))
            self._grasped, self._call = self._call == "grasp", ""
        return [*messages, encode("state", width, self._spec.stroke, self._grasped)]

    def write(self, data: bytes) -> None:
        if not data:
            return
        self._call, *arguments = json.loads(data)
        goal, spec = self._fingers.data, self._spec
        if self._call == "stop":
            goal["width"] = self._world.data["gripper_width"]
        elif self._call == "move":
            (goal["width"], goal["speed"]), goal["force"] = arguments, spec.min_force
        else:
            goal["width"], (goal["speed"], goal["force"]) = 0.0, arguments[1:3]
        self._fingers.publish(self._now)
        self._grasped, self._began = False, self._now

    def close(self) -> None:
        """It holds nothing open."""
