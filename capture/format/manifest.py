"""What a capture says about itself, at the head of each of its files."""

from typing import Any

import numpy as np
from msgspec import Struct

FORMAT = 1
METADATA = "ulna"
SCENARIO_FILE, MODELS_FILE = "scenario.toml", "models.json"
EVENTS_TOPIC, NOTES_TOPIC = "/rosout", "/ulna/notes"
STATE = "aState"  # the layout whose records set the times of the rows
GAP = "gap"  # the kind of note that reports missing data


class JointInfo(Struct, frozen=True):
    name: str
    prismatic: bool
    lower: float | None  # None where there is no limit
    upper: float | None
    velocity: float | None
    acceleration: float | None


class ChannelInfo(Struct, frozen=True):
    owner: str
    layout: str
    topic: str
    fields: dict[str, tuple[str, ...]]  # each field's columns, in the order of the message

    @property
    def name(self) -> str:
        return f"{self.owner}.{self.layout}"

    @property
    def columns(self) -> list[str]:
        return [f"{self.owner}.{column}" for names in self.fields.values() for column in names]


class Manifest(Struct, frozen=True):
    """A run's periods, arms and channels. Times are in ns."""

    name: str
    preview: bool
    servo_period: int
    trajectory_period: int
    sample_period: int
    origin: int  # the stamp that is t = 0: the driver's phase in the tick
    arms: dict[str, tuple[JointInfo, ...]]
    channels: tuple[ChannelInfo, ...]
    extras: dict[str, Any] = {}
    started: str | None = None  # by the wall clock; a preview has none, so that it repeats exactly
    part: int = 1
    black_box: bool = False

    @property
    def lossless(self) -> bool:
        return self.sample_period <= self.servo_period

    def sample_of(self, stamps: Any) -> Any:
        """The number of the first sample that is taken in or after each stamp's tick."""
        return -(-(stamps - stamps % self.servo_period) // self.sample_period)

    def end_of(self, samples: Any) -> Any:
        """The last stamp that belongs to each sample."""
        return (samples * self.sample_period // self.servo_period + 1) * self.servo_period - 1

    def seconds(self, stamps: Any) -> Any:
        return (np.asarray(stamps) - self.origin) / 1e9
