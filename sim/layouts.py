"""What the simulator publishes about the world: doors and objects, by their names, and contacts."""

import re
from enum import IntEnum

from ulna.shm.layouts import Field, layout, pose, scalar

DOOR = layout("simDoor", scalar("door_angle"), scalar("door_rate"))
OBJECT = layout("simObject", pose("pose"))


class Verdict(IntEnum):
    ALLOWED = 0
    ON_SURFACE = 1  # the tool on a `[[sim.surface]]`: the master knows if the step expects that
    FORBIDDEN = 2


CONTACT = layout(
    "simContact",  # one record soon after two things meet, and more as their force grows
    Field("began", "i8"),
    Field("verdict", "i8"),
    Field("force", "f8"),  # N, the greatest so far
    Field("arm", "S40"),  # whose `part` it is, or who carries it; if anyone
    Field("part", "S40"),
    Field("other", "S88"),
)


def owner_name(name: str) -> str:
    """The name under which a declared loose object's pose is published and captured."""
    return re.sub(r"[^A-Za-z0-9_]", "_", name)
