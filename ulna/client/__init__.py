"""The Python client of a running cell. It imports nothing compiled, so it starts at once."""

from ulna.client.client import Client, Motion, MotionError, connect
from ulna.client.in_process import LockstepClient, lockstep
from ulna.client.link import CellError
from ulna.client.state import ArmState, State

__all__ = [
    "ArmState",
    "CellError",
    "Client",
    "LockstepClient",
    "Motion",
    "MotionError",
    "State",
    "connect",
    "lockstep",
]
