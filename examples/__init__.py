"""Shipped scenarios."""

from os import PathLike
from os.path import isdir, lexists
from pathlib import Path

from ulna.common.errors import InputError, choose_from


def shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


def find(source: str | PathLike[str]) -> Path:
    """A scenario file, or else the example of that name."""
    name = str(source).lower().replace("_", "-").removesuffix(".toml")
    if lexists(source) and not (isdir(source) and name in shipped()):
        return Path(source)
    if name in shipped():
        return shipped()[name]
    cure = "Check the path, or name an example. " + choose_from(name, shipped())
    raise InputError("no such file or example", cure, file=source)
