"""Reads a capture's files from front to back, trusting neither their end nor their index."""

import os
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import lz4.frame
import msgspec
import numpy as np
import zstandard
from mcap.opcode import Opcode

from ulna.capture.format import files, manifest
from ulna.capture.format.cdr import PREAMBLE, read_string
from ulna.capture.format.container import MESSAGE_HEAD
from ulna.capture.format.manifest import Manifest
from ulna.common.errors import InputError

MAX_RECORD = 256 << 20  # bytes, also after decompression
BLOCK = 4 << 20  # bytes of messages in a block
_RECORD = struct.Struct("<BQ")
_MESSAGE = struct.Struct("<BQH")
_CHUNK = struct.Struct("<QQQII")
_TEXT_TOPICS = (manifest.EVENTS_TOPIC, manifest.NOTES_TOPIC)
_READ = set(Opcode) - {Opcode.MESSAGE_INDEX, Opcode.CHUNK_INDEX}
_LEVELS = {20: "info", 30: "warning", 40: "fault"}
_DAMAGE = (struct.error, ValueError, KeyError, IndexError, RuntimeError, zstandard.ZstdError)


class Event(NamedTuple):
    """A line of a run's log."""

    t: float  # s
    process: str  # the one that logged it
    level: str  # "info", "warning" or "fault"
    text: str  # what happened


class Note(NamedTuple):
    """Data that a run stored beside its samples."""

    t: float  # s
    kind: str  # such as "summary" or "plan"
    value: Any  # plain data, from JSON


class Records(NamedTuple):
    """Some of one channel's records."""

    stamps: Any
    seqs: Any
    rows: Any

    @staticmethod
    def join(pieces: "list[Records]") -> "Records":
        return Records(*map(np.concatenate, zip(*pieces, strict=True)))

    def cut(self, index: Any) -> "Records":
        return Records(self.stamps[index], self.seqs[index], self.rows[index])


def _text(data: bytes, at: int) -> tuple[str, int]:
    """The MCAP string at byte `at`, and where it ends."""
    end = at + 4 + struct.unpack_from("<I", data, at)[0]
    return data[at + 4 : end].decode(errors="replace"), end


def _open(path: Path) -> BinaryIO:
    try:
        if path.exists() and not path.is_file():
            raise InputError("is not a file", "Name a capture (.mcap).", file=path)
        stream = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        problem = f"cannot be read ({error.strerror})"
        raise InputError(problem, "Check the path.", file=path) from None
    if not files.MAGIC.startswith(stream.read(len(files.MAGIC))):
        stream.close()
        raise InputError("is not a capture", "Name an .mcap file from `ulna run`.", file=path)
    return stream


def _records(stream: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """Each whole record, up to the footer or to where the file stops making sense."""
    footer = int(Opcode.FOOTER)
    left = os.fstat(stream.fileno()).st_size - len(files.MAGIC)
    while len(head := stream.read(_RECORD.size)) == _RECORD.size:
        opcode, length = _RECORD.unpack(head)
        left -= _RECORD.size + length
        if opcode == 0 or length > MAX_RECORD or left < 0:
            return
        content = stream.read(length)
        if opcode == footer and stream.read(len(files.MAGIC)) != files.MAGIC:
            return
        if opcode in _READ:
            yield opcode, content
        if opcode == footer:
            return


def _read_manifest(content: bytes, path: Path) -> Manifest | None:
    name, at = _text(content, 0)
    table, at = {}, at + 4
    while name == manifest.METADATA and at < len(content):
        key, at = _text(content, at)
        table[key], at = _text(content, at)
    if not table:
        return None
    if int(table["format"]) > manifest.FORMAT:
        problem = f"is in capture format {int(table['format'])}; this Ulna reads {manifest.FORMAT}"
        raise InputError(problem, "Upgrade Ulna.", file=path)
    found = msgspec.json.decode(table["manifest"], type=Manifest)
    periods = (found.servo_period, found.sample_period, found.trajectory_period, found.origin + 1)
    intact = int(table["crc32"]) == zlib.crc32(table["manifest"].encode())
    if not intact or not all(0 < period < 1 << 50 for period in periods):
        raise ValueError
    return found


def _checksum_holds(attachment: bytes) -> bool:
    return int.from_bytes(attachment[-4:], "little") in (0, zlib.crc32(attachment[:-4]))


def _read_head(path: Path) -> tuple[Manifest | None, dict[str, bytes]]:
    """The file's manifest, and its attachments by name."""
    found, attachments = None, {}
    with _open(path) as stream:
        try:
            for opcode, content in _records(stream):
                if opcode == Opcode.METADATA and found is None:
                    found = _read_manifest(content, path)
                elif opcode == Opcode.ATTACHMENT and _checksum_holds(content):
                    name, at = _text(content, 16)
                    attachments[name] = content[_text(content, at)[1] + 8 : -4]
                if found is not None and len(attachments) >= 2:
                    break
        except InputError:
            raise
        except (*_DAMAGE, msgspec.MsgspecError):
            raise InputError("its header is damaged", "Use another copy.", file=path) from None
    return found, attachments


class Scan:
    """One pass over a capture and its later parts. Events, notes and warnings gather as it goes."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(os.path.expanduser(path))
        found, self.attachments = _read_head(self.path)
        if found is None:
            cure = "It is from another program, or its run never started."
            raise InputError("holds no Ulna capture", cure, file=path)
        self.manifest = found
        self.events: list[Event] = []
        self.notes: list[Note] = []
        self.warnings: list[str] = []
        self._decompressor = zstandard.ZstdDecompressor()
        self._dtypes = [
            np.dtype([*MESSAGE_HEAD.descr, ("", "V4"), ("row", "<f8", (len(info.columns),))])
            for info in self.manifest.channels
        ]
        self._topics = {info.topic: i for i, info in enumerate(self.manifest.channels)}
        self._pieces: list[list[bytes]] = [[] for _ in self._dtypes]
        self._channels: dict[int, str] = {}  # the topic of each channel number in this file
        self._runs: dict[bytes, tuple[Any, list[bytes] | None]] = {}

    def _parts(self) -> Iterator[Path]:
        yield self.path
        expected = 2
        first = msgspec.structs.replace(self.manifest, part=0)
        for path in files.later_parts(self.path) if self.manifest.part == 1 else ():
            try:
                found = _read_head(path)[0]
            except InputError:
                found = None
            if found is None or msgspec.structs.replace(found, part=0) != first:
                self.warnings.append(f"{path} is left out: it is damaged, or from another run")
                continue
            if found.part != expected:
                self.warnings.append(f"{files.part(self.path, expected)} is missing")
            expected = found.part + 1
            yield path

    def blocks(self) -> Iterator[list[Records]]:
        """The records of each of the manifest's channels, a few megabytes at a time."""
        size = 0
        for path in self._parts():
            self._channels, self._runs = {}, {}
            opcode, damaged, newest = 0, 0, 0
            with _open(path) as stream:
                for opcode, content in _records(stream):
                    try:
                        if opcode == Opcode.CHUNK:
                            size += self._walk(self._unpack(content))
                            newest = max(newest, _CHUNK.unpack_from(content)[1])
                        elif opcode in (Opcode.CHANNEL, Opcode.MESSAGE):
                            size += self._walk(_RECORD.pack(opcode, len(content)) + content)
                    except (*_DAMAGE, msgspec.MsgspecError):
                        damaged += 1
                    if size >= BLOCK:
                        size = 0
                        yield self._block()
            if damaged:
                self.warnings.append(f"{path} is damaged: {damaged} of its chunks are left out")
            if opcode != Opcode.FOOTER:
                end = max(self.manifest.seconds(float(newest)), 0)
                self.warnings.append(
                    f"{path} is cut off, or still being written: it is read up to t = {end:.2f} s"
                )
        yield self._block()

    def _unpack(self, content: bytes) -> bytes:
        _, _, size, crc, name_size = _CHUNK.unpack_from(content)
        at = _CHUNK.size + name_size
        compression, data = content[_CHUNK.size : at], content[at + 8 :]
        if size > MAX_RECORD:
            raise ValueError
        if compression == b"zstd":
            if zstandard.frame_content_size(data) > size:
                raise ValueError
            data = self._decompressor.decompress(data, max_output_size=size)
        elif compression == b"lz4":
            data = lz4.frame.LZ4FrameDecompressor().decompress(data, size)
        if len(data) != size or crc not in (0, zlib.crc32(data)):
            raise ValueError
        return data

    def _walk(self, data: bytes) -> int:
        """Sort a chunk's records by channel. This loop sets how fast a capture loads."""
        at, runs = 0, self._runs
        while at < len(data):
            head = data[at : at + _MESSAGE.size]
            if head in runs:
                match, pieces = runs[head]
                if not (found := match(data, at)):
                    raise ValueError
                if pieces is not None:
                    pieces.append(found[0])
                at = found.end()
                continue
            opcode, length, channel = _MESSAGE.unpack(head)
            end = at + _RECORD.size + length
            topic = self._channels.get(channel)
            if opcode == Opcode.CHANNEL:
                self._channels[channel] = _text(data, at + 13)[0]
            elif opcode == Opcode.MESSAGE and topic in _TEXT_TOPICS:
                self._add_text(topic, data[at:end])
            elif opcode == Opcode.MESSAGE and topic is not None and end <= len(data):
                runs[head] = self._run_of(head, end - at, topic)
                continue
            at = end
        return len(data)

    def _run_of(self, head: bytes, size: int, topic: str) -> tuple[Any, list[bytes] | None]:
        """A pattern that takes all of a channel's next messages at once, and where they go."""
        index = self._topics.get(topic)
        if index is not None and size != self._dtypes[index].itemsize:
            raise ValueError
        pattern = re.compile(b"(?:%b.{%d})+" % (re.escape(head), size - len(head)), re.DOTALL)
        return pattern.match, None if index is None else self._pieces[index]

    def _add_text(self, topic: str, record: bytes) -> None:
        stamp = np.frombuffer(record, MESSAGE_HEAD, 1)["log_time"][0]
        t = max(float(self.manifest.seconds(float(stamp))), 0.0)
        payload = record[MESSAGE_HEAD.itemsize + len(PREAMBLE) :]
        if topic == manifest.EVENTS_TOPIC:
            process, at = read_string(payload, 9)
            text = read_string(payload, at)[0]
            self.events.append(Event(t, process, _LEVELS[payload[8]], text))
        else:
            note = msgspec.json.decode(read_string(payload, 0)[0], type=dict[str, Any])
            self.notes.append(Note(t, str(note["kind"]), note["value"]))
            if note["kind"] == manifest.GAP:
                self.warnings.append(f"{self.path} has a gap near t = {t:.2f} s: {note['value']}")

    def _block(self) -> list[Records]:
        block = []
        for pieces, dtype in zip(self._pieces, self._dtypes, strict=True):
            table = np.frombuffer(b"".join(pieces), dtype)
            pieces.clear()
            stamps, seqs = table["log_time"].astype(np.int64), table["seq"].astype(np.int64)
            block.append(Records(stamps, seqs, table["row"].copy()))
        return block
