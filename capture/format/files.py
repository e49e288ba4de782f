"""The files of one capture: `run.mcap`, `run.part002.mcap`, ... and `run.blackbox.mcap`."""

import fcntl
import itertools
import os
import re
import stat
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ulna.common.errors import InputError

MAGIC = b"\x89MCAP0\r\n"  # all that a claimed file holds until its run starts
_LONGEST_TAG = ".blackbox9999"


def _tagged(path: Path, tag: str) -> Path:
    if path.suffix == ".mcap":
        return path.with_name(f"{path.stem}.{tag}.mcap")
    return path.with_name(f"{path.name}-{tag}.mcap")  # or `run` and `run.mcap` would share them


def _numbered(path: Path, tag: str) -> list[Path]:
    pattern = re.compile(re.escape(_tagged(path, tag).stem) + r"(\d*)\.mcap")
    found = []
    with suppress(OSError):
        for name in os.listdir(path.parent):
            if match := pattern.fullmatch(name):
                found.append((int(match[1] or 1), path.with_name(name)))
    return [file for _, file in sorted(found)]


def part(path: Path, number: int) -> Path:
    return path if number == 1 else _tagged(path, f"part{number:03}")


def later_parts(path: Path) -> list[Path]:
    return _numbered(path, "part")


def black_boxes(path: Path) -> list[Path]:
    """One for each fault of the run, oldest first."""
    return _numbered(path, "blackbox")


def black_box_names(path: Path) -> Iterator[Path]:
    return (_tagged(path, f"blackbox{n if n > 1 else ''}") for n in itertools.count(1))


def companions(path: Path) -> list[Path]:
    return later_parts(path) + black_boxes(path)


def claim(path: str | os.PathLike[str] | None, scenario_name: str, overwrite: bool = False) -> Path:
    """Reserve a capture's name. An earlier capture stays whole until the new run has started."""
    if path is not None:
        chosen = Path(os.path.expanduser(path))
        if not _take(chosen, overwrite):
            cure = "Choose another name, or pass --overwrite."
            taken = chosen if chosen.exists() else (companions(chosen) or [chosen])[0]
            raise InputError("already exists", cure, file=taken)
        return chosen.absolute()
    stem = re.sub(r"[^\w-]+", "_", scenario_name)[:48].strip("_-") or "run"
    stem += time.strftime("-%Y%m%d-%H%M%S")
    names = (Path(f"{stem}{f'-{n}' if n > 1 else ''}.mcap") for n in itertools.count(1))
    return next(name for name in names if _take(name, False)).absolute()


def _take(path: Path, overwrite: bool) -> bool:
    try:
        if path.is_char_device():  # /dev/null: the user wants no capture
            os.close(os.open(path, os.O_WRONLY | os.O_NONBLOCK))
            return True
        if path.exists() and not path.is_file():
            raise InputError("is not an ordinary file", "Name a file, such as run.mcap.", file=path)
        if len(os.fsencode(path.name + _LONGEST_TAG)) > 250:
            raise InputError("the name is too long", "Choose a shorter one.", file=path)
        if not overwrite and (companions(path) or (path.exists() and path.stat().st_size)):
            return False
        with open(path, "ab", buffering=0) as stream:
            try:
                fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if not overwrite:
                    return False
                cure = "Choose another name."
                raise InputError("another run is writing it", cure, file=path) from None
            if os.fstat(stream.fileno()).st_size:
                return overwrite
            try:
                stream.write(MAGIC)
            except OSError:
                path.unlink()
                raise
            return True
    except OSError as error:
        cure = "Choose a place that exists and has room, with --capture."
        raise InputError(f"cannot be written ({error.strerror})", cure, file=path) from None


def release(path: Path) -> None:
    """Give back a name whose run never started."""
    with suppress(OSError):
        status = path.stat()
        if stat.S_ISREG(status.st_mode) and status.st_size <= len(MAGIC):
            path.unlink()
