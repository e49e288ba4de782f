from concurrent.futures import ThreadPoolExecutor

import pytest
from support.capture import Cell, record

from ulna.capture.format import files
from ulna.capture.format.files import claim, release
from ulna.capture.reading.loading import load_capture
from ulna.common.errors import InputError


@pytest.mark.parametrize("earlier", ["a.mcap", "a.part002.mcap", "a.blackbox.mcap"])
def test_no_file_of_an_earlier_run_is_overwritten_unasked(tmp_path, earlier):
    (tmp_path / earlier).write_bytes(b"precious")
    with pytest.raises(InputError, match=f"{earlier}: already exists.*--overwrite"):
        claim(tmp_path / "a.mcap", "demo")
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [(earlier, b"precious")]


def test_racing_runs_get_a_name_each(tmp_path, monkeypatch):
    def named(_):
        try:
            return claim(tmp_path / "same.mcap", "demo")
        except InputError:
            return None

    monkeypatch.chdir(tmp_path)
    with ThreadPoolExecutor(8) as pool:
        fresh = set(pool.map(lambda _: claim(None, "../odd name"), range(24)))
        assert sum(path is not None for path in pool.map(named, range(24))) == 1
    assert len(fresh) == 24 and {path.parent for path in fresh} == {tmp_path}


def test_overwriting_waits_until_the_run_starts(tmp_path):
    path = record(tmp_path / "a.mcap", 3, rotate_seconds=1)
    release(claim(path, "demo", overwrite=True))
    assert load_capture(path).t[-1] > 2.9
    record(path, 0.5, overwrite=True)
    assert load_capture(path).t[-1] < 0.5 and not files.companions(path)


def test_a_live_capture_is_never_overwritten(tmp_path):
    with Cell(tmp_path / "a.mcap") as cell, pytest.raises(InputError, match="another run"):
        cell.run(0.1)
        claim(tmp_path / "a.mcap", "demo", overwrite=True)


def test_a_run_that_never_starts_leaves_nothing(tmp_path):
    release(claim(tmp_path / "a.mcap", "demo"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["missing/a.mcap", ".", "x" * 245, "x" * 300])
def test_an_unwritable_place_is_bad_input(tmp_path, name):
    with pytest.raises(InputError):
        claim(tmp_path / name, "demo")
