"""The `ulna` command. Exit status: 0 done, 2 bad input, 3 stopped short."""

import atexit
import gc
import io
import os
import pkgutil
import sys
from importlib import import_module
from typing import Annotated

import typer

from ulna import __version__
from ulna.cli import commands
from ulna.common.errors import InputError, UlnaError, printable

BAD_INPUT, STOPPED = 2, 3


def _show_version(asked: bool) -> None:
    if asked:
        print(f"ulna {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_show_version)
    ] = False,
) -> None:
    """Real-time control of redundant robot arms. Try: ulna run triangle --preview"""


def _hasten_exit() -> None:
    """Freeze the objects, or Python would search Numba's for cycles several times as it ends.

    A frozen cycle is never freed, and ruckig's bindings report what it holds as leaks. An exception
    that was kept makes one, through its traceback's frames. So those are collected first.
    """
    if hasattr(sys, "last_value"):  # an uncaught exception, which is kept until later
        return
    if "ruckig" in sys.modules:
        gc.collect()
    gc.freeze()


def main() -> None:
    # A pool of BLAS threads has no use on 7x7 matrices, and must not exist when the master forks.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("MUJOCO_GL", "disable")  # nothing is rendered, and looking for GL is slow
    atexit.register(_hasten_exit)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the locale cannot spell
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        callback=_options,
    )
    for module in pkgutil.iter_modules(commands.__path__):
        import_module(f"{commands.__name__}.{module.name}").register(app)
    try:
        app(prog_name="ulna")
    except UlnaError as error:
        print(f"ulna: {printable(str(error))}", file=sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else STOPPED)
    except OSError as error:  # a full disk, or too few file handles
        print(f"ulna: {printable(str(error))}", file=sys.stderr)
        sys.exit(STOPPED)
