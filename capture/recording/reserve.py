"""Room on a disk that is set aside for a file to come."""

import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import IO


class Reserve:
    """A file without a name, which is written into and then named.

    Freeing the room first would not do: whatever filled the disk may take it in between.
    """

    def __init__(self, folder: Path, size: int) -> None:
        self._folder, self._size = folder, size
        self._file: IO[bytes] | None = None

    def take(self) -> None:
        """Set the room aside, if it is not yet and the disk has it."""
        if self._file or not self._size:
            return
        try:
            self._file = _unnamed_file(self._folder)
            os.posix_fallocate(self._file.fileno(), 0, self._size)
        except OSError:
            self.free()

    def free(self) -> None:
        file, self._file = self._file, None
        if file:
            with suppress(OSError), file:
                if not os.fstat(file.fileno()).st_nlink:
                    file.truncate(0)  # a forked process may still have it open

    def spend(self, data: bytes, path: Path) -> None:
        """Make the new file `path`, in the room if there is any. A failure leaves no part of it."""
        if self._file:
            try:
                self._file.seek(0)
                _fill(self._file, data)
                _name(self._file, path)
                self.free()
                return
            except FileExistsError:
                raise
            except OSError:  # not every file system can name a file afterwards
                self.free()
        with open(path, "xb", buffering=0) as file:
            try:
                _fill(file, data)
            except OSError:
                path.unlink()
                raise


def _unnamed_file(folder: Path) -> IO[bytes]:
    try:
        return open(os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb", buffering=0)
    except OSError:
        return tempfile.TemporaryFile(buffering=0, dir=folder)


def _fill(file: IO[bytes], data: bytes) -> None:
    while file.tell() < len(data):
        file.write(data[file.tell() :])
    file.truncate()
    os.fsync(file.fileno())


def _name(file: IO[bytes], path: Path) -> None:
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.link(f"/proc/self/fd/{file.fileno()}", path.name, dst_dir_fd=folder)
        with suppress(OSError):
            os.fsync(folder)
    finally:
        os.close(folder)
