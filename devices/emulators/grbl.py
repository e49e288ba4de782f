"""A GRBL 1.1 controller with one axis fitted: jogs, status, settings, homing, limits and alarms."""

import re

from ulna.devices import grbl
from ulna.devices.emulators.base import Emulator
from ulna.devices.emulators.ports import Port
from ulna.devices.planner import BLOCKS, Planner
from ulna.devices.spec import Rail
from ulna.shm.bus import Writer
from ulna.shm.process import SECOND

STEP = 5e-6  # m
PULL_OFF = 0.001  # m from the home switch
RX_BUFFER = 128
WELCOME = "\r\nGrbl 1.1h ['$' for help]"

_WORD = re.compile(rb"([A-Z])([+-]?(?:\d{1,8}\.?\d*|\.\d+))")


class GrblEmulator(Emulator):
    """With `home` set it starts locked, as GRBL does; otherwise as one that is already homed."""

    def __init__(self, port: Port, carriage: Writer, spec: Rail, start: float) -> None:
        super().__init__(port)
        self._out, self._spec = carriage, spec
        ends = [end - spec.machine_zero for end in spec.travel]
        self._low, self._high = min(ends[0], 0.0), max(ends[1], 0.0)
        self._planner = Planner(start - spec.machine_zero, 2 * spec.acceleration)
        self._state = "Alarm" if spec.home else "Idle"
        self._critical = False  # after a hard limit it hears nothing but a reset
        self._cancelling = False
        self._line = bytearray()  # received, and not yet run
        self._reported = self._planner.position
        self._reports = 0
        self._now = self._wire_free = 0
        self._publish(0)

    def act(self, now: int, received: list[bytes]) -> None:
        self._planner.advance((now - self._now) / SECOND)
        self._now = now
        if not self._planner.moving and self._state in ("Jog", "Home"):
            if self._state == "Home":
                self._say("ok")
            self._state, self._cancelling = "Idle", False
        if "alarm" in self.mischief and not self._critical:
            self._raise(1)
            self._critical = True
            self._say("[MSG:Reset to continue]")
        for byte in b"".join(received):
            self._take(byte)
        self._run_lines()
        self._publish(now)

    def _publish(self, now: int) -> None:
        self._out.data["position"] = self._planner.position + self._spec.machine_zero
        self._out.data["speed"] = self._planner.speed
        self._out.publish(now)

    def _say(self, text: str) -> None:
        """A line arrives when its last byte has crossed the wire."""
        line = f"{text}\r\n".encode()
        self._wire_free = (
            max(self._wire_free, self._now) + 10 * len(line) * SECOND // self._spec.baud
        )
        self.port.send(self._wire_free, line)

    def _raise(self, alarm: int) -> None:
        self._planner.place(self._planner.position)
        self._state, self._cancelling = "Alarm", False
        self._say(f"ALARM:{alarm}")

    def _take(self, byte: int) -> None:
        if byte == grbl.SOFT_RESET[0]:
            self._reset()
        elif self._critical:
            return
        elif byte == grbl.STATUS[0]:
            if self._state != "Home":
                self._report()
        elif byte in (grbl.JOG_CANCEL[0], grbl.FEED_HOLD[0]):
            if self._state == "Jog":
                self._planner.cancel()
                self._cancelling = True
        elif byte < 0x80 and byte != ord("~") and len(self._line) < RX_BUFFER:
            self._line.append(ord("\n") if byte == ord("\r") else byte)
            if byte in b"\r\n":
                self._run_lines()

    def _reset(self) -> None:
        if self._planner.moving:
            self._raise(6 if self._state == "Home" else 3)
        self._critical, self._reports = False, 0
        self._line.clear()
        self._say(WELCOME)
        if self._state == "Alarm":
            self._say("[MSG:'$H'|'$X' to unlock]")

    def _report(self) -> None:
        if "frozen" not in self.mischief:
            self._reported = round(self._planner.position / STEP) * STEP
        position = self._reported + 0.1 * ("jump" in self.mischief)
        point = ",".join(f"{1e3 * position * (a == self._spec.grbl_axis) + 0:.3f}" for a in "XYZ")
        offset = "|WCO:0.000,0.000,0.000" * (self._reports % 30 == 0)
        self._reports += 1
        self._say(f"<{self._state}|MPos:{point}|FS:{6e4 * abs(self._planner.speed):.0f},0{offset}>")

    def _run_lines(self) -> None:
        while b"\n" in self._line:
            if self._cancelling or self._state == "Home" or len(self._planner.blocks) >= BLOCKS:
                return
            line, _, self._line = self._line.partition(b"\n")
            error = self._run(bytes(line).upper().replace(b" ", b""))
            if self._state != "Home":
                self._say(f"error:{error}" if error else "ok")
        if len(self._line) >= RX_BUFFER:
            self._line.clear()
            self._say("error:11")

    def _run(self, line: bytes) -> int:
        """Run a line, and return GRBL's error code for it, or 0."""
        if line.startswith(b"$J="):
            return self._jog(line[3:]) if self._state in ("Idle", "Jog") else 8
        if line == b"$$":
            self._list_settings()
        elif line == b"$X":
            if self._state == "Alarm":
                self._state = "Idle"
                self._say("[MSG:Caution: Unlocked]")
        elif line == b"$H":
            if self._state == "Jog":
                return 8
            self._state = "Home"
            self._planner.add(0.0, self._spec.speed)
            self._planner.add(-PULL_OFF if self._low < 0 else PULL_OFF, self._spec.speed / 10)
        elif line.startswith(b"$"):
            return 3
        elif line:  # g-code, which the rail never needs
            return 20 if self._state == "Idle" else 9
        return 0

    def _list_settings(self) -> None:
        for number, value in (
            (10, 1),
            (grbl.REPORT_INCHES, 0),
            (grbl.SOFT_LIMITS, 1),
            (21, 1),
            (grbl.HOMING, 1),
        ):
            self._say(f"${number}={value}")
        for first, amount in (
            (grbl.STEPS_PER_MM, 1e-3 / STEP),
            (grbl.MAX_RATE, 6e4 * self._spec.speed),
            (grbl.ACCELERATION, 1e3 * self._planner.acceleration),
            (grbl.MAX_TRAVEL, 1e3 * (self._high - self._low)),
        ):
            for axis in range(3):
                self._say(f"${first + axis}={amount:.3f}")

    def _jog(self, text: bytes) -> int:
        if _WORD.sub(b"", text):
            return 2
        words = [(letter.decode(), float(number)) for letter, number in _WORD.findall(text)]
        modes, values = {n for letter, n in words if letter == "G"}, dict(words)
        if modes - {20, 21, 53, 90, 91} or values.keys() - set("GXYZFN"):
            return 16
        if values.get("F", 0) <= 0:
            return 22
        if not values.keys() & set("XYZ"):
            return 26
        if self._spec.grbl_axis in values:
            unit = 0.0254 if 20 in modes else 0.001
            relative = 91 in modes and 53 not in modes
            target = values[self._spec.grbl_axis] * unit + self._planner.end * relative
            if not self._low - 1e-6 <= target <= self._high + 1e-6:
                return 15
            feed = min(max(values["F"] * unit, 0.001) / 60, self._spec.speed)
            self._planner.add(round(target / STEP) * STEP, feed)
            if self._planner.moving:
                self._state = "Jog"
        return 0
