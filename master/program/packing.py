"""Waiting steps are kept pickled, so that their size costs the master's loop nothing.

Unpickling one long path takes seconds, so only a worker unpickles a whole step. The master
unpickles just the step's outline, and each of its changes when that is due.
"""

import pickle
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ulna.collision.obstacles import Obstacle
from ulna.common.errors import UlnaError
from ulna.master.scenario.moves import Waypoint
from ulna.master.scenario.paths import HandPath
from ulna.master.scenario.scene import changed
from ulna.master.scenario.steps import Parameters, Step
from ulna.master.scenario.trajectories import Trajectory

Bytes = NDArray[np.uint8]  # unlike `bytes`, it goes to and from a worker without being copied
Program = tuple[bytes, Bytes]  # a list of `PackedStep` in MessagePack, and their pickles


class PackedStep(msgspec.Struct, array_like=True, gc=False):
    name: str
    arm: str | None
    action: str
    parallel: bool
    replaces: bool
    scene: bytes  # its change to the obstacles, if any
    bounds: tuple[int, int, int, int]  # offsets in `pickles` of its outline, changes and whole
    pickles: Any = None  # `Bytes`, which the steps of one program share

    def _part(self, index: int) -> Bytes:
        return self.pickles[self.bounds[index] : self.bounds[index + 1]]

    def outline(self) -> Step:
        """The step without its bulk: no samples, and at most one change, via point or pose."""
        return pickle.loads(self._part(0).data)

    def changes(self) -> list[tuple[float, bytes]]:
        """The time in s and the pickle of each change, the earliest first."""
        return pickle.loads(self._part(1).data)

    @property
    def whole(self) -> Bytes:
        """The pickle of the whole step. Of its changes it has just one of redundancy, if any."""
        return self._part(2)


def pack_step(step: Step) -> PackedStep:
    return unpack_steps(pack_steps([step]))[0]


def _pack_into(pickles: bytearray, step: Step) -> PackedStep:
    changes = [(c.at, pickle.dumps(c)) for c in sorted(step.changes, key=lambda c: c.at)]
    outline = whole = replace(step, changes=tuple(c for c in step.changes if c.redundancy)[:1])
    if step.path:
        outline = replace(whole, path=HandPath(poses=(Waypoint(),)))
    elif step.trajectory:
        outline = replace(whole, trajectory=Trajectory(samples=()))
    elif step.move and step.move.via:
        kept = min(step.move.via, key=lambda point: point.arm_angle is None)  # for `places_elbow`
        outline = replace(whole, move=replace(step.move, via=(kept,)))
    scene = b""
    if step.obstacle is not None or step.remove_obstacle is not None:
        scene = pickle.dumps(
            Parameters(obstacle=step.obstacle, remove_obstacle=step.remove_obstacle)
        )
    start = len(pickles)
    parts = [pickle.dumps(part) for part in (outline, changes, whole)]
    pickles += b"".join(parts)
    bounds = start, start + len(parts[0]), len(pickles) - len(parts[2]), len(pickles)
    return PackedStep(step.name, step.arm, step.action, step.parallel, step.replace, scene, bounds)


def pack_steps(steps: Iterable[Step]) -> Program:
    pickles = bytearray()
    index = msgspec.msgpack.encode([_pack_into(pickles, step) for step in steps])
    return index, np.frombuffer(pickles, np.uint8)


def unpack_steps(program: Program) -> list[PackedStep]:
    """It is quick however large the steps are, since their pickles are not touched."""
    index, pickles = program
    steps = msgspec.msgpack.decode(index, type=list[PackedStep])
    for step in steps:
        step.pickles = pickles
    return steps


def obstacles_after(
    obstacles: tuple[Obstacle, ...], changes: Sequence[bytes]
) -> tuple[Obstacle, ...]:
    """The obstacles once the waiting steps have made those changes."""
    with suppress(UlnaError):
        for change in changes:
            obstacles = changed(obstacles, pickle.loads(change))
    return obstacles
