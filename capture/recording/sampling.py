"""Which of a run's channels and records go into a capture."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ulna.capture.format.manifest import ChannelInfo, Manifest
from ulna.capture.format.topics import ros_name
from ulna.shm.layouts import HEARTBEAT, Layout

# Sampling would hide the one late tick, so a heartbeat also has the worst since the last sample.
_PEAKS = {"worst_late": "late", "worst_busy": "busy"}
_GRACE = 100_000_000  # ns after a sample's end in which a record of it may still turn up


def describe(
    channels: Iterable[tuple[str, Layout]], joints: Mapping[str, int]
) -> tuple[ChannelInfo, ...]:
    """The columns of every channel that has any, given the number of each arm's joints."""
    found: list[ChannelInfo] = []
    taken: set[str] = set()
    for owner, layout in channels:
        n = joints.get(owner, 0)
        fields: dict[str, tuple[str, ...]] = {}
        for field in layout.fields:
            columns = field.columns or ()
            if isinstance(columns, str):
                count = n if columns == "joints" else n - 6
                columns = tuple(f"{field.name}{i + 1}" for i in range(count))
            if any(f"{owner}.{column}" in taken for column in columns):
                columns = tuple(f"{layout.name}_{column}" for column in columns)
            if columns:
                fields[field.name] = columns
        if layout == HEARTBEAT:
            fields |= {peak: (peak,) for peak in _PEAKS}
        prefix = f"/{ros_name(owner)}"
        while (topic := f"{prefix}/{ros_name(layout.name)}") in taken:
            prefix += "_2"
        if fields:
            found.append(ChannelInfo(owner, layout.name, topic, fields))
            taken.update(found[-1].columns, [topic])
    return tuple(found)


class Sampler:
    """Keeps a channel's first record, and its newest at the end of each sample's tick."""

    def __init__(self, info: ChannelInfo, manifest: Manifest) -> None:
        self._manifest = manifest
        self._spans: list[tuple[str, int, int]] = []  # each field, its first column and its count
        self._peaks: list[int] = []
        self._width = 0
        for field, columns in info.fields.items():
            if info.layout == HEARTBEAT.name and field in _PEAKS:
                self._peaks.append(self._width)
                field = _PEAKS[field]
            self._spans.append((field, self._width, len(columns)))
            self._width += len(columns)
        self._held: tuple[Any, Any, Any] | None = None  # the newest record, until it is settled
        self._first = True

    def _rows(self, records: Any) -> Any:
        rows = np.empty((len(records), self._width))
        if len(records):
            for field, first, count in self._spans:
                rows[:, first : first + count] = records[field].reshape(len(records), -1)[:, :count]
        return rows

    def sample(self, records: Any, now: int | None) -> tuple[Any, Any, Any]:
        """The stamps, numbers and rows to keep. `now` is None at the end of the run."""
        stamps, seqs, rows = np.maximum(records["stamp"], 0), records["seq"], self._rows(records)
        if self._manifest.lossless:
            return stamps, seqs, rows
        if self._held is not None:
            pairs = zip(self._held, (stamps, seqs, rows), strict=True)
            stamps, seqs, rows = map(np.concatenate, pairs)
        if not len(stamps):
            return stamps, seqs, rows
        samples = self._manifest.sample_of(stamps)
        last = np.append(samples[1:] != samples[:-1], True)
        last[0] |= self._first
        ends = np.flatnonzero(last)
        kept = rows[ends]
        for column in self._peaks:
            kept[:, column] = np.maximum.reduceat(rows[:, column], np.append(0, ends[:-1] + 1))
        stamps, seqs = stamps[ends], seqs[ends]
        settled = now is None or now > self._manifest.end_of(samples[-1]) + _GRACE
        count = len(ends) if settled or (self._first and len(ends) == 1) else len(ends) - 1
        self._first = False
        self._held = stamps[count:], seqs[count:], kept[count:]
        return stamps[:count], seqs[:count], kept[:count]
