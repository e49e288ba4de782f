"""The envelope of a client's request, and the reading of a program that it submits."""

from typing import Annotated, Any

import msgspec
from msgspec import Meta

from ulna.collision.obstacles import Obstacle
from ulna.collision.pieces import MAX_PIECES, MAX_TEXT
from ulna.common.endpoints import PROTOCOL
from ulna.common.errors import InputError, UlnaError
from ulna.common.schema import Spec, decode
from ulna.master.program.packing import Bytes, Program, obstacles_after, pack_steps
from ulna.master.scenario.loading import Scenario
from ulna.shm.goals import MAX_CHUNK

MAX_AT_ONCE = 4096  # bytes of a request other than `submit` and `chunk`
MAX_CHUNK_BYTES = 32_768
MAX_BATCH = 1000  # steps in one request


class Envelope(msgspec.Struct):
    op: str
    id: int = 0
    protocol: int = PROTOCOL
    args: dict[str, Any] = {}


class Submit(Spec, frozen=True):
    steps: Annotated[tuple[Any, ...], Meta(min_length=1, max_length=MAX_BATCH)]


def open_envelope(message: Any) -> Envelope:
    try:
        return msgspec.msgpack.decode(message, type=Envelope)
    except (msgspec.MsgspecError, RecursionError, ValueError, OverflowError) as error:
        cure = "Send a MessagePack map with op, id and args."
        raise InputError(f"malformed message ({str(error)[:200]})", cure) from None


def open_if_short(message: Any) -> Envelope | None:
    """None for a message that is too long for the master to read itself."""
    if len(message) > MAX_AT_ONCE + MAX_PIECES * MAX_TEXT:
        return None
    envelope = open_envelope(message)
    most = MAX_CHUNK_BYTES if envelope.op == "chunk" else MAX_AT_ONCE + _mesh_size(envelope)
    return envelope if len(message) <= most else None


def _mesh_size(envelope: Envelope) -> int:
    """The bytes of the pieces of a mesh that a client sets. They are quick to read."""
    try:
        pieces = envelope.args["parameters"]["obstacle"]["pieces"][:MAX_PIECES]
    except (KeyError, TypeError):
        return 0
    return sum(len(piece) for piece in pieces if isinstance(piece, str)) * (envelope.op == "set")


def read_program(
    scenario: Scenario,
    message: Bytes,
    refusal: UlnaError | None,
    obstacles: tuple[Obstacle, ...],
    scene_changes: list[bytes],
) -> tuple[int, Program | UlnaError]:
    """Check a `submit` in a worker. Return its id, and its packed steps or the reason to refuse.

    With a `refusal`, the steps are not read.
    """
    envelope = open_envelope(message.data)
    if envelope.op == "chunk":
        refusal = InputError(
            f"the chunk is larger than {MAX_CHUNK_BYTES} bytes",
            f"Send at most {MAX_CHUNK} targets.",
        )
    elif envelope.op != "submit" or envelope.protocol != PROTOCOL:
        refusal = InputError(f"the request is larger than {MAX_AT_ONCE} bytes", "Shorten it.")
    if refusal:
        return envelope.id, refusal
    try:
        tables = decode(envelope.args, Submit).steps
        steps = scenario.read_steps(tables, obstacles_after(obstacles, scene_changes))
    except UlnaError as error:
        return envelope.id, error
    return envelope.id, pack_steps(steps)
