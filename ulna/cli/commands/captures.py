"""`ulna export`, `ulna plot` and `ulna report`."""

import math
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from ulna.cli.commands import option
from ulna.common.errors import InputError, printable

CaptureFile = Annotated[Path, typer.Argument(metavar="CAPTURE", help="An .mcap file from a run.")]


def _tell(lines: Iterable[str], prefix: str = "") -> None:
    for line in lines:
        print(prefix + printable(line), file=sys.stderr)


def export(
    capture: CaptureFile,
    csv: Annotated[Path | None, option("Write CSV; - is standard output.", "FILE")] = None,
    parquet: Annotated[Path | None, option("Write Parquet.", "FILE")] = None,
    events: Annotated[Path | None, option("Write the events, as CSV.", "FILE")] = None,
    channel: Annotated[
        list[str] | None,
        option(
            "Only these columns: left, left.aState, left.q, left.q3, '*.hand_?'. Repeatable.",
            "NAME",
            "--channel",
            "-c",
        ),
    ] = None,
    start: Annotated[float | None, option("Skip earlier rows.", "SECONDS", "--from")] = None,
    end: Annotated[float | None, option("Skip later rows.", "SECONDS", "--to")] = None,
    show: Annotated[bool, typer.Option("--list", help="List the channels and columns.")] = False,
) -> None:
    """Turn a capture into CSV or Parquet. The units are SI, and radians."""
    from ulna.capture.reading.scanning import Scan
    from ulna.capture.reporting.export import export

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


def plot(
    capture: CaptureFile,
    output: Annotated[
        Path | None,
        option("A .png, .svg or .pdf. Default: beside CAPTURE.", "FILE", "--output", "-o"),
    ] = None,
    channel: Annotated[
        list[str] | None,
        option("A chart of these columns instead. Repeatable.", "NAME", "--channel", "-c"),
    ] = None,
) -> None:
    """Draw a capture as one picture."""
    from ulna.capture.reading.loading import Capture

    run = Capture(capture)
    _tell(run.warnings, "ulna: warning: ")
    from ulna.capture.reporting.plot import plot

    output = output or run.path.with_suffix(".png")
    plot(run, output, channel or ())
    _tell([f"Wrote {output}"])


def report(
    captures: Annotated[
        list[Path], typer.Argument(metavar="CAPTURE...", help="One run, or several to compare.")
    ],
    output: Annotated[
        Path | None,
        option("Default: beside CAPTURE, or comparison.html.", "FILE", "--output", "-o"),
    ] = None,
) -> None:
    """Write a self-contained HTML report. Several runs are compared on the same axes."""
    from ulna.capture.format.files import companions
    from ulna.capture.reading.loading import Capture

    # `*.mcap` also names each run's later parts and black boxes.
    besides = {file.resolve() for path in captures if path.name for file in companions(path)}
    runs = [Capture(path) for path in captures if path.resolve() not in besides]
    _tell((text for run in runs for text in run.warnings), "ulna: warning: ")
    from ulna.capture.reporting.report import report

    output = output or (Path("comparison.html") if runs[1:] else runs[0].path.with_suffix(".html"))
    report(runs, output)
    _tell([f"Wrote {output}"])
