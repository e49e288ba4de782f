"""The operator's hand controller: one or more input devices, merged by a mapping table.

Linux knows an axis's position only once the device has sent a report, and many send none until
they are touched. Until then the axis reads 0, which on a range of 0 to 1023 is full deflection. So
an axis counts only once it has been seen at neutral, and the dead-man arms only from neutral.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from ulna.devices.device import MS, Device, Place
from ulna.devices.joystick.emulator import ScriptedStick
from ulna.devices.joystick.events import REL_HOLD, Decoder, EventDevice, Source, Terminal
from ulna.devices.joystick.feedback import ForceFeedback
from ulna.devices.mapping import AXES, BUTTONS, Controls, Term, controls
from ulna.devices.spec import Joystick
from ulna.shm.layouts import CONTACT, JOYSTICK

NEUTRAL = 0.1  # of full deflection: a worn stick rests about this far from its centre
_FRESH = 100 * MS  # of a reflected force
_CENTRE = "If nobody is touching it, it has yet to report: move it a little and let go."


def hand_controller(place: Place, spec: Joystick, units: Sequence[str] = ()) -> "HandController":
    """Real if the place has a port, or else scripted. It plays the force reflected from `units`."""
    table = controls(spec.type, spec.mapping, spec.sticks)
    if not place.where:
        sticks = [ScriptedStick(spec, table, stick) for stick in range(spec.sticks)]
        return HandController(place, sticks, table)
    motors = partial(ForceFeedback, spec.ports[0], spec.feedback) if spec.feedback else None
    return HandController(place, hardware(spec, table), table, motors, units)


def hardware(spec: Joystick, table: Controls) -> list[Source]:
    return [
        Terminal(path, table["dead_man"][0].code)
        if spec.type == "keyboard" and path.startswith(("/dev/tty", "/dev/pts/"))
        else EventDevice(path)
        for path in spec.ports
    ]


class _Sources:
    """Several input devices as one link: losing one loses all."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self._sources = sources
        self.decoders: list[Decoder] = []
        self.now = 0

    def open(self) -> bool:
        for source in self._sources:
            source.open(self.now)
        self.decoders = [Decoder(source) for source in self._sources]
        return True

    def read(self, now: int) -> list[bytes]:
        return [source.read(now) for source in self._sources]

    def write(self, data: bytes) -> None:
        """Nothing is ever sent to an input device."""

    def close(self) -> None:
        for source in self._sources:
            source.close()


class HandController(Device):
    def __init__(
        self,
        place: Place,
        sources: Sequence[Source],
        table: Controls,
        motors: Callable[[], ForceFeedback] | None = None,
        units: Sequence[str] = (),
    ) -> None:
        self._sources = _Sources(sources)
        super().__init__(place, self._sources)
        self._table = table
        self._buttons = [(1 << i, name) for i, name in enumerate(BUTTONS) if name in table]
        self._out = place.bus.writer(place.arm, JOYSTICK)
        self._dead_man = table["dead_man"][0]
        self._held = self._armed = False
        self._pressed = False  # the dead-man went down in this tick
        self._unverified: set[str] = set()  # axes not yet seen at neutral
        self._settled_at = 0
        self._open_motors = motors
        self._motors: ForceFeedback | None = None
        self._contacts = [place.bus.reader(u, CONTACT) for u in units if place.bus.has(u, CONTACT)]

    def identify(self) -> None:
        states = [decoder.state.values for decoder in self._sources.decoders]
        for name, terms in self._table.items():
            if not any((term.kind, term.code) in states[term.stick] for term in terms):
                cure = f'Set mapping.{name} to a code that evtest lists for it, or to "none".'
                raise self.place.refuse(f"does not have the axis or button for {name}", cure)

    def tick(self, now: int) -> None:
        self._sources.now = now
        super().tick(now)

    def begin(self, now: int) -> None:
        # A dead-man that is already down may be taped or stuck. It counts once it has been up.
        self._held, self._armed = self._is_held(), False
        self._unverified = set(deflected := self._deflected(now))
        self._settled_at = now + 1
        if self._held:
            self.warn(now, "has its dead-man held: release it and press it again")
        if deflected:
            self.warn(now, f"ignores {', '.join(deflected)} until seen at neutral. {_CENTRE}")
        try:
            self._motors = self._open_motors() if self._open_motors else None
        except OSError as error:
            self._lose_motors(now, error)

    def play(self, now: int, force: Sequence[float]) -> None:
        """Only while the dead-man is held, so that a stick that nobody holds is left alone."""
        try:
            if self._motors:
                self._motors.play(force if self._out.data["dead_man"] else (0.0, 0.0, 0.0))
        except OSError as error:
            self._lose_motors(now, error)

    def _lose_motors(self, now: int, error: OSError) -> None:
        self._close_motors()
        self.warn(now, f"gives no force feedback ({error.strerror})")

    def _close_motors(self) -> None:
        if self._motors:
            self._motors.close()
            self._motors = None

    def _sum(self, now: int, terms: Iterable[Term]) -> float:
        decoders = self._sources.decoders
        total = sum(t.weight * decoders[t.stick].value(now, t.kind, t.code) for t in terms)
        return min(max(total, -1.0), 1.0)

    def _value(self, now: int, name: str) -> float:
        return 0.0 if name in self._unverified else self._sum(now, self._table.get(name, ()))

    def _is_held(self) -> bool:
        term = self._dead_man
        return bool(self._sources.decoders[term.stick].state.values.get((term.kind, term.code)))

    def _deflected(self, now: int) -> list[str]:
        """The axes that are not known to be at neutral."""

        def off_centre(terms: Sequence[Term], stick: int) -> bool:
            # Judged device by device: two that have yet to report could cancel each other.
            own = [term for term in terms if term.stick == stick]
            return self._sources.decoders[stick].dropping or abs(self._sum(now, own)) > NEUTRAL

        axes = ((name, self._table.get(name, ())) for name in AXES)
        return [name for name, terms in axes if any(off_centre(terms, t.stick) for t in terms)]

    def _arm(self, now: int) -> None:
        """Runs after each packet, so that a press is judged before the motion that follows it."""
        held = self._is_held()
        self._pressed = held and (self._pressed or not self._held)
        self._held, self._armed = held, held and self._armed
        if self._unverified or self._pressed:
            deflected = self._deflected(now)
            self._unverified.intersection_update(deflected)
            self._armed |= self._pressed and not deflected

    def exchange(self, now: int, received: list[bytes]) -> None:
        decoders, self._pressed = self._sources.decoders, False
        # The order of two devices' events within a tick is unknown: the dead-man's go first.
        for stick in sorted(range(len(decoders)), key=lambda i: i != self._dead_man.stick):
            decoder = decoders[stick]
            if received[stick]:
                decoder.feed(now, received[stick], lambda: self._arm(now))
                self._settled_at = now + 2 * REL_HOLD
            if decoder.damaged:
                decoder.damaged = 0
                self.warn(now, "lost events, or sent a value outside its range")
        if self._pressed and not self._armed:
            why = f"is not armed: {', '.join(self._deflected(now))} is off centre"
            self.warn(now, f"{why}. Release the dead-man, centre it and press again. {_CENTRE}")
        if now < self._settled_at or not self._out.data["seq"]:
            self._update(now)
        self.heard(now)
        self._out.publish(now)
        if self._motors and self._contacts:
            newest = max((each.latest() for each in self._contacts), key=lambda c: c["stamp"])
            self.play(now, newest["reflect"][:3] * (now - newest["stamp"] < _FRESH))

    def _update(self, now: int) -> None:
        out = self._out.data
        out["stick"] = [self._value(now, name) for name in AXES]
        out["dead_man"] = self._armed and self._value(now, "dead_man") > 0
        out["buttons"] = sum(bit for bit, name in self._buttons if self._value(now, name) > 0.5)

    def unplugged(self, now: int) -> None:
        out = self._out.data
        out["stick"], out["dead_man"], out["buttons"] = 0.0, False, 0
        self._out.publish(now)
        self._close_motors()

    def close(self) -> None:
        self._close_motors()
        super().close()
