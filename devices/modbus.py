"""Modbus RTU frames, and a splitter that finds checksummed frames in a damaged stream."""

import struct
from collections.abc import Callable

READ_HOLDING, READ_INPUT, WRITE_ONE, WRITE_MANY, READ_WRITE = 3, 4, 6, 16, 23
EXCEPTION = 0x80  # set in the function code of a refusal


def _crc_of_byte(value: int) -> int:
    for _ in range(8):
        value = value >> 1 ^ 0xA001 * (value & 1)
    return value


_TABLE = [_crc_of_byte(byte) for byte in range(256)]


def crc(data: bytes) -> int:
    """CRC-16/MODBUS. It is zero over a frame that ends in its own checksum."""
    value = 0xFFFF
    for byte in data:
        value = value >> 8 ^ _TABLE[value & 0xFF ^ byte]
    return value


def with_crc(payload: bytes) -> bytes:
    return payload + crc(payload).to_bytes(2, "little")


def read_request(slave: int, register: int, count: int) -> bytes:
    return with_crc(struct.pack(">BBHH", slave, READ_INPUT, register, count))


def write_request(slave: int, register: int, data: bytes) -> bytes:
    head = struct.pack(">BBHHB", slave, WRITE_MANY, register, len(data) // 2, len(data))
    return with_crc(head + data)


def request_size(data: bytes) -> int:
    """The length of the request that `data` starts, or 0 if it starts none."""
    if data[1] in (READ_HOLDING, READ_INPUT, WRITE_ONE):
        return 8
    count_at = {WRITE_MANY: 6, READ_WRITE: 10}.get(data[1])
    if count_at is None:
        return 0
    if len(data) <= count_at:
        return count_at + 1
    return count_at + 3 + data[count_at] if data[count_at] == 2 * data[count_at - 1] <= 32 else 0


class Splitter:
    """Frames start with the byte `first`, and `size` tells their length from the first three.

    RTU ends a frame with a pause, but USB adapters and polling blur pauses. So a frame is whatever
    has a known shape and a good checksum, and all else is skipped a byte at a time.
    """

    def __init__(self, first: int, size: Callable[[bytes], int]) -> None:
        self._first, self._size = first, size
        self.waiting = b""
        self.damaged = 0  # frames that began well and failed their checksum

    def feed(self, chunk: bytes) -> list[bytes]:
        data, frames = self.waiting + chunk, []
        at = data.find(self._first)
        while 0 <= at <= len(data) - 3:
            size = self._size(data[at : at + 16])
            if at + size > len(data):
                break
            if size and crc(frame := data[at : at + size]) == 0:
                frames.append(frame)
            else:
                self.damaged += size > 0
                size = 1
            at = data.find(self._first, at + size)
        self.waiting = data[at:] if at >= 0 else b""
        return frames
