"""The black box: every record from 5 s before a fault, saved whatever state the disk is in."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path

from ulna.capture.format import files
from ulna.capture.recording.reserve import Reserve
from ulna.capture.recording.source import Recording, Source
from ulna.common.errors import UlnaError
from ulna.shm.bus import Bus, Log
from ulna.shm.process import SECOND, Timing

BLACK_BOX = 5 * SECOND
RESERVE = 4 << 20  # bytes of disk for each arm at the default rate, and more at a higher one


class BlackBox:
    """The master and the capture each have one, so either can save it if the other is dead."""

    def __init__(self, bus: Bus, recording: Recording, log: Log) -> None:
        self._bus, self._recording, self._log = bus, recording, log
        size = RESERVE * max(len(recording.arms), 1)
        size = max(size, size * Timing().servo // recording.timing.servo)
        self.reserve = Reserve(recording.path.parent, size * (not recording.path.is_char_device()))

    def save(self, now: int, since: int | None = None) -> Path | None:
        """Save it for the first fault from `since` on, and warn of whatever goes wrong."""
        try:
            path = save_black_box(self._bus, self._recording, self.reserve, since)
        except (OSError, UlnaError) as error:
            self._log.warn(now, f"the black box could not be saved: {error}")
            return None
        if path.parent != self._recording.path.parent:
            self._log.warn(now, f"the capture's folder cannot be written: the black box is {path}")
        return path


def save_black_box(
    bus: Bus, recording: Recording, reserve: Reserve | None = None, since: int | None = None
) -> Path:
    """Write it beside the capture or, failing that, in the temporary folder."""
    if recording.path.is_char_device():
        raise UlnaError(f"no black box is saved beside {recording.path}")
    data = _contents(Source(bus, recording, black_box=True), since)
    reserve = reserve or Reserve(recording.path.parent, 0)
    try:
        return _store(data, recording.path, reserve)
    except OSError as error:
        try:
            folder = Path(tempfile.mkdtemp(prefix="ulna-black-box-"))
            return _store(data, folder / recording.path.name, reserve)
        except OSError:
            where = f"beside {recording.path} or in the temporary folder"
            raise UlnaError(f"nothing can be written {where} ({error.strerror})") from None


def _contents(source: Source, since: int | None) -> bytes:
    texts, end = source.texts(), source.newest()
    since = end - BLACK_BOX if since is None else since
    fault = min([end, *(stamp for stamp in source.faults if stamp >= since)])
    with open(os.memfd_create("black-box"), "rb") as memory:
        container = source.open(Path(f"/proc/self/fd/{memory.fileno()}"))
        try:
            container.write(source.numbers(None, since=fault - BLACK_BOX) + texts)
        except OSError:
            container.abandon()
            raise
        container.finish()
        return memory.read()


def _store(data: bytes, capture: Path, reserve: Reserve) -> Path:
    for path in files.black_box_names(capture):
        with suppress(FileExistsError):
            reserve.spend(data, path)
            break
    return path
