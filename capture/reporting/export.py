"""A capture as CSV or Parquet, streamed: memory does not grow with the length of the run."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np

from ulna.capture.format.manifest import Manifest
from ulna.capture.reading.aligning import align, column_names
from ulna.capture.reading.scanning import Event, Scan
from ulna.capture.reporting.output import replacing
from ulna.common.errors import InputError, choose_from

_ROW_GROUP = 1 << 20  # values
_NOT_FINITE = np.array(["-1e999", "1e999", "nan"], object)  # DuckDB would take "inf" for a date


def select(manifest: Manifest, wanted: Sequence[str]) -> list[str]:
    """The columns named by owners, channels, fields, columns or patterns, in the order asked."""
    everything = column_names(manifest)
    groups: dict[str, set[str]] = {}
    for info in manifest.channels:
        groups.setdefault(info.owner, set()).update(info.columns)
        for field, columns in (*info.fields.items(), (info.layout, sum(info.fields.values(), ()))):
            members = {f"{info.owner}.{column}" for column in columns}
            groups.setdefault(f"{info.owner}.{field}", set()).update(members)
    groups |= {name: {name} for name in everything if name not in groups}
    chosen: list[str] = []
    for word in (word.strip() for item in wanted for word in item.split(",")):
        if word.lower() in ("", "t"):
            continue
        pattern = word.lower()
        hits = [word] if word in groups else [g for g in groups if fnmatchcase(g.lower(), pattern)]
        hits = hits or [g for g in groups if fnmatchcase(g.lower(), f"*.{pattern}")]
        if not hits:
            cure = choose_from(word, groups)
            raise InputError(f"nothing is named '{word}'", cure, key="--channel")
        members = set().union(*(groups[hit] for hit in hits))
        chosen += [name for name in everything if name in members]
    return list(dict.fromkeys(chosen)) if wanted else everything


def _text_rows(rows: Iterable[Sequence[Any]]) -> bytes:
    """CSV in which no spreadsheet takes text for a formula."""

    def inert(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return text.getvalue().encode()


def _number_rows(table: Any) -> bytes:
    """JSON's encoder gives the shortest digits that read back exactly, far faster than repr."""
    odd = ~np.isfinite(table)
    if odd.any():
        values, table = table[odd], table.astype(object)
        table[odd] = _NOT_FINITE[(values > 0) + 2 * np.isnan(values)]
    text = msgspec.json.encode(table.tolist())
    return text[2:-2].replace(b"],[", b"\n").replace(b'"', b"") + b"\n"


class _Parquet:
    """Adds the column `run`, so that a query over many files can tell them apart."""

    def __init__(self, stream: BinaryIO, names: list[str], scan: Scan) -> None:
        try:
            import pyarrow
            import pyarrow.parquet
        except ImportError:
            cure = "Run: pip install pyarrow"
            raise InputError("Parquet needs pyarrow", cure, key="--parquet") from None
        self._arrow = pyarrow
        self._run = scan.path.stem.encode(errors="replace").decode()
        fields = [*((name, pyarrow.float64()) for name in names), ("run", pyarrow.string())]
        about = {"ulna.scenario": scan.manifest.name, "ulna.started": scan.manifest.started or ""}
        self._schema = pyarrow.schema(fields, metadata=about)
        self._writer = pyarrow.parquet.ParquetWriter(
            stream, self._schema, compression="zstd", use_dictionary=["run"]
        )
        self._tables: list[Any] = []

    def write(self, table: Any) -> None:
        self._tables.append(table.T)
        if sum(table.size for table in self._tables) >= _ROW_GROUP:
            self._flush()

    def _flush(self) -> None:
        if self._tables:
            columns = np.concatenate(self._tables, axis=1)
            self._tables = []
            run = self._arrow.repeat(self._run, columns.shape[1])
            self._writer.write_table(self._arrow.table([*columns, run], schema=self._schema))

    def close(self) -> None:
        try:
            self._flush()
        finally:
            self._writer.close()


def _tables(scan: Scan, names: list[str], start: float, end: float) -> Iterator[Any]:
    for t, values in align(scan.manifest, scan.blocks(), names):
        inside = (t >= start) & (t <= end)
        if inside.any():
            yield np.column_stack((t, values))[inside]
        if t[-1] > end:
            return


def export(
    scan: Scan,
    *,
    csv_path: Path | None = None,
    parquet_path: Path | None = None,
    events_path: Path | None = None,
    channels: Sequence[str] = (),
    start: float = -math.inf,
    end: float = math.inf,
) -> int:
    """Write each file that is named, in one pass, and count the rows."""
    if not start <= end:
        raise InputError("the time range is empty", "Make --from no later than --to.")
    targets = [path.resolve() for path in (csv_path, parquet_path, events_path) if path]
    if len(set(targets)) < len(targets):
        raise InputError("two exports have the same name", "Give each its own.")
    names = select(scan.manifest, channels)
    rows = 0
    with ExitStack() as stack:
        text = stack.enter_context(replacing(csv_path)) if csv_path else None
        events = stack.enter_context(replacing(events_path)) if events_path else None
        parquet = None
        if parquet_path:
            parquet = _Parquet(stack.enter_context(replacing(parquet_path)), ["t", *names], scan)
            stack.callback(parquet.close)
        if text:
            text.write(_text_rows([["t", *names]]))
        for table in _tables(scan, names, start, end):
            rows += len(table)
            if text:
                text.write(_number_rows(table))
            if parquet:
                parquet.write(table)
        if events:
            chosen = sorted((e for e in scan.events if start <= e.t <= end), key=lambda e: e.t)
            events.write(_text_rows([Event._fields, *chosen]))
    return rows
