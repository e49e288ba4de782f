"""What can be checked before joining a ROS 2 network: the library, domain, interface and names."""

import os
import re
import socket
from importlib.util import find_spec

from ulna.common.errors import InputError, choose_from

LOOPBACK = "lo"
_LAST_DOMAIN = 232  # the ports of a higher one do not fit in 16 bits
_NAME = re.compile(r"(/[A-Za-z_][A-Za-z0-9_]*)+")


def check_library(key: str = "") -> None:
    """Raise InputError unless cyclonedds is installed."""
    if not find_spec("cyclonedds"):
        cure = "In Ulna's source folder, run: pip install '.[ros]'"
        raise InputError("ROS 2 needs cyclonedds, which is not installed", cure, key=key)


def domain_id(given: int | None = None, key: str = "domain") -> int:
    """The domain to join: the one given, else ROS_DOMAIN_ID, else 0."""
    text = str(given)
    if given is None:
        key, text = "ROS_DOMAIN_ID", os.environ.get("ROS_DOMAIN_ID", "").strip() or "0"
    if not re.fullmatch(r"[0-9]{1,3}", text) or int(text) > _LAST_DOMAIN:
        cure = f"Give a whole number from 0 to {_LAST_DOMAIN}."
        raise InputError(f"'{text}' is not a ROS domain", cure, key=key)
    return int(text)


def check_interface(name: str, key: str = "interface") -> None:
    """Raise InputError unless this machine has a network interface of that name."""
    known = [each for _, each in socket.if_nameindex()]
    if name not in known:
        raise InputError(f"no network interface is '{name}'", choose_from(name, known), key=key)


def full_name(name: str, namespace: str = "", key: str = "") -> str:
    """A topic's absolute name. As in ROS, one that starts with / ignores the namespace."""
    if not name.startswith("/"):
        name = "/".join(["", *filter(None, [namespace.strip("/")]), name])
    if not _NAME.fullmatch(name) or len(name) > 240:
        cure = "Between slashes, use letters, digits and underscores, and start with no digit."
        raise InputError(f"'{name}' is not a ROS name", cure, key=key)
    return name
