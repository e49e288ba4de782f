"""The capture process, and the black box: from the bus's rings to files."""

import math
import os
import tempfile
import zlib
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any

import msgspec

from ulna.capture import files, manifest, notes, topics
from ulna.capture.container import Batch, Container
from ulna.capture.manifest import JointInfo, Manifest
from ulna.capture.sampling import Sampler, describe
from ulna.capture.spec import CaptureSpec
from ulna.common.errors import UlnaError
from ulna.kinematics import storage
from ulna.kinematics.arm import Arm
from ulna.shm.bus import Bus, Reader
from ulna.shm.layouts import HEARTBEAT, LOG, Level
from ulna.shm.process import SECOND, Phase, Timing

PROCESS = "capture"
FLUSH = SECOND // 2  # between chunks: all that a crash can lose
RETRY = 5 * SECOND  # between tries to write again after a failure
BLACK_BOX = 5 * SECOND
RESERVE = 4 << 20  # bytes of disk for each arm, given back when the disk fills
UNATTENDED = 3 * SECOND  # without a word from the master, after which the black box is ours to save
MAX_WAITING = 2000  # events and notes kept while nothing can be written


@dataclass(frozen=True, eq=False)
class Recording:
    path: Path  # from `claim`
    arms: Sequence[Arm]
    spec: CaptureSpec
    timing: Timing
    scenario_name: str
    scenario_text: str
    extras: Mapping[str, Any] = field(default_factory=dict)
    overwrite: bool = False


def _finite(limit: float) -> float | None:
    return float(limit) if math.isfinite(limit) else None


def _manifest(bus: Bus, recording: Recording, black_box: bool) -> Manifest:
    timing = recording.timing
    channels = [(c.owner, c.layout) for c in bus if not (timing.preview and c.layout == HEARTBEAT)]
    period = round(SECOND / recording.spec.rate)
    arms = {
        arm.name: tuple(
            JointInfo(
                j.name,
                bool(j.prismatic),
                *map(_finite, (j.lower, j.upper, j.velocity, j.acceleration)),
            )
            for j in arm.model.joints
        )
        for arm in recording.arms
    }
    return Manifest(
        name=recording.scenario_name.encode(errors="replace").decode(),
        preview=timing.preview,
        servo_period=timing.servo,
        trajectory_period=timing.trajectory,
        sample_period=timing.servo if black_box or period <= timing.servo + 1 else period,
        origin=timing.offset(Phase.DRIVER),
        arms=arms,
        channels=describe(channels, {name: len(joints) for name, joints in arms.items()}),
        extras=dict(recording.extras),
        started=None if timing.preview else datetime.now(UTC).isoformat(timespec="seconds"),
        black_box=black_box,
    )


class Source:
    """Everything on the bus that is captured, as messages."""

    def __init__(self, bus: Bus, recording: Recording, black_box: bool = False) -> None:
        self.manifest = _manifest(bus, recording, black_box)
        models = {arm.name: arm.model for arm in recording.arms}
        channels = {channel.name: channel for channel in bus}
        self._streams = [
            (
                Reader(channels[info.name]),
                Sampler(info, self.manifest),
                topics.views(info, models.get(info.owner)),
            )
            for info in self.manifest.channels
        ]
        self._logs = [Reader(channel) for channel in bus if channel.layout == LOG]
        self._notes = [notes.NoteReader(Reader(c)) for c in bus if c.layout == notes.NOTE]
        stored = {name: storage.model_to_dict(model) for name, model in models.items()}
        self._attachments = {
            manifest.SCENARIO_FILE: (
                "application/toml",
                recording.scenario_text.encode(errors="replace"),
            ),
            manifest.MODELS_FILE: ("application/json", msgspec.json.encode(stored)),
        }
        self.faults: deque[int] = deque(maxlen=MAX_WAITING)  # their stamps

    @property
    def lost(self) -> int:
        return sum(reader.lost for reader, _, _ in self._streams)

    def open(self, path: Path, part: int = 1) -> Container:
        described = msgspec.structs.replace(self.manifest, part=part)
        text = msgspec.json.encode(described, enc_hook=lambda array: array.tolist()).decode()
        crc = zlib.crc32(text.encode())  # MCAP has no checksum for metadata
        about = {"format": str(manifest.FORMAT), "manifest": text, "crc32": str(crc)}
        return Container(
            path,
            [view.topic for *_, views in self._streams for view in views]
            + [topics.EVENTS, topics.NOTES],
            {manifest.METADATA: about},
            self._attachments,
            durable=not self.manifest.preview,
        )

    def texts(self) -> list[Batch]:
        """The new events and notes."""
        batches = [topics.note(*note) for reader in self._notes for note in reader.drain()]
        for reader in self._logs:
            for _, stamp, level, text in reader.drain().tolist() if reader.pending() else ():
                batches.append(topics.event(stamp, reader.channel.owner, level, text))
                if level == Level.FAULT:
                    self.faults.append(stamp)
        return sorted(batches, key=lambda batch: batch.stamps[0])

    def newest(self) -> int:
        return max((int(reader.latest()["stamp"]) for reader, _, _ in self._streams), default=0)

    def numbers(self, now: int | None, since: int = 0) -> list[Batch]:
        """The new samples. `now` is None for the last call."""
        batches = []
        for reader, sampler, views in self._streams:
            records = reader.drain()
            if since > 0:  # one earlier record tells how a silent channel stood
                records = records[max(int((records["stamp"] < since).sum()) - 1, 0) :]
            stamps, seqs, rows = sampler.sample(records, now)
            if len(stamps):
                batches += [view.batch(stamps, seqs, rows) for view in views]
        return batches


def save_black_box(bus: Bus, recording: Recording) -> Path:
    """Write every record from 5 s before the fault until now, beside the capture."""
    if recording.path.is_char_device():
        raise UlnaError(f"no black box is saved beside {recording.path}")
    source = Source(bus, recording, black_box=True)
    texts, end = source.texts(), source.newest()
    end = min([end, *(stamp for stamp in source.faults if stamp > end - BLACK_BOX)])
    batches = source.numbers(None, since=end - BLACK_BOX) + texts
    for path in files.black_box_names(recording.path):
        try:
            path.touch(exist_ok=False)
            container = source.open(path)
            try:
                container.write(batches)
            except OSError:
                container.abandon()
                raise
            container.finish()
            break
        except FileExistsError:
            continue
        except OSError as error:
            with suppress(OSError):
                path.unlink()
            raise UlnaError(f"the black box {path} was not saved ({error.strerror})") from None
    return path


class Recorder:
    """The body of the capture process. No failure of the disk gets out of it."""

    def __init__(self, bus: Bus, recording: Recording) -> None:
        self._bus, self._recording = bus, recording
        self._log = bus.log(PROCESS)
        self._source = Source(bus, recording)
        self._container: Container | None = None
        self._reserve: IO[bytes] | None = None
        self._waiting: list[Batch] = []
        self._device = recording.path.is_char_device()
        self._now: int | None = None
        self._part, self._part_began = 1, 0
        self._due = 0
        self._retry: int | None = None  # set while writing fails
        self._lost = 0
        self._master = bus.reader("master", HEARTBEAT) if bus.has("master", HEARTBEAT) else None
        self._faulted: int | None = None  # when, while a black box may still be to come

    def tick(self, now: int) -> None:
        if self._now is None:
            self._begin()
        self._now = now
        self._collect_texts()
        self._attend_to_faults(now)
        if now >= self._due:
            self._due = now + FLUSH
            self._flush(now, last=False)

    def close(self) -> None:
        if self._now is None:
            if self._bus.orphaned:
                files.release(self._recording.path)
            return
        now = max(self._now, self._source.newest())
        if self._bus.orphaned:
            self._log.fault(now, "the master process was lost")
        self._free_reserve()
        if self._bus.orphaned:
            self._save_black_box(now)
        self._flush(now, last=True)
        try:
            self._finish_part()
        except OSError as error:
            self._log.warn(now, f"the capture was not closed properly ({error.strerror})")

    def _begin(self) -> None:
        """Only now, with the run under way, does an earlier capture of the same name go."""
        if self._recording.overwrite and not self._device:
            for path in files.companions(self._recording.path):
                with suppress(OSError):
                    path.unlink()
        self._take_reserve()

    def _attend_to_faults(self, now: int) -> None:
        """Make room for the master's black box, and save it if the master is frozen."""
        if self._source.faults:
            self._source.faults.clear()
            self._faulted = now
            self._free_reserve()
        if self._faulted is None:
            return
        if self._master and now - self._master.latest()["stamp"] > UNATTENDED:
            self._save_black_box(now)
        elif now - self._faulted < BLACK_BOX:
            return
        self._faulted = None
        if self._retry is None:
            self._take_reserve()

    def _save_black_box(self, now: int) -> None:
        try:
            save_black_box(self._bus, self._recording)
        except UlnaError as error:
            self._log.warn(now, str(error))

    def _collect_texts(self) -> None:
        self._waiting += self._source.texts()
        del self._waiting[:-MAX_WAITING]

    def _flush(self, now: int, last: bool) -> None:
        numbers = self._source.numbers(None if last else now)
        if (lost := self._source.lost) > self._lost:
            self._own_up(now, f"the capture fell behind, and {lost - self._lost} records are lost")
            self._lost = lost
        if self._retry is not None and not last:
            if now < self._retry:
                return
            self._retry = now + RETRY
            if self._faulted is not None or not self._take_reserve(spare=2):
                return
        self._collect_texts()
        try:
            self._current_part(now).write(numbers + self._waiting)
        except OSError as error:
            self._free_reserve()
            if self._retry is None:
                path = files.part(self._recording.path, self._part)
                self._own_up(now, f"the capture {path} cannot be written ({error.strerror})")
            self._retry = now + RETRY
            return
        self._waiting = []
        if self._retry is not None and not last:
            self._log.info(now, "the capture is being written again")
        self._retry = None

    def _own_up(self, now: int, text: str) -> None:
        self._log.warn(now, text)
        self._waiting.append(topics.note(now, notes.encode(manifest.GAP, text)))

    def _current_part(self, now: int) -> Container:
        spec = self._recording.spec
        if self._container is not None and not self._device:
            old = now - self._part_began >= (spec.rotate_seconds or math.inf) * SECOND
            if old or self._container.size >= spec.rotate_mb * 1e6:
                self._part += 1
                self._finish_part()
        if self._container is None:
            path = files.part(self._recording.path, self._part)
            self._container, self._part_began = self._source.open(path, self._part), now
        return self._container

    def _finish_part(self) -> None:
        container, self._container = self._container, None
        if container is not None:
            container.finish()

    def _take_reserve(self, spare: int = 1) -> bool:
        """Set room aside for the black box and the summary, if `spare` times as much is free."""
        if self._device:
            return False
        size = RESERVE * max(len(self._recording.arms), 1)
        try:
            folder = self._recording.path.parent
            self._reserve = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            os.posix_fallocate(self._reserve.fileno(), 0, spare * size)
            self._reserve.truncate(size)
        except OSError:
            self._free_reserve()
        return self._reserve is not None

    def _free_reserve(self) -> None:
        reserve, self._reserve = self._reserve, None
        if reserve is not None:
            reserve.close()
