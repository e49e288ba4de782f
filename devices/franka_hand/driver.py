"""The Franka Hand, made to do what any gripper's goal asks: go to a width, and grip what it meets.

The Hand takes one call at a time, and has two ways to close. `move` goes to a width, but does not
grip, and hangs if it is blocked. `grasp` grips, but closes until it meets something.
"""

import json
import math
import time
from contextlib import suppress
from typing import NamedTuple

from ulna.devices.device import MS, Device, Place
from ulna.devices.franka_hand.link import encode
from ulna.devices.link import Link
from ulna.devices.spec import FrankaHand
from ulna.shm.layouts import GRIPPER, GRIPPER_GOAL
from ulna.shm.process import SECOND

SHUT = 0.002  # m: fingers this close have met each other. Two widths this close count as one.
DEAD_BAND = 0.0005  # m: a smaller move is not worth a call
STALL = 500 * MS  # at rest when a move should have ended, before it counts as blocked
_SETTLING = "settling"  # in place of a call: a move has been answered, but may not have arrived
_CREEP = 0.0002  # m
_LONGEST_GAP = 100 * MS  # between readings, that counts towards a stall


class Goal(NamedTuple):
    seq: int
    width: float
    speed: float
    force: float
    grasp: bool


class Hand(Device):
    silence_limit = SECOND

    def __init__(self, place: Place, link: Link, spec: FrankaHand) -> None:
        super().__init__(place, link)
        self._spec = spec
        self._goals = place.bus.reader(place.arm, GRIPPER_GOAL)
        self._out = place.bus.writer(place.arm, GRIPPER)
        self._width, self._widest, self._grasped = math.nan, 0.0, False
        self._next: Goal | None = None  # the newest goal, which waits for the call in progress
        self._goal = Goal(0, 0.0, 0.0, 0.0, False)  # the last one taken up
        self._resets_seen = 0
        self._force = 0.0  # of the last grasp
        self._call = ""  # the one in progress
        self._ended: str | None = None  # its error or "", from its end until the next reading
        self._rest_width, self._patience, self._expected = 0.0, 0, 0

    def identify(self) -> None:
        cure = "Check the Hand's plug and the address, and activate FCI in Desk."
        self._await_reading(5.0, "does not answer", cure)
        if self._spec.home:
            self._send("homing")
            self._await_reading(60.0, "did not finish homing", "Free its fingers.")
        if self._widest < SHUT:
            cure = "Clear its fingers, and set home = true or home it in Desk."
            raise self.place.refuse("has not been homed", cure)

    def _await_reading(self, seconds: float, problem: str, cure: str) -> None:
        """One that was made after the call in progress ended."""
        for _ in range(round(seconds / 0.01)):
            time.sleep(0.01)
            if self._receive(self.link.read(0)) and (not self._call or self._ended is not None):
                if not self._ended:
                    self._call, self._ended = "", None
                    return
                break
            if self._ending.latest()["quit"]:
                break
        self._rest()
        raise self.place.refuse(problem + f" ({self._ended})" * bool(self._ended), cure)

    def unplugged(self, now: int) -> None:
        if self._call:
            self._next = self._next or self._goal
        self._call, self._ended = "", None

    def exchange(self, now: int, received: list[bytes]) -> None:
        self.was_reset()
        if self._resets != self._resets_seen:  # the fault may have come while the link was down
            self._resets_seen, self._next = self._resets, None
        fresh = self._receive(received)
        self._take_goal(now)
        if self.control.data["halt"]:
            self._next = None  # so that a reset does not set the fingers going
            self._stop()
        if not fresh:
            return
        gap = min(self.silence, _LONGEST_GAP)
        self.heard(now)
        if self._ended is not None:
            self._finish(now)
        if self._call == _SETTLING and abs(self._width - self._goal.width) <= SHUT:
            self._call = ""
        elif self._call in ("move", _SETTLING) and self._stalled(now, gap):
            self._blocked(now)
        if self._next and not self._call:
            self._start(now, self._next)
        out = self._out.data
        out["goal_seq"], out["gripper_width"] = self._goal.seq, max(self._width, 0.0)
        out["gripper_moving"], out["gripper_holding"] = bool(self._call), self._holding
        self._out.publish(now)

    @property
    def _holding(self) -> bool:
        return self._grasped and self._width > SHUT and self._call != "move"

    def _receive(self, messages: list[bytes]) -> bool:
        """Whether a reading came, and after any answer."""
        fresh = False
        for name, *values in map(json.loads, messages):
            if name == "state" and math.isfinite(sum(values)):
                (self._width, self._widest, self._grasped), fresh = values, True
            elif name == self._call:
                self._ended, fresh = values[0], False
        return fresh

    def _take_goal(self, now: int) -> None:
        if not self._goals.poll():
            return
        goal, spec = Goal(*(self._goals.data[name].item() for name in Goal._fields)), self._spec
        if math.isfinite(sum(goal)):
            speed = min(max(goal.speed, spec.min_speed), spec.max_speed)
            force = min(max(goal.force, spec.min_force), spec.max_force)
            self._next = goal._replace(speed=speed, force=force)
        else:
            self.warn(now, "was given a goal that is not a number, and ignores it")

    def _start(self, now: int, goal: Goal) -> None:
        width = min(max(goal.width, 0.0), self._spec.stroke, self._widest)
        self._goal, self._next, travel = goal._replace(width=width), None, width - self._width
        if self._holding and travel < SHUT:  # a second grasp would fail, and let go
            if self._force and goal.force != self._force:
                self.warn(now, f"keeps to {self._force:g} N until it has let go")
        elif (goal.grasp or width < DEAD_BAND) and travel < DEAD_BAND and self._width > SHUT:
            # It lets go again if it stops outside these tolerances, so they span the stroke.
            self._send("grasp", 0.0, goal.speed, goal.force, SHUT, self._widest + SHUT)
            self._force = goal.force
        elif abs(travel) > DEAD_BAND and max(width, self._width) > SHUT:
            self._send("move", width, goal.speed)
            self._rest_width, self._patience = self._width, STALL
            self._expected = now + round(abs(travel) / goal.speed * SECOND)

    def _stalled(self, now: int, gap: int) -> bool:
        self._patience -= gap
        if now < self._expected or abs(self._width - self._rest_width) > _CREEP:
            self._rest_width, self._patience = self._width, STALL
        return self._patience <= 0

    def _finish(self, now: int) -> None:
        call, error, self._call, self._ended = self._call, self._ended, "", None
        if call == "move":
            self._call = _SETTLING
        elif error and (call != "grasp" or self._width > SHUT):
            self.warn(now, f"could not {call} ({error})")

    def _blocked(self, now: int) -> None:
        """Grip whatever has kept a move from closing, unless a newer goal opens the fingers."""
        if self._call == _SETTLING:
            self._call = ""
        self._stop()
        short, goal = self._width - self._goal.width, self._next or self._goal
        if short > SHUT and goal.width < self._width and not self.control.data["halt"]:
            self._next = goal._replace(grasp=True)
        elif short < -SHUT:
            self.warn(now, "is blocked, and cannot open further")

    def _send(self, name: str, *arguments: float) -> None:
        self._call, self._ended = name, None
        self.link.write(encode(name, *arguments))

    def _stop(self) -> None:
        """Only while the fingers travel, since a stop also lets go of what they hold."""
        gripped = self._call == "grasp" and self._grasped
        if self._call not in ("", "stop") and self._ended is None and not gripped:
            self._send("stop")

    def _rest(self) -> None:
        """Stop the fingers, and give the link a moment to say so to the Hand."""
        self._stop()
        for _ in range(100 if self._call == "stop" and self.place.where else 0):
            if self._ended is None:
                time.sleep(0.01)
                self._receive(self.link.read(0))

    def close(self) -> None:
        if self.connected:
            with suppress(OSError):
                self._rest()
        super().close()
