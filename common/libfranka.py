"""What the FR3's back end and the Franka Hand's driver both need to know about pylibfranka."""

import re
from importlib import import_module, metadata
from importlib.util import find_spec

from ulna.common.errors import InputError

_OLDEST = (0, 21, 3)  # earlier ones abort the process if the arm refuses a stop


def check_library(key: str) -> None:
    oldest = ".".join(map(str, _OLDEST))
    cure = f"Run: pip install 'pylibfranka>={oldest}'"
    if not find_spec("pylibfranka"):
        raise InputError("pylibfranka is not installed", cure, key=key)
    try:
        version = metadata.version("pylibfranka")
    except metadata.PackageNotFoundError:  # built by hand
        version = getattr(import_module("pylibfranka"), "__version__", "of unknown version")
    if tuple(map(int, re.findall(r"\d+", version)[:3])) < _OLDEST:
        problem = f"pylibfranka {version} can abort the driver when the arm refuses a stop"
        raise InputError(problem, cure, key=key)


def plain(error: Exception) -> str:
    """One of its errors, as part of a sentence."""
    return " ".join(re.sub(r"libfranka( gripper)?: ", "", str(error)).split()).rstrip(".!")
