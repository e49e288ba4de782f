"""CURVE key files, in ZeroMQ's own certificate format."""

import os
import re
from os import PathLike
from pathlib import Path

from ulna.common.errors import InputError
from ulna.common.text import read_text

_Z85 = r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"


def _read(file: str | PathLike[str], which: str, cure: str) -> bytes:
    found = re.search(rf'{which}-key\s*=\s*"({_Z85})"', read_text(file))
    if not found:
        raise InputError(f"holds no {which} key", cure, file=file)
    return found[1].encode()


def read_public(file: str | PathLike[str]) -> bytes:
    return _read(file, "public", "Name a .key file made by `ulna keys`.")


def read_secret(file: str | PathLike[str]) -> tuple[bytes, bytes]:
    """The public key and the secret one."""
    return read_public(file), _read(file, "secret", "Name the .key_secret file of the pair.")


def create(stem: str | PathLike[str]) -> tuple[Path, Path]:
    """Write STEM.key, to hand out, and STEM.key_secret, which only its owner can read."""
    import zmq

    public, secret = (key.decode() for key in zmq.curve_keypair())
    files = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    for file in files:
        if os.path.lexists(file):
            raise InputError("exists already", "Choose another name, or remove it.", file=file)
    head = f'metadata\n    version = "1"\ncurve\n    public-key = "{public}"\n'
    for file, text, mode in zip(
        files, (head, f'{head}    secret-key = "{secret}"\n'), (0o644, 0o600), strict=True
    ):
        try:
            with open(os.open(file, os.O_CREAT | os.O_EXCL | os.O_WRONLY, mode), "w") as stream:
                stream.write(text)
        except OSError as error:
            problem = f"cannot be written ({error.strerror})"
            raise InputError(problem, "Check the folder.", file=file) from None
    return files
