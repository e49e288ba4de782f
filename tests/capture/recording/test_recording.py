import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.capture import SERVO, Cell, joints_at, record

from ulna.capture import wiring
from ulna.capture.format import files
from ulna.capture.reading.loading import CaptureWarning, load_capture
from ulna.common.errors import InputError
from ulna.shm.layouts import GRASP, GRIPPER, HEARTBEAT, TRACKING, layout, scalar

pytestmark = pytest.mark.filterwarnings("error")


def test_samples_at_20_hz_from_the_start_to_the_final_state(tmp_path):
    c = load_capture(record(tmp_path / "a.mcap", 2.02))
    assert c.t.tolist() == [*(k / 20 for k in range(41)), 2.0175]
    assert np.array_equal(c["left.q"], joints_at(c.t))
    assert np.array_equal(c["left.cmd3"], c["left.q3"] + 0.001)
    assert np.array_equal(c["left.progress"], c.t)  # another process's record of the same tick
    assert c.columns[:15] == ["t", *(f"left.{f}{j}" for f in ("q", "cmd") for j in range(1, 8))]
    assert list(c.to_pandas().columns) == c.columns
    assert (c.scenario, c.arms, c.extras) == ("# the scenario\n", ["left"], {"obstacles": []})
    assert c.models["left"].fk(c["left.q"][0])[:3, 3] == pytest.approx([0, 0.9, 0], abs=1e-3)
    with pytest.raises(KeyError, match=r"Did you mean 'left\.q1'"):
        c["left.q11"]


def test_every_tick_is_kept_at_the_drivers_rate(tmp_path):
    c = load_capture(record(tmp_path / "a.mcap", 1.5, rate=400, names=("left", "right")))
    assert np.array_equal(c.t, np.arange(600) * SERVO / 1e9)
    assert np.array_equal(c["right.q"], joints_at(c.t))
    assert c.channels["left.tracking"].seq.tolist() == list(range(1, 601))


@pytest.mark.parametrize("rate", [0.5, 7, 30, 300])
def test_any_rate_is_kept_on_average(tmp_path, rate):
    c = load_capture(record(tmp_path / "a.mcap", 4, rate=rate))
    assert len(c.t) == pytest.approx(4 * rate + 1, abs=1)
    assert np.array_equal(c["left.progress"], c.t)
    assert (np.diff(c.t) > 0).all()


def test_a_rate_above_the_drivers_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"capture\.rate.*at most 400"):
        wiring.check(wiring.CaptureSpec(rate=401), wiring.Timing())


def test_previews_are_byte_identical(tmp_path):
    first, second = (record(tmp_path / name, 1).read_bytes() for name in ("a.mcap", "b.mcap"))
    assert first == second


def test_channels_that_the_capture_has_never_heard_of(tmp_path):
    weather = layout("weather", scalar("wind"), scalar("progress"))
    channels = [("left", weather), ("left", GRIPPER), ("bar", TRACKING), ("bar", GRASP)]
    with Cell(tmp_path / "a.mcap", channels=channels) as cell:
        cell.run(1.01)
        writer = cell.bus.writer("left", weather)
        writer.data["wind"] = 3
        writer.publish(cell.now)
        cell.run(1)
    c = load_capture(tmp_path / "a.mcap")
    assert np.array_equal(c["left.wind"], np.where(c.t > 1.01, 3, np.nan), equal_nan=True)
    assert "left.weather_progress" in c and "bar.stretch" in c and "left.p1" in c
    assert "bar.p1" not in c and "left.p2" not in c


def test_one_late_tick_survives_sampling(tmp_path):
    def beat(cell):
        cell.heart.data["late"] = 0.004 if cell.ticks in (33, 201) else 1e-5

    with Cell(tmp_path / "a.mcap", preview=False) as cell:
        cell.run(1, beat)
    c = load_capture(tmp_path / "a.mcap")
    assert c["driver-left.late"].max() == 1e-5
    assert c.t[c["driver-left.worst_late"] == 0.004].tolist() == [0.1, 0.55]


def test_events_and_bulky_notes(tmp_path):
    grid = np.random.default_rng(1).random((200, 100))
    with Cell(tmp_path / "a.mcap") as cell:
        cell.run(0.3).log.warn(cell.now, "joint 2 is 5\N{DEGREE SIGN} from its limit")
        cell.notes.post(cell.now, "plan", {"map": grid})
        cell.run(0.3).notes.post(cell.now, "summary", {"status": "done"})
    c = load_capture(tmp_path / "a.mcap")
    ((t, process, level, text),) = c.events
    assert (process, level) == ("driver-left", "warning") and "5\N{DEGREE SIGN}" in text
    assert t == pytest.approx(0.3, abs=0.003)
    assert np.array_equal(c.note("plan")["map"], grid)
    assert c.note("summary") == {"status": "done"}


def test_tracking_error_compares_like_instants(tmp_path):
    error = load_capture(record(tmp_path / "a.mcap", 7)).tracking_error()
    assert abs(error.position[1:] - (0, 0.002, 0)).max() < 1e-9
    assert error.angle[1:].max() < 1e-6


def test_rotated_parts_read_back_as_one(tmp_path):
    whole = load_capture(record(tmp_path / "whole.mcap", 4))
    path = record(tmp_path / "a.mcap", 4, rotate_seconds=1)
    assert len(files.later_parts(path)) >= 3
    assert load_capture(path).to_pandas().equals(whole.to_pandas())
    assert 0.4 < load_capture(files.part(path, 2)).t[0] < 1.1
    files.part(path, 2).unlink()
    with pytest.warns(CaptureWarning, match=r"part002\.mcap is missing"):
        assert load_capture(path).t[-1] == whole.t[-1]


def test_rotation_by_size(tmp_path):
    path = record(tmp_path / "a.mcap", 3, rate=400, rotate_mb=0.1)
    assert files.later_parts(path) and len(load_capture(path).t) == 1200


def test_the_black_box_holds_five_seconds_before_the_fault_at_full_rate(tmp_path):
    with Cell(tmp_path / "a.mcap") as cell:
        cell.run(1).run(11, capturing=False).log.fault(cell.now, "left: joint 3 failed")
        cell.run(0.5, capturing=False)
        box, again = (wiring.save_black_box(cell.bus, cell.recording) for _ in range(2))
    assert (box.name, again.name) == ("a.blackbox.mcap", "a.blackbox2.mcap")
    c = load_capture(box)
    assert c.t[0] == pytest.approx(7, abs=0.006) and c.t[-1] == 12.4975
    assert np.diff(c.t) == pytest.approx(0.0025)
    assert c.events[-1].text == "left: joint 3 failed"
    with pytest.warns(CaptureWarning, match="fell behind"):
        load_capture(tmp_path / "a.mcap")


def test_the_black_box_of_a_frozen_master_is_saved_in_time(tmp_path):
    with Cell(tmp_path / "a.mcap", channels=[("master", HEARTBEAT)]) as cell:
        master = cell.bus.writer("master", HEARTBEAT)
        cell.run(6, lambda cell: master.publish(cell.now)).run(1)
        cell.log.fault(cell.now, "the master process stopped responding")
        cell.run(8)
    (box,) = files.black_boxes(tmp_path / "a.mcap")
    assert load_capture(box).t[0] == pytest.approx(2, abs=0.006)


def test_an_orphan_records_the_loss_of_its_master(tmp_path):
    with Cell(tmp_path / "a.mcap") as cell:
        cell.run(1).bus.orphaned = True
    for name in ("a.mcap", "a.blackbox.mcap"):
        assert "master" in load_capture(tmp_path / name).events[-1].text


def test_reading_needs_no_numba(tmp_path):
    path = record(tmp_path / "a.mcap", 0.1)
    code = (
        "import sys; from ulna.capture.reading.loading import load_capture\n"
        "load_capture(sys.argv[1]).tracking_error(); assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, path], check=True)


def test_the_first_format_still_opens():
    c = load_capture(Path(__file__).with_name("format-1.mcap"))
    assert c.t.tolist() == [0, 0.05, 0.1, 0.1475]
    assert c["left.q"] == pytest.approx(joints_at(c.t))
    assert [(e.level, e.text) for e in c.events] == [("warning", "a warning")]
    assert c.note("summary") == {"status": "done"} and c.models["left"].n == 7
