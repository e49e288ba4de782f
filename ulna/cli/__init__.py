"""The `ulna` command. Exit status: 0 done, 2 bad input, 3 stopped short."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import typer
from typer._coercion import build_runtime_param

from ulna import __version__
from ulna.cli.commands import (
    captures,
    cell,
    console,
    describe,
    doctor,
    identify,
    ik,
    plan,
    ros,
    run,
    teleop,
)
from ulna.common.errors import InputError, UlnaError, printable

BAD_INPUT, STOPPED = 2, 3
COMMANDS: tuple[Callable[..., None], ...] = (
    captures.export, captures.plot, captures.report, cell.status, cell.stop, cell.reset,
    cell.pause, cell.resume, cell.speed, cell.keys,
    console.console, describe.describe, doctor.doctor, identify.identify_tool, ik.ik, plan.plan,
    ros.ros, run.run, run.serve, run.examples, teleop.teleop,
)  # fmt: skip


def _show_version(asked: bool) -> None:
    if asked:
        print(f"ulna {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_show_version)
    ] = False,
) -> None:
    """Real-time control of redundant robot arms. Try: ulna run pick-and-place --preview"""


def _converter(parameter: Any) -> Any:
    """Typer's converter imports Pydantic, which is slow. Text, flags and omissions need none."""

    def coerce(value: Any, **context: Any) -> Any:
        kind = parameter.annotation
        if kind is str or kind is type(value) is bool or (kind in (Path, bool) and value is None):
            return value
        return build_runtime_param(parameter).coerce(value, **context)

    return SimpleNamespace(coerce=coerce)


def _hasten_exit() -> None:
    """Freeze the garbage collector, which would search Numba's objects several times at exit.

    A frozen reference cycle is never freed, and ruckig reports its objects in one as leaks. A
    stored exception makes such a cycle through its traceback, so cycles are collected first.
    """
    if hasattr(sys, "last_value"):  # an uncaught exception, which is kept until later
        return
    if "ruckig" in sys.modules:
        gc.collect()
    gc.freeze()


def _run(app: typer.Typer) -> None:
    app(prog_name="ulna")


# Python keeps its frames in chunks of 16 kB, and maps a new one for every call that crosses a
# chunk's end: thousands of page faults in a start. A frame that claims half a megabyte gets a chunk
# of twice that, which holds all that it calls.
_run.__code__ = _run.__code__.replace(co_stacksize=1 << 16)


def main() -> None:
    # A pool of BLAS threads has no use on 7x7 matrices, and must not exist when the master forks.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("MUJOCO_GL", "disable")  # nothing is rendered, and looking for GL is slow
    atexit.register(_hasten_exit)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the locale cannot spell
    vars(typer.core)["build_runtime_param"] = _converter
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        callback=_options,
    )
    # Typer takes time to read each command's options, so it gets only the one that was named.
    for command in [each for each in COMMANDS if [each.__name__] == sys.argv[1:2]] or COMMANDS:
        app.command()(command)
    app.command("compile")(run.compile_kernels)
    app.command("may-start", hidden=True)(doctor.may_start)
    try:
        _run(app)
    except (UlnaError, OSError) as error:  # an OSError is a full disk, or too few file handles
        print(f"ulna: {printable(str(error))}", file=sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else STOPPED)
