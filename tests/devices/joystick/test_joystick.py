import fcntl
import os
import struct
import termios

import numpy as np
import pytest
from evdev import ecodes as e
from support.devices import Bench, times

from ulna.common.errors import InputError
from ulna.devices.joystick.events import event
from ulna.devices.mapping import CODES
from ulna.shm.layouts import JOYSTICK

SYNC = event(e.EV_SYN, e.SYN_REPORT, 0)


class Node:
    """A FIFO in place of a device node, with the kernel's answers to the ioctls."""

    def __init__(self, path, monkeypatch, axes=None, keys=(), relative=()):
        self.path, self.axes, self.down = str(path), axes or {}, set()
        self._has = {0x20 + e.EV_KEY: keys, 0x20 + e.EV_REL: relative, 0x20 + e.EV_ABS: self.axes}
        monkeypatch.setattr(fcntl, "ioctl", self._ioctl)
        self.plug()

    def plug(self):
        os.mkfifo(self.path)
        self._fd = os.open(self.path, os.O_RDWR)

    def unplug(self):
        os.unlink(self.path)
        os.close(self._fd)

    def send(self, *events):
        os.write(self._fd, b"".join(x if isinstance(x, bytes) else event(*x) for x in events))

    def _ioctl(self, fd, request, buffer):
        assert request >> 8 == 0x800045 | len(buffer) << 8
        if (number := request & 0xFF) >= 0x40:
            return struct.pack("6i", *self.axes[number - 0x40], 0, 0, 0)
        codes = self.down if number == 0x18 else self._has[number]
        return sum(1 << code for code in codes).to_bytes(len(buffer), "little")


@pytest.fixture
def pad(tmp_path, monkeypatch):
    axes = dict.fromkeys((e.ABS_X, e.ABS_Y, e.ABS_RX, e.ABS_RY), (0, -32768, 32767))
    axes |= dict.fromkeys((e.ABS_Z, e.ABS_RZ), (0, 0, 255))
    axes |= dict.fromkeys((e.ABS_HAT0X, e.ABS_HAT0Y), (0, -1, 1))
    node = Node(tmp_path / "pad", monkeypatch, axes, (e.BTN_TL, e.BTN_SOUTH, e.BTN_EAST))
    yield node
    node.unplug()


def test_the_codes_are_the_kernels():
    kinds = {"ABS": e.EV_ABS, "REL": e.EV_REL, "KEY": e.EV_KEY, "BTN": e.EV_KEY}
    assert {name: (kinds[name[:3]], e.ecodes[name]) for name in CODES} == CODES


def test_a_gamepads_events_count_a_whole_packet_at_a_time(pad):
    with Bench(preview=False, joystick={"port": pad.path}) as bench:
        pad.send((e.EV_KEY, e.BTN_TL, 1), SYNC)
        pad.send((e.EV_ABS, e.ABS_Y, -16384), (e.EV_ABS, e.ABS_RZ, 255), (e.EV_MSC, e.MSC_SCAN, 9))
        pad.send((e.EV_KEY, e.BTN_EAST, 1), SYNC[:5])
        assert np.abs(bench.run(0.05).latest(JOYSTICK)["stick"]).max() < 1e-4
        pad.send(SYNC[5:])
        records = bench.run(1.0).records(JOYSTICK)
    assert np.allclose(records["stick"][-1], [0.5, 0, 1, 0, 0, 0, 0], atol=1e-4)
    assert (records["dead_man"][-1], records["buttons"][-1]) == (True, 2)
    assert np.allclose(np.diff(times(records)), 0.01), "it publishes when nothing changes"


def test_a_release_that_the_kernel_dropped_is_found(pad):
    with Bench(preview=False, joystick={"port": pad.path}) as bench:
        pad.send((e.EV_KEY, e.BTN_TL, 1), SYNC)
        assert bench.run(0.05).latest(JOYSTICK)["dead_man"]
        pad.send((e.EV_SYN, e.SYN_DROPPED, 0), (e.EV_ABS, e.ABS_X, 30000), SYNC)
        state = bench.run(0.1).latest(JOYSTICK)
        assert not state["dead_man"] and abs(state["stick"][1]) < 1e-4


def test_unplugging_releases_the_dead_man_which_must_be_pressed_anew(pad):
    with Bench(preview=False, joystick={"port": pad.path}) as bench:
        pad.send((e.EV_KEY, e.BTN_TL, 1), SYNC, (e.EV_ABS, e.ABS_X, 30000), SYNC)
        assert bench.run(0.05).latest(JOYSTICK)["dead_man"]
        pad.unplug()
        state = bench.run(0.5).latest(JOYSTICK)
        assert not state["dead_man"] and not state["stick"].any() and state["stamp"] < 0.06e9
        assert "arm: the joystick is unplugged" in bench.said()
        pad.down = {e.BTN_TL}
        pad.plug()
        state = bench.run(1.0).latest(JOYSTICK)
        assert state["stamp"] > 0.98e9 and not state["dead_man"]
        for value in (0, 1):
            pad.send((e.EV_KEY, e.BTN_TL, value), SYNC)
            assert bench.run(1.1 + 0.1 * value).latest(JOYSTICK)["dead_man"] == value


def after(bench, node, *events):
    """The record that follows one packet."""
    node.send(*events, SYNC)
    return bench.run(bench.clock.now / 1e9 + 0.02).latest(JOYSTICK)


PRESS, RELEASE = (e.EV_KEY, e.BTN_TL, 1), (e.EV_KEY, e.BTN_TL, 0)


@pytest.mark.parametrize("top", [2, 255, 1023, 65535])
def test_an_untouched_stick_reads_0_and_does_not_arm_after_any_connection(pad, top):
    pad.axes[e.ABS_RX] = (0, 0, top)
    with Bench(preview=False, joystick={"port": pad.path}) as bench:
        for _ in range(2):
            state = after(bench, pad, PRESS)
            assert not state["dead_man"] and np.abs(state["stick"]).max() < 1e-4
            assert not after(bench, pad, (e.EV_ABS, e.ABS_RX, top // 2))["dead_man"]
            after(bench, pad, RELEASE)
            assert after(bench, pad, PRESS)["dead_man"]
            state = after(bench, pad, (e.EV_ABS, e.ABS_RX, 0))
            assert state["dead_man"] and state["stick"][3] == -1
            pad.unplug()
            bench.run(bench.clock.now / 1e9 + 0.05)
            pad.plug()
            bench.run(bench.clock.now / 1e9 + 0.3)
        assert "ignores rx until seen at neutral" in bench.said()
        assert "is not armed: rx is off centre" in bench.said()


def test_a_press_that_brings_the_first_report_is_judged_by_it(pad):
    pad.axes[e.ABS_RX] = (0, 0, 1023)
    with Bench(preview=False, joystick={"port": pad.path}) as bench:
        assert after(bench, pad, PRESS, (e.EV_ABS, e.ABS_RX, 512))["dead_man"]


@pytest.mark.parametrize(
    "push",
    [
        (e.EV_ABS, e.ABS_Y, 5000),
        (e.EV_ABS, e.ABS_RZ, 255),
        (e.EV_ABS, e.ABS_HAT0X, -1),
        (e.EV_KEY, e.BTN_EAST, 1),
        (e.EV_REL, e.REL_Y, 100),
    ],
    ids=["stick", "trigger", "hat", "key", "relative"],
)
def test_no_kind_of_axis_arms_while_it_is_pushed(pad, push):
    pad._has[0x20 + e.EV_REL] = [e.REL_Y]
    mapping = {"rx": "BTN_EAST - BTN_SOUTH", "ry": "REL_Y"}
    with Bench(preview=False, joystick={"port": pad.path, "mapping": mapping}) as bench:
        assert not after(bench, pad, PRESS, push)["dead_man"]
        assert "is not armed" in bench.said()
        after(bench, pad, RELEASE, (*push[:2], 0))
        assert after(bench, pad, PRESS)["dead_man"]


@pytest.mark.parametrize("taped", [False, True])
def test_dropped_events_neither_arm_a_pushed_stick_nor_count_as_a_release(pad, taped):
    pad.down = {e.BTN_TL} if taped else set()
    with Bench(preview=False, joystick={"port": pad.path}) as bench:
        pad.down, pad.axes[e.ABS_X] = {e.BTN_TL}, (0 if taped else 30000, -32768, 32767)
        pad.send((e.EV_SYN, e.SYN_DROPPED, 0))
        bench.run(0.05)
        assert not after(bench, pad)["dead_man"]


def test_two_untouched_sticks_do_not_cancel_into_neutral():
    silent = [{"type": "silence"}]
    unused = dict.fromkeys(("y", "z", "rx", "ry", "rz", "arm_angle"), "none")
    stick = {"type": "two_sticks", "mapping": {"x": "ABS_X - 2:ABS_X", **unused}}
    with Bench(joystick={**stick, "script": [{"at": 0.1}], "misbehave": silent}) as bench:
        assert not bench.run(0.3).records(JOYSTICK)["dead_man"].any()
        assert "is not armed: x is off centre" in bench.said()


def test_a_mapping_that_the_device_lacks_is_refused(pad):
    with pytest.raises(InputError, match="does not have the axis or button for dead_man"):
        Bench(preview=False, joystick={"port": pad.path, "mapping": {"dead_man": "BTN_TR"}})


def test_a_spacemouses_relative_axes_fall_to_zero_in_silence(tmp_path, monkeypatch):
    mouse = Node(tmp_path / "mouse", monkeypatch, keys=(e.BTN_0, e.BTN_1), relative=range(6))
    with Bench(preview=False, joystick={"type": "spacemouse", "port": mouse.path}) as bench:
        mouse.send((e.EV_REL, e.REL_Z, 175), SYNC)
        assert bench.run(0.03).latest(JOYSTICK)["stick"][2] == -0.5
        assert not bench.run(0.1).latest(JOYSTICK)["stick"].any()
    mouse.unplug()


def test_a_terminals_keys_count_while_they_repeat():
    ours, theirs = os.openpty()
    before = termios.tcgetattr(theirs)
    try:
        with Bench(
            preview=False, joystick={"type": "keyboard", "port": os.ttyname(theirs)}
        ) as bench:
            os.write(ours, b"sSs")
            state = bench.run(0.1).latest(JOYSTICK)
            assert state["dead_man"] and list(state["stick"]) == [-1, 0, 0, 0, 0, 0, 0]
            assert not bench.run(0.2).latest(JOYSTICK)["dead_man"]
            os.write(ours, b"\x1b[A")
            assert not bench.run(0.25).latest(JOYSTICK)["stick"].any()
        assert termios.tcgetattr(theirs) == before
    finally:
        os.close(ours)
        os.close(theirs)


@pytest.mark.parametrize("kind", ["gamepad", "spacemouse", "two_sticks", "keyboard"])
def test_a_script_plays_through_each_mapping(kind):
    held = {"x": 0.5, "y": -0.2, "z": -0.4, "rx": 1.0, "ry": -1.0, "rz": 0.3}
    script = [{"at": 0.1, **held, "buttons": [1]}, {"at": 0.5, "dead_man": False}]
    with Bench(joystick={"type": kind, "script": script}) as bench:
        records = bench.run(0.7).records(JOYSTICK)
    t, expected = times(records), np.array([*held.values(), 0])
    during = (t > 0.1) & (t < 0.5)
    expected = np.sign(expected) if kind == "keyboard" else expected
    assert np.allclose(records["stick"][during], expected, atol=1e-4)
    assert (records["dead_man"] == during).all() and (records["buttons"] == during).all()
    assert not records["stick"][~during].any()


@pytest.mark.parametrize(
    ("wrong", "during", "after"), [("unplug", 0, 0), ("jump", 0, 1), ("torn", 1, 1)]
)
def test_a_scripted_stick_misbehaves(wrong, during, after):
    trouble = [{"type": wrong, "at": 0.1, "duration": 0.2}]
    with Bench(joystick={"script": [{"at": 0, "x": 1}], "misbehave": trouble}) as bench:
        assert bench.run(0.25).latest(JOYSTICK)["stick"][0] == during
        assert bench.run(0.5).latest(JOYSTICK)["dead_man"] == after
        assert "arm: the joystick" in bench.said()
