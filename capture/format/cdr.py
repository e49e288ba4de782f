"""ROS 2's wire format: little-endian CDR, each number aligned to its own size."""

import struct
from typing import Any

import numpy as np

PREAMBLE = b"\0\1\0\0"


class Template:
    """One message's layout, with blanks for its stamps and doubles. `fill` makes many at once."""

    def __init__(self) -> None:
        self._data = bytearray()
        self._stamps: list[int] = []  # in 4-byte words
        self._doubles: list[int] = []  # in 8-byte words

    def number(self, code: str, value: int) -> "Template":
        self._data += bytes(-len(self._data) % struct.calcsize(code))
        self._data += struct.pack("<" + code, value)
        return self

    def string(self, text: str | bytes) -> "Template":
        data = text.encode(errors="replace") if isinstance(text, str) else text
        self.number("I", len(data) + 1)
        self._data += data + b"\0"
        return self

    def stamp(self) -> "Template":
        self.number("I", 0).number("I", 0)
        self._stamps.append(len(self._data) // 4 - 2)
        return self

    def header(self, frame: str) -> "Template":
        return self.stamp().string(frame)

    def doubles(self, count: int) -> "Template":
        for _ in range(count):
            self.number("d", 0)
            self._doubles.append(len(self._data) // 8 - 1)
        return self

    def fill(self, stamps: Any, values: Any = None) -> Any:
        """A row of bytes for each stamp and row of `values`."""
        size = len(self._data)
        rows = np.zeros((len(stamps), 8 + size + -size % 8), np.uint8)
        rows[:, 4 : 8 + size] = np.frombuffer(PREAMBLE + self._data, np.uint8)
        if self._stamps:
            words = rows.view("<u4")
            seconds, nanoseconds = np.divmod(stamps[:, None], 1_000_000_000)
            words[:, 2:][:, self._stamps], words[:, 3:][:, self._stamps] = seconds, nanoseconds
        if len(self._doubles) * 8 == size:
            rows.view("<f8")[:, 1:] = values
        elif self._doubles:
            rows.view("<f8")[:, 1:][:, self._doubles] = values
        return rows[:, 4 : 8 + size]


def read_string(payload: bytes, at: int) -> tuple[str, int]:
    """The string at or after byte `at`, and where it ends."""
    at += -at % 4
    end = at + 4 + struct.unpack_from("<I", payload, at)[0]
    return payload[at + 4 : end - 1].decode(errors="replace"), end
