"""GRBL 1.1's messages for one axis. Positions here are machine coordinates, in metres."""

import re
from dataclasses import dataclass

STATUS, JOG_CANCEL, SOFT_RESET, FEED_HOLD = b"?", b"\x85", b"\x18", b"!"
SETTINGS, HOME, UNLOCK = b"$$\n", b"$H\n", b"$X\n"
BUILD_INFO = b"$I\n"
IDLE_DELAY, REPORT_INCHES, SOFT_LIMITS, HOMING = 1, 13, 20, 22
HOMING_DIRECTION, HOMING_RATE, PULL_OFF = 23, 25, 27
STEPS_PER_MM, MAX_RATE, ACCELERATION, MAX_TRAVEL = 100, 110, 120, 130  # for X; Y and Z follow
ALWAYS_ON = 255  # the idle delay that keeps the motors powered
SINGLE_AXIS_HOMING, FORCED_ORIGIN, STARTS_UNLOCKED = "H", "Z", "L"  # build options
MAX_LINE = 256
SOFT_LIMIT_ALARM, NO_SWITCH_ALARM = 2, 9
NOT_IDLE_ERROR = 8
ALARMS = {
    1: "hit a limit switch",
    SOFT_LIMIT_ALARM: "was sent past its soft limit",
    3: "was reset while it moved",
    6: "was reset while it homed",
    7: "had its door opened while it homed",
    8: "could not back off its home switch",
    NO_SWITCH_ALARM: "did not find its home switch",
}
ERRORS = {
    5: "homing is switched off ($22)",
    NOT_IDLE_ERROR: "it is not idle",
    9: "it is locked",
    15: "the jog leaves its soft limits ($20, $130)",
}

_NUMBER = rb"-?\d{1,6}\.\d{3,4}"
_POINT = rb"(%s(?:,%s){2,5})" % (_NUMBER, _NUMBER)
_STATES = rb"(Idle|Run|Hold|Jog|Alarm|Door|Check|Home|Sleep)(?::\d)?"
_REPORT = re.compile(rb"<%s\|([MW])Pos:%s((?:\|[A-Za-z]+:[\w.,-]*)*)>" % (_STATES, _POINT))
_OFFSET = re.compile(rb"\|WCO:%s(?:\||$)" % _POINT)
_SETTING = re.compile(rb"\$(\d{1,3})=(\d{1,9}(?:\.\d{1,6})?)")
_OPTIONS = re.compile(rb"\[OPT:([\w+*$#]*)(?:,\w+)*\]")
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
        self.axis = "XYZ".index(axis)
        self._offset: float | None = None
        self.waiting = b""
        self.settings: dict[int, float] = {}
        self.options: str | None = None  # a letter for each option that the firmware was built with

    def setting(self, first: int) -> float:
        """Our axis's value of a setting that each axis has."""
        return self.settings[first + self.axis]

    def built_with(self, option: str) -> bool:
        return option in (self.options or "")

    @property
    def homes_downwards(self) -> bool:
        return bool(int(self.settings[HOMING_DIRECTION]) >> self.axis & 1)

    @property
    def knows_settings(self) -> bool:
        each = (STEPS_PER_MM, MAX_RATE, ACCELERATION, MAX_TRAVEL)
        homing = {HOMING, HOMING_DIRECTION, HOMING_RATE, PULL_OFF}
        common = {IDLE_DELAY, REPORT_INCHES, SOFT_LIMITS, *homing} <= self.settings.keys()
        axes = all(first + self.axis in self.settings for first in each)
        return common and axes and self.setting(STEPS_PER_MM) > 0 and self.options is not None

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
        elif found := _OPTIONS.fullmatch(line):
            self.options = found[1].decode()
        elif line.startswith(b"Grbl"):
            return Message("welcome")
        elif line and not line.startswith((b"[", b">", b"$")):
            return Message("damaged")
        return None

    def _report(self, found: re.Match[bytes]) -> Message | None:
        state, frame, point, rest = found.groups()
        if offset := _OFFSET.search(rest):
            self._offset = float(offset[1].split(b",")[self.axis])
        position = float(point.split(b",")[self.axis])
        if frame == b"W":
            if self._offset is None:
                return None
            position += self._offset
        unit = 0.0254 if self.settings.get(REPORT_INCHES) else 0.001
        return Message("report", 0, state.decode(), position * unit, len(found[0]) + 2)
