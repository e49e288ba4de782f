"""Expands xacro with the ROS package of that name.

A xacro file is a program, and the package keeps its state in globals. So it runs in a process of
its own, with a limit on time and memory.
"""

import errno
import glob
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.dom import minidom

from ulna.common import markup
from ulna.common.errors import InputError, choose_from
from ulna.common.text import read_bytes
from ulna.kinematics.formats import confined, packages

MAX_SECONDS = 5  # of processor time
MAX_MEMORY = 1 << 30
MAX_BYTES = 16 << 20


def expand(path: Path, args: Mapping[str, Any]) -> str:
    """The URDF that the xacro file at `path` describes."""
    words = {key: _word(value) for key, value in args.items()}
    problem = f"did not expand within {MAX_SECONDS} s and {MAX_MEMORY >> 30} GiB"
    failure = InputError(problem, "Look for a macro that never ends.")
    request = f"{__name__}:expand_here", path.absolute(), words
    return confined.call(*request, seconds=MAX_SECONDS, memory=MAX_MEMORY, failure=failure)


def _word(value: Any) -> str:
    """As on a command line: `dof = 7` may become part of a file's name."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value).lower() if isinstance(value, bool) else str(value)


def expand_here(path: Path, args: dict[str, str]) -> str:
    """The child's side of `expand`."""
    used: dict[str, str] = {}
    try:
        return _expand(path, args, used)
    except (RecursionError, MemoryError):
        raise InputError("expands without end", "Look for a macro that calls itself.") from None
    except Exception as error:
        text = " ".join(str(error).split())[:400].rstrip(".")
        cure = "Correct the file."
        if missing := re.search(r"Undefined substitution argument (\S+)", text):
            text = f"the argument '{missing[1]}' has no value"
            cure = "Give it in `args`, or with --arg."
        elif advice := _argument_cure(error, used):
            cure = advice
        elif empty := [name for name, value in used.items() if not value]:
            cure = f"It may need `args`. These are empty: {', '.join(empty[:12]):.300}."
        raise InputError(f"xacro: {text}", "" if "ROS_PACKAGE_PATH" in text else cure) from None


def _argument_cure(error: BaseException | None, used: dict[str, str]) -> str:
    """If a file is missing: name the argument that led to it, and values whose files exist."""
    while error and not (isinstance(error, FileNotFoundError) and error.filename):
        error = getattr(error, "exc", None) or error.__context__
    if not isinstance(error, FileNotFoundError) or "//" in str(error.filename):
        return ""  # an empty argument left two slashes, and is reported as such
    file = Path(error.filename).absolute()
    absent = next((part for part in (*file.parents[::-1], file) if not part.exists()), file)
    missing = file.relative_to(absent.parent).parts
    # An argument that is a whole path is often made from a shorter one, which is the one to name.
    words = [(n, v) for n, v in used.items() if v and any(v in part for part in missing)]
    paths = [(n, v) for n, v in used.items() if absent.name in Path(v).parts]
    if not (words or paths):
        return ""
    name, value = max(words or paths, key=lambda argument: len(argument[1]))
    cure = f"The argument '{name:.80}' is '{value:.200}': change it in `args`, or with --arg."
    choices = _choices(absent, Path(*missing[1:]), value)
    return f"{cure} {choose_from(value, choices)}" if choices else cure


def _choices(absent: Path, below: Path, value: str) -> list[str]:
    """The words that, in place of `value`, would make `absent / below` a file that exists."""
    if value not in absent.name:
        return []
    before, _, after = absent.name.partition(value)
    beside = sorted(absent.parent.glob(f"{glob.escape(before)}*{glob.escape(after)}"))
    words = {path.name.removeprefix(before).removesuffix(after): path for path in beside}
    return [w for w, path in words.items() if (path / str(below).replace(value, w)).is_file()]


def _expand(path: Path, args: dict[str, str], used: dict[str, str]) -> str:
    """`used` collects the arguments that were looked up, and their values."""
    import xacro
    from xacro import substitution_args

    absent: list[str] = []

    def find(package: str) -> str:
        """A package that is absent is an error only if a file is read from it."""
        if folder := next(packages.package_folders(package, path), None):
            return str(folder)
        absent.append(package)
        return f"/package://{package}"  # the slash keeps xacro from taking it as relative

    def parse(_: None, filename: str) -> Any:
        file = Path(filename)
        if "package://" in filename:
            file = packages.resolve(filename[filename.index("package://") :], path) or file
        if not os.path.isfile(file):
            xacro.filestack.pop()
            cause = FileNotFoundError(errno.ENOENT, "No such file", str(file))
            raise xacro.XacroException("cannot include a file:", exc=cause)
        try:
            text = markup.xml_text(read_bytes(file, MAX_BYTES))
            markup.parse(text)
            return minidom.parseString(text)
        except Exception as error:
            raise xacro.XacroException(f"{file.name}: {error}") from None

    def argument(name: str, args: Any, look_up: Any = substitution_args._eval_arg) -> Any:
        used[name] = str(value := look_up(name, args))
        return value

    xacro.parse, substitution_args._eval_arg = parse, argument
    substitution_args._eval_find = substitution_args._eval_dict["find"] = find
    try:
        text = xacro.process_file(str(path), mappings=args).documentElement.toxml()
    except Exception as error:
        if absent and "package:/" in str(error):
            cure = "Put it beside this package, or add its parent folder to ROS_PACKAGE_PATH"
            raise InputError(f"the package '{absent[-1]}' was not found", cure) from None
        raise
    if len(text) > MAX_BYTES:
        raise InputError(f"expands to more than {MAX_BYTES >> 20} MiB")
    return text
