"""The rail: one axis of a GRBL 1.1 controller, which follows the command for joint 1."""

import math
from collections import deque
from enum import Enum

from ulna.common.errors import InputError
from ulna.devices.device import MS, Device, Place
from ulna.devices.link import Locator
from ulna.devices.rail import grbl
from ulna.devices.rail.carriage import MAX_RESIDUAL, Carriage
from ulna.devices.rail.grbl_setup import HOMING_CURE, MachineFrame, check_settings, machine_frame
from ulna.devices.spec import Rail
from ulna.shm.layouts import A_STATE, RAIL, DriverState
from ulna.shm.process import SECOND

POLL = 50 * MS  # between status reports
STALE_COMMAND = 25 * MS
MAX_HOMING = 120 * SECOND
UNANSWERED = 4  # jogs that may await an answer: this many fit in GRBL's 128-byte receive buffer
HOMED_WITHIN = 2e-4  # m, for rounding to whole steps
_DESCRIBE = grbl.BUILD_INFO + grbl.SETTINGS
_ANYWHERE = (-math.inf, math.inf)
_LOCKED = "Set home = true, or home it with another program first."


class Stage(Enum):
    SETTINGS = "reading GRBL's settings"
    FINDING = "waiting for the carriage to stand still, to learn its position"
    HOMING = "GRBL says nothing until it is done"
    READY = "following the command, or ready to"
    LOCKED = "faulted, until the operator resets"


class Grbl(Device):
    silence_limit = 5 * POLL // 2  # one report may be lost

    def __init__(self, place: Place, locate: Locator, spec: Rail) -> None:
        super().__init__(place, place.serial_link(locate, spec.baud))
        self._spec = spec
        self._command = place.bus.reader(place.arm, A_STATE)
        self._out = place.bus.writer(place.arm, RAIL)
        self._parser = grbl.Parser(spec.grbl_axis)
        self._frame, self._checked = MachineFrame(), False
        self._carriage = Carriage(0.0, spec.speed, spec.acceleration, 1e-6)
        self._stage, self._entered = Stage.SETTINGS, 0
        self._asked, self._ask_at = deque[int](maxlen=8), 0  # status queries with no report yet
        self._jogs = deque[int]()  # when each unanswered jog was sent
        self._still_at: float | None = None
        self._reach = _ANYWHERE  # the positions that are believable after contact was lost
        self._alarm = 0
        self._may_home = True  # only at the start, and when the operator resets
        self._just_homed = False
        self._entering = False  # the one jog from the switch into the travel has been sent
        self._generation = 0  # of the commands that we follow
        self._stopping = False
        self._command_age = 0

    def identify(self) -> None:
        def listed(chunk: bytes) -> bool:
            self._parser.feed(chunk)
            return self._parser.knows_settings

        def reported(chunk: bytes) -> bool:
            states = [m.state for m in self._parser.feed(chunk) if m.kind == "report"]
            if "Alarm" in states and not self._spec.home:
                raise self.place.refuse("is locked until it is homed", _LOCKED)
            return bool(states)

        # Opening the port restarts an Arduino, which takes two seconds. After a hard limit GRBL
        # hears nothing but a reset.
        self.ask([_DESCRIBE] * 14 + [grbl.SOFT_RESET], listed, 4.0)
        self._accept_settings()
        self.ask([grbl.STATUS], reported, 1.0)

    def _accept_settings(self) -> None:
        check_settings(self._parser, self._spec, self.place)
        self._frame, self._checked = machine_frame(self._parser, self._spec), True

    def begin(self, now: int) -> None:
        self._parser.waiting = b""
        if self._stage is not Stage.LOCKED:
            self._enter(now, Stage.FINDING if self._checked else Stage.SETTINGS)

    def _enter(self, now: int, stage: Stage) -> None:
        if self._stage is Stage.READY:
            self._reach = self._carriage.reach()
        if stage in (Stage.SETTINGS, Stage.LOCKED):
            self._just_homed = self._entering = False
        if stage is Stage.SETTINGS:  # the operator may have changed them
            self._parser, self._checked = grbl.Parser(self._spec.grbl_axis), False
        self._stage, self._entered, self._ask_at = stage, now, now
        self._still_at, self._generation, self._stopping = None, 0, False
        self._asked.clear()
        self._jogs.clear()

    def _lock(self, now: int, text: str) -> None:
        if self._stage is not Stage.LOCKED:
            self.link.write(grbl.JOG_CANCEL)
            self._enter(now, Stage.LOCKED)
            self.fault(now, text)
            self._publish(now)

    def exchange(self, now: int, received: list[bytes]) -> None:
        # It may be silent because it hit a limit while we could not hear.
        if self.was_reset() and (self._stage is Stage.LOCKED or self.silence > self.silence_limit):
            self.link.write(grbl.SOFT_RESET)
            self._may_home = True
            self._enter(now, Stage.SETTINGS)
            self._reach = _ANYWHERE
            self._ask_at += POLL  # a reset empties its receive buffer
        self._carriage.advance(now / SECOND)
        for message in self._parser.feed(b"".join(received)) if received else ():
            self._receive(now, message)
        if self._stage is Stage.READY and self.silence > self.silence_limit:
            self.link.write(grbl.JOG_CANCEL)
            self._enter(now, Stage.FINDING)
        if self._stage is Stage.READY:
            self._follow(now)
            self._publish(now)
        elif self._stage is Stage.HOMING:
            self._await_homing(now)
        elif self._stage is Stage.LOCKED:
            self.silence = 0  # the fault has been reported, so silence needs no warning
        if now >= self._ask_at and self._stage not in (Stage.HOMING, Stage.LOCKED):
            self._ask(now)

    def _ask(self, now: int) -> None:
        self._ask_at = now + POLL
        if self._stage is Stage.SETTINGS:
            self._ask_at += 3 * POLL
            self.link.write(_DESCRIBE)
            return
        # A jog that was on its way when we cancelled would start the rail again.
        cancel = self._stopping or (self._stage is Stage.FINDING and not self._just_homed)
        self.link.write(grbl.JOG_CANCEL * cancel + grbl.STATUS)
        self._asked.append(now)

    def _receive(self, now: int, message: grbl.Message) -> None:
        if message.kind == "report":
            self._report(now, message)
        elif message.kind == "ok":
            self._acknowledged(now)
        elif message.kind == "alarm":
            self._alarm = message.code
            what = grbl.ALARMS.get(message.code, "raised an alarm")
            cure = "Clear the way, then reset."
            if message.code == grbl.NO_SWITCH_ALARM:
                cure = "Check the switch and $23, then reset."
                cure += f" {HOMING_CURE}" * (not self._homes_alone)
            self._lock(now, f"{what} (GRBL alarm {message.code}). {cure}")
        elif message.kind == "error":
            self._refused(now, message.code)
        elif message.kind == "welcome" and self._stage in (Stage.READY, Stage.HOMING):
            self._lock(now, "has restarted, and may have lost its position")
        elif message.kind == "damaged":
            self.warn(now, "sent a damaged line")

    def _refused(self, now: int, error: int) -> None:
        if self._stage is Stage.READY and error == grbl.NOT_IDLE_ERROR and self._jogs:
            self._jogs.popleft()
            self._stop()  # the next report names the state
        elif self._stage in (Stage.READY, Stage.HOMING) or self._entering:
            why = grbl.ERRORS.get(error, "see GRBL's list of errors")
            self._lock(now, f"refused a command: {why} (GRBL error {error})")

    def _acknowledged(self, now: int) -> None:
        if self._jogs:
            self._jogs.popleft()
        elif self._stage is Stage.HOMING:
            self._just_homed, self._alarm = True, 0
            self._enter(now, Stage.FINDING)
        elif self._stage is Stage.SETTINGS and self._parser.knows_settings:
            try:
                self._accept_settings()
            except InputError as error:
                self._enter(now, Stage.LOCKED)
                self.log.fault(now, str(error))
            else:
                self.heard(now)
                self._enter(now, Stage.FINDING)

    def _report(self, now: int, report: grbl.Message) -> None:
        # If several queries are open, we cannot tell which of them this answers.
        earliest = (self._asked[0] if self._asked else now - POLL) / SECOND
        latest = max(now / SECOND - 10 * report.size / self._spec.baud, earliest)
        self._asked.clear()
        if self._stage is Stage.FINDING:
            if report.state != "Idle" or self._reach[0] < report.position < self._reach[1]:
                self.heard(now)
                self._find(now, report)
            else:
                problem = "reports a position that it cannot have reached"
                self.warn(now, f"{problem}. A reset accepts it.")
        elif self._stage is not Stage.READY:
            return
        elif report.state not in ("Idle", "Jog", "Run"):
            self._lock(now, f"has stopped in GRBL's state {report.state}")
        elif not self._carriage.correct(report.position, earliest, latest):
            self.warn(now, "reports a position that does not fit its motion")
        else:
            self.heard(now)
            while self._jogs and now - self._jogs[0] > POLL:  # their answers were lost
                self._jogs.popleft()
            # A jog that arrives just as the one before ends is run in the state Run, which takes
            # no more jogs and no cancel. It is one short jog, so we let it end and start afresh.
            if report.state == "Run":
                self._stop()
            if report.state == "Idle" and not self._jogs and not self._carriage.moving:
                self._carriage.rest_at(report.position)
                self._stopping = False

    def _find(self, now: int, report: grbl.Message) -> None:
        spec, parser = self._spec, self._parser
        if report.state == "Alarm":
            self._unlock(now)
        elif report.state not in ("Idle", "Jog", "Home"):
            self.link.write(grbl.FEED_HOLD * (report.state == "Run"))  # it ignores a jog cancel
            self._lock(now, f"is in GRBL's state {report.state}. Clear that, then reset.")
        elif report.state != "Idle" or report.position != self._still_at:
            # GRBL's lines have no checksum, so a position counts once it has been sent twice.
            self._still_at = report.position if report.state == "Idle" else None
            if self._still_at is not None:
                self._ask_at = now
        elif not self._just_homed or self._entered_travel(now, report.position):
            acceleration = parser.setting(grbl.ACCELERATION) / 1e3
            step = 1e-3 / parser.setting(grbl.STEPS_PER_MM)
            self._carriage = Carriage(report.position, spec.speed, acceleration, step)
            self._may_home = self._just_homed = self._entering = False
            if not parser.settings[grbl.SOFT_LIMITS]:
                self.warn(now, "has GRBL's own soft limits switched off: set $20=1")
            self._enter(now, Stage.READY)

    def _entered_travel(self, now: int, position: float) -> bool:
        """Take the carriage from where homing left it into the travel, and say if it is there."""
        frame, target = self._frame, self._frame.inside(position)
        if not self._entering and abs(position - frame.homed) > HOMED_WITHIN:
            found = f"ended homing at {1e3 * position:g} mm, not {1e3 * frame.homed:g} mm"
            self._lock(now, f"{found}. Make sure that GRBL homes this axis, and clear $N0 and $N1.")
        elif abs(target - position) <= HOMED_WITHIN:
            return True
        elif self._entering:
            problem = "did not move from its home switch into its travel"
            self._lock(now, f"{problem}. Reset to try again.")
        else:
            self._entering, self._still_at = True, None
            self.link.write(grbl.jog(self._spec.grbl_axis, target, self._spec.speed / 4))
        return False

    @property
    def _homes_alone(self) -> bool:
        return self._parser.built_with(grbl.SINGLE_AXIS_HOMING)

    def _unlock(self, now: int) -> None:
        may_home, self._may_home = self._may_home, False
        if may_home and self._alarm == grbl.SOFT_LIMIT_ALARM:  # which leaves the position good
            self._alarm = 0
            self.link.write(grbl.UNLOCK)
        elif may_home and self._spec.home:
            self.log.info(now, f"{self.place.label} is homing")
            if self._homes_alone:
                self.link.write(f"$H{self._spec.grbl_axis}\n".encode())
            else:  # the firmware fixes which axes $H homes, and does not report them
                self.warn(now, f"homes every axis that its firmware was built for. {HOMING_CURE}")
                self.link.write(grbl.HOME)
            self._enter(now, Stage.HOMING)
        else:
            cure = "Reset to home it." if self._spec.home else _LOCKED
            self._lock(now, f"is locked until it is homed. {cure}")

    def _await_homing(self, now: int) -> None:
        self.silence = 0
        self._publish(now)
        late = now - self._entered > MAX_HOMING
        if late or self.control.data["halt"]:
            self.link.write(grbl.SOFT_RESET)  # nothing else interrupts homing
            slow = "did not finish homing. Check the switch, $24 and $25."
            self._lock(now, slow if late else "was stopped while it homed")

    def _follow(self, now: int) -> None:
        self._command_age = 0 if self._command.poll() else self._command_age + self.place.period
        state, carriage = self._command.data, self._carriage
        command = float(state["cmd"][0]) - self._frame.origin
        driver, generation = state["driver_state"], state["generation"]
        if (
            not generation
            or self._command_age > max(STALE_COMMAND, 3 * self.place.period)
            or driver == DriverState.FAULT.value
            or self.control.data["halt"]
            or not math.isfinite(command)
        ):
            self._stop()
        elif generation != self._generation:
            self._engage(now, command, generation, driver)
        elif not self._stopping and len(self._jogs) < UNANSWERED:
            jog = carriage.jog_to(self._frame.inside(command), state["stamp"] / SECOND)
            if jog:
                target = self._frame.inside(jog[0])
                self.link.write(grbl.jog(self._spec.grbl_axis, target, jog[1]))
                self._jogs.append(now)

    def _engage(self, now: int, command: float, generation: int, driver: int) -> None:
        """Follow only commands that start from where the rail is."""
        gap = abs(command - self._carriage.position)
        if gap <= MAX_RESIDUAL:
            self._generation = generation
        elif driver == DriverState.FOLLOWING and not self._carriage.moving:
            problem = f"stands {1e3 * gap:.0f} mm from its command"
            self._lock(now, f"{problem}. Reset to go on from there.")
        else:
            self._stop()

    def _stop(self) -> None:
        if self._carriage.moving and not self._stopping:
            self.link.write(grbl.JOG_CANCEL)
            self._carriage.cancel()
            self._stopping = True

    def _publish(self, now: int) -> None:
        out, ready = self._out.data, self._stage is Stage.READY
        out["ready"], out["rail_speed"] = ready, self._carriage.speed if ready else 0.0
        if ready:
            out["rail_position"] = self._carriage.position + self._frame.origin
        self._out.publish(now)

    def stop_message(self) -> bytes:
        return grbl.SOFT_RESET if self._stage is Stage.HOMING else grbl.JOG_CANCEL
