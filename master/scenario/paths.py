"""Hand paths of steps: read from files, taken from lines, or turned into lines."""

from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from ulna.common.errors import InputError
from ulna.common.jit import Record
from ulna.common.poses import Array, pose
from ulna.common.schema import Units
from ulna.master.program.rehearsal import leg_lengths
from ulna.master.scenario.arms import beside
from ulna.master.scenario.steps import FilePath, Move, Step, Waypoint
from ulna.planning.files.reader import poses_and_warnings
from ulna.shm.goals import MAX_WAYPOINTS
from ulna.trajectory import line

_NOT_GIVEN = pose(rpy=(0.123, 0.456, 0.789))  # marks a file that has only positions
_SPACING = 0.01  # m between the poses taken from a line


def with_poses(step: Step, folder: Path | None, units: Units) -> Step:
    """The step, with its path's file read and checked."""
    path: Any = step.path
    if path.file is not None:
        if folder is None:
            cure = "Send the poses, as Client.follow does."
            raise InputError("is not read for a client", cure, key="path.file")
        try:
            poses, warnings = poses_and_warnings(beside(folder, path.file), units, _NOT_GIVEN)
        except InputError as error:
            raise InputError(str(error), key="path.file") from None
        turns = not np.allclose(poses[:, :3, :3], _NOT_GIVEN[:3, :3], atol=1e-12, rtol=0)
        path = FilePath(path.file, read=poses, turns=turns, warnings=warnings)
    if not step.planning and len(path.after(np.eye(4))) > MAX_WAYPOINTS:
        cure = f"Give at most {MAX_WAYPOINTS}, or let it be planned."
        raise InputError("has too many poses for straight lines", cure, key="path")
    return replace(step, path=path)


def as_move(path: Any, hand: Array) -> Move:
    """Straight lines from the hand through the path's poses."""
    poses = path.after(hand)
    moved = np.abs(np.diff([hand, *poses], axis=0)).max(axis=(1, 2)) > 1e-4
    moved[-1] = True
    *via, last = (tuple(map(tuple, each)) for each in poses[moved].tolist())
    points: list[Any] = [*via, last]
    return Move(pose=points[-1], via=tuple(Waypoint(pose=p) for p in points[:-1]), blend=1.0)


def line_poses(goal: Record) -> Array:
    """Poses along a LINE goal, about evenly spaced."""
    count = int(np.clip(leg_lengths(goal).sum() / _SPACING, 4, 2000))
    goals, dense = np.array([goal]), np.tile(np.eye(4), (8 * count + 1, 1, 1))
    for i, each in enumerate(dense):
        line.sample(goals, i / (len(dense) - 1), each)
    travelled = np.linalg.norm(np.diff(dense, axis=0), axis=(1, 2)).cumsum()
    inner = np.searchsorted(travelled, np.linspace(0, travelled[-1], count + 1)[1:-1]) + 1
    return dense[np.unique([0, *inner, len(dense) - 1])]
