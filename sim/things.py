"""Everything solid in the simulator, by number. The arms' parts come first, then what is loose."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from ulna.collision.geometry import part_name
from ulna.sim.arm import SimArm
from ulna.sim.spec import SimSpec


class Kind(Enum):
    LINK = auto()
    WRIST = auto()  # of the hand, but before the last link
    TOOL = auto()
    FINGER = auto()
    SURFACE = auto()  # also the floor
    DOOR = auto()
    SIM_OBJECT = auto()
    OBJECT = auto()  # declared: the controller knows of it too


HAND = (Kind.WRIST, Kind.TOOL, Kind.FINGER)


@dataclass(frozen=True)
class Thing:
    kind: Kind
    name: str
    arm: int = -1  # which of the simulated arms it is a part of
    finger: int | None = None  # and which of that one's fingers


class Things(list[Thing]):
    def __init__(self, spec: SimSpec, arms: Sequence[SimArm], loose: Sequence[str]) -> None:
        self.first_part: list[int] = []  # of each arm
        for index, arm in enumerate(arms):
            geometry, last = arm.geometry, len(arm.arm.model.links) - 1
            self.first_part.append(len(self))
            for p, part in enumerate(geometry["part"][: geometry["parts"]]):
                kind, finger = Kind.WRIST if part["in_hand"] else Kind.LINK, arm.finger_of(part)
                if part["link"] == last:
                    kind = Kind.TOOL if finger is None else Kind.FINGER
                self.append(Thing(kind, part_name(geometry, p), index, finger))
        self.parts = len(self)
        self._numbers: dict[Thing, int] = {}
        self.objects = [self.number(Kind.SIM_OBJECT, thing.name) for thing in spec.object]
        self.loose = [self.number(Kind.OBJECT, name) for name in loose]
        self.doors = [self.number(Kind.DOOR, door.name) for door in spec.door]
        self.floor = self.number(Kind.SURFACE, "the floor")
        self.surfaces = [
            self.number(Kind.SURFACE, f"surface{i + 1}") for i in range(len(spec.surface))
        ]

    def number(self, kind: Kind, name: str) -> int:
        """The number of something that is not part of an arm. A new one is added."""
        if (thing := Thing(kind, name)) not in self._numbers:
            self._numbers[thing] = len(self)
            self.append(thing)
        return self._numbers[thing]
