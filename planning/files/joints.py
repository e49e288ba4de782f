"""Finds a recording's times, joints and gripper widths among a file's columns, and reads CSV."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike

import numpy as np

from ulna.common.errors import InputError, choose_from, located
from ulna.common.poses import Array
from ulna.common.schema import Units, unit_factor
from ulna.planning.files import table
from ulna.planning.files.table import Columns

MAX_BYTES = 64 << 20  # an export has over a hundred columns
_CURE = "Name the columns t, q1, q2 and so on, and gripper if there is one."
_HEADING = re.compile(
    r"(?:(?P<exported>[\w-]+)\.|(?P<prefix>[\w-]+)_(?=joint))?"
    r"(?:(?P<kind>q|cmd|j|joint)[ _]?(?P<number>\d\d?)(?:[ _.]pos(?:ition)?)?"
    r"|(?P<name>time(?:[ _]?stamp)?|t|gripper(?:[ _]width|_holding)?))" + table.UNIT
)
_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "\N{GREEK SMALL LETTER MU}s"), 1e-6),
    "ns": 1e-9,
}

_Found = dict[tuple[str, str], dict[int, tuple[int, str]]]  # by owner and kind, then by number


@dataclass(frozen=True)
class Wanted:
    """What is to be read from a recording."""

    prismatic: Mapping[str, Sequence[bool]]  # for each arm, by name: which joints slide
    sources: Sequence[str] = ()  # the file's names for those arms, if they are others
    measured: bool = False  # the measured joints, even if it has the commanded ones
    gripper: bool = True

    @property
    def slides(self) -> list[bool]:
        return [each for joints in self.prismatic.values() for each in joints]


def read_csv(
    file: str | PathLike[str], wanted: Wanted, units: Units
) -> tuple[dict[str, Array], list[int], list[str]]:
    """The columns that `columns_of` names, in SI units. Also each row's line, and warnings."""
    found = table.under_header(table.lines_of(file, MAX_BYTES), _is_header)
    if found is None:
        raise InputError("has no header with a time and joints", _CURE)
    separator, header, rows = found
    columns = columns_of(header, wanted)
    rows, skipped = table.without_totals(rows, header)
    turning = [f"q{j + 1}" for j, slides in enumerate(wanted.slides) if not slides]
    columns = table.with_units(columns, rows, [turning], "samples")
    factors = {name: _factor(name, unit, turning, units) for name, (_, unit) in columns.items()}
    values = dict(zip(columns, table.numbers(rows, columns, separator, factors).T, strict=True))
    unnamed = [np.abs(values[name]).max() for name in turning if not columns[name][1]]
    if units.angle != 1 and 0 < max(unnamed, default=0) / units.angle < 2 * np.pi:
        cure = "Put the unit in a heading: q1 (rad), or q1 (deg)."
        raise InputError("has angles that look like radians, but [units] says degrees", cure)
    return values, [line for line, _ in rows], table.note_on_totals(skipped, "samples")


def _factor(name: str, unit: str, turning: list[str], units: Units) -> float:
    with located(f"column {name}"):
        if name == "t" and unit not in _SECONDS:
            raise InputError(f"'{unit[:30]}' is not a unit of time", "Use s, ms, us or ns.")
        if name == "t" or name.startswith("holding"):
            return _SECONDS.get(unit, 1.0)
        if name in turning:
            return unit_factor(unit, "angle") if unit else units.angle
        return unit_factor(unit, "length") if unit else units.length


def _is_header(fields: list[str]) -> bool:
    return any(match["number"] for match in map(_match, fields) if match)


def _match(field: str) -> re.Match[str] | None:
    """A word after the name must be a unit, or the column is another, such as joint1_velocity."""
    match = _HEADING.fullmatch(table.heading(field))
    if match and match["bare"] and match["bare"] not in _SECONDS:
        return match if table.is_unit(match["bare"]) else None
    return match


def _headings(header: Sequence[str]) -> _Found:
    found: _Found = {}
    for i, match in enumerate(map(_match, header)):
        if match:
            name, unit = match["name"] or "", table.unit_of(match)
            kind = "cmd" if match["kind"] == "cmd" else "q" if match["kind"] else name[0]
            kind = "holding" if name == "gripper_holding" else kind
            owner, number = match["exported"] or match["prefix"] or "", int(match["number"] or 0)
            if number in (numbered := found.setdefault((owner, kind), {})):
                both = f"'{header[numbered[number][0]][:30]}' and '{header[i][:30]}'"
                raise InputError(f"has two columns for one thing: {both}", "Remove one.")
            numbered[number] = i, unit or ("si" if match["exported"] else "")
    return found


def columns_of(header: Sequence[str], wanted: Wanted) -> Columns:
    """Where t and q1, q2 ... are, and gripper1, holding1 ... for the arms that have them."""
    found = _headings([field.lower() for field in header])
    if ("", "t") not in found:
        raise InputError("has no column of times", _CURE)
    joints = {owner: found[owner, kind] for owner, kind in found if kind == "q"}
    if not wanted.measured:
        joints |= {owner: found[owner, kind] for owner, kind in found if kind == "cmd"}
    owners, columns = _owners(joints, wanted), {"t": found["", "t"][0]}
    places = [joints[owner][number] for owner in owners for number in _numbers(joints[owner])]
    if len(places) != len(wanted.slides):
        cure = f"Give one for each of the {len(wanted.slides)} joints. A rail is joint 1."
        raise InputError(f"has {len(places)} columns of joints", cure)
    for j, ((i, unit), slides) in enumerate(zip(places, wanted.slides, strict=True)):
        columns[f"q{j + 1}"] = i, unit.replace("si", "m" if slides else "rad")
    for k, owner in enumerate(owners * (len(wanted.prismatic) // len(owners)) * wanted.gripper):
        for kind, name in (("g", "gripper"), ("holding", "holding")):
            if place := found.get((owner, kind), found.get(("", kind))):
                columns[f"{name}{k + 1}"] = place[0][0], place[0][1].replace("si", "m")
    return columns


def _numbers(joints: Mapping[int, object]) -> range:
    numbers = range(first := min(min(joints), 1), first + len(joints))
    if missing := [number for number in numbers if number not in joints]:
        raise InputError(f"has no column for joint {missing[0]}", _CURE)
    return numbers


def _owners(joints: Mapping[str, Mapping[int, object]], wanted: Wanted) -> list[str]:
    """Whose joints to read: those asked for, else those of the same names, else the only ones."""
    names = [name.lower() for name in wanted.sources or wanted.prismatic]
    if set(names) <= set(joints):
        return names
    if not joints:
        raise InputError("has no columns of joints", _CURE)
    fitting = [
        name for name in joints if len(joints) == 1 or len(joints[name]) == len(wanted.slides)
    ]
    if len(fitting) == 1 and not wanted.sources:
        return fitting
    missing = next(name for name in names if name not in joints)
    cure = f"Name its arm with `source`. {choose_from(missing, filter(None, joints))}"
    raise InputError(f"has no joints of '{missing[:40]}'", cure)
