"""ATI Net F/T: Raw Data Transfer records over UDP, scaled as the box's web server says."""

import math
import re
import struct
from collections.abc import Sequence
from urllib.parse import urlsplit

from ulna.devices.device import MS, Place
from ulna.devices.force.sensor import ForceDevice
from ulna.devices.link import Locator, UdpLink
from ulna.devices.spec import ForceSensor

RDT_PORT = 49152
HTTP_PORT = 80
REQUEST = struct.Struct(">HHI")  # MAGIC, a command, how many records (0: no end)
RECORD = struct.Struct(">III6i")  # record number, sample number, status, counts
MAGIC = 0x1234
STOP, STREAM, STREAM_BUFFERED, BIAS = 0x00, 0x02, 0x03, 0x42
# The last two only say that a threshold set by the user has tripped, on a Net Box and on an Axia.
HEALTHY = (0, 0x80010000, 0x00010000)
SATURATED = 0x00020000
DEFAULT_COUNTS = 1e6  # the emulator's, per N and per N m
RETRY = 100 * MS

_POUND, _KILOGRAM = 4.4482216152605, 9.80665
_NEWTONS = {"n": 1.0, "kn": 1e3, "lbf": _POUND, "klbf": 1e3 * _POUND, "kgf": _KILOGRAM}
_NEWTON_METRES = {
    "nm": 1.0,
    "nmm": 1e-3,
    "knm": 1e3,
    "lbfin": _POUND * 0.0254,
    "lbfft": _POUND * 0.3048,
    "kgfcm": _KILOGRAM * 0.01,
}


def records(datagram: bytes) -> list[tuple[int, ...]]:
    return [] if len(datagram) % RECORD.size else list(RECORD.iter_unpack(datagram))


def counts_in(page: str) -> tuple[float, float]:
    """Counts per N and per N m, from netftapi2.xml. Raises ValueError if it does not say."""
    fields = dict(re.findall(r"<(cfgcp[ft]|scfg[ft]u)>([^<]{1,64})<", page))

    def counts(kind: str, units: dict[str, float]) -> float:
        unit = re.sub("[^a-z]", "", fields.get(f"scfg{kind}u", "").lower())
        number = float(fields.get(f"cfgcp{kind}", "nan"))
        if unit not in units or not 0 < number < math.inf:
            raise ValueError("its page has no scale that is known")
        return number / units[unit]

    return counts("f", _NEWTONS), counts("t", _NEWTON_METRES)


class NetFt(ForceDevice):
    def __init__(self, place: Place, locate: Locator, spec: ForceSensor) -> None:
        super().__init__(place, UdpLink(locate, RDT_PORT), spec)
        self._per_force = spec.counts_per_force or DEFAULT_COUNTS
        self._per_torque = spec.counts_per_torque or DEFAULT_COUNTS
        self._sample: int | None = None
        self._silent = 0

    def identify(self) -> None:
        self.ask([REQUEST.pack(MAGIC, STREAM, 0)], lambda data: bool(records(data)), 1.0)
        if self.spec.counts_per_force is None:
            self._per_force, self._per_torque = self._fetch_counts()

    def _fetch_counts(self) -> tuple[float, float]:
        from http.client import HTTPConnection, HTTPException

        web = HTTPConnection(urlsplit(f"//{self.place.where}").hostname or "", HTTP_PORT, timeout=2)
        try:
            web.request("GET", "/netftapi2.xml")
            return counts_in(web.getresponse().read(1 << 16).decode(errors="replace"))
        except (OSError, HTTPException, ValueError) as error:
            cure = "Give counts_per_force and counts_per_torque, per N and per N m."
            raise self.place.refuse(f"does not tell its scale ({error})", cure) from None
        finally:
            web.close()

    def begin(self, now: int) -> None:
        self._silent = 0
        self.link.write(REQUEST.pack(MAGIC, STREAM, 0))

    def exchange(self, now: int, received: list[bytes]) -> None:
        self._silent += self.place.period
        samples: list[Sequence[float]] = []
        for datagram in received:
            if not (found := records(datagram)):
                self.warn(now, "sent a damaged record")
            for _, number, status, fx, fy, fz, tx, ty, tz in found:
                if self._usable(now, number, status):
                    f, t = self._per_force, self._per_torque
                    samples.append((fx / f, fy / f, fz / f, tx / t, ty / t, tz / t))
        self.offer(now, samples)
        if self._silent > RETRY:  # it has restarted, or another client has taken the stream
            self.begin(now)

    def _usable(self, now: int, number: int, status: int) -> bool:
        ahead = 1 if self._sample is None else (number - self._sample) % 2**32
        if ahead == 0:
            self.warn(now, "is frozen on one reading")
            return False
        if ahead > 2**31 and self.silence < RETRY:  # it arrived out of order; no restart
            return False
        self._sample, self._silent = number, 0
        if status not in HEALTHY:
            what = "is overloaded" if status & SATURATED else "reports an error"
            self.warn(now, f"{what} (status {status:#010x})")
        return status in HEALTHY

    def stop_message(self) -> bytes:
        return REQUEST.pack(MAGIC, STOP, 0)
