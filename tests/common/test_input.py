import codecs
import math
from typing import Annotated, Literal

import pytest

from ulna.common.errors import InputError
from ulna.common.schema import POSITIVE, Angle, Joints, Length, Spec, UnitNames, decode
from ulna.common.text import MAX_BYTES, decode_text, parse_toml, read_text


class Ball(Spec, frozen=True, tag="ball"):
    radius: Annotated[Length, POSITIVE]


class Fan(Spec, frozen=True, tag="fan"):
    sweep: Angle = 0.0


class Thing(Spec, frozen=True):
    shapes: tuple[Ball | Fan, ...] = ()
    q: Joints | None = None
    mode: Literal["fast", "very_slow"] = "fast"
    count: int = 1


UNITS = UnitNames("Millimetres", "DEG").units().for_joints([True, False])


def test_units_follow_the_annotation_and_the_kind_of_joint():
    raw = {"Shapes": [{"type": "Ball", "radius": 5}, {"type": "fan", "SWEEP": 180}], "q": [10, 90]}
    assert decode(raw, Thing, UNITS) == Thing((Ball(0.005), Fan(math.pi)), (0.01, math.pi / 2))
    assert decode({"mode": "Very-Slow"}, Thing).mode == "very_slow"


@pytest.mark.parametrize(
    ("raw", "key", "cure"),
    [
        ({"shapes": [{"type": "ball"}]}, "shapes[1].radius", "Add it"),
        ({"shapes": [{"type": "fan"}, {"type": "bal"}]}, "shapes[2].type", "Did you mean 'ball'"),
        ({"shapes": [{"type": "ball", "radius": -1}]}, "shapes[1].radius", "greater than 0"),
        ({"q": [1, 2, 3]}, "q", "2 joints"),
        ({"q": [1, math.nan]}, "q[2]", "finite"),
        ({"q": [1, 10**400]}, "q[2]", "finite"),
        ({"count": "3"}, "count", "without quotes"),
        ({"count": True}, "count", "Give one"),
        ({"count": 1.5}, "count", "fraction"),
        ({"mdoe": "fast"}, "mdoe", "Did you mean 'mode'"),
        ({"mode": "fast", "MODE": "fast"}, "mode", "Remove one"),
    ],
)
def test_an_error_names_the_key_and_the_cure(raw, key, cure):
    with pytest.raises(InputError) as caught:
        decode(raw, Thing, UNITS)
    assert caught.value.key == key
    assert cure in caught.value.cure


TEXT = 'name = "Größe"\nsize = 3\n'


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("\n", "\r").encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("utf-32"),
        TEXT.encode("cp1252"),
    ],
)
def test_files_read_however_they_were_saved(tmp_path, data):
    (tmp_path / "f").write_bytes(data)
    assert parse_toml(read_text(tmp_path / "f")) == {"name": "Größe", "size": 3}


@pytest.mark.parametrize("text", ["a = " + "[" * 100_000, "a" + ".a" * 100_000 + " = 1"])
def test_deep_nesting_is_refused(text):
    with pytest.raises(InputError, match="nested more than"):
        parse_toml(text)


def test_brackets_and_dots_in_text_or_numbers_are_not_nesting():
    text = f"a = '{'[' * 99}' # {'{.' * 99}\nb = [{'1.5, ' * 99}]"
    assert len(parse_toml(text)["b"]) == 99


def test_huge_binary_and_missing_files_are_refused(tmp_path):
    (tmp_path / "huge").write_bytes(b" " * (MAX_BYTES + 1))
    (tmp_path / "binary").write_bytes(b"\x89MCAP0\r\n\0\0\0")
    for name, problem in (("huge", "larger"), ("binary", "not a text"), ("none", "cannot be read")):
        with pytest.raises(InputError, match=f"{name}: .*{problem}"):
            read_text(tmp_path / name)


def test_quoted_input_cannot_drive_the_terminal():
    with pytest.raises(InputError) as caught:
        decode({"\x1b[2J": 1}, Thing)
    assert "\x1b" not in str(caught.value)


def test_a_file_in_two_encodings_is_refused_by_line():
    with pytest.raises(InputError, match="line 2 is in another encoding"):
        decode_text("# Señal\n".encode() + "# café\n".encode("cp1252"))
