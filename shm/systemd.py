"""Tells systemd how the cell is doing. Does nothing when it is not run by systemd."""

import os
import socket
from contextlib import suppress


def notify(text: str) -> None:
    """Send READY=1, WATCHDOG=1 or the like, without ever waiting."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            path = "\0" + address[1:] if address.startswith("@") else address
            sender.sendto(text.encode(), socket.MSG_DONTWAIT, path)
