"""Plays a force on the operator's device, through Linux's force feedback.

A stick with motors is pushed the way that the tool is. A gamepad can only rumble, the harder the
greater the force. Each effect dies away by itself unless it is renewed.
"""

import errno
import fcntl
import math
import os
import struct
from collections.abc import Sequence

from ulna.devices.joystick.events import event, request

FF, RUMBLE, CONSTANT = 0x15, 0x50, 0x52  # an event type, and two kinds of effect
# struct ff_effect: type, id, direction, a trigger's button and interval, length and delay (ms), and
# a union that ends in a pointer. That begins with a constant level, or a rumble's two magnitudes.
EFFECT = struct.Struct("HhHHHHH0PHH20xP")
_LENGTH = 200  # ms
_FAINTEST = 0.05  # of full strength: less is the sensor's noise
_READ, _WRITE = 2, 1


class ForceFeedback:
    """`full` is the force, in N, that the device plays at its full strength."""

    def __init__(self, path: str, full: float) -> None:
        self._full, self._id, self._playing = full, -1, False
        self._fd = os.open(path, os.O_RDWR | os.O_NONBLOCK | os.O_NOCTTY)
        try:
            bits = fcntl.ioctl(self._fd, request(_READ, 0x20 + FF, 16), bytes(16))  # EVIOCGBIT
            kinds = [k for k in (CONSTANT, RUMBLE) if int.from_bytes(bits, "little") >> k & 1]
            if not kinds:
                raise OSError(errno.EOPNOTSUPP, "it has neither a constant force nor a rumble")
        except OSError:
            self.close()
            raise
        self._kind = kinds[0]

    def play(self, force: Sequence[float]) -> None:
        """The force is in the stick's axes: x away from the operator, y to the left and z up."""
        x, y, z = force
        size = math.hypot(x, y) if self._kind == CONSTANT else math.hypot(x, y, z)
        strength = min(size / self._full, 1.0)
        was, self._playing = self._playing, strength >= _FAINTEST
        if self._playing:
            self._upload(strength, math.atan2(y, -x))
        if self._playing or was:
            os.write(self._fd, event(FF, self._id, self._playing))

    def _upload(self, strength: float, angle: float) -> None:
        """The angle runs from towards the operator, by way of the left."""
        direction = round(angle / math.tau * 0x10000) % 0x10000
        rumble = round(strength * 0xFFFF)
        levels = (round(strength * 0x7FFF), 0) if self._kind == CONSTANT else (rumble, rumble)
        effect = EFFECT.pack(self._kind, self._id, direction, 0, 0, _LENGTH, 0, *levels, 0)
        answer = fcntl.ioctl(self._fd, request(_WRITE, 0x80, EFFECT.size), effect)  # EVIOCSFF
        self._id = EFFECT.unpack(answer)[1]  # the kernel numbers a new effect

    def close(self) -> None:
        """The kernel erases a file's effects with it."""
        os.close(self._fd)
