"""The capture process: from the bus's rings to files."""

import math
from contextlib import suppress

from ulna.capture.format import files, manifest, topics
from ulna.capture.format.container import Batch, Container
from ulna.capture.recording import notes
from ulna.capture.recording.black_box import BlackBox
from ulna.capture.recording.source import MAX_WAITING, Recording, Source
from ulna.shm.bus import Bus
from ulna.shm.layouts import HEARTBEAT
from ulna.shm.process import HISTORY, SECOND

PROCESS = "capture"
FLUSH = SECOND // 2  # between chunks, and so the most that a crash can lose
RETRY = 5 * SECOND  # between tries to write again after a failure
UNATTENDED = 3 * SECOND  # of silence from the master, after which this saves the black box


class Recorder:
    """The capture process's loop. It reports a failure of the disk, and never raises it."""

    def __init__(self, bus: Bus, recording: Recording) -> None:
        self._bus, self._recording = bus, recording
        self._log = bus.log(PROCESS)
        self._source = Source(bus, recording)
        self._container: Container | None = None
        self._black_box = BlackBox(bus, recording, self._log)
        self._waiting: list[Batch] = []
        self._device = recording.path.is_char_device()
        # Listed before the run starts: by this process's first tick, it may have a black box.
        replaces = recording.overwrite and not self._device
        self._outdated = files.companions(recording.path) if replaces else []
        self._now: int | None = None
        self._part, self._part_began = 1, 0
        self._due = 0
        self._retry: int | None = None  # set while writing fails
        self._lost = 0
        self._master = bus.reader("master", HEARTBEAT) if bus.has("master", HEARTBEAT) else None

    def tick(self, now: int) -> None:
        if self._now is None:
            self._begin()
        self._now = now
        self._collect_texts()
        self._back_up_master(now)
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
            self._black_box.save(now, min(self._source.faults, default=None))
        self._black_box.reserve.free()  # for the last chunk and the summary
        self._flush(now, last=True)
        try:
            self._finish_part()
        except OSError as error:
            self._log.warn(now, f"the capture was not closed properly ({error.strerror})")

    def _begin(self) -> None:
        """Delete the files of an earlier capture of this name, since the run is under way."""
        for path in self._outdated:
            with suppress(OSError):
                path.unlink()
        self._black_box.reserve.take()

    def _back_up_master(self, now: int) -> None:
        """Save the black box if the master freezes while shared memory still holds the fault."""
        faults = self._source.faults
        if faults and self._master and now - self._master.latest()["stamp"] > UNATTENDED:
            self._black_box.save(now, min(faults))
            self._black_box.reserve.take()
            faults.clear()
        while faults and now - faults[0] > HISTORY * SECOND:
            faults.popleft()

    def _collect_texts(self) -> None:
        self._waiting += self._source.texts()
        del self._waiting[:-MAX_WAITING]

    def _flush(self, now: int, last: bool) -> None:
        numbers = self._source.numbers(None if last else now)
        if (lost := self._source.lost) > self._lost:
            self._report_gap(
                now, f"the capture fell behind, and {lost - self._lost} records are lost"
            )
            self._lost = lost
        if self._retry is not None and not last and now < self._retry:
            return
        self._collect_texts()
        try:
            self._current_part(now).write(numbers + self._waiting)
        except OSError as error:
            if self._retry is None:
                path = files.part(self._recording.path, self._part)
                self._report_gap(now, f"the capture {path} cannot be written ({error.strerror})")
            self._retry = now + RETRY
            return
        self._waiting = []
        if self._retry is not None and not last:
            self._log.info(now, "the capture is being written again")
            self._black_box.reserve.take()
        self._retry = None

    def _report_gap(self, now: int, text: str) -> None:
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
