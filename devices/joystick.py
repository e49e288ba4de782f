"""The operator's hand controller: one or more input devices, merged by a mapping table."""

from collections.abc import Sequence

from ulna.devices.device import Device, Place
from ulna.devices.events import REL_HOLD, Decoder, EventDevice, Source, Terminal
from ulna.devices.mapping import AXES, BUTTONS, Controls
from ulna.devices.spec import Joystick
from ulna.shm.layouts import JOYSTICK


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
        """Input devices are told nothing."""

    def close(self) -> None:
        for source in self._sources:
            source.close()


class HandController(Device):
    def __init__(self, place: Place, sources: Sequence[Source], table: Controls) -> None:
        self._sources = _Sources(sources)
        super().__init__(place, self._sources)
        self._table = table
        self._buttons = [(1 << i, name) for i, name in enumerate(BUTTONS) if name in table]
        self._out = place.bus.writer(place.arm, JOYSTICK)
        self._armed = False
        self._settled_at = 0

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
        self._armed = not self._value(now, "dead_man")
        self._settled_at = now + 1
        if not self._armed:
            self.warn(now, "has its dead-man held: release it and press it again")

    def _value(self, now: int, name: str) -> float:
        decoders, terms = self._sources.decoders, self._table.get(name, ())
        total = sum(t.weight * decoders[t.stick].value(now, t.kind, t.code) for t in terms)
        return min(max(total, -1.0), 1.0)

    def exchange(self, now: int, received: list[bytes]) -> None:
        for decoder, chunk in zip(self._sources.decoders, received, strict=True):
            if chunk:
                decoder.feed(now, chunk)
                self._settled_at = now + 2 * REL_HOLD
            if decoder.damaged:
                decoder.damaged = 0
                self.warn(now, "lost events, or sent a value outside its range")
        if now < self._settled_at or not self._out.data["seq"]:
            self._update(now)
        self.heard(now)
        self._out.publish(now)

    def _update(self, now: int) -> None:
        out, held = self._out.data, self._value(now, "dead_man") > 0
        self._armed |= not held
        out["stick"] = [self._value(now, name) for name in AXES]
        out["dead_man"] = held and self._armed
        out["buttons"] = sum(bit for bit, name in self._buttons if self._value(now, name) > 0.5)

    def unplugged(self, now: int) -> None:
        out = self._out.data
        out["stick"], out["dead_man"], out["buttons"] = 0.0, False, 0
        self._out.publish(now)
