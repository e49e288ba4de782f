"""A Robotiq 2F's registers, in front of the simulated fingers."""

import struct

from ulna.devices import modbus
from ulna.devices.device import MS
from ulna.devices.emulator import Emulator
from ulna.devices.gripper import driver
from ulna.devices.gripper.driver import ACTIVATE, GO
from ulna.devices.ports import Port
from ulna.devices.spec import Gripper
from ulna.shm.bus import Reader, Writer

ACTIVATION = 300 * MS
STALL = 50 * MS  # at rest short of the goal, before that counts as an object
AT_REST = 0.004  # m/s
OVERCURRENT, NOT_ACTIVATED = 0x0E, 0x07
BAD_ADDRESS = 2
_SIZE = 16  # bytes in each of the two blocks of registers


class RobotiqEmulator(Emulator):
    """Starts activated, as a gripper that has been left switched on."""

    period = 5 * MS

    def __init__(self, port: Port, world: Reader, fingers: Writer, spec: Gripper) -> None:
        super().__init__(port)
        self._world, self._fingers, self._spec = world, fingers, spec
        self._frames = modbus.Splitter(spec.slave_id, modbus.request_size)
        self._request = bytearray([ACTIVATE]).ljust(_SIZE, b"\0")
        self._status = bytes(_SIZE)
        self._active_at = 0
        self._fault = 0
        self._state = driver.ARRIVED
        self._moved_at = 0

    def act(self, now: int, received: list[bytes]) -> None:
        if "alarm" in self.faults and self._request[0] & ACTIVATE:
            self._fault = OVERCURRENT
        self._sense(now)
        for frame in self._frames.feed(b"".join(received)) if received else ():
            self.port.send(now, modbus.with_crc(frame[:1] + self._answer(now, frame)))

    def _answer(self, now: int, frame: bytes) -> bytes:
        function, (register, count) = frame[1], struct.unpack_from(">HH", frame, 2)
        try:
            if function in (modbus.WRITE_ONE, modbus.WRITE_MANY):
                data = frame[4:6] if function == modbus.WRITE_ONE else frame[7:-2]
                self._write(now, register, data)
                return frame[1:6]
            if function == modbus.READ_WRITE:
                self._write(now, int.from_bytes(frame[6:8]), frame[11:-2])
            data = self._read(now, register, count)
            return bytes((function, len(data))) + data
        except IndexError:
            return bytes((function | modbus.EXCEPTION, BAD_ADDRESS))

    def _read(self, now: int, register: int, count: int) -> bytes:
        if register < driver.STATUS_REGISTER:
            return bytes(self._request[_span(register - driver.REQUEST_REGISTER, 2 * count)])
        if "frozen" not in self.faults:
            self._status = self._present_status(now)
        return self._status[_span(register - driver.STATUS_REGISTER, 2 * count)]

    def _write(self, now: int, register: int, data: bytes) -> None:
        before = bytes(self._request)
        self._request[_span(register - driver.REQUEST_REGISTER, len(data))] = data
        action, spec = self._request[0], self._spec
        if not action & ACTIVATE:
            self._fault = 0
        elif not before[0] & ACTIVATE:
            self._active_at = now + ACTIVATION
            self._drive(now, spec.stroke, 255)
        if self._request == before or self._fault:
            return
        if action & ACTIVATE and action & GO:
            self._drive(now, driver.width_of(self._request[3], spec), self._request[4])
        elif before[0] & GO and self._state == driver.MOVING:
            self._drive(now, self._world.data["gripper_width"], self._request[4])

    def _drive(self, now: int, width: float, speed: int) -> None:
        goal, spec, force = self._fingers.data, self._spec, self._request[5]
        goal["width"] = width
        goal["speed"] = spec.min_speed + (spec.max_speed - spec.min_speed) * speed / 255
        goal["force"] = spec.min_force + (spec.max_force - spec.min_force) * force / 255
        self._fingers.publish(now)
        self._state, self._moved_at = driver.MOVING, now

    def _sense(self, now: int) -> None:
        world = self._world.latest()
        if not self._fingers.data["seq"]:
            return
        to_go = self._fingers.data["width"] - world["gripper_width"]
        if abs(world["gripper_speed"]) > AT_REST and self._state == driver.MOVING:
            self._moved_at = now
        if abs(to_go) < self._spec.stroke / 255:
            self._state = driver.ARRIVED
        elif now - self._moved_at >= STALL and world["gripper_contact"]:
            self._state = driver.MET_OPENING if to_go > 0 else driver.MET_CLOSING
        elif self._state != driver.ARRIVED and abs(world["gripper_speed"]) > AT_REST:
            self._state = driver.MOVING

    def _present_status(self, now: int) -> bytes:
        action = self._request[0] & (ACTIVATE | GO)
        stage = driver.ACTIVE if now >= self._active_at else driver.ACTIVATING
        if not action & ACTIVATE:
            flags, fault = action, NOT_ACTIVATED * bool(action)
        else:
            flags, fault = action | stage << 4 | (self._state << 6) * bool(action & GO), self._fault
        position = driver.count_of(self._world.data["gripper_width"], self._spec)
        if "jump" in self.faults:
            position = 255 * (position < 128)
        current = 16 * (self._state == driver.MOVING)
        return bytes((flags, 0, fault, self._request[3], position, current)).ljust(_SIZE, b"\0")


def _span(register: int, size: int) -> slice:
    if register < 0 or size == 0 or 2 * register + size > _SIZE:
        raise IndexError
    return slice(2 * register, 2 * register + size)
