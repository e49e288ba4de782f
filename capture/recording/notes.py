"""Bulky JSON that comes up during a run, carried from the master to the capture in pieces."""

import zlib
from typing import Any

import msgspec
import numpy as np

from ulna.common.errors import UlnaError
from ulna.shm.bus import Bus, Reader
from ulna.shm.layouts import Field, layout

_PIECE = 4096
SLOTS = 512

NOTE = layout(
    "note",
    Field("index", "i8"),
    Field("count", "i8"),
    Field("size", "i8"),
    Field("piece", "u1", (_PIECE,)),
)


def encode(kind: str, value: Any) -> bytes:
    return msgspec.json.encode({"kind": kind, "value": value}, enc_hook=lambda a: a.tolist())


class Notes:
    """The master's writer. The channel exists once the capture is wired."""

    def __init__(self, bus: Bus) -> None:
        self._writer = bus.writer("master", NOTE)

    def post(self, now: int, kind: str, value: Any) -> None:
        packed = np.frombuffer(zlib.compress(encode(kind, value), 1), np.uint8)
        count = -(-len(packed) // _PIECE)
        if count > SLOTS:
            raise UlnaError(f"the note '{kind}' is too large for the capture")
        data = self._writer.data
        for index in range(count):
            piece = packed[index * _PIECE : (index + 1) * _PIECE]
            data["index"], data["count"], data["size"] = index, count, len(piece)
            data["piece"][: len(piece)] = piece
            self._writer.publish(now)


class NoteReader:
    """Puts the pieces together again. A note that lost a piece is dropped."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._pieces: list[bytes] = []
        self._next = 0

    def drain(self) -> list[tuple[int, bytes]]:
        notes = []
        for record in self._reader.drain() if self._reader.pending() else ():
            if record["index"] == 0 or record["seq"] != self._next:
                self._pieces = []
            self._next = record["seq"] + 1
            self._pieces.append(record["piece"][: record["size"]].tobytes())
            if len(self._pieces) == record["count"]:
                notes.append((int(record["stamp"]), zlib.decompress(b"".join(self._pieces))))
        return notes
