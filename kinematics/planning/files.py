"""Reads hand paths from CSV files, as spreadsheets and scripts in any country save them."""

import csv
import re
import unicodedata
from collections.abc import Iterator
from itertools import islice
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ulna.common.errors import InputError, located
from ulna.common.schema import MAX_MAGNITUDE, SI, Units, unit_factor
from ulna.common.text import read_text
from ulna.kinematics import spatial
from ulna.kinematics.poses import Array, matrix, pose

MAX_BYTES = 16 << 20
MAX_ROWS = 100_000
_PREAMBLE = 60  # lines in which the header must be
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
_SIGNS = str.maketrans("\u2212\u2013\u2019", "--'", "\u200b\u200e\u200f\ufeff")

Row = tuple[int, list[str]]  # a line number and its cells


def read_path(
    file: str | PathLike[str], units: Units = SI, orientation: ArrayLike | None = None
) -> Array:
    """The 4x4 poses in a CSV file.

    units: for the columns whose headings name none.
    orientation: a rotation or a pose, whose orientation is held if the file has only positions.
    """
    with located(file=file):
        text = unicodedata.normalize("NFKC", read_text(file, MAX_BYTES)).translate(_SIGNS)
        try:
            separator, columns, rows = _table(text.split("\n"))
        except csv.Error as error:
            raise InputError(f"is not CSV ({error})", "Save it again as CSV.") from None
        values = dict(zip(columns, _numbers(rows, columns, separator).T, strict=True))
        for name, (_, unit) in columns.items():
            kind: Any = "length" if name in _POSITION else "angle"
            if name not in _QUATERNION:
                with located(f"column {name}"):
                    values[name] *= unit_factor(unit, kind) if unit else getattr(units, kind)
        poses = _orientations(values, rows, columns, orientation)
    poses[:, :3, 3] = np.transpose([values[name] for name in _POSITION])
    return poses


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    if separator == " ":  # a unit in brackets belongs to the word before it
        lines = [
            re.sub(r" +(?=[(\[])", "", line[:4096].replace("\t", " ").strip()) for line in lines
        ]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for cells in reader:
        cells = [cell.strip().strip("'").lower() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield reader.line_num, cells


def _headings(cells: list[str]) -> list[tuple[str, int, str]]:
    """The name, the index and the unit of each column that is part of a pose."""
    found = []
    for i, cell in enumerate(cells):
        if match := _HEADING.fullmatch(" ".join(cell[:80].lstrip("#%").split())):
            name = "q" * bool(match["turn"] and len(match["name"]) == 1) + match["name"]
            found.append((name, i, (match["bracketed"] or match["bare"] or "").strip()))
    return [heading for heading in found if heading[0] != "w"]


def _table(lines: list[str]) -> tuple[str, dict[str, tuple[int, str]], list[Row]]:
    """The separator, each column's index and unit, and the rows of numbers."""
    top = lines[:_PREAMBLE]
    for separator in ";\t,| ":
        for line, header in _rows(top, separator):
            header = header[1:] if header[0] == "#" and separator == " " else header
            found = _headings(header)
            if {name for name, _, _ in found} >= set(_POSITION):
                rows = _data(lines, separator, line, header)
                return separator, _columns(found, header, rows), rows
    for separator in ";\t| ,":
        for line, cells in _rows(top, separator):
            if len(cells) > 2 and any(map(_NUMBER.fullmatch, cells[:2])):
                if not all(map(_NUMBER.fullmatch, cells)):
                    continue
                names = (*_POSITION, *_RPY)[: len(cells)]
                if len(cells) not in (3, 6) or any(
                    re.search(r"\w", text) for text in top[: line - 1] if not text.startswith("#")
                ):
                    raise InputError("has no header row that Ulna can read", _COLUMNS)
                columns = {name: (i, "") for i, name in enumerate(names)}
                return separator, columns, _data(lines, separator, line - 1, list(names))
    raise InputError("has no poses", _COLUMNS)


def _is_remark(cells: list[str]) -> bool:
    """A row that begins with a spreadsheet's #N/A is a pose gone wrong, and must not be skipped."""
    failed = len(cells) > 1 and _SHEET_ERROR.fullmatch(cells[0])
    return cells[0].startswith(("#", "```")) and not failed


def _data(lines: list[str], separator: str, after: int, header: list[str]) -> list[Row]:
    wanted = (
        (line + after, cells)
        for line, cells in _rows(lines[after:], separator)
        if not _is_remark(cells) and cells != header
    )
    rows = list(islice(wanted, MAX_ROWS + 2))
    if len(rows) > MAX_ROWS + 1:
        raise InputError(f"has more than {MAX_ROWS} rows", "Thin it out or split it.")
    for line, cells in rows:
        if len(cells) > len(header):
            cure = "With decimal commas, separate the columns by semicolons."
            raise InputError(
                f"has {len(cells)} values for {len(header)} columns", cure, key=f"line {line}"
            )
    return [(line, cells + [""] * (len(header) - len(cells))) for line, cells in rows]


def _columns(
    found: list[tuple[str, int, str]], header: list[str], rows: list[Row]
) -> dict[str, tuple[int, str]]:
    """Takes a row of units, if there is one, off the top of `rows`."""
    columns = {name: (i, unit) for name, i, unit in found}
    if len(columns) < len(found):
        names = [name for name, _, _ in found]
        raise InputError(f"has two columns for {max(names, key=names.count)}", "Remove one.")
    if rows and not any(re.search(r"\d", rows[0][1][i]) for i, _ in columns.values()):
        under = rows.pop(0)[1]
        columns = {
            name: (i, unit or under[i].strip("()[]- :")) for name, (i, unit) in columns.items()
        }
    turning = set(columns) - set(_POSITION)
    if turning not in (set(), set(_RPY), set(_QUATERNION)):
        raise InputError(f"has the orientation columns {', '.join(sorted(turning))}", _COLUMNS)
    others = [cell for cell in header if re.split(r"[ _(\[/]", cell)[0] in _OTHER_ANGLES]
    if not turning and len(others) > 2:
        raise InputError(f"the columns {', '.join(others[:4])} could mean several things", _COLUMNS)
    if not rows:
        raise InputError("has no poses", "Add a row for each under the header.")
    for group in (_POSITION, _RPY):  # "x (mm), y, z" means all three
        named = {columns[name][1] for name in group if name in columns} - {""}
        if len(named) == 1:
            columns |= {name: (columns[name][0], min(named)) for name in group}
    return columns


def _numbers(rows: list[Row], columns: dict[str, tuple[int, str]], separator: str) -> Array:
    cells = [
        (line, name, re.sub(r"(?<=\d)[ '](?=\d{3}(?!\d))", "", row[i]))
        for line, row in rows
        for name, (i, _) in columns.items()
    ]
    mark = _decimal_mark([text for _, _, text in cells], separator)
    group = "," if mark == "." else "."
    thousands = any(mark in text and group in text for _, _, text in cells)
    grouped = re.compile(_GROUPED.format(group) + rf"(?:[{mark}]\d*)?")
    values = np.empty(len(cells))
    for k, (line, name, text) in enumerate(cells):
        plain = text.replace(group, "") if thousands and grouped.fullmatch(text) else text
        readable = _NUMBER.fullmatch(plain) and group not in plain and plain.count(mark) < 2
        values[k] = float(plain.replace(mark, ".")) if readable else np.nan
        if not abs(values[k]) <= MAX_MAGNITUDE:
            problem = f"cannot read '{text[:40]}' as a number" if text else "is empty"
            cure = f"Write it like -1234{mark}5, with any unit in the header."
            raise InputError(problem, cure, key=f"line {line}, column {name}")
    return values.reshape(len(rows), -1)


def _decimal_mark(texts: list[str], separator: str) -> str:
    """Told by the first number that can be read only one way."""
    either = re.compile(f"{_GROUPED.format(',')}|{_GROUPED.format('.')}")
    for text in texts:
        if (marks := re.findall("[.,]", text)) and not either.fullmatch(text):
            return marks[-1]
    return "," if separator == ";" and any("," in text for text in texts) else "."


def _orientations(
    values: dict[str, Array], rows: list[Row], columns: dict[str, tuple[int, str]], held: Any
) -> Array:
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
    if held is None:
        raise InputError("has positions but no orientations", _COLUMNS)
    return np.tile(matrix(spatial.rotation_of(np.asarray(held, float))), (len(rows), 1, 1))
