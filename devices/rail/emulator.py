"""A GRBL 1.1 controller with one axis fitted: jogs, status, settings, homing, limits and alarms."""

import re

from ulna.devices.emulator import Emulator
from ulna.devices.ports import Port
from ulna.devices.rail import grbl
from ulna.devices.rail.jog_queue import BLOCKS, JogQueue
from ulna.devices.spec import Rail
from ulna.shm.bus import Writer
from ulna.shm.process import SECOND

STEP = 5e-6  # m
PULL_OFF = 0.001  # m from the home switch
SEARCH = 1.5  # times $130: how far homing looks for the switch
RX_BUFFER = 128
WELCOME = "\r\nGrbl 1.1h ['$' for help]"

_WORD = re.compile(rb"([A-Z])([+-]?(?:\d{1,8}\.?\d*|\.\d+))")


class GrblEmulator(Emulator):
    """Set up as the manual asks. Change `settings` and `options` for a controller that is not.

    With `home` set it starts locked, as GRBL does; otherwise as one that is already homed. The
    jog queue works in the joint's coordinates, and `_origin` is the joint's value at machine zero.
    """

    def __init__(self, port: Port, carriage: Writer, spec: Rail, start: float) -> None:
        super().__init__(port)
        self._out, self._spec, self._axis = carriage, spec, "XYZ".index(spec.grbl_axis)
        self._switch_is_low = spec.home_switch <= spec.travel[0]
        self.options = "V" + grbl.SINGLE_AXIS_HOMING
        self.settings: dict[int, float] = {
            grbl.IDLE_DELAY: grbl.ALWAYS_ON, 10: 1, grbl.REPORT_INCHES: 0, grbl.SOFT_LIMITS: 1,
            21: 1, grbl.HOMING: 1, grbl.HOMING_DIRECTION: self._switch_is_low << self._axis,
            grbl.HOMING_RATE: 6e4 * spec.speed, grbl.PULL_OFF: 1e3 * PULL_OFF,
        }  # fmt: skip
        for first, amount in (
            (grbl.STEPS_PER_MM, 1e-3 / STEP),
            (grbl.MAX_RATE, 6e4 * spec.speed),
            (grbl.ACCELERATION, 2e3 * spec.acceleration),
            (grbl.MAX_TRAVEL, 1e3 * (spec.machine_zero - min(spec.home_switch, spec.travel[0]))),
        ):
            self.settings |= {first + axis: round(amount, 3) for axis in range(3)}
        self._queue = JogQueue(start, 2 * spec.acceleration)
        self._origin = start if spec.home else spec.machine_zero
        self._state = "Alarm" if spec.home else "Idle"
        self._finds_switch = False  # the homing cycle that is under way
        self._busy_until = 0  # it stands, but has yet to go idle
        self._critical = False  # after a hard limit it hears nothing but a reset
        self._cancelling = False
        self._line = bytearray()  # received, and not yet run
        self._reported = start - self._origin
        self._reports = 0
        self._now = self._wire_free = 0
        self._publish(0)

    def act(self, now: int, received: list[bytes]) -> None:
        was_moving = self._queue.moving
        self._queue.advance((now - self._now) / SECOND)
        self._now = now
        if was_moving and not self._queue.moving:
            self._release_motor()
        if not self._queue.moving and now >= self._busy_until:
            if self._state == "Home":
                self._end_homing()
            elif self._state in ("Jog", "Run"):
                self._state, self._cancelling = "Idle", False
        if "alarm" in self.faults and not self._critical:
            self._raise(1)
            self._critical = True
            self._say("[MSG:Reset to continue]")
        for byte in b"".join(received):
            self._take(byte)
        self._run_lines()
        self._publish(now)

    def _release_motor(self) -> None:
        """GRBL waits $1 ms first, and is not idle until then."""
        if (delay := self.settings[grbl.IDLE_DELAY]) != grbl.ALWAYS_ON:
            self._busy_until = self._now + round(delay * 1e-3 * SECOND)

    @property
    def _length(self) -> float:
        return self.settings[grbl.MAX_TRAVEL + self._axis] / 1e3

    @property
    def _homes_downwards(self) -> bool:
        return bool(int(self.settings[grbl.HOMING_DIRECTION]) >> self._axis & 1)

    def _home(self, axis: str) -> None:
        self._state, self._finds_switch = "Home", False
        rate = min(self.settings[grbl.HOMING_RATE] / 6e4, self._spec.speed)
        towards = -1 if self._homes_downwards else 1
        if axis != self._spec.grbl_axis:  # a plain $H begins with Z, and nothing is fitted there
            search = SEARCH * self.settings[grbl.MAX_TRAVEL + 2] / 1e3
            self._busy_until = self._now + round(search / rate * SECOND)
        elif self._homes_downwards != self._switch_is_low:
            self._queue.add(self._queue.end + towards * SEARCH * self._length, rate)
        else:
            self._finds_switch = True
            pull_off = self.settings[grbl.PULL_OFF] / 1e3
            self._queue.add(self._spec.home_switch, rate)
            self._queue.add(self._spec.home_switch - towards * pull_off, rate / 10)

    def _end_homing(self) -> None:
        if not self._finds_switch:
            self._raise(grbl.NO_SWITCH_ALARM)
            self._reset()
            return
        self._origin = self._spec.home_switch + self._length * self._homes_downwards
        if grbl.FORCED_ORIGIN in self.options:
            self._origin = self._queue.position
        self._state = "Idle"
        self._say("ok")

    def _publish(self, now: int) -> None:
        self._out.data["position"] = self._queue.position
        self._out.data["speed"] = self._queue.speed
        self._out.publish(now)

    def _say(self, text: str) -> None:
        """A line arrives when its last byte has crossed the wire."""
        line = f"{text}\r\n".encode()
        crossing = 10 * len(line) * SECOND // self._spec.baud
        self._wire_free = max(self._wire_free, self._now) + crossing
        self.port.send(self._wire_free, line)

    def _raise(self, alarm: int) -> None:
        self._queue.place(self._queue.position)
        self._state, self._cancelling, self._busy_until = "Alarm", False, 0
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
                self._queue.cancel()
                self._cancelling = True
            elif self._state == "Run" and byte == grbl.FEED_HOLD[0]:
                self._queue.cancel()
                self._state = "Hold:0"
        elif byte < 0x80 and byte != ord("~") and len(self._line) < RX_BUFFER:
            self._line.append(ord("\n") if byte == ord("\r") else byte)
            if byte in b"\r\n":
                self._run_lines()

    def _reset(self) -> None:
        if self._queue.moving or self._state == "Home":
            self._raise(6 if self._state == "Home" else 3)
        elif self._state != "Alarm":
            self._state, self._cancelling = "Idle", False
        self._critical, self._reports = False, 0
        self._line.clear()
        self._say(WELCOME)
        if self._state == "Alarm":
            self._say("[MSG:'$H'|'$X' to unlock]")

    def _report(self) -> None:
        if "frozen" not in self.faults:
            self._reported = round((self._queue.position - self._origin) / STEP) * STEP
        position = self._reported + 0.1 * ("jump" in self.faults)
        point = ",".join(f"{1e3 * position * (a == self._spec.grbl_axis) + 0:.3f}" for a in "XYZ")
        offset = "|WCO:0.000,0.000,0.000" * (self._reports % 30 == 0)
        self._reports += 1
        self._say(f"<{self._state}|MPos:{point}|FS:{6e4 * abs(self._queue.speed):.0f},0{offset}>")

    def _run_lines(self) -> None:
        while b"\n" in self._line:
            if self._cancelling or self._state == "Home" or len(self._queue.blocks) >= BLOCKS:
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
            for number, value in self.settings.items():
                self._say(f"${number}={value:.{3 * (number >= grbl.HOMING_RATE)}f}")
        elif line.startswith((b"$I", b"$H")) and self._state not in ("Idle", "Alarm"):
            return 8
        elif line == b"$I":
            self._say("[VER:1.1h.20190830:]")
            self._say(f"[OPT:{self.options},{BLOCKS},{RX_BUFFER}]")
        elif line == b"$X":
            if self._state == "Alarm":
                self._state = "Idle"
                self._say("[MSG:Caution: Unlocked]")
        elif line == b"$H" or (
            line in (b"$HX", b"$HY", b"$HZ") and grbl.SINGLE_AXIS_HOMING in self.options
        ):
            self._home(line[2:].decode())
        elif line.startswith(b"$"):
            return 3
        elif line:  # g-code, which the rail never needs
            return 20 if self._state == "Idle" else 9
        return 0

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
            here = self._queue.end - self._origin
            target = values[self._spec.grbl_axis] * unit + here * relative
            positive = self._homes_downwards and grbl.FORCED_ORIGIN in self.options
            bottom = 0.0 if positive else -self._length
            if self.settings[grbl.SOFT_LIMITS] and not bottom <= target <= bottom + self._length:
                return 15
            feed = min(max(values["F"] * unit, 0.001) / 60, self._spec.speed)
            self._queue.add(round(target / STEP) * STEP + self._origin, feed)
            if self._queue.moving:
                # A jog that arrives before GRBL has gone idle is started as a program would be.
                self._state = "Run" if self._now < self._busy_until else "Jog"
        return 0
