"""Reads tables of numbers from CSV files, as spreadsheets and scripts in any country save them."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from os import PathLike

import numpy as np

from ulna.common.errors import InputError
from ulna.common.poses import Array
from ulna.common.schema import MAX_MAGNITUDE, unit_factor
from ulna.common.text import read_text
from ulna.kinematics.formats.estimates import listed
from ulna.planning.files import totals

MAX_ROWS = 100_000
PREAMBLE = 60  # the header must be within this many lines of the top
UNIT = r"(?: ?[(\[](?P<bracketed>[^)\]]*)[)\]]|(?:[ _/,]+|(?=°))(?:in )?(?P<bare>\w+|°))?"
NUMBER = re.compile(r"[+-]?(?:\d[\d.,]*|[.,]\d+)(?:e[+-]?\d+)?")
_SHEET_ERROR = re.compile(r"#{3,}|#n[/.]?[a-z]\.?|#\S{1,20}[!?]")
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+"
_TWO_WAYS = re.compile(f"{_GROUPED.format(',')}|{_GROUPED.format('.')}")
_NEAR, _FAR = 10.0, 100.0  # m: a plausible path comes this near the origin, and goes no farther
_SIGNS = str.maketrans("\u2212\u2013\u2019", "--'", "\u200b\u200e\u200f\ufeff")

Row = tuple[int, list[str]]  # a line number and its fields
Columns = dict[str, tuple[int, str]]  # by name, the index and the unit


def lines_of(file: str | PathLike[str], limit: int) -> list[str]:
    return unicodedata.normalize("NFKC", read_text(file, limit)).translate(_SIGNS).split("\n")


def heading(field: str) -> str:
    """A field of the header, without a comment's mark or extra spaces."""
    return " ".join(field[:80].lstrip("#%").split())


def unit_of(match: re.Match[str]) -> str:
    """What `UNIT` matched in a heading."""
    return (match["bracketed"] or match["bare"] or "").strip()


def is_unit(word: str) -> bool:
    for kind in ("length", "angle"):
        with suppress(InputError):
            return bool(unit_factor(word, kind))
    return False


def rows_of(lines: list[str], separator: str) -> Iterator[Row]:
    if separator == " ":  # a unit in brackets belongs to the word before it
        lines = [
            re.sub(r" +(?=[(\[])", "", line[:4096].replace("\t", " ").strip()) for line in lines
        ]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for fields in reader:
            fields = [field.strip().strip("'").lower() for field in fields]
            while fields and not fields[-1]:
                fields.pop()
            if fields:
                yield reader.line_num, fields
    except csv.Error as error:
        raise InputError(f"is not CSV ({error})", "Save it again as CSV.") from None


def under_header(
    lines: list[str], is_header: Callable[[list[str]], bool]
) -> tuple[str, list[str], list[Row]] | None:
    """The separator, the first row that is a header, and the rows under it."""
    for separator in ";\t,| ":
        for line, header in rows_of(lines[:PREAMBLE], separator):
            header = header[1:] if header[0] == "#" and separator == " " else header
            if is_header(header):
                return separator, header, data(lines, separator, line, header)
    return None


def _is_comment(fields: list[str]) -> bool:
    """A row that begins with a spreadsheet's #N/A is a failed pose, not a comment to skip."""
    failed = len(fields) > 1 and _SHEET_ERROR.fullmatch(fields[0])
    return fields[0].startswith(("#", "```")) and not failed


def data(lines: list[str], separator: str, after: int, header: list[str]) -> list[Row]:
    wanted = (
        (line + after, fields)
        for line, fields in rows_of(lines[after:], separator)
        if not _is_comment(fields) and fields != header
    )
    rows = list(islice(wanted, MAX_ROWS + 2))
    if len(rows) > MAX_ROWS + 1:
        raise InputError(f"has more than {MAX_ROWS} rows", "Thin it out or split it.")
    return rows


def without_totals(rows: list[Row], header: list[str]) -> tuple[list[Row], set[int]]:
    """The rows, each with a field for every column; and the lines that are labelled as totals."""
    labelled = {line for line, fields in rows if totals.is_labelled(fields)}
    rows = [row for row in rows if row[0] not in labelled]
    for line, fields in rows:
        if len(fields) > len(header):
            cure = "With decimal commas, separate the columns by semicolons."
            problem = f"has {len(fields)} values for {len(header)} columns"
            raise InputError(problem, cure, key=f"line {line}")
    return [(line, fields + [""] * (len(header) - len(fields))) for line, fields in rows], labelled


def note_on_totals(lines: set[int], what: str) -> list[str]:
    return [f"Skipped as totals, not {what}: line {listed(map(str, sorted(lines)))}."] * bool(lines)


def with_units(
    columns: Columns, rows: list[Row], alike: Sequence[Sequence[str]], what: str
) -> Columns:
    """Takes a row of units, if there is one, off the top of `rows`, which are `what`."""
    if rows and not any(re.search(r"\d", rows[0][1][i]) for i, _ in columns.values()):
        under = rows.pop(0)[1]
        columns = {
            name: (i, unit or under[i].strip("()[]- :")) for name, (i, unit) in columns.items()
        }
    if not rows:
        raise InputError(f"has no {what}", "Add a row for each under the header.")
    for group in alike:  # "x (mm), y, z" means all three
        named = {columns[name][1] for name in group if name in columns} - {""}
        if len(named) == 1:
            columns |= {name: (columns[name][0], min(named)) for name in group}
    return columns


def numbers(rows: list[Row], columns: Columns, separator: str, factors: dict[str, float]) -> Array:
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
        readable = NUMBER.fullmatch(plain) and group not in plain and plain.count(mark) < 2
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
        abs(float(re.sub("[.,]", "", text))) * factors[name] if name in ("x", "y", "z") else np.inf
        for _, name, text in ambiguous
    ]
    if min(as_thousands) < _NEAR and max(as_thousands) < _FAR:
        line, name, text = ambiguous[0]
        whole, fraction = re.sub("[.,]", "", text), text.replace(",", mark) + "0"
        cure = f"Save the file without thousands separators ({whole}), or add a digit ({fraction})."
        problem = f"'{text}' can be read two ways, as thousands or as a decimal"
        raise InputError(problem, cure, key=f"line {line}, column {name}")
    return mark
