"""`ulna console`: a cell, or a capture, in the browser."""

import signal
from contextlib import suppress
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer

from ulna.cli.commands import option
from ulna.cli.commands.cell import Cell, Key, ServerKey
from ulna.common.errors import InputError


def console(
    cell: Cell = None,
    replay: Annotated[Path | None, option("Play this, not a cell.", "CAPTURE")] = None,
    port: Annotated[
        int, typer.Option(min=0, max=64000, help="The first to try; 0 for any.")
    ] = 8080,
    key: Key = None,
    server_key: ServerKey = None,
    visuals: Annotated[
        list[Path] | None, option("A URDF, xacro or MJCF file to draw an arm with.", "FILE")
    ] = None,
) -> None:
    """Open a cell, or a capture, in the browser."""
    if not (find_spec("viser") and find_spec("trimesh")):
        cure = "Run: pip install 'viser==1.1.*' trimesh"
        raise InputError("the console needs viser and trimesh", cure)
    if cell and not replay and cell.lower().endswith(".mcap"):
        replay, cell = Path(cell), None
    if cell and replay:
        raise InputError("a replay has no cell", "Give a cell or --replay, not both.")
    if replay:
        from ulna.capture.reading.loading import Capture
        from ulna.console.replay import Recording, run

        capture = Capture(replay)
        show, models = partial(run, recording=Recording(capture)), capture.models
    else:
        from ulna.client import Client
        from ulna.client.link import find_cell

        keys = {"key": key and str(key), "server_key": server_key and str(server_key)}
        connection: dict[str, Any] = {"cell": find_cell(cell), **keys}
        with Client(**connection) as client:
            client.state()  # a cell that is not there is an error now, not a blank page later
            models = client.models
        from ulna.console import live

        show = partial(live.run, connection=connection)

    from setproctitle import setproctitle

    from ulna.console.view.looks import restyled
    from ulna.console.web.server import WebServer

    restyled(models, visuals or ())  # refuse a wrong file before the page opens
    setproctitle("ulna-console")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), WebServer(port) as web:
        announce = cache(lambda: print(f"Open {web.url}\nCtrl-C ends the console.", flush=True))
        show(web, ready=announce, visuals=visuals or ())
