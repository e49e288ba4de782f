"""`ulna export`, `ulna plot` and `ulna report`."""

import math
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from ulna.common.errors import InputError, printable

CaptureFile = Annotated[Path, typer.Argument(metavar="CAPTURE", help="An .mcap file from a run.")]


def _tell(lines: Iterable[str], prefix: str = "") -> None:
    for line in lines:
        print(prefix + printable(line), file=sys.stderr)


def export(
    capture: CaptureFile,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write CSV; - is standard output.")
    ] = None,
    parquet: Annotated[Path | None, typer.Option(metavar="FILE", help="Write Parquet.")] = None,
    events: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the events, as CSV.")
    ] = None,
    channel: Annotated[
        list[str] | None,
        typer.Option(
            "--channel",
            "-c",
            metavar="NAME",
            help="Only these columns: left, left.aState, left.q, left.q3, '*.hand_?'. Repeatable.",
        ),
    ] = None,
    start: Annotated[
        float | None, typer.Option("--from", metavar="SECONDS", help="Skip earlier rows.")
    ] = None,
    end: Annotated[
        float | None, typer.Option("--to", metavar="SECONDS", help="Skip later rows.")
    ] = None,
    show: Annotated[bool, typer.Option("--list", help="List the channels and columns.")] = False,
) -> None:
    """Turn a capture into CSV or Parquet, in SI units and radians."""
    from ulna.capture.export import export
    from ulna.capture.scanning import Scan

    scan = Scan(capture)
    if show:
        for info in scan.manifest.channels:
            print(printable(f"{info.name}: {' '.join(sum(info.fields.values(), ()))}"))
    if not (csv or parquet or events):
        if show:
            return
        raise InputError("nothing to write", "Add --csv FILE, --parquet FILE or --list.")
    rows = export(
        scan,
        csv_path=csv,
        parquet_path=parquet,
        events_path=events,
        channels=channel or (),
        start=-math.inf if start is None else start,
        end=math.inf if end is None else end,
    )
    _tell(scan.warnings, "ulna: warning: ")
    _tell(f"Wrote {rows} rows to {path}" for path in (csv, parquet) if path and str(path) != "-")


def register(app: typer.Typer) -> None:
    app.command()(export)
