"""Where a named cell's sockets are, for the master that binds them and the clients that connect."""

import fcntl
import os
import re
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

from ulna.common.errors import InputError

PROTOCOL = 1
MAX_MESSAGE = 4 << 20  # bytes
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,31}")
_SOCKET_PATH = 107  # bytes that Linux allows


def checked_name(name: str) -> str:
    """Arms, groups and cells give their names to processes, segments, sockets and columns."""
    if not _NAME.fullmatch(name):
        cure = "Use up to 32 letters (a-z), digits, _ or -, starting with a letter."
        raise InputError(f"{name[:40]!r} cannot be a name", cure, key="name")
    return name


def runtime_folder() -> Path:
    """A folder that only this user can enter, which is what keeps the sockets private."""
    if chosen := os.environ.get("ULNA_RUNTIME"):
        folder = Path(chosen).absolute()
    elif os.access(session := os.environ.get("XDG_RUNTIME_DIR", ""), os.W_OK):
        folder = Path(session) / "ulna"
    else:
        folder = Path(tempfile.gettempdir()) / f"ulna-{os.getuid()}"
    cure = "Set ULNA_RUNTIME to a folder of your own, with mode 700."
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.lstat()
    except OSError as error:
        raise InputError(f"cannot be made ({error.strerror})", cure, file=folder) from None
    trusted_owner = found.st_uid == os.getuid() or bool(chosen)
    if not stat.S_ISDIR(found.st_mode) or not trusted_owner or found.st_mode & 0o007:
        raise InputError("is open to other users", cure, file=folder)
    return folder


def addresses(cell: str) -> tuple[str, str]:
    """The command and telemetry addresses of a cell, by its name or its `tcp://host:port`."""
    if "://" in cell:
        parts = re.fullmatch(r"(tcp://[^\s/]+):(\d{1,5})", cell)
        if not parts or not 0 < int(parts[2]) < 65535:
            raise InputError(f"{cell[:80]!r} is not an address", "Write tcp://host:port.")
        return cell, f"{parts[1]}:{int(parts[2]) + 1}"
    base = runtime_folder() / checked_name(cell)
    if len(os.fsencode(base)) + len(".cmd") > _SOCKET_PATH:
        cure = "Set ULNA_RUNTIME to a shorter path."
        raise InputError("is too long for a socket", cure, file=base)
    return f"ipc://{base}.cmd", f"ipc://{base}.pub"


def _remove(lock: Path) -> None:
    for suffix in (".cmd", ".pub", ".lock"):
        lock.with_suffix(suffix).unlink(missing_ok=True)


def _is_live(lock: Path) -> bool:
    try:
        with lock.open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        pass
    return False


def live_cells() -> list[str]:
    return sorted(lock.stem for lock in runtime_folder().glob("*.lock") if _is_live(lock))


class NameLock:
    """Holds a cell's name for as long as any of its processes lives."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.command, self.telemetry = addresses(checked_name(name))
        folder = runtime_folder()
        self._lock = folder / f"{name}.lock"
        turn = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(turn, fcntl.LOCK_EX)  # one start at a time may remove stale locks and claim
            for lock in folder.glob("*.lock"):
                if not _is_live(lock):
                    _remove(lock)
            self._fd = os.open(self._lock, os.O_CREAT | os.O_EXCL | os.O_RDWR, 0o660)
            fcntl.flock(self._fd, fcntl.LOCK_EX)
        except FileExistsError:
            cure = "Stop it first, or give this one another --name."
            raise InputError(f"a cell named '{name}' is already running", cure) from None
        except OSError as error:
            cure = "Set ULNA_RUNTIME to a folder of your own."
            raise InputError(f"cannot be written ({error.strerror})", cure, file=folder) from None
        finally:
            os.close(turn)

    def __enter__(self) -> "NameLock":
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            _remove(self._lock)
        os.close(self._fd)
