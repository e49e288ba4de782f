"""Reads hand paths from CSV files, Ulna's own exports among them."""

import re
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ulna.common import spatial
from ulna.common.errors import InputError, located, printable
from ulna.common.poses import Array, matrix, pose
from ulna.common.schema import SI, Units, unit_factor
from ulna.kinematics.formats.estimates import listed
from ulna.planning.files import table, totals
from ulna.planning.files.table import Columns, Row

MAX_BYTES = 16 << 20
_POSITION, _RPY, _QUATERNION = ("x", "y", "z"), ("roll", "pitch", "yaw"), ("qx", "qy", "qz", "qw")
_COLUMNS = "Name the columns x, y, z and either roll, pitch, yaw or qw, qx, qy, qz."
_HEADING = re.compile(
    r"(?:(?:hand|tip|tcp|tool|pose)[ ._]*)*(?:(?P<turn>q|quat|quaternion|orientation)[ ._]*"
    r"|(?:p|pos|position)[ ._]*)?(?P<name>roll|pitch|yaw|[xyzw])" + table.UNIT
)
_EXPORTED = re.compile(r"(?P<owner>[\w-]+)\.(?P<field>hand|desired)_(?P<name>q?[xyzw])")
_OTHER_ANGLES = {"rx", "ry", "rz", "q1", "q2", "q3", "q4", "phi", "psi", *"abcrpw"}


def read_path(
    file: str | PathLike[str],
    units: Units = SI,
    orientation: ArrayLike | None = None,
    arm: str = "",
) -> Array:
    """The 4x4 poses in a CSV file.

    units: for the columns whose headings name none.
    orientation: a rotation or a pose, whose orientation is held if the file has only positions.
    arm: whose poses to take from an export that has several arms'.

    Warns of columns that may hold the orientation but were ignored, and of skipped totals.
    """
    poses, texts = poses_and_warnings(file, units, orientation, arm)
    for text in texts:
        warnings.warn(text, stacklevel=2)
    return poses


def poses_and_warnings(
    file: str | PathLike[str], units: Units, orientation: ArrayLike | None, arm: str = ""
) -> tuple[Array, tuple[str, ...]]:
    """As `read_path`, for a caller that has its own way to warn."""
    with located(file=file):
        separator, header, columns, rows = _table(table.lines_of(file, MAX_BYTES), arm.lower())
        rows, labelled = table.without_totals(rows, header)
        columns = table.with_units(columns, rows, (_POSITION, _RPY), "poses")
        factors = {name: _factor(name, unit, units) for name, (_, unit) in columns.items()}
        numbers = table.numbers(rows, columns, separator, factors)
        positions = numbers[:, [list(columns).index(name) for name in _POSITION]]
        count = totals.count_poses(positions, [fields for _, fields in rows])
        values = dict(zip(columns, numbers[:count].T, strict=True))
        notes = _ignored(header, columns, rows, orientation is not None)
        poses = _orientations(values, rows[:count], columns, orientation)
    poses[:, :3, 3] = positions[:count]
    notes += table.note_on_totals(labelled | {line for line, _ in rows[count:]}, "poses")
    return poses, tuple(printable(f"{Path(file).name}: {note}") for note in notes)


def _factor(name: str, unit: str, units: Units) -> float:
    """From a column's numbers to SI."""
    if name in _QUATERNION:
        return 1.0
    kind: Any = "length" if name in _POSITION else "angle"
    with located(f"column {name}"):
        return unit_factor(unit, kind) if unit else getattr(units, kind)


def _ignored(header: list[str], columns: Columns, rows: list[Row], may_hold: bool) -> list[str]:
    """Where no orientation was found, any other column may be it under a name of its own."""
    if set(columns) != set(_POSITION):
        return []
    used = {i for i, _ in columns.values()}
    names = listed(
        heading[:30] or f"number {i + 1}"
        for i, heading in enumerate(header)
        if i not in used and any(fields[i] for _, fields in rows)
    )
    ignored = f". These columns were ignored: {names}" if names else ""
    if not may_hold:
        raise InputError(f"has positions but no orientations{ignored}", _COLUMNS)
    note = f"No orientation was found, so the hand's is held{ignored}. {_COLUMNS}"
    return [note] if names else []


def _headings(fields: list[str]) -> list[tuple[str, int, str]]:
    """The name, the index and the unit of each column that is part of a pose."""
    found = []
    for i, field in enumerate(fields):
        if match := _HEADING.fullmatch(table.heading(field)):
            name = "q" * bool(match["turn"] and len(match["name"]) == 1) + match["name"]
            found.append((name, i, table.unit_of(match)))
    return [heading for heading in found if heading[0] != "w"]


def _exported(header: list[str], arm: str) -> list[tuple[str, int, str]]:
    """As `_headings`, for an export: an arm's measured hand, or else a group's desired pose."""
    poses: dict[str, dict[str, list[tuple[str, int, str]]]] = {}
    for i, match in enumerate(map(_EXPORTED.fullmatch, header)):
        if match:
            fields = poses.setdefault(match["owner"], {})
            fields.setdefault(match["field"], []).append((match["name"], i, "m"))
    if len(poses) > 1 and arm not in poses:
        cure = f"Export just one, as with -c {min(poses)}.hand."
        raise InputError(f"has the poses of {listed(poses)}", cure)
    fields = poses.get(arm) or next(iter(poses.values()), {})
    return fields.get("hand") or fields.get("desired", [])


def _table(lines: list[str], arm: str) -> tuple[str, list[str], Columns, list[Row]]:
    """The separator, the header, the columns that make a pose, and the rows under the header."""

    def headings(header: list[str]) -> list[tuple[str, int, str]]:
        return _exported(header, arm) or _headings(header)

    if found := table.under_header(
        lines, lambda row: {h[0] for h in headings(row)} >= set(_POSITION)
    ):
        separator, header, rows = found
        return separator, header, _columns(headings(header), header), rows
    top = lines[: table.PREAMBLE]
    for separator in ";\t| ,":
        for line, fields in table.rows_of(top, separator):
            if len(fields) > 2 and all(map(table.NUMBER.fullmatch, fields)):
                names = [*_POSITION, *_RPY][: len(fields)]
                above = "".join(text for text in top[: line - 1] if not text.startswith("#"))
                if len(fields) not in (3, 6) or re.search(r"\w", above):
                    raise InputError("has no header row that Ulna can read", _COLUMNS)
                columns = {name: (i, "") for i, name in enumerate(names)}
                return separator, names, columns, table.data(lines, separator, line - 1, names)
    raise InputError("has no poses under a header with x, y and z", _COLUMNS)


def _columns(found: list[tuple[str, int, str]], header: list[str]) -> Columns:
    columns = {name: (i, unit) for name, i, unit in found}
    for name, i, _ in found:
        if (other := columns[name][0]) != i:
            problem = f"has two columns for {name}: '{header[i][:30]}' and '{header[other][:30]}'"
            raise InputError(problem, f"Remove or rename one. {_COLUMNS}")
    turning = set(columns) - set(_POSITION)
    if turning not in (set(), set(_RPY), set(_QUATERNION)):
        raise InputError(f"has the orientation columns {', '.join(sorted(turning))}", _COLUMNS)
    others = [field for field in header if re.split(r"[ _(\[/]", field)[0] in _OTHER_ANGLES]
    if not turning and len(others) > 2:
        raise InputError(f"the columns {', '.join(others[:4])} could mean several things", _COLUMNS)
    return columns


def _orientations(values: dict[str, Array], rows: list[Row], columns: Columns, held: Any) -> Array:
    if "roll" in values:
        angles = np.transpose([values[name] for name in _RPY])
        if np.abs(angles).max() > 2 * np.pi + 0.01 and not columns["roll"][1]:
            cure = "If they are degrees, write the headings as roll (deg), pitch (deg), yaw (deg)."
            raise InputError("has angles of more than a full turn", cure)
        return np.array([pose(rpy=rpy) for rpy in angles.tolist()])
    if "qw" in values:
        quaternions = np.transpose([values[name] for name in _QUATERNION])
        lengths = np.linalg.norm(quaternions, axis=1)
        for k in np.flatnonzero(np.abs(lengths - 1) > 0.05):
            problem = f"the quaternion has length {lengths[k]:.3g}"
            raise InputError(problem, "Normalise it.", key=f"line {rows[k][0]}")
        unit = (quaternions / lengths[:, None]).tolist()
        return np.array([matrix(spatial.from_quaternion(*xyzw)) for xyzw in unit])
    return np.tile(matrix(spatial.rotation_of(np.asarray(held, float))), (len(rows), 1, 1))
