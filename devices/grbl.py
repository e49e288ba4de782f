"""GRBL 1.1's messages for one axis. Positions here are machine coordinates, in metres."""

import re
from dataclasses import dataclass

STATUS, JOG_CANCEL, SOFT_RESET, FEED_HOLD = b"?", b"\x85", b"\x18", b"!"
SETTINGS, HOME, UNLOCK = b"$$\n", b"$H\n", b"$X\n"
REPORT_INCHES, SOFT_LIMITS, HOMING = 13, 20, 22
STEPS_PER_MM, MAX_RATE, ACCELERATION, MAX_TRAVEL = 100, 110, 120, 130  # for X; Y and Z follow
MAX_LINE = 256
SOFT_LIMIT_ALARM = 2
ALARMS = {
    1: "hit a limit switch",
    SOFT_LIMIT_ALARM: "was sent past its soft limit",
    3: "was reset while it moved",
    6: "was reset while it homed",
    7: "had its door opened while it homed",
    8: "could not back off its home switch",
    9: "did not find its home switch",
}
ERRORS = {
    5: "homing is switched off ($22)",
    8: "it is not idle",
    9: "it is locked",
    15: "the jog leaves its soft limits",
}

_NUMBER = rb"-?\d{1,6}\.\d{3,4}"
_POINT = rb"(%s(?:,%s){2,5})" % (_NUMBER, _NUMBER)
_STATES = rb"(Idle|Run|Hold|Jog|Alarm|Door|Check|Home|Sleep)(?::\d)?"
_REPORT = re.compile(rb"<%s\|([MW])Pos:%s((?:\|[A-Za-z]+:[\w.,-]*)*)>" % (_STATES, _POINT))
_OFFSET = re.compile(rb"\|WCO:%s(?:\||$)" % _POINT)
_SETTING = re.compile(rb"\$(\d{1,3})=(\d{1,9}(?:\.\d{1,6})?)")
_CODED = re.compile(rb"(error|ALARM):(\d{1,3})")


@dataclass(frozen=True)
class Message:
    kind: str  # report, ok, error, alarm, welcome, or damaged
    code: int = 0
    state: str = ""
    position: float = 0.0
    size: int = 0  # bytes on the wire


def jog(axis: str, target: float, speed: float) -> bytes:
    """An absolute jog, so that a lost one leaves no lasting error."""
    return f"$J=G53G21{axis}{1e3 * target:.3f}F{6e4 * speed:.1f}\n".encode()


class Parser:
    """Turns what GRBL sends into messages, and keeps the settings that it lists."""

    def __init__(self, axis: str) -> None:
        self._axis = "XYZ".index(axis)
        self._offset: float | None = None
        self.waiting = b""
        self.settings: dict[int, float] = {}

    def setting(self, first: int) -> float:
        """Our axis's value of a setting that each axis has."""
        return self.settings[first + self._axis]

    @property
    def knows_settings(self) -> bool:
        each = (STEPS_PER_MM, MAX_RATE, ACCELERATION, MAX_TRAVEL)
        common = {REPORT_INCHES, SOFT_LIMITS, HOMING} <= self.settings.keys()
        return common and all(self.settings.get(first + self._axis) for first in each)

    def feed(self, chunk: bytes) -> list[Message]:
        *lines, rest = (self.waiting + chunk).split(b"\n")
        self.waiting = rest[-MAX_LINE:]
        return [message for line in lines if (message := self._parse(line[-MAX_LINE:].strip()))]

    def _parse(self, line: bytes) -> Message | None:
        if line == b"ok":
            return Message("ok")
        if found := _REPORT.fullmatch(line, max(line.rfind(b"<"), 0)):
            return self._report(found)
        if found := _CODED.fullmatch(line):
            return Message(found[1].decode().lower(), int(found[2]))
        if found := _SETTING.fullmatch(line):
            self.settings[int(found[1])] = float(found[2])
        elif line.startswith(b"Grbl"):
            return Message("welcome")
        elif line and not line.startswith((b"[", b">", b"$")):
            return Message("damaged")
        return None

    def _report(self, found: re.Match[bytes]) -> Message | None:
        state, frame, point, rest = found.groups()
        if offset := _OFFSET.search(rest):
            self._offset = float(offset[1].split(b",")[self._axis])
        position = float(point.split(b",")[self._axis])
        if frame == b"W":
            if self._offset is None:
                return None
            position += self._offset
        unit = 0.0254 if self.settings.get(REPORT_INCHES) else 0.001
        return Message("report", 0, state.decode(), position * unit, len(found[0]) + 2)
