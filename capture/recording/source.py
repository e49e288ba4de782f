"""What is recorded, and how the bus's rings become messages."""

import math
import zlib
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgspec

from ulna.capture.format import manifest, topics
from ulna.capture.format.container import Batch, Container
from ulna.capture.format.manifest import JointInfo, Manifest
from ulna.capture.recording import notes
from ulna.capture.recording.sampling import Sampler, describe
from ulna.capture.spec import CaptureSpec
from ulna.kinematics import storage
from ulna.kinematics.arm import Arm
from ulna.kinematics.export import cell_urdf
from ulna.kinematics.frame_tree import frame_trees
from ulna.kinematics.parts import Joint
from ulna.shm.bus import Bus, Reader
from ulna.shm.layouts import GRIPPER, HEARTBEAT, LOG, Level
from ulna.shm.process import SECOND, Phase, Timing

MAX_WAITING = 2000  # events and notes kept while nothing can be written


@dataclass(frozen=True, eq=False)
class Recording:
    path: Path  # from `claim`
    arms: Sequence[Arm]
    spec: CaptureSpec
    timing: Timing
    scenario_name: str
    scenario_text: str
    extras: Mapping[str, Any] = field(default_factory=dict)
    overwrite: bool = False


def _joint_info(joint: Joint) -> JointInfo:
    limits = joint.lower, joint.upper, joint.velocity, joint.acceleration
    finite = (float(limit) if math.isfinite(limit) else None for limit in limits)
    return JointInfo(joint.name, bool(joint.prismatic), *finite)


def _manifest(bus: Bus, recording: Recording, black_box: bool) -> Manifest:
    timing = recording.timing
    channels = [(c.owner, c.layout) for c in bus if not (timing.preview and c.layout == HEARTBEAT)]
    period = round(SECOND / recording.spec.rate)
    arms = {arm.name: tuple(map(_joint_info, arm.model.joints)) for arm in recording.arms}
    return Manifest(
        name=recording.scenario_name.encode(errors="replace").decode(),
        preview=timing.preview,
        servo_period=timing.servo,
        trajectory_period=timing.trajectory,
        sample_period=timing.servo if black_box or period <= timing.servo + 1 else period,
        origin=timing.offset(Phase.DRIVER),
        arms=arms,
        channels=describe(channels, {name: len(joints) for name, joints in arms.items()}),
        extras=dict(recording.extras),
        started=None if timing.preview else datetime.now(UTC).isoformat(timespec="seconds"),
        black_box=black_box,
    )


class Source:
    """Everything on the bus that is captured, as messages."""

    def __init__(self, bus: Bus, recording: Recording, black_box: bool = False) -> None:
        self.manifest = _manifest(bus, recording, black_box)
        models = {arm.name: arm.model for arm in recording.arms}
        channels = {channel.name: channel for channel in bus}
        scenery = recording.extras.get("scenery", ())
        trees = frame_trees(models, scenery)
        self._description = topics.description(
            cell_urdf(models, scenery, recording.spec.mesh_files)
        )
        self._streams = [
            (
                Reader(channels[info.name]),
                Sampler(info, self.manifest),
                topics.views(info, trees.get(info.owner), bus.has(info.owner, GRIPPER)),
            )
            for info in self.manifest.channels
        ]
        self._logs = [Reader(channel) for channel in bus if channel.layout == LOG]
        self._notes = [notes.NoteReader(Reader(c)) for c in bus if c.layout == notes.NOTE]
        stored = {name: storage.model_to_dict(model) for name, model in models.items()}
        scenario = recording.scenario_text.encode(errors="replace")
        self._attachments = {
            manifest.SCENARIO_FILE: ("application/toml", scenario),
            manifest.MODELS_FILE: ("application/json", msgspec.json.encode(stored)),
        }
        self.faults: deque[int] = deque(maxlen=MAX_WAITING)  # their stamps

    @property
    def lost(self) -> int:
        return sum(reader.lost for reader, _, _ in self._streams)

    def open(self, path: Path, part: int = 1) -> Container:
        described = msgspec.structs.replace(self.manifest, part=part)
        text = msgspec.json.encode(described, enc_hook=lambda array: array.tolist()).decode()
        crc = zlib.crc32(text.encode())  # MCAP has no checksum for metadata
        about = {"format": str(manifest.FORMAT), "manifest": text, "crc32": str(crc)}
        return Container(
            path,
            [view.topic for *_, views in self._streams for view in views]
            + [topics.EVENTS, topics.NOTES],
            self._description,
            {manifest.METADATA: about},
            self._attachments,
            durable=not self.manifest.preview,
            short_lived=self.manifest.black_box,
        )

    def texts(self) -> list[Batch]:
        """The new events and notes."""
        batches = [topics.note(*note) for reader in self._notes for note in reader.drain()]
        for reader in self._logs:
            for _, stamp, level, text in reader.drain().tolist() if reader.pending() else ():
                batches.append(topics.event(stamp, reader.channel.owner, level, text))
                if level == Level.FAULT:
                    self.faults.append(stamp)
        return sorted(batches, key=lambda batch: batch.stamps[0])

    def newest(self) -> int:
        return max((int(reader.latest()["stamp"]) for reader, _, _ in self._streams), default=0)

    def numbers(self, now: int | None, since: int = 0) -> list[Batch]:
        """The new samples. `now` is None for the last call."""
        batches = []
        for reader, sampler, views in self._streams:
            records = reader.drain()
            if since > 0:  # one earlier record tells how a silent channel stood
                records = records[max(int((records["stamp"] < since).sum()) - 1, 0) :]
            stamps, seqs, rows = sampler.sample(records, now)
            if len(stamps):
                batches += [view.batch(stamps, seqs, rows) for view in views]
        return batches
