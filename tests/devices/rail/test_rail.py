import os

import numpy as np
import pytest
from support.devices import DT, Bench, served, times

from ulna.common.errors import InputError
from ulna.devices.link import drain
from ulna.devices.rail import grbl
from ulna.devices.rail.jog_queue import BLOCKS, JogQueue
from ulna.shm.layouts import RAIL, SIM_RAIL, DriverState, Level

SPEC = {"travel": [0.0, 1.0]}


def cycloid(t, distance=0.2, duration=4.0):
    """From 0.2 m, at up to 0.1 m/s."""
    s = np.clip((t - 0.2) / duration, 0, 1)
    return 0.2 + distance * (s - np.sin(2 * np.pi * s) / (2 * np.pi))


def cruise(t):
    t = max(t - 0.2, 0)
    return 0.2 + (0.2 * t * t if t < 0.25 else 0.0125 + 0.1 * (t - 0.25))


def truth(bench, until):
    """The emulated carriage's time, position and speed at each tick."""
    reader, rows = bench.bus.reader("arm", SIM_RAIL), []
    while bench.clock.now < until * 1e9:
        bench.run(bench.clock.now / 1e9 + DT)
        rows.append(reader.latest().item()[1:])
    return np.array(rows).T * [[1e-9], [1], [1]]


@pytest.mark.parametrize("clock_error", [0.0, 0.005, -0.005])
def test_it_follows_smoothly_and_is_known_to_a_fraction_of_a_millimetre(clock_error):
    with Bench(rail=SPEC) as bench:
        # An Arduino's ceramic resonator may be off by half a percent.
        queue = bench.clock.loops["emulator"].members[0]._queue
        advance = queue.advance
        queue.advance = lambda time: advance(time * (1 + clock_error))
        bench.world.command = cycloid
        t, position, speed = truth(bench, 4.6)
        records = bench.records(RAIL)
        assert not bench.said()
    assert np.abs(position - cycloid(t - 0.195)).max() < 0.001, "a steady lag"
    assert np.abs(speed - np.gradient(cycloid(t - 0.195), DT)).max() < 0.003, "no stop-and-go"
    assert position[-1] == pytest.approx(0.4, abs=5e-6)
    ahead = records["rail_position"] + records["rail_speed"] * DT
    assert np.abs(ahead - np.interp(times(records) + DT, t, position)).max() < 0.0002
    assert np.abs(ahead[:-1] - records["rail_position"][1:]).max() < 2e-5, "a smooth estimate"


def test_reversals_at_the_full_acceleration_are_tracked():
    with Bench(rail={**SPEC, "grbl_axis": "Y", "zero": 0.0}) as bench:
        bench.world.command = lambda t: 0.2 + 0.04 * (1 - np.cos(3.5 * max(t - 0.2, 0)))
        t, position, _ = truth(bench, 3.0)
        records = bench.records(RAIL)
    assert np.abs(records["rail_position"] - np.interp(times(records), t, position)).max() < 0.0003
    assert np.ptp(position) == pytest.approx(0.08, abs=0.0003)


def test_it_never_leaves_its_travel():
    with Bench(rail={"travel": [0.0, 0.25]}) as bench:
        bench.world.command = cruise
        assert truth(bench, 1.5)[1].max() == pytest.approx(0.25, abs=5e-6)
        assert not bench.said()


@pytest.mark.parametrize("cause", ["stale", "halt", "fault", "nan", "close"])
def test_the_jog_is_cancelled(cause):
    with Bench(rail=SPEC) as bench:
        bench.world.command = cruise
        before = truth(bench, 1.0)[1][-1]
        if cause in ("stale", "nan"):
            bench.world.command = None if cause == "stale" else lambda t: np.nan
        elif cause == "halt":
            bench.halt()
        elif cause == "fault":
            bench.world.a_state.data["driver_state"] = DriverState.FAULT
        else:
            rail = bench.clock.loops["rail"]
            rail.close()
            rail.link.open = lambda: False
        _, position, speed = truth(bench, 1.4)
        # Running out the queue would take it to the command, 20 mm on.
        assert position[-1] - before < 0.015 and speed[-1] == 0
        if cause != "close":
            # A cancel may fall on either side of a 10 ms segment's start, which is 1 mm here.
            records = bench.run(1.6).records(RAIL)
            error = np.abs(records["rail_position"] - position[-1])
            assert error[times(records) > 1.2].max() < 0.0011 and error[-1] < 2e-5


def test_commands_that_start_elsewhere_are_not_followed():
    with Bench(rail=SPEC) as bench:
        bench.world.command = lambda t: 0.7
        assert np.ptp(truth(bench, 0.5)[1]) == 0
        assert "arm: the rail stands 500 mm from its command" in bench.said(Level.FAULT)


@pytest.mark.parametrize("wrong", ["silence", "torn", "bad_checksum", "unplug", "frozen", "jump"])
def test_trouble_stops_it_and_it_is_found_again(wrong):
    with Bench(rail={**SPEC, "misbehave": [{"type": wrong, "at": 0.8, "duration": 0.6}]}) as bench:
        bench.world.command = cruise
        first = truth(bench, 1.05)
        if wrong != "bad_checksum":  # GRBL has none, so some damaged reports are still usable
            assert bench.latest(RAIL)["stamp"] < 1.0e9, "the driver must see it go stale"
        bench.halt()
        t, position, speed = np.hstack([first, truth(bench, 1.8)])
        records = bench.records(RAIL)
        assert "arm: the rail" in bench.said(Level.WARNING)
    assert not speed[t > 1.25].any()
    assert records["ready"][-1]
    assert np.abs(records["rail_position"] - np.interp(times(records), t, position)).max() < 0.005
    assert records["rail_position"][-1] == pytest.approx(position[-1], abs=5e-6)


def test_one_lost_report_and_slow_answers_disturb_nothing():
    script = [
        {"type": "silence", "at": 1.3, "duration": 0.04},
        {"type": "delay", "at": 1.5, "delay": 0.02},
    ]
    with Bench(rail={**SPEC, "misbehave": script}) as bench:
        bench.world.command = cruise
        t, position, speed = truth(bench, 2.0)
        records = bench.records(RAIL)
    assert np.abs(speed[t > 1.3] - 0.1).max() < 0.005
    assert np.allclose(np.diff(times(records)), DT)
    assert np.abs(records["rail_position"] - np.interp(times(records), t, position)).max() < 0.0003


def test_it_homes_and_after_an_alarm_waits_for_the_operator():
    alarm = [{"type": "alarm", "at": 1.5, "duration": 0.01}]
    spec = {"travel": [0.0, 0.25], "zero": 0.255, "home": True, "misbehave": alarm}
    with Bench(rail=spec) as bench:
        assert not bench.run(0.3).latest(RAIL)["ready"]
        state = bench.run(1.4).latest(RAIL)
        assert state["ready"] and state["rail_position"] == pytest.approx(0.25)
        bench.run(1.6)
        assert np.ptp(truth(bench, 2.0)[1]) == 0 and not bench.latest(RAIL)["ready"]
        assert "arm: the rail hit a limit switch (GRBL alarm 1)" in bench.said(Level.FAULT)
        bench.reset()
        assert truth(bench, 3.2)[1].max() == pytest.approx(0.255, abs=1e-5)
        assert bench.latest(RAIL)["ready"]


def test_a_halt_interrupts_homing():
    with Bench(rail={**SPEC, "home": True}) as bench:
        bench.run(0.5).halt()
        assert not truth(bench, 0.7)[2][5:].any()


def test_a_real_controller_is_checked_before_anything_moves():
    with served(rail={**SPEC, "home": True}) as far:
        real = {**SPEC, "port": far.plug("rail")}
        with pytest.raises(InputError, match=r"\$110=9000.*raise \$110 to 18000"):
            Bench(preview=False, rail={**real, "speed": 0.3})
        with pytest.raises(InputError, match=r"locked until it is homed. Set home = true"):
            Bench(preview=False, rail=real)
        assert far.latest(SIM_RAIL)["position"] == pytest.approx(0.2)


def test_the_emulator_answers_as_grbl_does():
    later = [{"type": "silence", "at": 1000}]  # with a script, it is on a terminal
    with Bench(only=["emulator"], rail={**SPEC, "home": True, "misbehave": later}) as bench:
        fd = os.open(bench.plug("rail"), os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)

        def say(text):
            os.write(fd, text)
            bench.run(bench.clock.now / 1e9 + 0.5)
            return b"".join(drain(fd)).decode().split()

        try:
            assert say(b"?$J=X-1F100\nG0X1\n")[1:] == ["error:8", "error:9"]
            assert say(b"$X\n")[-1] == "ok"
            assert say(b"$J=X1F100\n$J=X-1\n$J=G1X-1F1\n") == ["error:15", "error:22", "error:16"]
            assert say(b"$j=g91 g20 x-0.5 f300\r") == ["ok"]
            assert say(b"?") == ["<Idle|MPos:-12.700,0.000,0.000|FS:0,0>"], "unhomed, it began at 0"
            assert say(b"$I\n") == ["[VER:1.1h.20190830:]", "[OPT:VH,15,128]", "ok"]
        finally:
            os.close(fd)


def test_reports_in_work_coordinates_and_inches():
    parser = grbl.Parser("Y")
    assert not parser.feed(b"$13=1\r\n<Idle|WPos:0.0000,1.0000,0.0000|FS:0,0>\r\n")
    (report,) = parser.feed(
        b"<Hold:0|WPos:0.0000,1.0000,0.0000|Bf:15,128|WCO:0.0000,-3.0000,0.0000>\r\n"
    )
    assert (report.state, report.position) == ("Hold", pytest.approx(-0.0508))


def test_a_lone_jog_is_a_trapezoid():
    queue = JogQueue(0.0, 0.5)
    queue.add(0.1, 0.1)
    for step, position in ((0.2, 0.01), (0.8, 0.09), (0.1, 0.0975), (0.1, 0.1)):
        queue.advance(step)
        assert queue.position == pytest.approx(position)


@pytest.mark.parametrize("seed", range(5))
def test_any_jogs_keep_within_the_acceleration_and_end_on_target(seed):
    rng, queue, positions = np.random.default_rng(seed), JogQueue(0.0, 1.0), []
    for _ in range(3000):
        if rng.random() < 0.1 and len(queue.blocks) < BLOCKS:
            step = rng.choice([1, 1, 1, -1]) * 10 ** rng.uniform(-5.3, -2)
            queue.add(queue.end + step, 10 ** rng.uniform(-2, -0.7))
        if rng.random() < 0.005:
            queue.cancel()
        queue.advance(DT)
        positions.append(queue.position)
    assert np.abs(np.diff(positions, 2)).max() / DT**2 < 1.01
    queue.advance(100.0)
    assert (queue.position, queue.moving) == (queue.end, False)
