"""`ulna run`, `ulna serve`, `ulna examples` and `ulna compile`."""

import gc
import json
import sys
import tomllib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from ulna.cli.commands import option
from ulna.cli.commands.cell import read_speed
from ulna.common.errors import InputError, UlnaError, printable

Source = Annotated[str, typer.Argument(metavar="SCENARIO", help="A file, or a shipped example.")]
Capture = Annotated[Path | None, option("The MCAP file. By default, a fresh name here.", "FILE")]
NoCapture = Annotated[bool, typer.Option("--no-capture", help="Record nothing.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier capture.")]
Real = Annotated[bool, typer.Option("--real", help="Allow real hardware to move.")]
Speed = Annotated[str, option("Run at this share of the programmed speed.", "25%")]


def _target(capture: Path | None, no_capture: bool) -> Path | bool:
    if capture and no_capture:
        raise InputError("--capture and --no-capture are both given", "Keep one.")
    return capture or not no_capture


@contextmanager
def _terminal(serving: bool) -> Iterator[Any]:
    from setproctitle import setproctitle

    from ulna.cli.progress import Terminal, compile_progress

    setproctitle("ulna-master")
    with closing(Terminal(serving)) as terminal, compile_progress():
        yield terminal


@contextmanager
def _loading() -> Iterator[None]:
    """Pause the garbage collector: imports make many objects, and no garbage to find."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def run(
    scenario: Source,
    preview: Annotated[
        bool, typer.Option("--preview", help="Simulate it as fast as possible, repeatably.")
    ] = False,
    capture: Capture = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
    plot: Annotated[bool, typer.Option("--plot", help="Draw the capture, beside it.")] = False,
    no_capture: NoCapture = False,
    overwrite: Overwrite = False,
    real: Real = False,
    name: Annotated[str | None, option("The name that clients connect to.")] = None,
    speed: Speed = "100%",
) -> None:
    """Run a scenario's steps. Exit status: 0 done, 2 bad input, 3 stopped short."""
    with _loading():
        from ulna.cli.progress import describe
        from ulna.master import running

    try:
        if plot and no_capture:
            raise InputError("--plot needs a capture", "Leave out --no-capture.")
        with _terminal(serving=False) as terminal:
            summary = running.run(
                scenario, preview=preview, capture=_target(capture, no_capture),
                overwrite=overwrite, real=real, name=name, observer=terminal,
                speed=read_speed(speed),
            )  # fmt: skip
    except UlnaError as error:
        if as_json:
            status = "bad_input" if isinstance(error, InputError) else "fault"
            print(json.dumps({"status": status, "reason": str(error)}))
        raise
    picture = _draw(Path(summary.capture), overwrite) if plot and summary.capture else None
    if as_json:
        print(json.dumps({**summary.to_dict(), "plot": picture}))
    else:
        print(describe(summary) + (f"\n  plot       {printable(picture)}" if picture else ""))
    if not summary.ok:
        if as_json or not sys.stdout.isatty():
            print(f"ulna: {printable(summary.reason)}", file=sys.stderr)
        raise typer.Exit(3)


def _draw(capture: Path, overwrite: bool) -> str | None:
    from ulna.capture.reporting.plot import plot

    picture = capture.with_name(capture.name.removesuffix(".mcap") + ".png")
    try:
        if picture.exists() and not overwrite:
            raise InputError("exists already", "Use `ulna plot` with another name.", file=picture)
        plot(capture, picture)
    except UlnaError as error:
        print(f"ulna: no plot: {error}", file=sys.stderr)
        return None
    return str(picture)


def serve(
    scenario: Source,
    name: Annotated[str, option("The name that clients connect to.")] = "cell",
    capture: Capture = None,
    no_capture: NoCapture = False,
    overwrite: Overwrite = False,
    real: Real = False,
    listen: Annotated[str | None, option("Also this port and the next.", "tcp://HOST:PORT")] = None,
    key: Annotated[Path | None, option("The cell's .key_secret.", "FILE")] = None,
    clients: Annotated[Path | None, option("The admitted clients' .key files.", "FOLDER")] = None,
    speed: Speed = "100%",
) -> None:
    """Start a scenario's cell and leave it waiting for clients. Its steps are not run."""
    with _loading():
        from ulna.cli.progress import describe
        from ulna.master import running
        from ulna.master.endpoint.server import Remote

    if (listen or key or clients) and not (listen and key and clients):
        cure = "Give --listen, --key and --clients together; `ulna keys` makes the keys."
        raise InputError("TCP needs CURVE keys", cure)
    remote = Remote(listen, key, clients) if listen and key and clients else None
    with _terminal(serving=True) as terminal:
        summary = running.serve(
            scenario, name=name, capture=_target(capture, no_capture), overwrite=overwrite,
            real=real, remote=remote, observer=terminal, speed=read_speed(speed),
        )  # fmt: skip
    print(describe(summary))
    if summary.status in ("fault", "bound"):
        raise typer.Exit(3)


def examples(
    name: Annotated[str | None, typer.Argument(help="Print this one, to start your own.")] = None,
) -> None:
    """List the shipped examples: the everyday jobs first, then the papers' experiments."""
    from ulna.common.text import read_text
    from ulna.examples import GROUPS, find, shipped

    if name:
        print(read_text(find(name)), end="")
        return
    paths = shipped()
    for heading, titles in GROUPS.items():
        print(f"# {heading}")
        for title in titles.split():
            print(f"{title:<18} {tomllib.loads(read_text(paths[title]))['description']}")
        print()
    print("# Run one with `ulna run NAME --preview`, or copy it: `ulna examples NAME > mine.toml`")


def compile_kernels() -> None:
    """Compile every kernel into the cache. The first run then starts warm."""
    from ulna.cli.progress import compile_progress
    from ulna.common.jit import cache_folder
    from ulna.master.supervision import cell

    with compile_progress():
        cell.warm_everything()
    print(f"The kernels are in {cache_folder()}")
