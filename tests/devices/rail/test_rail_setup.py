"""Controllers that are set up in other ways. The values are those of GRBL 1.1h's source."""

import numpy as np
import pytest
from support.devices import Bench, served

from ulna.common.errors import InputError
from ulna.devices.rail import grbl
from ulna.devices.rail.carriage import Carriage
from ulna.shm.layouts import RAIL, SIM_RAIL, Level

LOW = {"travel": [0.0, 0.1], "zero": -0.005, "home": True}
HIGH = {**LOW, "zero": 0.105}


def controller(bench, settings=(), options="VH"):
    emulator = bench.clock.loops["emulator"].members[0]
    emulator.settings.update(settings)
    emulator.options = options
    return emulator


def carriage(bench):
    return bench.latest(SIM_RAIL)["position"]


@pytest.mark.parametrize("soft_limits", [0, 1])
@pytest.mark.parametrize(
    ("spec", "options", "length", "machine"),
    [
        (LOW, "VH", 105, -100),
        (LOW, "VH", 300, -295),
        (LOW, "VZH", 105, 4),
        (HIGH, "VH", 300, -5),
        (HIGH, "VZH", 105, -4),
    ],
)
def test_it_homes_to_either_end_and_crosses_its_travel(spec, options, length, machine, soft_limits):
    near, far = (0.0, 0.1) if spec is LOW else (0.1, 0.0)
    with Bench(rail=spec, start=near) as bench:
        emulator = controller(bench, {130: length, 20: soft_limits}, options)
        state = bench.run(0.9).latest(RAIL)
        assert state["ready"] and 1e3 * emulator._reported == pytest.approx(machine)
        assert [state["rail_position"], carriage(bench)] == pytest.approx([near] * 2, abs=1e-5)
        bench.world.command = lambda t: near + (far - near) * 1.4 * (t - 0.9)
        state = bench.run(2.2).latest(RAIL)
        assert [state["rail_position"], carriage(bench)] == pytest.approx([far] * 2, abs=2e-5)
        assert not bench.said(Level.FAULT)


@pytest.mark.parametrize(
    ("spec", "settings", "options", "words"),
    [
        (HIGH, {23: 1}, "VH", ["$23=1, which homes to the low end", "set $23=0"]),
        (LOW, {23: 6}, "VH", ["$23=6, which homes to the high end", "set $23=7"]),
        (LOW, {130: 100}, "VH", ["$130=100, too little", "raise $130 to 105"]),
        (HIGH, {130: 100}, "VH", ["$130=100, too little", "raise $130 to 105"]),
        ({**HIGH, "grbl_axis": "Z"}, {132: 0}, "VH", ["raise $132 to 105"]),
        (HIGH, {1: 25, 22: 0}, "VH", ["$1=25", "Set $1=255", "set $22=1"]),
        (HIGH, {25: 25}, "VH", ["$25=25, too slow", "between 63 and 9000"]),
        (HIGH, {25: 12000, 110: 12000}, "VH", ["$25=12000, which homes above `speed`"]),
        (HIGH, {}, "VHL", ["HOMING_INIT_LOCK"]),
        (LOW, {27: 8}, "VZH", ["$27=8 mm"]),
    ],
)
def test_a_wrong_set_up_is_refused_before_anything_moves(spec, settings, options, words):
    with Bench(rail=spec, start=0.05) as bench:
        controller(bench, settings, options)
        said = bench.run(0.3).said(Level.FAULT)
        assert all(word in said for word in words), said
        bench.reset()
        assert not bench.run(0.6).latest(RAIL)["ready"] and carriage(bench) == 0.05


def test_settings_that_were_mended_are_read_again_on_a_reset():
    with Bench(rail=LOW, start=0.0) as bench:
        controller(bench, {1: 25})
        bench.run(0.2)
        controller(bench, {1: 255})
        bench.reset()
        assert bench.run(1.2).latest(RAIL)["ready"]


def test_a_real_rail_cannot_have_its_switch_inside_its_travel():
    spec = {"travel": [-0.5, 0.5], "zero": 0.0}
    with served(rail=spec) as far, pytest.raises(InputError, match="`zero` inside `travel`"):
        Bench(preview=False, rail={**spec, "port": far.plug("rail")})


def test_stock_firmware_searches_on_z_and_the_cure_is_given_at_once():
    with Bench(rail=LOW, start=0.05) as bench:
        controller(bench, options="V")
        assert "HOMING_SINGLE_AXIS_COMMANDS" in bench.run(0.2).said(Level.WARNING)
        said = bench.run(1.3).said(Level.FAULT)
        assert "GRBL alarm 9" in said and "homes Z" in said and carriage(bench) == 0.05


@pytest.mark.parametrize(
    ("change", "words"),
    [({130: 50}, "ended homing at -49 mm, not -104 mm"), ({27: 3}, "ended homing at -102 mm")],
)
def test_homing_that_ends_elsewhere_is_a_fault_and_no_jog_follows(change, words):
    with Bench(rail=LOW, start=0.0) as bench:
        emulator = controller(bench)
        home = emulator._home
        emulator._home = lambda axis: (emulator.settings.update(change), home(axis))
        assert words in bench.run(1.0).said(Level.FAULT) and carriage(bench) < -0.001


@pytest.mark.parametrize(("error", "words"), [(15, "soft limits ($20"), (0, "did not move")])
def test_a_jog_into_the_travel_that_fails_is_a_fault(error, words):
    with Bench(rail=LOW, start=0.0) as bench:
        controller(bench)._jog = lambda text: error
        assert words in bench.run(1.0).said(Level.FAULT)


def test_creeping_rides_through_the_state_run():
    with Bench(rail={"travel": [0.0, 1.0]}) as bench:
        emulator, states = controller(bench), set()
        bench.run(0.1)
        emulator.settings[grbl.IDLE_DELAY] = 100  # widens a window that is always there
        bench.world.command = lambda t: 0.2 + 4e-5 * min(t, 2.0)
        for t in np.arange(0.1, 3.0, 0.01):
            bench.run(t)
            states.add(emulator._state)
        assert "Run" in states and not bench.said()
        assert carriage(bench) == pytest.approx(0.20008, abs=5e-6)


def test_a_creeping_jog_is_fed_at_least_one_step_in_each_of_grbls_segments():
    target, feed = Carriage(0.0, 0.15, 1.0, step=5e-6).jog_to(5e-6, 0.0)
    assert (target, feed * 0.01) == pytest.approx((5e-6, 1.25 * 5e-6))
