"""Writes MCAP a chunk at a time, so that whatever has reached the disk can be read.

The `mcap` package lays out the records that are rare. Messages are laid out here, many at once with
NumPy, which is what lets a lossless capture keep up with a preview.
"""

import fcntl
import io
import os
import shutil
import stat
import struct
import tempfile
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import zstandard
from mcap import records
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode

from ulna import __version__
from ulna.capture.format.files import MAGIC

MESSAGE_HEAD = np.dtype(
    [
        ("opcode", "u1"),
        ("length", "<u8"),
        ("channel", "<u2"),
        ("seq", "<u4"),
        ("log_time", "<u8"),
        ("publish_time", "<u8"),
    ]
)
_RECORD_HEAD = 9
# Reliable and transient local, or RViz would not listen. Every rosbag2 reads this numeric form.
_LATCHED = """- history: 1
  depth: 1
  reliability: 1
  durability: 1
  deadline: {sec: 0, nsec: 0}
  lifespan: {sec: 0, nsec: 0}
  liveliness: 1
  liveliness_lease_duration: {sec: 0, nsec: 0}
  avoid_ros_namespace_conventions: false
"""


@dataclass(frozen=True, eq=False)
class Topic:
    name: str
    type: str
    definition: str


@dataclass(frozen=True)
class Batch:
    """Messages of one topic and one size: a row of `payloads` each."""

    topic: Topic
    stamps: Any
    seqs: Any
    payloads: Any


def _bytes(*items: records.McapRecord) -> bytes:
    builder = RecordBuilder()
    for item in items:
        item.write(builder)
    return builder.end()


class Container:
    """One file. A write that fails raises OSError and leaves the file as it was before.

    `latched` is a message that holds throughout. It goes before the file's first, at the same time.
    """

    def __init__(
        self,
        path: Path,
        topics: Sequence[Topic],
        latched: Batch,
        metadata: Mapping[str, dict[str, str]],
        attachments: Mapping[str, tuple[str, bytes]],
        durable: bool,
        short_lived: bool = False,
    ) -> None:
        self._latched = latched
        self._ids = {
            t: number for number, t in enumerate(dict.fromkeys((*topics, latched.topic)), 1)
        }
        self._compressor = zstandard.ZstdCompressor(level=1)
        self._counts: Counter[int] = Counter()
        self._chunks = 0
        self._span: tuple[int, ...] = ()
        self.size = 0
        with ExitStack() as stack:
            self._file = stack.enter_context(open(path, "ab", buffering=0))
            self._regular = stat.S_ISREG(os.fstat(self._file.fileno()).st_mode)
            self._durable = durable and self._regular
            # A long recording's chunk index waits on disk, so that memory does not grow.
            folder = path.parent if self._regular and os.access(path.parent, os.W_OK) else None
            self._index: IO[bytes] = io.BytesIO()
            if not short_lived:
                self._index = stack.enter_context(tempfile.TemporaryFile(buffering=0, dir=folder))
            if self._regular:
                fcntl.flock(self._file, fcntl.LOCK_SH)  # tells `claim` that the run is live
                self._file.truncate(0)
            self._append(self._head(metadata, attachments))
            if self._durable:
                _sync_folder(path.parent)
            self._stack = stack.pop_all()

    def _head(
        self, metadata: Mapping[str, dict[str, str]], attachments: Mapping[str, tuple[str, bytes]]
    ) -> bytes:
        head = MAGIC + _bytes(records.Header("ros2", f"ulna {__version__}"))
        self._metadata, self._attachments = [], []
        for name, table in metadata.items():
            record = _bytes(records.Metadata(name, table))
            self._metadata.append(records.MetadataIndex(len(head), len(record), name))
            head += record
        for name, (media, data) in attachments.items():
            record = _bytes(records.Attachment(0, 0, name, media, data))
            entry = records.AttachmentIndex(len(head), len(record), 0, 0, len(data), name, media)
            self._attachments.append(entry)
            head += record
        types = {topic.type: topic.definition for topic in self._ids}
        schema_ids = {name: number for number, name in enumerate(types, 1)}
        self._schemas = [
            records.Schema(schema_ids[name], text.encode(), "ros2msg", name)
            for name, text in types.items()
        ]
        self._channels = []
        for topic, number in self._ids.items():
            qos = {"offered_qos_profiles": _LATCHED if topic is self._latched.topic else ""}
            self._channels.append(
                records.Channel(number, topic.name, "cdr", qos, schema_ids[topic.type])
            )
        return head + _bytes(*self._schemas, *self._channels)

    def _append(self, data: bytes, index_entry: bytes = b"") -> None:
        indexed = self._index.tell()
        try:
            _write_all(self._file, data)
            _write_all(self._index, index_entry)
            if self._durable:
                os.fdatasync(self._file.fileno())
        except OSError:
            self._index.truncate(self._index.seek(indexed))
            if self._regular:
                self._file.truncate(self.size)
            raise
        self.size += len(data)

    def write(self, batches: Sequence[Batch]) -> None:
        """Append one chunk."""
        if not batches:
            return
        stamps = np.concatenate([batch.stamps for batch in batches])
        start, end = int(stamps.min()), int(stamps.max())
        if not self._chunks:
            batches = [replace(self._latched, stamps=[start]), *batches]
        pieces, size = [], 0
        entries: dict[int, list[Any]] = {}
        for batch in batches:
            channel = self._ids[batch.topic]
            rows = _messages(channel, batch)
            entry = np.empty((len(rows), 2), "<u8")
            entry[:, 0] = batch.stamps
            entry[:, 1] = np.arange(size, size + rows.size, rows.shape[1])
            entries.setdefault(channel, []).append(entry)
            pieces.append(rows)
            size += rows.size
        plain = b"".join(pieces)
        packed = self._compressor.compress(plain)
        data = _bytes(records.Chunk("zstd", packed, end, start, zlib.crc32(plain), size))
        length, offsets, counts = len(data), {}, {}
        for channel, parts in entries.items():
            table = b"".join(parts)
            offsets[channel], counts[channel] = self.size + len(data), len(table) // 16
            data += struct.pack("<BQHI", Opcode.MESSAGE_INDEX, len(table) + 6, channel, len(table))
            data += table
        index = records.ChunkIndex(
            length, self.size, "zstd", len(packed), end, len(data) - length, offsets, start, size
        )
        self._append(data, _bytes(index))
        self._counts.update(counts)
        self._chunks += 1
        self._span = (min((start, *self._span)), max((end, *self._span)))

    def finish(self) -> None:
        """Add the summary that lets other tools seek, and close."""
        with self._stack:
            self._append(_bytes(records.DataEnd(0)))
            start, end = self._span or (0, 0)
            statistics = records.Statistics(
                len(self._attachments), len(self._channels), dict(self._counts), self._chunks,
                self._counts.total(), end, start, len(self._metadata), len(self._schemas),
            )  # fmt: skip
            groups: dict[Opcode, Sequence[records.McapRecord]] = {
                Opcode.SCHEMA: self._schemas,
                Opcode.CHANNEL: self._channels,
                Opcode.STATISTICS: [statistics],
                Opcode.ATTACHMENT_INDEX: self._attachments,
                Opcode.METADATA_INDEX: self._metadata,
            }
            summary, offsets = b"", []
            for opcode, items in groups.items():
                group = _bytes(*items)
                offsets.append(records.SummaryOffset(opcode, self.size + len(summary), len(group)))
                summary += group
            index_at, index_size = self.size + len(summary), self._index.tell()
            offsets.append(records.SummaryOffset(Opcode.CHUNK_INDEX, index_at, index_size))
            footer = records.Footer(self.size, index_at + index_size, 0)
            self._index.seek(0)
            with open(self._file.fileno(), "ab", closefd=False) as tail:
                tail.write(summary)
                shutil.copyfileobj(self._index, tail)
                tail.write(_bytes(*offsets, footer) + MAGIC)
            if self._durable:
                os.fdatasync(self._file.fileno())

    def abandon(self) -> None:
        self._stack.close()


def _messages(channel: int, batch: Batch) -> Any:
    count, width = batch.payloads.shape
    head = np.empty(count, MESSAGE_HEAD)
    head["opcode"], head["channel"] = Opcode.MESSAGE, channel
    head["length"] = MESSAGE_HEAD.itemsize - _RECORD_HEAD + width
    head["seq"] = batch.seqs
    head["log_time"] = head["publish_time"] = batch.stamps
    return np.concatenate((head.view(np.uint8).reshape(count, -1), batch.payloads), axis=1)


def _write_all(file: Any, data: bytes) -> None:
    view = memoryview(data)
    while view:
        view = view[file.write(view) :]


def _sync_folder(folder: Path) -> None:
    """Without this, a power loss can lose the new file's name, and with it the whole file."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
