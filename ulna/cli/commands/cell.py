"""Commands for a running cell: `status`, `stop`, `reset`, `pause`, `resume`, `speed`, `keys`."""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from ulna.cli.commands import option
from ulna.common.errors import InputError, UlnaError, printable

Cell = Annotated[
    str | None, typer.Argument(help="A cell's name, or tcp://HOST:PORT. By default, the only one.")
]
AnyCell = Annotated[str | None, typer.Argument(help="By default, all of your cells.")]
Key = Annotated[Path | None, option("Your .key_secret, for TCP.", "FILE")]
ServerKey = Annotated[Path | None, option("The cell's .key, for TCP.", "FILE")]


def status(
    cell: Cell = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print it as JSON.")] = False,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Show a cell's processes, rates, lateness and faults."""
    from ulna.client import Client

    with Client(cell, key=key, server_key=server_key) as client:
        report = client.status()
    print(json.dumps(report) if as_json else printable("\n".join(_lines(report))))


def _override(report: dict[str, Any]) -> str:
    return f"{'paused; ' * report['paused']}speed {report['speed']:.0%}"


def _lines(report: dict[str, Any]) -> list[str]:
    reason = f": {report['reason']}" if report["reason"] else ""
    owner = "a client is commanding" if report["commanded"] else "no client is commanding"
    lines = [f"{report['state']}{reason}", _override(report), f"up {report['t']:.0f} s; {owner}"]
    lines += [f"{name} is watching" for name in report["watchers"]]
    lines += [f"step {s['step']}: {s['action']} {s['arm'] or ''}" for s in report["running"]]
    lines += ["", "process                pid      Hz  busy us  p99 late us  worst us  missed"]
    for p in report["processes"]:
        timing = f"{1e6 * p['busy']:>9.0f}{1e6 * p['late']:>13.0f}{1e6 * p['worst']:>10.0f}"
        condition = "" if p["condition"] == "running" else f"  {p['condition']}"
        lines.append(
            f"{p['name']:<18}{p['pid']:>8}{p['rate']:>8.0f}{timing}{p['missed']:>8}{condition}"
        )
    lines += [f"fault at {fault['t']:.2f} s: {fault['text']}" for fault in report["faults"]]
    return lines + ([f"black box: {report['black_box']}"] if report["black_box"] else [])


def stop(cell: AnyCell = None, key: Key = None, server_key: ServerKey = None) -> None:
    """Brake every arm. Nothing moves again until `ulna reset`."""
    _tell_all(cell, key, server_key, lambda client: client.stop(), "stopped")


def pause(cell: AnyCell = None, key: Key = None, server_key: ServerKey = None) -> None:
    """Slow every arm to rest on its path, until `ulna resume`."""
    _tell_all(cell, key, server_key, lambda client: client.pause(operator=True), "paused")


def _tell_all(
    cell: str | None, key: Key, server_key: ServerKey, tell: Callable[[Any], None], done: str
) -> None:
    from ulna.client import Client
    from ulna.client.link import find_cell
    from ulna.common.endpoints import live_cells

    failures = []
    for name in [cell] if cell else live_cells() or [find_cell(None)]:
        try:
            with Client(name, key=key, server_key=server_key, timeout=2.0) as client:
                tell(client)
            print(f"{name}: {done}")
        except UlnaError as error:  # the other cells must still be told
            failures.append(error)
    if failures:
        raise failures[0]


def reset(cell: Cell = None, key: Key = None, server_key: ServerKey = None) -> None:
    """Clear a stop or a fault. No motion resumes."""
    from ulna.client import Client

    with Client(cell, key=key, server_key=server_key) as client:
        client.reset()
        print(client.status()["state"])


def resume(cell: Cell = None, key: Key = None, server_key: ServerKey = None) -> None:
    """End a pause, whoever made it. The arms go on at once."""
    from ulna.client import Client

    with Client(cell, key=key, server_key=server_key) as client:
        client.resume(operator=True)
        print(_override(client.status()))


def speed(
    share: Annotated[str, typer.Argument(help="Of the programmed speed, such as 25%.")],
    cell: Cell = None,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Set a cell's speed override. Its clients can then go slower, but not faster."""
    from ulna.client import Client

    wanted = read_speed(share)
    with Client(cell, key=key, server_key=server_key) as client:
        client.set_speed(wanted, operator=True)
        print(_override(client.status()))


def read_speed(text: str) -> float:
    """The share that "25%" or "0.25" means."""
    number = text.strip()
    with suppress(ValueError):
        share = float(number.removesuffix("%")) / (100 if number.endswith("%") else 1)
        if 0.01 <= share <= 1:
            return share
    raise InputError(f"{text[:40]!r} is not a speed", "Give 1% to 100%, with the % sign.")


def keys(name: Annotated[Path, typer.Argument(help="Such as `cell` or `clients/laptop`.")]) -> None:
    """Make a CURVE key pair for TCP. Hand out NAME.key, and keep NAME.key_secret."""
    from ulna.common.keys import create

    print(*create(name), sep="\n")
