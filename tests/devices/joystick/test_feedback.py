"""Force feedback, read back with the evdev package's own structures."""

import ctypes
import fcntl
import os
import struct

import pytest
from evdev import ecodes as e
from evdev import ff

from ulna.devices.joystick.events import EVENT, event
from ulna.devices.joystick.feedback import ForceFeedback
from ulna.devices.joystick.standalone import PERIOD, Standalone
from ulna.devices.spec import Joystick

EVIOCSFF, EVIOCGBIT_FF = 0x40304580, 0x80104535  # as linux/input.h gives them on a 64-bit machine
KEYS = sum(1 << code for code in range(1, 58))  # as far as the space bar


class Motors:
    """A file in place of a device node, with the kernel's answers to the ioctls."""

    def __init__(self, path, monkeypatch, *kinds):
        self.path, self.effects, self._kinds = str(path), [], kinds
        monkeypatch.setattr(fcntl, "ioctl", self._ioctl)

    def _ioctl(self, fd, request, buffer):
        if request == EVIOCSFF:
            assert len(buffer) == ctypes.sizeof(ff.Effect)
            self.effects.append(ff.Effect.from_buffer_copy(buffer))
            return buffer[:2] + struct.pack("h", 3) + buffer[4:]
        bits = KEYS if request & 0xFF == 0x20 + e.EV_KEY else 0
        bits = sum(1 << kind for kind in self._kinds) if request == EVIOCGBIT_FF else bits
        return bits.to_bytes(len(buffer), "little")


def played(tmp_path, monkeypatch, kinds, forces):
    (path := tmp_path / "stick").touch()
    motors = Motors(path, monkeypatch, *kinds)
    device = ForceFeedback(motors.path, 20.0)
    for force in forces:
        device.play(force)
    device.close()
    return motors.effects, [each[2:] for each in EVENT.iter_unpack(path.read_bytes())]


def test_a_stick_is_pushed_the_way_that_the_tool_is(tmp_path, monkeypatch):
    forces = (-10, 0, 50), (0, 20, 0), (90, 0, 0), (0, -5, 0), (0.2, 0, 0), (0, 0, 0)
    effects, events = played(tmp_path, monkeypatch, (e.FF_RUMBLE, e.FF_CONSTANT), forces)
    assert [each.direction for each in effects] == [0, 0x4000, 0x8000, 0xC000]  # down, left, ...
    assert [each.u.ff_constant_effect.level for each in effects] == [16384, 32767, 32767, 8192]
    assert [each.id for each in effects] == [-1, 3, 3, 3], "one effect, which is updated"
    assert {(x.type, x.ff_replay.length, x.ff_replay.delay) for x in effects} == {
        (e.FF_CONSTANT, 200, 0)
    }
    assert events == [(e.EV_FF, 3, 1)] * 4 + [(e.EV_FF, 3, 0)]


def test_a_gamepad_rumbles(tmp_path, monkeypatch):
    (effect,), _ = played(tmp_path, monkeypatch, (e.FF_RUMBLE,), [(0, 3, 4)])
    rumble = effect.u.ff_rumble_effect
    assert (effect.type, rumble.strong_magnitude, rumble.weak_magnitude) == (0x50, 16384, 16384)


@pytest.mark.parametrize("kinds", [(e.FF_RUMBLE,), ()])
def test_it_plays_only_under_a_held_dead_man_and_steers_without_motors(
    kinds, tmp_path, monkeypatch
):
    os.mkfifo(path := tmp_path / "keys")
    motors, keys = Motors(path, monkeypatch, *kinds), os.open(path, os.O_RDWR)
    stick = Standalone(Joystick(type="keyboard", port=motors.path, feedback=20.0), "operator")
    stick.read(0)
    stick.play(0, (10, 0, 0))
    assert not motors.effects
    os.write(keys, event(e.EV_KEY, e.KEY_SPACE, 1) + event(e.EV_SYN, e.SYN_REPORT, 0))
    assert stick.read(PERIOD)["dead_man"]
    stick.play(PERIOD, (10, 0, 0))
    assert len(motors.effects) == len(kinds)
    assert any("no force feedback" in text for text in stick.messages()) == (not kinds)
    stick.close()
    os.close(keys)
