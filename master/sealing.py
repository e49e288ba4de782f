"""Steps in the form in which they wait: as bytes, which cost the master's loop nothing.

Building the objects of one long path takes seconds. So a worker does that, and the master opens
only a step's outline, and each of its changes when it is due.
"""

import pickle
from collections.abc import Iterable, Sequence
from contextlib import suppress

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ulna.common.errors import UlnaError
from ulna.kinematics.obstacles import Obstacle
from ulna.master.scene import changed
from ulna.master.steps import HandPath, Parameters, Step, Waypoint

Bytes = NDArray[np.uint8]  # unlike `bytes`, it goes to and from a worker without being copied


class SealedStep(msgspec.Struct, array_like=True, gc=False):
    name: str
    arm: str | None
    action: str
    parallel: bool
    scene: bytes  # its change to the obstacles, if any
    _outline: memoryview
    _changes: memoryview
    _whole: memoryview

    def outline(self) -> Step:
        """The step without its bulk: no changes, and one point in place of its via or its path."""
        return pickle.loads(self._outline)

    def changes(self) -> list[tuple[float, bytes]]:
        """The time of each, and what `open_change` takes; the earliest first."""
        return pickle.loads(self._changes)

    @property
    def whole(self) -> Bytes:
        """What `open_step` takes."""
        return np.frombuffer(self._whole, np.uint8)


def seal(step: Step) -> SealedStep:
    changes = [(c.at, seal_change(c)) for c in sorted(step.changes, key=lambda c: c.at)]
    outline = whole = replace(step, changes=())
    if step.path:
        outline = replace(whole, path=HandPath(poses=(Waypoint(),)))
    elif step.move and step.move.via:
        kept = min(step.move.via, key=lambda point: point.arm_angle is None)  # for `places_elbow`
        outline = replace(whole, move=replace(step.move, via=(kept,)))
    scene = b""
    if step.obstacle is not None or step.remove_obstacle is not None:
        scene = seal_change(
            Parameters(obstacle=step.obstacle, remove_obstacle=step.remove_obstacle)
        )
    parts = (memoryview(pickle.dumps(part)) for part in (outline, changes, whole))
    return SealedStep(step.name, step.arm, step.action, step.parallel, scene, *parts)


def open_step(whole: Bytes) -> Step:
    return pickle.loads(whole.data)


def seal_change(change: Parameters) -> bytes:
    return pickle.dumps(change)


def open_change(change: bytes) -> Parameters:
    return pickle.loads(change)


def pack_steps(steps: Iterable[Step]) -> Bytes:
    return np.frombuffer(msgspec.msgpack.encode([seal(step) for step in steps]), np.uint8)


def unpack_steps(packed: Bytes) -> list[SealedStep]:
    """They are views of `packed`, so this is quick however large they are."""
    return msgspec.msgpack.decode(packed.data, type=list[SealedStep])


def foreseen(obstacles: tuple[Obstacle, ...], changes: Sequence[bytes]) -> tuple[Obstacle, ...]:
    """The obstacles once the waiting steps have made those changes."""
    with suppress(UlnaError):
        for change in changes:
            obstacles = changed(obstacles, open_change(change))
    return obstacles
