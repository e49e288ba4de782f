import resource
from contextlib import contextmanager

import numpy as np
import pytest
from support.capture import Cell, joints_at, record

from ulna.capture.reading.loading import Capture, CaptureWarning, load_capture
from ulna.common.errors import InputError


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return record(tmp_path_factory.mktemp("whole") / "a.mcap", 3).read_bytes()


@contextmanager
def file_size_limit(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_killed_capture_has_all_but_its_last_second(tmp_path):
    with Cell(tmp_path / "a.mcap", preview=False) as cell:
        for _ in range(9):
            cell.run(0.23)
            with pytest.warns(CaptureWarning, match="cut off"):
                assert load_capture(tmp_path / "a.mcap").t[-1] > cell.now / 1e9 - 0.7


@pytest.mark.parametrize("tail", [b"", bytes(4096)])  # a power loss may leave zeros
def test_a_file_cut_anywhere_opens_with_true_data(tmp_path, whole, tail):
    rows = []
    for size in (*range(0, len(whole), 397), len(whole) - 1):
        (tmp_path / "a.mcap").write_bytes(whole[:size] + tail)
        try:
            c = Capture(tmp_path / "a.mcap")
        except InputError:
            assert size < 4000 and not rows  # only without the whole manifest
            continue
        assert c.warnings and np.array_equal(c["left.q"], joints_at(c.t))
        rows.append(len(c.t))
    assert rows == sorted(rows) and rows[-1] == 61 and len(set(rows)) >= 7


def test_flipped_bits_never_give_wrong_numbers_or_a_traceback(tmp_path, whole):
    rng = np.random.default_rng(7)
    opened = 0
    for _ in range(200):
        data = bytearray(whole)
        data[rng.integers(len(data))] ^= 1 << rng.integers(8)
        (tmp_path / "a.mcap").write_bytes(data)
        try:
            c = Capture(tmp_path / "a.mcap")
        except InputError:
            continue
        opened += 1
        assert np.array_equal(c["left.q"], joints_at(c.t))
    assert opened > 150


def test_a_full_disk_is_a_warning_and_writing_resumes(tmp_path):
    path = tmp_path / "a.mcap"
    with Cell(path) as cell:
        cell.run(1.2)
        with file_size_limit(path.stat().st_size + 100):
            cell.run(2).log.info(cell.now, "said while the disk was full")
        cell.run(6)
    with pytest.warns(CaptureWarning, match="gap.*too large"):
        c = load_capture(path)
    assert [e.level for e in c.events] == ["warning", "info", "info"]
    assert np.array_equal(c["left.q"], joints_at(c.t)) and c.t[-1] > 9
    assert c.t[np.argmax(np.diff(c.t))] >= 0.9


def test_a_disk_that_stays_full(tmp_path):
    path = tmp_path / "a.mcap"
    cell = Cell(path).run(1.2)
    with file_size_limit(path.stat().st_size + 5), cell:
        cell.run(1)
    with pytest.warns(CaptureWarning, match="cut off"):
        assert load_capture(path).t[-1] >= 0.9


def test_other_files_are_refused_by_name(tmp_path, whole):
    newer = whole.replace(b"format\x01\0\0\x001", b"format\x01\0\0\x002")
    for data, why in ((b"t,q\n", "not a capture"), (b"", "no Ulna capture"), (newer, "Upgrade")):
        (tmp_path / "a.mcap").write_bytes(data)
        with pytest.raises(InputError, match=rf"a\.mcap.*{why}"):
            load_capture(tmp_path / "a.mcap")
