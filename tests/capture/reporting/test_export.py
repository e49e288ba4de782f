import csv

import duckdb
import numpy as np
import pytest
from support.capture import Cell, record
from support.runs import cli

from ulna.capture.reading import aligning, scanning
from ulna.capture.reading.loading import load_capture
from ulna.capture.reading.scanning import Scan
from ulna.capture.reporting.export import export, select
from ulna.common.errors import InputError
from ulna.shm.layouts import GRIPPER


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "a.mcap"
    with Cell(path, names=("left", "right"), channels=[("left", GRIPPER)]) as cell:
        gripper = cell.bus.writer("left", GRIPPER)
        for width in (0.08, 0.02):
            cell.run(1).log.info(cell.now, "=HYPERLINK(1)")
            gripper.data["gripper_width"] = width
            gripper.publish(cell.now)
        cell.states.pop("left")  # its driver died
        cell.run(8)
    return path


def read(path):
    with open(path, newline="") as stream:
        header, *rows = csv.reader(stream)
    return header, np.array(rows, float)


def test_the_command_writes_the_public_columns_exactly(path, tmp_path):
    result = cli("export", path, "--csv", tmp_path / "a.csv", "--events", tmp_path / "e.csv")
    assert result.returncode == 0, result.stderr
    header, rows = read(tmp_path / "a.csv")
    first = [f"{a}.{f}{j}" for a in ("left", "right") for f in ("q", "cmd") for j in range(1, 8)]
    assert header[:29] == ["t", *first] and len(rows) == 201
    assert np.array_equal(rows, load_capture(path).to_pandas(), equal_nan=True)
    assert ",'=HYPERLINK(1)\n" in (tmp_path / "e.csv").read_text()


def test_streaming_in_small_blocks_changes_nothing(path, tmp_path, monkeypatch):
    whole = load_capture(path).to_pandas()
    monkeypatch.setattr(scanning, "BLOCK", 1)
    monkeypatch.setattr(aligning, "MAX_VALUES", 500)
    export(Scan(path), csv_path=tmp_path / "a.csv")
    assert np.array_equal(read(tmp_path / "a.csv")[1], whole, equal_nan=True)


def test_a_time_range_and_channels(path, tmp_path):
    channels = ["right.q1,left.gripper", "LEFT.hand_[xy]"]
    export(Scan(path), csv_path=tmp_path / "a.csv", channels=channels, start=8, end=8.1)
    header, rows = read(tmp_path / "a.csv")
    assert header[:3] == ["t", "right.q1", "left.gripper_width"] and header[-1] == "left.hand_y"
    assert rows[:, [0, 2]].tolist() == [[8, 0.02], [8.05, 0.02], [8.1, 0.02]]
    assert len(select(Scan(path).manifest, ["cmd"])) == 14
    with pytest.raises(InputError, match=r"Did you mean 'left\.torque'"):
        select(Scan(path).manifest, ["left.torqe"])


def test_duckdb_reads_many_runs_at_once(path, tmp_path):
    for source in (path, record(tmp_path / "b.mcap", 1)):
        stem = tmp_path / source.stem
        parquet = stem.with_suffix(".parquet")
        export(Scan(source), csv_path=stem.with_suffix(".csv"), parquet_path=parquet)
    query = (
        'select count(*), count("right.q1"), max("left.clearance") from {} group by {} order by 1'
    )
    for table, key in (
        (f"read_parquet('{tmp_path}/*.parquet', union_by_name = true)", "run"),
        (f"read_csv('{tmp_path}/*.csv', union_by_name = true, filename = true)", "filename"),
    ):
        assert duckdb.sql(query.format(table, key)).fetchall() == [
            (21, 0, np.inf),
            (201, 201, np.inf),
        ]


def test_mistakes_cost_no_file(path, tmp_path):
    before = path.read_bytes()
    (tmp_path / "old.csv").write_text("old")
    for options in (
        {"csv_path": path},
        {"csv_path": tmp_path / "old.csv", "parquet_path": tmp_path / "missing/a.parquet"},
        {"csv_path": tmp_path / "old.csv", "start": 2, "end": 1},
        {"csv_path": tmp_path},
    ):
        with pytest.raises(InputError):
            export(Scan(path), **options)
    assert path.read_bytes() == before
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("old.csv", "old")]


def test_the_command_warns_of_a_cut_file_and_refuses_a_missing_one(path, tmp_path):
    (tmp_path / "cut.mcap").write_bytes(path.read_bytes()[:60_000])
    result = cli("export", tmp_path / "cut.mcap", "--csv", "-", "-c", "left.q1")
    assert result.returncode == 0 and "warning" in result.stderr and "cut off" in result.stderr
    assert result.stdout.startswith("t,left.q1\n0.0,-1.57")
    result = cli("export", tmp_path / "none.mcap", "--csv", "-")
    assert result.returncode == 2 and "none.mcap" in result.stderr
