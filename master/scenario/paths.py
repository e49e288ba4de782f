"""A step's `path`, and the reading of its file."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from ulna.common.errors import InputError
from ulna.common.poses import Array, pose
from ulna.common.schema import Spec, Units
from ulna.master.scenario.arms import beside
from ulna.master.scenario.moves import Waypoint
from ulna.shm.goals import MAX_WAYPOINTS

MAX_POSES = 100_000
_NOT_GIVEN = pose(rpy=(0.123, 0.456, 0.789))  # poses keep this if their file has only positions


class HandPath(Spec, frozen=True):
    file: str | None = None  # CSV
    poses: Annotated[tuple[Waypoint, ...], Meta(max_length=MAX_POSES)] = ()

    def __post_init__(self) -> None:
        if (self.file is None) == (not self.poses):
            raise InputError("needs a file or a list of poses", "Give one of the two.")
        for index, point in enumerate(self.poses):
            if point.arm_angle is not None:
                cure = "Use a move with `via` to place the elbow yourself."
                raise InputError("is not part of a path", cure, key=f"poses[{index + 1}].arm_angle")

    def after(self, start: Array) -> Array:
        """The 4x4 poses that this path means for a hand that is at `start`."""
        return np.array([start := point.after(start) for point in self.poses])


class FilePath(HandPath, frozen=True, kw_only=True):
    """A path whose file has been read."""

    read: Any  # 4x4 poses
    turns: bool  # the file has orientations
    warnings: tuple[str, ...] = ()  # about what was left out of it

    def after(self, start: Array) -> Array:
        poses = self.read.copy()
        if not self.turns:
            poses[:, :3, :3] = start[:3, :3]
        return poses


def with_poses(
    path: HandPath, arm: str, planned: bool, folder: Path | None, units: Units
) -> HandPath:
    """The path, with its file read and checked."""
    if path.file is not None:
        if folder is None:
            cure = "Send the poses, as Client.follow does."
            raise InputError("is not read for a client", cure, key="path.file")
        from ulna.planning.files.reader import poses_and_warnings

        try:
            poses, warnings = poses_and_warnings(beside(folder, path.file), units, _NOT_GIVEN, arm)
        except InputError as error:
            raise InputError(str(error), key="path.file") from None
        turns = not np.allclose(poses[:, :3, :3], _NOT_GIVEN[:3, :3], atol=1e-12, rtol=0)
        path = FilePath(path.file, read=poses, turns=turns, warnings=warnings)
    if not planned and len(path.after(np.eye(4))) > MAX_WAYPOINTS:
        cure = f"Give at most {MAX_WAYPOINTS}, or let it be planned."
        raise InputError("has too many poses for straight lines", cure, key="path")
    return path
