import os
import re
import tty

import pytest
from support.devices import Bench
from support.runs import until

from ulna.common.errors import InputError
from ulna.common.schema import Units, decode
from ulna.devices.link import read_terminal
from ulna.devices.spec import Devices
from ulna.shm import layouts

TROUBLE = [
    {"type": kind, "at": 0.3 * i, "duration": 0.1} for i, kind in enumerate(["torn", "unplug"], 1)
]


def preview(sensor):
    with Bench(
        force_sensor={"type": sensor, "misbehave": TROUBLE},
        gripper={"misbehave": TROUBLE},
        rail={"travel": [0, 1], "misbehave": TROUBLE},
        joystick={"script": [{"at": 0.2, "x": 0.5}], "misbehave": TROUBLE},
    ) as bench:
        bench.world.command = lambda t: 0.2 + 0.05 * t * t
        bench.grip(0.01)
        bench.run(1.0)
        channels = layouts.FORCE, layouts.GRIPPER, layouts.RAIL, layouts.JOYSTICK
        return [bench.records(layout).tobytes() for layout in channels], bench.said()


@pytest.mark.parametrize("sensor", ["ft300", "netft"])
def test_previews_repeat_bit_for_bit_and_leak_no_descriptors(sensor):
    def cables():
        links = []
        for fd in os.listdir("/proc/self/fd"):
            if os.path.exists(path := f"/proc/self/fd/{fd}"):
                links.append(os.readlink(path))
        return sorted(link for link in links if re.match("/dev/pt|socket|pipe", link))

    before = cables()
    assert preview(sensor) == preview(sensor) == preview(sensor)
    assert set(cables()) <= set(before)


def test_a_preview_opens_no_hardware_and_a_run_says_what_is_missing(tmp_path):
    missing = str(tmp_path / "ttyUSB0")
    for key, more in (
        ("force_sensor", {}),
        ("gripper", {}),
        ("rail", {"travel": [0, 1]}),
        ("joystick", {}),
    ):
        with Bench(**{key: {"port": missing, **more}}) as bench:
            assert not bench.run(0.2).said()
        with pytest.raises(
            InputError, match=rf"the {key[:4]}.* on {missing} cannot be opened.*Plug"
        ):
            Bench(preview=False, **{key: {"port": missing, **more}})


@pytest.mark.parametrize("key", ["gripper", "joystick"])
def test_a_port_that_is_an_ordinary_file_is_refused_and_left_alone(tmp_path, key):
    (file := tmp_path / "notes").write_text("mine")
    with pytest.raises(InputError, match="cannot be opened"):
        Bench(preview=False, **{key: {"port": str(file)}})
    assert file.read_text() == "mine"


def test_only_a_real_gripper_or_rail_moves_hardware():
    assert not decode({"gripper": {}, "force_sensor": {"port": "a"}}, Devices).moves_hardware
    assert decode({"gripper": {"port": "a"}}, Devices).moves_hardware
    rail = decode(
        {"rail": {"port": "a", "travel": [-500, 500], "speed": 100}}, Devices, Units(1e-3)
    )
    joint = rail.rail.joint()
    assert rail.moves_hardware and (joint.lower, joint.upper, joint.velocity) == (-0.5, 0.5, 0.1)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"force_sensor": {"address": "box"}}, "force_sensor.address: does not apply"),
        ({"force_sensor": {"type": "netft", "address": "http://box/"}}, "not an address"),
        ({"force_sensor": {"type": "netft", "address": "box:99999"}}, "no such port"),
        ({"force_sensor": {"type": "netft", "counts_per_force": 1}}, "only one of its two"),
        ({"gripper": {"port": "a", "misbehave": [{"type": "torn"}]}}, "only an emulator"),
        ({"gripper": {"port": "a\0"}}, "gripper.port"),
        ({"gripper": {"min_force": 300}}, "gripper.min_force"),
        ({"rail": {"travel": [1, 0]}}, "rail.travel: is empty"),
        ({"rail": {"travel": [0, 1], "axis": [0, 0, 0]}}, "rail.axis"),
        ({"joystick": {"type": "two_sticks", "port": "a"}}, "two devices"),
        ({"joystick": {"mapping": {"x": "ABS_Q"}}}, "joystick.mapping.x: 'ABS_Q' is not"),
        ({"joystick": {"mapping": {"x": "ABS_X ABS_Y"}}}, "not a sum"),
        ({"joystick": {"mapping": {"x": "2:ABS_X"}}}, "on device 2, of 1"),
        ({"joystick": {"mapping": {"dead_man": "none"}}}, "mapping.dead_man"),
        ({"joystick": {"mapping": {"armangel": "ABS_X"}}}, "Did you mean 'arm_angle'"),
        ({"joystick": {"script": [{"at": 2}, {"at": 1}]}}, "script[2].at"),
        ({"joystick": {"script": [{"at": 0, "buttons": [9]}]}}, "button9, which is not mapped"),
    ],
)
def test_bad_settings_name_the_key(tables, words):
    with pytest.raises(InputError, match=re.escape(words)):
        decode(tables, Devices)


def test_a_terminal_can_be_read_without_waiting_and_still_tells_of_a_hang_up():
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    assert read_terminal(theirs, lockstep=False) == []
    os.write(ours, b"abc")
    assert until(lambda: read_terminal(theirs, lockstep=False)) == [b"abc"]
    os.close(ours)
    with pytest.raises(OSError):
        read_terminal(theirs, lockstep=False)
    os.close(theirs)
