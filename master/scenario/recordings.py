"""Reads a recording's columns from a CSV file, a Parquet export or a capture."""

from pathlib import Path

import numpy as np

from ulna.capture.format.files import MAGIC
from ulna.common.errors import InputError
from ulna.common.poses import Array
from ulna.common.schema import Units
from ulna.planning.files.joints import Wanted, columns_of, read_csv
from ulna.planning.files.table import MAX_ROWS

Read = tuple[dict[str, Array], list[int] | None, list[str]]  # as `read_csv` gives


def read_recording(file: Path, wanted: Wanted, units: Units, span: tuple[float, ...]) -> Read:
    """Its first bytes tell the kind of file. Rows outside the time `span` may be left out."""
    try:
        with open(file, "rb") as stream:
            head = stream.read(len(MAGIC))
    except (OSError, ValueError):
        head = b""  # `read_csv` says why
    if head == MAGIC:
        return _read_capture(file, wanted, span)
    return (
        _read_parquet(file, wanted, span) if head[:4] == b"PAR1" else read_csv(file, wanted, units)
    )


def _read_capture(file: Path, wanted: Wanted, span: tuple[float, ...]) -> Read:
    from ulna.capture.reading.aligning import align, column_names
    from ulna.capture.reading.scanning import Scan

    scan = Scan(file)
    header = ["t", *column_names(scan.manifest)]
    places = {name: i for name, (i, _) in columns_of(header, wanted).items()}
    names = list(dict.fromkeys(header[i] for i in places.values()))
    pieces = [np.empty((0, len(names)))]
    for t, values in align(scan.manifest, scan.blocks(), names[1:]):
        pieces.append(np.column_stack([t, values])[(t >= span[0]) & (t <= span[1])])
        _check_count(sum(map(len, pieces)))
    rows = np.concatenate(pieces)
    return _known(
        {name: rows[:, names.index(header[i])] for name, i in places.items()}, scan.warnings
    )


def _read_parquet(file: Path, wanted: Wanted, span: tuple[float, ...]) -> Read:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise InputError("Parquet needs pyarrow", "Run: pip install pyarrow") from None
    try:
        header = parquet.read_schema(file).names
        places = columns_of(header, wanted)
        if any(unit not in ("m", "rad") for name, (_, unit) in places.items() if name != "t"):
            raise InputError("is not one of Ulna's exports", "Save it as CSV.")
        names = {name: header[i] for name, (i, _) in places.items()}
        within = [(names["t"], ">=", span[0]), (names["t"], "<=", span[1])]
        rows = parquet.read_table(file, columns=sorted(set(names.values())), filters=within)
        _check_count(len(rows))
        return _known({name: np.array(rows[key], float) for name, key in names.items()}, [])
    except (ArrowException, OSError, ValueError) as error:
        raise InputError(
            f"cannot be read as Parquet ({error!s:.100})", "Export it again."
        ) from None


def _check_count(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"has more than {MAX_ROWS} samples", "Choose a part with start and end.")


def _known(columns: dict[str, Array], notes: list[str]) -> Read:
    """Without the rows from before an arm's first record."""
    known = np.isfinite([v for name, v in columns.items() if name[0] in "tq"]).all(axis=0)
    return {name: values[known] for name, values in columns.items()}, None, notes
