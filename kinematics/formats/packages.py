"""Finds the files that a robot description refers to, without ROS and without a network."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from ulna.common.errors import InputError
from ulna.common.text import read_text

_NAME = re.compile(r"<name>\s*([^<\s]+)\s*</name>")


def package_folders(name: str, near: Path) -> Iterator[Path]:
    """Folders that could be the ROS package `name`, for the file `near`, the likeliest first."""
    above = list(near.absolute().parents)
    yield from (folder for folder in above if name in (folder.name, _declared_name(folder)))
    roots = above + _variable("ROS_PACKAGE_PATH")
    roots += [prefix / "share" for prefix in _variable("AMENT_PREFIX_PATH")]
    yield from (root / name for root in roots if os.path.isdir(root / name))
    for root in _variable("ROS_PACKAGE_PATH") + above[:3]:
        if root.name == name:
            yield root
        if len(root.parts) > 2:  # a workspace; searching all of / or /home would take long
            with suppress(OSError):
                yield from filter(os.path.isdir, (sub / name for sub in sorted(root.iterdir())))


def resolve(reference: str, near: Path) -> Path | None:
    """The regular file that a mesh's `filename` means, if it is on this machine."""
    scheme, _, rest = reference.strip().replace("\\", "/").rpartition("://")
    scheme = scheme.rpartition("/")[2]  # file://$(find name) expands to file:///package://name
    if scheme not in ("", "file", "package", "model"):
        return None
    for spelling in dict.fromkeys((rest, unquote(rest))):
        for candidate in _candidates(scheme, spelling, near):
            if os.path.isfile(candidate):
                return Path(os.path.abspath(candidate))
    return None


def _candidates(scheme: str, rest: str, near: Path) -> Iterator[Path]:
    above = near.absolute().parents[:3]
    if scheme in ("package", "model"):
        package, _, rest = rest.partition("/")
        yield from (folder / rest for folder in package_folders(package, near))
        yield above[0] / package / rest
    yield from (folder / rest for folder in above)  # a renamed or flattened package


def _variable(name: str) -> list[Path]:
    return [Path(entry) for entry in os.environ.get(name, "").split(os.pathsep) if entry]


def _declared_name(folder: Path) -> str | None:
    if os.path.isfile(folder / "package.xml"):
        with suppress(InputError):
            if declared := _NAME.search(read_text(folder / "package.xml")):
                return declared[1]
    return None
