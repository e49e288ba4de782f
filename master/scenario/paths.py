"""Reads the file of a step's hand path."""

from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import replace

from ulna.common.errors import InputError
from ulna.common.poses import pose
from ulna.common.schema import Units
from ulna.master.scenario.arms import beside
from ulna.master.scenario.steps import FilePath, Step
from ulna.planning.files.reader import poses_and_warnings
from ulna.shm.goals import MAX_WAYPOINTS

_NOT_GIVEN = pose(rpy=(0.123, 0.456, 0.789))  # poses keep this if their file has only positions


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
