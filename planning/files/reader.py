"""Reads hand paths from CSV files, as spreadsheets and scripts in any country save them."""

import csv
import re
import unicodedata
import warnings
from collections.abc import Iterator
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ulna.common import spatial
from ulna.common.errors import InputError, located, printable
from ulna.common.poses import Array, matrix, pose
from ulna.common.schema import MAX_MAGNITUDE, SI, Units, unit_factor
from ulna.common.text import read_text
from ulna.kinematics.formats.estimates import listed
from ulna.planning.files import totals

MAX_BYTES = 16 << 20
MAX_ROWS = 100_000
_PREAMBLE = 60  # the header must be within this many lines of the top
_POSITION, _RPY, _QUATERNION = ("x", "y", "z"), ("roll", "pitch", "yaw"), ("qx", "qy", "qz", "qw")
_COLUMNS = "Name the columns x, y, z and either roll, pitch, yaw or qw, qx, qy, qz."
_HEADING = re.compile(
    r"(?:(?:hand|tip|tcp|tool|pose)[ ._]*)*(?:(?P<turn>q|quat|quaternion|orientation)[ ._]*"
    r"|(?:p|pos|position)[ ._]*)?(?P<name>roll|pitch|yaw|[xyzw])"
    r"(?: ?[(\[](?P<bracketed>[^)\]]*)[)\]]|(?:[ _/,]+|(?=°))(?:in )?(?P<bare>\w+|°))?"
)
_OTHER_ANGLES = {"rx", "ry", "rz", "q1", "q2", "q3", "q4", "phi", "psi", *"abcrpw"}
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,]*|[.,]\d+)(?:e[+-]?\d+)?")
_SHEET_ERROR = re.compile(r"#{3,}|#n[/.]?[a-z]\.?|#\S{1,20}[!?]")
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+"
_TWO_WAYS = re.compile(f"{_GROUPED.format(',')}|{_GROUPED.format('.')}")
_NEAR, _FAR = 10.0, 100.0  # m: a plausible path comes this near the origin, and goes no farther
_SIGNS = str.maketrans("\u2212\u2013\u2019", "--'", "\u200b\u200e\u200f\ufeff")

Row = tuple[int, list[str]]  # a line number and its fields
Columns = dict[str, tuple[int, str]]  # by name, the index and the unit


def read_path(
    file: str | PathLike[str], units: Units = SI, orientation: ArrayLike | None = None
) -> Array:
    """The 4x4 poses in a CSV file.

    units: for the columns whose headings name none.
    orientation: a rotation or a pose, whose orientation is held if the file has only positions.

    Warns of columns that may hold the orientation but were ignored, and of skipped totals.
    """
    poses, texts = poses_and_warnings(file, units, orientation)
    for text in texts:
        warnings.warn(text, stacklevel=2)
    return poses


def poses_and_warnings(
    file: str | PathLike[str], units: Units, orientation: ArrayLike | None
) -> tuple[Array, tuple[str, ...]]:
    """As `read_path`, for a caller that has its own way to warn."""
    with located(file=file):
        text = unicodedata.normalize("NFKC", read_text(file, MAX_BYTES)).translate(_SIGNS)
        try:
            separator, header, columns, found = _table(text.split("\n"))
        except csv.Error as error:
            raise InputError(f"is not CSV ({error})", "Save it again as CSV.") from None
        labelled = {line for line, fields in found if totals.is_labelled(fields)}
        rows = _fitted([row for row in found if row[0] not in labelled], header)
        columns = _with_units(columns, rows)
        factors = {name: _factor(name, unit, units) for name, (_, unit) in columns.items()}
        numbers = _numbers(rows, columns, separator, factors)
        positions = numbers[:, [list(columns).index(name) for name in _POSITION]]
        count = totals.count_poses(positions, [fields for _, fields in rows])
        values = dict(zip(columns, numbers[:count].T, strict=True))
        notes = _ignored(header, columns, rows, orientation is not None)
        poses = _orientations(values, rows[:count], columns, orientation)
    poses[:, :3, 3] = positions[:count]
    if skipped := sorted(labelled | {line for line, _ in rows[count:]}):
        notes.append(f"Skipped as totals, not poses: line {listed(map(str, skipped))}.")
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


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    if separator == " ":  # a unit in brackets belongs to the word before it
        lines = [
            re.sub(r" +(?=[(\[])", "", line[:4096].replace("\t", " ").strip()) for line in lines
        ]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for fields in reader:
        fields = [field.strip().strip("'").lower() for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        if fields:
            yield reader.line_num, fields


def _headings(fields: list[str]) -> list[tuple[str, int, str]]:
    """The name, the index and the unit of each column that is part of a pose."""
    found = []
    for i, field in enumerate(fields):
        if match := _HEADING.fullmatch(" ".join(field[:80].lstrip("#%").split())):
            name = "q" * bool(match["turn"] and len(match["name"]) == 1) + match["name"]
            found.append((name, i, (match["bracketed"] or match["bare"] or "").strip()))
    return [heading for heading in found if heading[0] != "w"]


def _table(lines: list[str]) -> tuple[str, list[str], Columns, list[Row]]:
    """The separator, the header, the columns that make a pose, and the rows under the header."""
    top = lines[:_PREAMBLE]
    for separator in ";\t,| ":
        for line, header in _rows(top, separator):
            header = header[1:] if header[0] == "#" and separator == " " else header
            found = _headings(header)
            if {name for name, _, _ in found} >= set(_POSITION):
                rows = _data(lines, separator, line, header)
                return separator, header, _columns(found, header), rows
    for separator in ";\t| ,":
        for line, fields in _rows(top, separator):
            if len(fields) > 2 and all(map(_NUMBER.fullmatch, fields)):
                names = [*_POSITION, *_RPY][: len(fields)]
                above = "".join(text for text in top[: line - 1] if not text.startswith("#"))
                if len(fields) not in (3, 6) or re.search(r"\w", above):
                    raise InputError("has no header row that Ulna can read", _COLUMNS)
                columns = {name: (i, "") for i, name in enumerate(names)}
                return separator, names, columns, _data(lines, separator, line - 1, names)
    raise InputError("has no poses under a header with x, y and z", _COLUMNS)


def _is_comment(fields: list[str]) -> bool:
    """A row that begins with a spreadsheet's #N/A is a failed pose, not a comment to skip."""
    failed = len(fields) > 1 and _SHEET_ERROR.fullmatch(fields[0])
    return fields[0].startswith(("#", "```")) and not failed


def _data(lines: list[str], separator: str, after: int, header: list[str]) -> list[Row]:
    wanted = (
        (line + after, fields)
        for line, fields in _rows(lines[after:], separator)
        if not _is_comment(fields) and fields != header
    )
    rows = list(islice(wanted, MAX_ROWS + 2))
    if len(rows) > MAX_ROWS + 1:
        raise InputError(f"has more than {MAX_ROWS} rows", "Thin it out or split it.")
    return rows


def _fitted(rows: list[Row], header: list[str]) -> list[Row]:
    """The rows, each with a field for every column."""
    for line, fields in rows:
        if len(fields) > len(header):
            cure = "With decimal commas, separate the columns by semicolons."
            problem = f"has {len(fields)} values for {len(header)} columns"
            raise InputError(problem, cure, key=f"line {line}")
    return [(line, fields + [""] * (len(header) - len(fields))) for line, fields in rows]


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


def _with_units(columns: Columns, rows: list[Row]) -> Columns:
    """Takes a row of units, if there is one, off the top of `rows`."""
    if rows and not any(re.search(r"\d", rows[0][1][i]) for i, _ in columns.values()):
        under = rows.pop(0)[1]
        columns = {
            name: (i, unit or under[i].strip("()[]- :")) for name, (i, unit) in columns.items()
        }
    if not rows:
        raise InputError("has no poses", "Add a row for each under the header.")
    for group in (_POSITION, _RPY):  # "x (mm), y, z" means all three
        named = {columns[name][1] for name in group if name in columns} - {""}
        if len(named) == 1:
            columns |= {name: (columns[name][0], min(named)) for name in group}
    return columns


def _numbers(rows: list[Row], columns: Columns, separator: str, factors: dict[str, float]) -> Array:
    """In SI units."""
    fields = [
        (line, name, re.sub(r"(?<=\d)[ '](?=\d{3}(?!\d))", "", row[i]))
        for line, row in rows
        for name, (i, _) in columns.items()
    ]
    mark = _decimal_mark(fields, separator, factors)
    group = "," if mark == "." else "."
    thousands = any(mark in text and group in text for _, _, text in fields)
    grouped = re.compile(_GROUPED.format(group) + rf"(?:[{mark}]\d*)?")
    values = np.empty(len(fields))
    for k, (line, name, text) in enumerate(fields):
        plain = text.replace(group, "") if thousands and grouped.fullmatch(text) else text
        readable = _NUMBER.fullmatch(plain) and group not in plain and plain.count(mark) < 2
        values[k] = float(plain.replace(mark, ".")) if readable else np.nan
        if not abs(values[k]) <= MAX_MAGNITUDE:
            problem = f"cannot read '{text[:40]}' as a number" if text else "is empty"
            cure = f"Write it like -1234{mark}5, with any unit in the header."
            raise InputError(problem, cure, key=f"line {line}, column {name}")
    return values.reshape(len(rows), -1) * list(factors.values())


def _decimal_mark(
    fields: list[tuple[int, str, str]], separator: str, factors: dict[str, float]
) -> str:
    """Point or comma: that of the first number that reads only one way, else the plausible one."""
    ambiguous = []
    for line, name, text in fields:
        if _TWO_WAYS.fullmatch(text):
            ambiguous.append((line, name, text))
        elif marks := re.findall("[.,]", text):
            return marks[-1]
    mark = "," if separator == ";" and any("," in text for _, _, text in ambiguous) else "."
    if not ambiguous or (separator == "," and all("." in text for _, _, text in ambiguous)):
        return mark  # where points group thousands, commas do not separate columns
    if any(re.fullmatch(r"[+-]?\d{4,}", text) for _, _, text in fields):
        return mark  # this file does not mark its thousands
    as_thousands = [
        abs(float(re.sub("[.,]", "", text))) * factors[name] if name in _POSITION else np.inf
        for _, name, text in ambiguous
    ]
    if min(as_thousands) < _NEAR and max(as_thousands) < _FAR:
        line, name, text = ambiguous[0]
        whole, fraction = re.sub("[.,]", "", text), text.replace(",", mark) + "0"
        cure = f"Save the file without thousands separators ({whole}), or add a digit ({fraction})."
        problem = f"'{text}' can be read two ways, as thousands or as a decimal"
        raise InputError(problem, cure, key=f"line {line}, column {name}")
    return mark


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
