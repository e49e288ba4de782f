"""Writes an output file. It never overwrites a capture, and a failure keeps the older file."""

import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ulna.capture.format.files import MAGIC
from ulna.common.errors import InputError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path` once it is whole. `-` is standard output."""
    if str(path) == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    target = Path(os.path.expanduser(path))
    try:
        if target.exists() and not target.is_file():
            with open(target, "wb") as stream:
                yield stream
            return
        target = target.resolve()
        if target.exists():
            with open(target, "r+b") as old:
                if old.read(len(MAGIC)) == MAGIC:
                    raise InputError("is a capture", "Choose another name.", file=path)
        draft = target.with_name(f".ulna-{secrets.token_hex(6)}")
        try:
            with open(draft, "xb") as stream:
                yield stream
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        cure = "Name a file in a folder that exists and has room."
        raise InputError(f"cannot be written ({error.strerror})", cure, file=path) from None
