"""Every fault ends with a black box, whatever has become of the disk or the capture process."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from support.capture import Cell, record
from support.runs import K1207

import ulna
from ulna.capture import wiring
from ulna.capture.format import files
from ulna.capture.recording.recorder import Recorder
from ulna.master.running import Observer
from ulna.master.scenario.loading import parse_scenario

TOP = Path(__file__).parents[3]
WAIT = K1207 + "[[step]]\nwait = 1\n"


class Faulting(Observer):
    def __init__(self, before=lambda: None):
        self.before = before

    def tick(self, master):
        if master.now > 3e8 and not master.halt:
            self.before()
            master.fault("on purpose")


def run(folder, observer):
    scenario = parse_scenario(WAIT)
    return ulna.run(scenario, preview=True, capture=folder / "run.mcap", observer=observer)


def assert_names_the_fault(path):
    box = ulna.load_capture(path)
    assert "on purpose" in [event.text for event in box.events] and len(box.t) > 100


def fault_on_a_full_disk(disk):
    """The capture process gets no turn, and whatever filled the disk goes on trying to."""
    from benchmarks.faults.injecting import private_disk

    if not private_disk(disk):
        sys.exit(77)
    ballast = os.open(disk / "ballast", os.O_WRONLY | os.O_CREAT)

    def fill(*_):
        while shutil.disk_usage(disk).free:
            os.write(ballast, bytes(1 << 16))

    def begin():
        sys.setprofile(lambda frame, *_: "reserve" in frame.f_code.co_filename and fill())
        fill()

    tick = Recorder.tick
    Recorder.tick = lambda self, now: now < 2e8 and tick(self, now)
    summary = run(disk, Faulting(begin))
    assert summary.black_box == str(disk / "run.blackbox.mcap"), summary.warnings
    assert_names_the_fault(summary.black_box)


def test_a_full_disk_has_room_for_it_even_if_the_capture_process_is_late(tmp_path):
    """In a user namespace, where anyone may mount a small disk."""
    alone = ["unshare", "--user", "--map-root-user"] if os.getuid() else []
    if alone and subprocess.run(f"{' '.join(alone)} true", shell=True).returncode:
        pytest.skip("needs root or user namespaces")
    paths = os.pathsep.join([str(TOP), str(TOP / "tests"), os.environ.get("PYTHONPATH", "")])
    command = [*alone, sys.executable, __file__, tmp_path]
    result = subprocess.run(command, env={**os.environ, "PYTHONPATH": paths}, capture_output=True)
    if result.returncode == 77:
        pytest.skip("a tmpfs cannot be mounted here")
    assert result.returncode == 0, result.stderr.decode()


def test_it_goes_to_the_temporary_folder_if_the_captures_is_gone(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (folder := tmp_path / "stick").mkdir()
    summary = run(folder, Faulting(lambda: shutil.rmtree(folder)))
    assert any(summary.black_box in warning for warning in summary.warnings)
    assert_names_the_fault(summary.black_box)


def test_it_is_saved_where_a_file_cannot_be_named_afterwards(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "O_TMPFILE", 0)  # opening a folder to write then fails
    assert_names_the_fault(run(tmp_path, Faulting()).black_box)
    assert sorted(os.listdir(tmp_path)) == ["run.blackbox.mcap", "run.mcap"]


def test_a_fault_after_the_masters_last_tick_has_one(tmp_path):
    class Last(Observer):
        def tick(self, master):
            if master.at_rest:
                master.cell.bus.log("driver").fault(master.now, "on purpose")

    summary = run(tmp_path, Last())
    assert summary.status == "fault"
    assert_names_the_fault(summary.black_box)


def test_an_exception_after_a_fault_does_not_cost_it(tmp_path):
    class Raising(Faulting):
        def tick(self, master):
            super().tick(master)
            if master.halt:
                raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        run(tmp_path, Raising())
    assert_names_the_fault(tmp_path / "run.blackbox.mcap")


def test_a_late_capture_process_does_not_take_it_for_an_earlier_runs(tmp_path):
    path = record(tmp_path / "a.mcap", 0.1)
    with Cell(path, overwrite=True) as cell:
        box = wiring.save_black_box(cell.run(1, capturing=False).bus, cell.recording)
        cell.run(0.1)
    assert files.black_boxes(path) == [box]


def test_one_that_is_saved_late_still_begins_before_the_fault(tmp_path):
    with Cell(tmp_path / "a.mcap") as cell:
        cell.run(2).log.fault(cell.now, "on purpose")
        cell.run(6).bus.orphaned = True
    assert ulna.load_capture(tmp_path / "a.blackbox.mcap").t[0] == 0


if __name__ == "__main__":
    fault_on_a_full_disk(Path(sys.argv[1]))
