"""Robotiq 2F over Modbus RTU: three registers of request, three of status."""

import math
from typing import NamedTuple

from ulna.devices import modbus
from ulna.devices.device import MS, Device, Place
from ulna.devices.link import Locator
from ulna.devices.spec import Gripper
from ulna.shm.layouts import GRIPPER, GRIPPER_GOAL
from ulna.shm.process import SECOND

REQUEST_REGISTER, STATUS_REGISTER = 0x03E8, 0x07D0
ACTIVATE, GO = 0x01, 0x08  # rACT and rGTO, which the status echoes as gACT and gGTO
RESET, ACTIVATING, ACTIVE = 0, 1, 3  # gSTA
MOVING, MET_OPENING, MET_CLOSING, ARRIVED = range(4)  # gOBJ
MAJOR = 0x0A  # faults from here up last until it is activated again
FAULTS = {
    0x08: "is too hot",
    0x0A: "has too low a supply voltage",
    0x0B: "is releasing automatically",
    0x0C: "has an internal fault",
    0x0D: "was obstructed while it activated",
    0x0E: "drew too much current",
    0x0F: "has released automatically",
}
TIMEOUT = 250 * MS  # for an answer
_ACTIVATION = bytes((ACTIVATE, 0, 0, 0, 0, 0))


class Status(NamedTuple):
    flags: int
    reserved: int
    faults: int
    echo: int  # of the requested position
    position: int
    current: int

    @property
    def stage(self) -> int:
        return self.flags >> 4 & 3 if self.flags & ACTIVATE else RESET

    @property
    def fingers(self) -> int:
        return self.flags >> 6 if self.flags & GO else ARRIVED

    @property
    def fault(self) -> int:
        return self.faults & 0x0F


def to_byte(value: float, at_0: float, at_255: float) -> int:
    return round(255 * min(max((value - at_0) / (at_255 - at_0), 0.0), 1.0))


def count_of(width: float, spec: Gripper) -> int:
    opened, closed = spec.counts
    return round(closed + (opened - closed) * min(max(width / spec.stroke, 0.0), 1.0))


def request_for(width: float, spec: Gripper) -> int:
    """The ends are asked for as 0 and 255, since grippers differ by a few counts in their stops."""
    return 255 if width <= 0 else 0 if width >= spec.stroke else count_of(width, spec)


def width_of(count: int, spec: Gripper) -> float:
    opened, closed = spec.counts
    return spec.stroke * min(max((closed - count) / (closed - opened), 0.0), 1.0)


def splitter(slave: int) -> modbus.Splitter:
    """Finds the answers to the two requests that we make."""

    def size(data: bytes) -> int:
        if data[1] == modbus.READ_INPUT:
            return 11 * (data[2] == 6)
        refusals = (modbus.READ_INPUT | modbus.EXCEPTION, modbus.WRITE_MANY | modbus.EXCEPTION)
        return 8 if data[1] == modbus.WRITE_MANY else 5 * (data[1] in refusals)

    return modbus.Splitter(slave, size)


class Robotiq(Device):
    """Polls the status, and writes a request whenever the status differs from the goal."""

    silence_limit = 2 * TIMEOUT

    def __init__(self, place: Place, locate: Locator, spec: Gripper) -> None:
        super().__init__(place, place.serial_link(locate, spec.baud))
        self._spec = spec
        self._goal = place.bus.reader(place.arm, GRIPPER_GOAL)
        self._out = place.bus.writer(place.arm, GRIPPER)
        self._poll = modbus.read_request(spec.slave_id, STATUS_REGISTER, 3)
        self._frames = splitter(spec.slave_id)
        self._waited: int | None = None  # ns since the request that is still unanswered
        self._next = b""  # a request to write instead of the next poll
        self._wanted = b""  # the newest goal's request, until the gripper has it
        self._wanted_seq = 0
        self._writing = self._written = b""
        # Activation sweeps the fingers over their whole stroke and drops what they hold, so it
        # happens only at the start, and when the operator resets.
        self._may_activate = True
        self._faulted = False

    def identify(self) -> None:
        self.ask([self._poll], lambda chunk: bool(self._frames.feed(chunk)), 1.0)

    def begin(self, now: int) -> None:
        self._frames = splitter(self._spec.slave_id)
        self._waited = None

    def exchange(self, now: int, received: list[bytes]) -> None:
        if self.was_reset():
            self._may_activate, self._faulted, self._written = True, False, b""
        for frame in self._frames.feed(b"".join(received)):
            self._answered(now, frame)
        self._take_goal(now)
        if self._frames.damaged:
            self._frames.damaged, self._waited = 0, None
            self.warn(now, "sent a damaged frame")
        elif self._waited is not None and self._waited < TIMEOUT:
            self._waited += self.place.period
        else:
            self._writing, self._next, self._waited = self._next, b"", 0
            self.link.write(self._request(self._writing) if self._writing else self._poll)

    def _request(self, data: bytes) -> bytes:
        return modbus.write_request(self._spec.slave_id, REQUEST_REGISTER, data)

    def _take_goal(self, now: int) -> None:
        if self._goal.poll():
            goal, spec = self._goal.data, self._spec
            if math.isfinite(goal["width"] + goal["speed"] + goal["force"]):
                speed = to_byte(goal["speed"], spec.min_speed, spec.max_speed)
                force = to_byte(goal["force"], spec.min_force, spec.max_force)
                position = request_for(goal["width"], spec)
                self._wanted = bytes((ACTIVATE | GO, 0, 0, position, speed, force))
                self._wanted_seq, self._written = int(goal["seq"]), b""
            else:
                self.warn(now, "was given a goal that is not a number, and ignores it")
        if self.control.data["halt"]:
            self._wanted = b""  # so that a reset does not set the fingers going

    def _answered(self, now: int, frame: bytes) -> None:
        self._waited = None
        if frame[1] & modbus.EXCEPTION:
            self.warn(now, f"refused a request (Modbus exception {frame[2]})")
        elif frame[1] == modbus.WRITE_MANY:
            self._written = self._writing
        else:
            status = Status(*frame[3:9])
            self.heard(now)
            if status.stage == ACTIVE and status.fault < MAJOR:
                self._take_status(now, status)
            else:
                self._reactivate(now, status)

    def _take_status(self, now: int, status: Status) -> None:
        out = self._out.data
        self._may_activate = False
        if status.fault in FAULTS:
            self.warn(now, FAULTS[status.fault])
        width, spec = width_of(status.position, self._spec), self._spec
        # The last reading may be older than its stamp, if its answer was slow to come.
        reach = spec.max_speed * (now - out["stamp"] + TIMEOUT // 2) / SECOND
        if out["seq"] and abs(width - out["gripper_width"]) > 1.5 * reach:
            self.warn(now, "jumped further than its fingers can move")
            return
        if self._wanted and self._written == self._wanted and status.echo == self._wanted[3]:
            out["goal_seq"], self._wanted = self._wanted_seq, b""
        self._next = self._wanted
        if self.control.data["halt"] and status.fingers == MOVING:
            self._next = bytes((ACTIVATE, 0))
        out["gripper_width"] = width
        out["gripper_moving"] = status.fingers == MOVING
        # Fingers that have met each other hold nothing.
        out["gripper_holding"] = status.fingers in (MET_OPENING, MET_CLOSING) and width > 0
        self._out.publish(now)

    def _reactivate(self, now: int, status: Status) -> None:
        """Take the gripper through a rising edge of rACT, if that is allowed."""
        if status.stage == ACTIVATING and status.fault < MAJOR:
            self._may_activate = False
            self.warn(now, "is activating: its fingers close and open")
        elif self._may_activate and self._written != _ACTIVATION:
            self._next = bytes(6) if status.flags & ACTIVATE else _ACTIVATION
        elif not self._faulted:
            self._faulted, self._wanted = True, b""
            what = FAULTS.get(status.fault, "has lost its activation")
            self.fault(now, f"{what}. A reset activates it again, which opens its fingers.")

    def stop_message(self) -> bytes:
        return self._request(bytes((ACTIVATE, 0))) if self._out.data["gripper_moving"] else b""
