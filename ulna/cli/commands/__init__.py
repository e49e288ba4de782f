"""The commands. Each imports what it needs only when it runs, so that `--help` is quick."""

from typing import Any

import typer


def option(text: str, metavar: str | None = None, *names: str) -> Any:
    """An option with that help. Without `names`, it takes the name of its parameter."""
    return typer.Option(*names, help=text, metavar=metavar)
