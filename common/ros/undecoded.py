"""Messages as their bytes, for a reader that needs only some of them, or only a part of each."""

from typing import Any

from cyclonedds.idl import make_idl_struct
from cyclonedds.idl.types import uint8

ENCODING = 4  # bytes at the start of a message, which say how the rest is encoded


def undecoded(typename: str, fields: dict[str, Any] | None = None) -> Any:
    """A kind of message that is made from its CDR, and holds it in `data`.

    ROS matches types by their DDS names. `fields` is for other programs, which compare those too.
    """
    kind: Any = make_idl_struct("Undecoded", typename, fields or {"unknown": uint8})
    kind.__init__ = lambda self, data: setattr(self, "data", data)
    kind.serialize = lambda self, **_: self.data
    kind.deserialize = kind.deserialize_key = kind  # a key alone comes when a writer leaves
    return kind
