"""What both force sensors do with a sample: check it, move it to the flange, and publish it."""

import math
from collections.abc import Sequence

from ulna.common.poses import wrench_transform
from ulna.devices.device import MS, Device, Place
from ulna.devices.link import Link
from ulna.devices.spec import ForceSensor
from ulna.shm.layouts import FORCE

# A jump in the reading that persists is a broken sensor or a crash. It is withheld until the sensor
# counts as stale, which stops the arm. After that it is believed, so that the operator can reset.
STEP_HOLD = 500 * MS


class ForceDevice(Device):
    def __init__(self, place: Place, link: Link, spec: ForceSensor) -> None:
        super().__init__(place, link)
        self.spec = spec
        self._out = place.bus.writer(place.arm, FORCE)
        self._to_flange = wrench_transform(spec.mount.matrix())
        self._last: Sequence[float] | None = None

    def offer(self, now: int, samples: list[Sequence[float]]) -> None:
        """Publish the newest of `samples` that can be believed."""
        good = None
        for sample in samples:
            if not math.isfinite(sum(sample)):
                self.warn(now, "sent a reading that is not a number")
            elif self._jumps(sample):
                self.warn(now, "jumped by more than max_force_step or max_torque_step")
            else:
                good = self._last = sample
                self.heard(now)
        if good is not None:
            self._out.data["sensor"] = self._to_flange.dot(good)
            self._out.publish(now)

    def _jumps(self, sample: Sequence[float]) -> bool:
        if self._last is None or self.silence > STEP_HOLD:
            return False
        force, torque = math.dist(sample[:3], self._last[:3]), math.dist(sample[3:], self._last[3:])
        return force > self.spec.max_force_step or torque > self.spec.max_torque_step
