"""The FT 300 and the Net F/T, reading the simulated wrist."""

import math

import numpy as np

from ulna.common.poses import inverse, wrench_transform
from ulna.devices import modbus
from ulna.devices.device import MS
from ulna.devices.emulator import Emulator
from ulna.devices.force import ft300, netft
from ulna.devices.ports import Port
from ulna.devices.spec import ForceSensor
from ulna.shm.bus import Reader


class _Transducer(Emulator):
    def __init__(
        self, port: Port, world: Reader, spec: ForceSensor, scales: tuple[float, ...]
    ) -> None:
        super().__init__(port)
        self._world = world
        self._to_counts = np.diag(scales) @ wrench_transform(inverse(spec.mount.matrix()))

    def counts(self, limit: int) -> list[int] | None:
        """The present reading, clipped to `limit`; None if the world has no finite one."""
        world = self._world.latest()
        values = self._to_counts.dot(world["wrench"]).tolist()
        if not world["seq"] or not math.isfinite(sum(values)):
            return None
        if "jump" in self.faults:
            values[0] = -math.copysign(limit - 1, values[0])
        return [
            round(value) if -limit < value < limit else int(math.copysign(limit, value))
            for value in values
        ]


class Ft300Emulator(_Transducer):
    period = 10 * MS

    def __init__(self, port: Port, world: Reader, spec: ForceSensor) -> None:
        super().__init__(port, world, spec, ft300.SCALES)
        self._requests = modbus.Splitter(ft300.SLAVE, modbus.request_size)
        self._streaming = False
        self._counts: list[int] | None = None

    def act(self, now: int, received: list[bytes]) -> None:
        data = b"".join(received)
        if "unplug" in self.faults or ft300.STOP[:8] in data:
            self._streaming = False
        if data and ft300.START in self._requests.feed(data) and not self._streaming:
            self.port.send(now, modbus.with_crc(ft300.START[:6]))
            self._streaming = True
        if not self._streaming:
            return
        if "frozen" not in self.faults or not self._counts:
            counts = self.counts(2**15 - 1)
            if counts and counts == self._counts:
                counts[5] ^= 1  # the least noise that a live sensor has
            self._counts = counts
        if self._counts:
            self.port.send(now, modbus.with_crc(ft300.HEADER + ft300.COUNTS.pack(*self._counts)))


class NetFtEmulator(_Transducer):
    """Sends a record each tick."""

    def __init__(self, port: Port, world: Reader, spec: ForceSensor) -> None:
        force = spec.counts_per_force or netft.DEFAULT_COUNTS
        torque = spec.counts_per_torque or netft.DEFAULT_COUNTS
        super().__init__(port, world, spec, (force,) * 3 + (torque,) * 3)
        self._left: float = 0  # records still to send
        self._record = self._sample = 0
        self._counts: list[int] | None = None
        self._bias = [0] * 6

    def act(self, now: int, received: list[bytes]) -> None:
        limit = 2**30 - 1  # so that a reading less the bias still fits
        if "frozen" not in self.faults or not self._counts:
            self._counts, self._sample = self.counts(limit), (self._sample + 1) % 2**32
        for datagram in received:
            self._obey(datagram)
        if "unplug" in self.faults:
            self._left = self._sample = 0
        if self._left > 0 and self._counts:
            self._left, self._record = self._left - 1, (self._record + 1) % 2**32
            overloaded = "alarm" in self.faults or max(map(abs, self._counts)) == limit
            status = (0x80000000 | netft.SATURATED) * overloaded
            counts = map(int.__sub__, self._counts, self._bias)
            self.port.send(now, netft.RECORD.pack(self._record, self._sample, status, *counts))

    def _obey(self, datagram: bytes) -> None:
        if len(datagram) != netft.REQUEST.size:
            return
        magic, command, count = netft.REQUEST.unpack(datagram)
        if magic != netft.MAGIC:
            return
        if command in (netft.STREAM, netft.STREAM_BUFFERED):
            self._left, self._record = count or math.inf, 0
        elif command == netft.STOP:
            self._left = 0
        elif command == netft.BIAS and self._counts:
            self._bias = self._counts
