"""Which of an input device's axes and keys make each control.

An entry is a sum of Linux event codes, such as "-ABS_Y" or "KEY_W - KEY_S". "2:ABS_X" is on the
second device, and "KEY#704" is a code that has no name here.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from ulna.common.errors import InputError, choose_from, located
from ulna.common.schema import normal

SYN, KEY, REL, ABS = range(4)  # event types
AXES = ("x", "y", "z", "rx", "ry", "rz", "arm_angle")
BUTTONS = tuple(f"button{number}" for number in range(1, 33))
CODE_COUNTS = {KEY: 0x300, REL: 0x10, ABS: 0x40}


def _run(kind: int, prefix: str, first: int, names: str) -> dict[str, tuple[int, int]]:
    return {prefix + name: (kind, first + i) for i, name in enumerate(names.split())}


CODES = {
    **_run(ABS, "ABS_", 0, "X Y Z RX RY RZ THROTTLE RUDDER WHEEL GAS BRAKE"),
    **_run(ABS, "ABS_", 0x10, "HAT0X HAT0Y HAT1X HAT1Y"),
    **_run(REL, "REL_", 0, "X Y Z RX RY RZ"),
    **_run(KEY, "KEY_", 1, "ESC 1 2 3 4 5 6 7 8 9 0 MINUS EQUAL BACKSPACE TAB Q W E R T Y U I O P"),
    **_run(KEY, "KEY_", 28, "ENTER LEFTCTRL A S D F G H J K L"),
    **_run(KEY, "KEY_", 42, "LEFTSHIFT BACKSLASH Z X C V B N M COMMA DOT SLASH RIGHTSHIFT"),
    **_run(KEY, "KEY_", 56, "LEFTALT SPACE"),
    **_run(KEY, "KEY_", 102, "HOME UP PAGEUP LEFT RIGHT END DOWN PAGEDOWN"),
    **_run(KEY, "BTN_", 0x100, "0 1 2 3 4 5 6 7 8 9"),
    **_run(KEY, "BTN_", 0x110, "LEFT RIGHT MIDDLE"),
    **_run(KEY, "BTN_", 0x120, "TRIGGER THUMB THUMB2 TOP TOP2 PINKIE BASE BASE2 BASE3 BASE4"),
    **_run(KEY, "BTN_", 0x130, "SOUTH EAST C NORTH WEST Z TL TR TL2 TR2 SELECT START MODE"),
    **_run(KEY, "BTN_", 0x13D, "THUMBL THUMBR"),
    **_run(KEY, "BTN_", 0x220, "DPAD_UP DPAD_DOWN DPAD_LEFT DPAD_RIGHT"),
}

# x is away from the operator, y is to the left, and z is up.
PRESETS = {
    "gamepad": {
        "x": "-ABS_Y", "y": "-ABS_X", "z": "ABS_RZ - ABS_Z",
        "rx": "ABS_RX", "ry": "-ABS_RY", "rz": "-ABS_HAT0X", "arm_angle": "-ABS_HAT0Y",
        "dead_man": "BTN_TL", "button1": "BTN_SOUTH", "button2": "BTN_EAST",
    },
    "spacemouse": {  # its axes are relative or absolute, by model and kernel
        "x": "-ABS_Y - REL_Y", "y": "-ABS_X - REL_X", "z": "-ABS_Z - REL_Z",
        "rx": "-ABS_RY - REL_RY", "ry": "-ABS_RX - REL_RX", "rz": "-ABS_RZ - REL_RZ",
        "dead_man": "BTN_0", "button1": "BTN_1",
    },
    "two_sticks": {
        "x": "-ABS_Y", "y": "-ABS_X", "z": "-ABS_RZ",
        "rx": "2:ABS_X", "ry": "-2:ABS_Y", "rz": "-2:ABS_RZ", "arm_angle": "-2:ABS_HAT0X",
        "dead_man": "BTN_TRIGGER", "button1": "2:BTN_TRIGGER", "button2": "2:BTN_THUMB",
    },
    "keyboard": {
        "x": "KEY_W - KEY_S", "y": "KEY_A - KEY_D", "z": "KEY_R - KEY_F",
        "rx": "KEY_L - KEY_J", "ry": "KEY_I - KEY_K", "rz": "KEY_U - KEY_O",
        "arm_angle": "KEY_E - KEY_Q",
        "dead_man": "KEY_SPACE", "button1": "KEY_1", "button2": "KEY_2",
    },
}  # fmt: skip

_TERM = re.compile(r"\s*([+-]?)\s*(?:(\d):)?([\w#]+)\s*", re.ASCII)
_NUMBERED = re.compile(r"(KEY|REL|ABS)#(\d{1,3})")


class Term(NamedTuple):
    weight: float
    stick: int
    kind: int
    code: int


Controls = dict[str, tuple[Term, ...]]


def controls(preset: str, changes: Mapping[str, str], sticks: int) -> Controls:
    """A preset with the user's entries on top. An entry of "none" removes one."""
    entries, known = dict(PRESETS[preset]), (*AXES, "dead_man", *BUTTONS)
    for name, text in changes.items():
        if normal(name) not in known:
            raise InputError("is not a control", choose_from(name, known), key=name[:60])
        entries[normal(name)] = text
    table = {}
    for name, text in entries.items():
        with located(name):
            if normal(text) != "none":
                table[name] = _terms(text.upper(), sticks)
    terms = table.get("dead_man", ())
    if len(terms) != 1 or terms[0].kind != KEY or terms[0].weight < 0:
        raise InputError("is not one key or button", 'Name one, like "BTN_TL".', key="dead_man")
    return table


def _terms(text: str, sticks: int) -> tuple[Term, ...]:
    terms: list[Term] = []
    at = 0
    while at < len(text):
        if not (found := _TERM.match(text, at)) or (terms and not found[1]):
            raise InputError("is not a sum of event codes", 'Write it like "KEY_W - KEY_S".')
        if not 1 <= (stick := int(found[2] or 1)) <= sticks:
            raise InputError(f"is on device {stick}, of {sticks}", "List that device in `port`.")
        terms.append(Term(-1.0 if found[1] == "-" else 1.0, stick - 1, *_code(found[3])))
        at = found.end()
    # Two triggers each run from -1 to 1, so their difference is halved.
    share = 1 / max(sum(term.kind == ABS for term in terms), 1)
    return tuple(t._replace(weight=t.weight * share) if t.kind == ABS else t for t in terms)


def _code(name: str) -> tuple[int, int]:
    if found := _NUMBERED.fullmatch(name):
        kind = {"KEY": KEY, "REL": REL, "ABS": ABS}[found[1]]
        if int(found[2]) < CODE_COUNTS[kind]:
            return kind, int(found[2])
    if name not in CODES:
        family = [known for known in CODES if known[:3] == name[:3]] or list(CODES)
        cure = f'Choose from: {", ".join(family[:40])}; or give its number, like "KEY#704".'
        raise InputError(f"'{name[:40]}' is not an event code", cure)
    return CODES[name]
