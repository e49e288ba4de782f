"""Turns tables from a scenario, a model file or a command into checked settings in SI units.

Each layer declares its settings as `Spec` classes. `decode` reads the annotations:

    class Sphere(Spec, frozen=True):
        center: Point
        radius: Annotated[Length, POSITIVE] = 0.1

Only `Length`, `Angle` and `Joints` follow the file's `[units]`; speeds use them per second.
Everything else (seconds, newtons, kilograms, stiffness, damping) is always SI. Classes in a union
are told apart by their `type` key: `class Dither(Spec, tag="dither")`. A rule that spans keys goes
in `__post_init__`, which raises `InputError`.
"""

import math
import operator
import types
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import PurePath
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

import msgspec
from msgspec import Meta

from ulna.common.errors import InputError, choose_from, located

MAX_MAGNITUDE = 1e12  # keeps squares and products of any input finite

POSITIVE = Meta(gt=0)
NON_NEGATIVE = Meta(ge=0)

Length = Annotated[float, "length"]
Angle = Annotated[float, "angle"]
Joints = Annotated[tuple[float, ...], "joints"]  # a length or an angle for each joint of the arm
PerJoint = Annotated[tuple[float, ...], "per joint"]  # a plain number for each joint of the arm
Point = tuple[Length, Length, Length]
Vector = tuple[float, float, float]
Positive = Annotated[float, POSITIVE]
NonNegative = Annotated[float, NON_NEGATIVE]
# One plain number for all of an arm's joints, or one for each
EachJoint = NonNegative | Annotated[tuple[NonNegative, ...], "per joint"]

_LENGTHS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "in": 0.0254, "ft": 0.3048}
_ANGLES = {"rad": 1.0, "deg": math.pi / 180}
_SPELLINGS = {
    **{f"{prefix}{word}{s}": short
       for prefix, short in (("", "m"), ("centi", "cm"), ("milli", "mm"))
       for word in ("metre", "meter") for s in ("", "s")},
    **dict.fromkeys(("inch", "inches"), "in"),
    **dict.fromkeys(("foot", "feet"), "ft"),
    **dict.fromkeys(("radian", "radians"), "rad"),
    **dict.fromkeys(("degree", "degrees", "\N{DEGREE SIGN}"), "deg"),
}  # fmt: skip
_BOUNDS = (
    ("gt", operator.gt, "greater than"),
    ("ge", operator.ge, "at least"),
    ("lt", operator.lt, "less than"),
    ("le", operator.le, "at most"),
)


class Spec(msgspec.Struct, frozen=True, omit_defaults=True):
    """Base class of all settings. Subclasses repeat `frozen=True`, for the type checker."""


@dataclass(frozen=True)
class Units:
    """Metres per length unit and radians per angle unit, and which joints slide."""

    length: float = 1.0
    angle: float = 1.0
    prismatic: tuple[bool, ...] | None = None

    def for_joints(self, prismatic: Any) -> "Units":
        return replace(self, prismatic=tuple(bool(p) for p in prismatic))


SI = Units()


class UnitNames(Spec, frozen=True):
    """A file's `[units]` table."""

    length: str = "m"
    angle: str = "rad"

    def __post_init__(self) -> None:
        self.units()

    def units(self) -> Units:
        with located("length"):
            length = unit_factor(self.length, "length")
        with located("angle"):
            return Units(length, unit_factor(self.angle, "angle"))


def unit_factor(name: str, kind: Literal["length", "angle"]) -> float:
    """Metres or radians in one of the named unit, however it is spelled."""
    known = _LENGTHS if kind == "length" else _ANGLES
    word = name.strip().lower()
    word = _SPELLINGS.get(word, word)
    if word not in known:
        raise InputError(f"{_quote(name)} is not a unit of {kind}", choose_from(word, known))
    return known[word]


def normal(word: str) -> str:
    """The form in which keys and choices are compared: `Arm-Angle` is `arm_angle`."""
    return word.strip().lower().replace("-", "_").replace(" ", "_")


def table(value: Any) -> dict[str, Any]:
    """`value` as a table with its keys in normal form."""
    if isinstance(value, msgspec.Struct):
        value = msgspec.to_builtins(value, enc_hook=lambda array: array.tolist())
    if not isinstance(value, Mapping):
        raise InputError(f"expected a table, not {_quote(value)}", "Write { key = value, ... }.")
    result: dict[str, Any] = {}
    for key, item in value.items():
        name = normal(str(key))
        if name in result:
            raise InputError("is given twice", "Remove one.", key=name)
        result[name] = item
    return result


def decode(value: Any, kind: Any, units: Units = SI) -> Any:
    """Check `value` against the annotation `kind`, and convert it to SI units."""
    if type(value) is kind and (kind is str or (kind is float and abs(value) <= MAX_MAGNITUDE)):
        return value  # the commonest case, kept quick for streams
    origin, args = get_origin(kind), get_args(kind)
    if hasattr(value, "tolist"):
        value = value.tolist()
    elif isinstance(value, PurePath):
        value = str(value)
    if kind is Any:
        return value
    if origin is Annotated:
        return _annotated(decode(value, args[0], units), args[1:], units)
    if origin in (Union, types.UnionType):
        return decode(value, _pick(value, args), units)
    if origin is Literal:
        return _choice(value, args)
    if origin in (tuple, list):
        return origin(_items(value, args, units))
    if origin is dict:
        return _mapping(value, args[1], units)
    if issubclass(kind, msgspec.Struct):
        return _struct(value, kind, units)
    return _scalar(value, kind)


def _quote(value: Any) -> str:
    if isinstance(value, Mapping | list | tuple):
        return "a table" if isinstance(value, Mapping) else "a list"
    if isinstance(value, int) and abs(value) > MAX_MAGNITUDE:
        return "a huge number"
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _scalar(value: Any, kind: type) -> Any:
    if kind in (int, float):
        if isinstance(value, bool) or not isinstance(value, int | float):
            cure = "Write it without quotes or a unit." if isinstance(value, str) else "Give one."
            raise InputError(f"expected a number, not {_quote(value)}", cure)
        if not abs(value) <= MAX_MAGNITUDE:
            cure = f"Give a finite number within {MAX_MAGNITUDE:g} of zero."
            raise InputError(f"{_quote(value)} is out of range", cure)
        if kind is int and value != int(value):
            raise InputError(f"expected a whole number, not {value}", "Drop the fraction.")
        return kind(value)
    if not isinstance(value, kind):
        what, cure = ("true or false", "Write one of the two, without quotes.")
        if kind is not bool:
            what, cure = ("text", "Put it in quotes.")
        raise InputError(f"expected {what}, not {_quote(value)}", cure)
    return value


def _choice(value: Any, choices: tuple[Any, ...]) -> Any:
    for choice in choices:
        if normal(str(choice)) == normal(value if isinstance(value, str) else _quote(value)):
            return choice
    cure = choose_from(_quote(value).strip("'"), map(str, choices))
    raise InputError(f"{_quote(value)} is not known", cure)


def _annotated(value: Any, notes: tuple[Any, ...], units: Units) -> Any:
    """Apply the unit first: bounds are in SI, whatever the file uses."""
    factor = 1.0
    for note in notes:
        if value is None:
            break
        if note in ("length", "angle"):
            factor = getattr(units, note)
            value *= factor
        elif note in ("joints", "per joint"):
            value = _per_joint(value, units, scaled=note == "joints")
        elif isinstance(note, Meta):
            _check(value, note, factor)
    return value


def _per_joint(values: tuple[float, ...], units: Units, scaled: bool) -> tuple[float, ...]:
    prismatic = units.prismatic or (False,) * len(values)
    if len(values) != len(prismatic):
        cure = f"Give one for each of the arm's {len(prismatic)} joints."
        raise InputError(f"has {len(values)} values", cure)
    if not scaled:
        return values
    factors = (units.length if slides else units.angle for slides in prismatic)
    return tuple(map(operator.mul, values, factors))


def _check(value: Any, meta: Meta, factor: float) -> None:
    for name, holds, words in _BOUNDS:
        bound = getattr(meta, name)
        if bound is not None and not holds(value, bound):
            cure = f"Make it {words} {bound / factor:g}."
            raise InputError(f"{value / factor:g} is out of range", cure)
    if meta.min_length is not None and len(value) < meta.min_length:
        raise InputError("is too short", f"Give at least {meta.min_length}.")
    if meta.max_length is not None and len(value) > meta.max_length:
        raise InputError(f"is too long ({len(value)})", f"Give at most {meta.max_length}.")


def _items(value: Any, args: tuple[Any, ...], units: Units) -> list[Any]:
    open_ended = len(args) == 1 or args[-1] is Ellipsis
    if open_ended and isinstance(value, Mapping | msgspec.Struct):
        value = [value]  # [arm] where [[arm]] was meant
    if not isinstance(value, list | tuple):
        raise InputError(f"expected a list, not {_quote(value)}", "Write it in [brackets].")
    if not open_ended and len(value) != len(args):
        raise InputError(f"has {len(value)} values", f"Give exactly {len(args)}.")
    items = []
    for index, item in enumerate(value):
        with located(f"[{index + 1}]"):
            items.append(decode(item, args[0 if open_ended else index], units))
    return items


def _mapping(value: Any, kind: Any, units: Units) -> Any:
    """A table whose keys are the user's own names, so they keep their spelling."""
    result = {}
    for key, item in (value if isinstance(value, Mapping) else table(value)).items():
        with located(str(key)):
            result[str(key)] = decode(item, kind, units)
    return result


@cache
def _fields(kind: type[msgspec.Struct]) -> dict[str, tuple[str, Any, bool]]:
    hints = get_type_hints(kind, include_extras=True)
    return {
        field.encode_name: (field.name, hints[field.name], field.required)
        for field in msgspec.structs.fields(kind)
    }


def _struct(value: Any, kind: type[msgspec.Struct], units: Units) -> Any:
    fields, given, config = _fields(kind), table(value), kind.__struct_config__
    if config.tag_field and config.tag_field in given:
        with located(config.tag_field):
            _choice(given.pop(config.tag_field), (config.tag,))
    values = {}
    for key, item in given.items():
        with located(key[:60]):
            if key not in fields:
                raise InputError("unknown key", choose_from(key, fields))
            values[fields[key][0]] = decode(item, fields[key][1], units)
    for key, (name, _, required) in fields.items():
        if required and name not in values:
            raise InputError("is missing", "Add it.", key=key)
    return kind(**values)


def _pick(value: Any, options: tuple[Any, ...]) -> Any:
    """The member of a union that `value` is written as; else the first, whose error is shown."""
    if value is None and types.NoneType in options:
        return Any
    if isinstance(value, bool) and bool in options:  # to Python it is a number too
        return bool
    options = tuple(option for option in options if option is not types.NoneType)
    if len(options) == 1:
        return options[0]
    fitting = [option for option in options if isinstance(value, _written_as(option))]
    tags = {
        option.__struct_config__.tag: option
        for option in fitting
        if isinstance(option, type) and issubclass(option, msgspec.Struct)
    }
    if len(tags) < 2:
        return (fitting or options)[0]
    given = table(value)
    with located("type"):
        if "type" not in given and hasattr(fitting[0], "is_default"):
            return fitting[0]
        if "type" not in given:
            raise InputError("is missing", choose_from("", map(str, tags)))
        return tags[_choice(given["type"], tuple(tags))]


def _written_as(kind: Any) -> Any:
    origin = get_origin(kind)
    if origin is Annotated:
        return _written_as(get_args(kind)[0])
    if origin is Literal:
        return type(get_args(kind)[0])
    if origin in (tuple, list):
        return tuple | list
    if origin is dict or issubclass(kind, msgspec.Struct):
        return Mapping | msgspec.Struct
    return int | float if kind in (int, float) else kind
