"""What a program can see of Ulna, as `name(arguments)` lines, and what would break such a program.

Functions, commands, tables and sets of choices are all written as signatures, so one rule covers
them. Only public module paths are named here: everything else is reached as a user reaches it, and
may move. `python tests/support/surface.py` prints the lines, to record a release.
"""

import dataclasses
import inspect
import os
import tempfile
from importlib import import_module
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints
from unittest import mock

import msgspec
import numpy as np
import typer

import ulna
import ulna.cli

MODULES = ("ulna", "ulna.client", "ulna.driver")
IN_THE_MANUAL = {
    "ulna.common.errors": ("InputError", "choose_from"),
    "ulna.kinematics.ik": ("Unreachable",),
}
PROTOCOLS = ("__enter__", "__exit__", "__getitem__", "__contains__", "__iter__", "__len__")
# Each file's outermost tables are known by some of their keys.
TABLES = {
    "scenario": {"control", "arm", "step"},
    "scenario.arm": {"model", "mount", "driver"},
    "scenario.step": {"move", "wait", "parallel"},
    "model": {"convention", "joint"},
    "protocol.stream": {"pose", "twist", "timeout"},
}
ANY = "..."  # a default whose value is not promised


def breaks(released, present):
    """Why a call that suits the `released` arguments may not suit the `present` ones."""
    old, new = _parse(released), _parse(present)
    if new.positions[: len(old.positions)] != old.positions:
        yield f"the order was {', '.join(old.positions)}"
    for name, default in old.defaults.items():
        if name not in new.defaults:
            if name in old.positions or "**" not in new.defaults:
                yield f"{name} is gone"
        elif default and not new.defaults[name]:
            yield f"{name} has become required"
        elif default not in ("", ANY, new.defaults[name]):
            yield f"the default of {name} was {default}"
    for name, default in new.defaults.items():
        if not default and name not in old.defaults:
            yield f"{name} is new, and required"


@dataclasses.dataclass
class _Arguments:
    positions: list
    defaults: dict  # "" where it is required


def _parse(text):
    parts = [part.partition("=") for part in text.split("; ") if part]
    names = [name for name, _, _ in parts]
    defaults = {name: default for name, _, default in parts if name != "*"}
    return _Arguments(names[: names.index("*")] if "*" in names else names, defaults)


def read(lines):
    """{name: arguments}. The name of what can be called ends in a bracket."""
    parts = (line.partition("(") for line in lines)
    return {name + bracket: arguments.removesuffix(")") for name, bracket, arguments in parts}


def _line(name, positional=(), named=()):
    return f"{name}({'; '.join([*positional, *(['*', *named] if named else [])])})"


def _keys(name, keys):
    return _line(name, named=[f"{key}={ANY}" for key in keys])


def _default(value):
    if isinstance(value, tuple):
        return ANY if ANY in map(_default, value) else repr(value)
    return repr(value) if isinstance(value, str | int | float | None) else ANY


def _function(name, function):
    positional, named = [], []
    for p in inspect.signature(function).parameters.values():
        text = p.name if p.default is p.empty else f"{p.name}={_default(p.default)}"
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            named.append(f"{'**' if p.kind is p.VAR_KEYWORD else '*args'}={ANY}")
        elif p.name != "self":
            (named if p.kind is p.KEYWORD_ONLY else positional).append(text)
    return _line(name, positional, named)


def _members(name, thing):
    """Of a class, or of an object that Ulna returned."""
    kind = thing if inspect.isclass(thing) else type(thing)
    fields = getattr(kind, "__dataclass_fields__", ())
    for member in sorted({*dir(thing), *fields}):
        if member.startswith("_") or hasattr(Exception, member):
            if member in PROTOCOLS:
                yield f"{name}.{member}"
        elif inspect.isroutine(method := getattr(kind, member, None)) and callable(method):
            yield _function(f"{name}.{member}", method) if _ours(method) else f"{name}.{member}"
        else:
            yield f"{name}.{member}"


def _ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("ulna")


def _names():
    public = {module: import_module(module).__all__ for module in MODULES} | IN_THE_MANUAL
    yield "ulna.__version__"
    for module, names in public.items():
        for name in names:
            thing, path = getattr(import_module(module), name), f"{module}.{name}"
            if module != "ulna" and getattr(ulna, name, None) is thing:
                yield f"{path} is ulna.{name}"
            error = inspect.isclass(thing) and issubclass(thing, Exception)
            if error:
                yield from (f"{path} is caught as {base.__name__}" for base in thing.__mro__[:-2])
            if callable(thing) and (not error or _ours(thing.__init__)):
                yield _function(path, thing)
            if inspect.isclass(thing):
                yield from _members(path, thing)


def _raised(function, *args):
    try:
        function(*args)
    except ulna.UlnaError as error:
        return error


def _results(folder):
    model = ulna.load_model("iiwa14")
    here, far = model.fk(model.home), ulna.pose([3, 0, 0])
    resolver, path = ulna.Resolver(model, model.home), ulna.plan(model, [here, here])
    scenario = folder / "still.toml"
    arm = 'model = "iiwa14"\nforce_sensor = { type = "ft300" }\ngripper = {}'
    scenario.write_text(f"[[arm]]\n{arm}\n[[step]]\nwait = 0.1")
    summary = ulna.run(scenario, preview=True, capture=folder / "still.mcap")
    capture = ulna.load_capture(folder / "still.mcap")
    results = {
        "model": model,
        "model.joints[]": model.joints[0],
        "resolver": resolver,
        "path": path,
        "path.map": path.map,
        "self_motions[]": ulna.self_motions(model, here)[0],
        "unreachable": _raised(ulna.inverse_kinematics, model, far),
        "plan_error": _raised(ulna.plan, model, [here, far]),
        "summary": summary,
        "capture": capture,
        "capture.channels[]": next(iter(capture.channels.values())),
        "capture.events[]": capture.events[0],
        "capture.notes[]": capture.notes[0],
        "capture.tracking_error": capture.tracking_error(),
        "tool_fit": get_type_hints(ulna.identify_tool)["return"],
    }
    for name, result in results.items():
        yield from _members(name, result)
    yield _keys("resolver.status", np.asarray(resolver.status).dtype.names)
    yield _keys("summary.steps[]", summary.steps[0])
    yield _keys("summary.arms[]", summary.arms["arm"])
    yield _keys("capture.columns", capture.columns)
    yield _keys("capture.channels", capture.channels)


def _commands():
    intercepted = mock.patch.object(typer.Typer, "__call__", autospec=True)
    with intercepted as call, mock.patch.dict(os.environ):
        ulna.cli.main()
    top = typer.main.get_command(call.call_args.args[0])
    for name, command in {"": top, **top.commands}.items():
        positional, named = [], []
        for p in command.params:
            default = "" if p.required else f"={_default(p.default)}"
            values = (
                "" if getattr(p, "is_flag", False) else " X" * p.nargs if p.nargs > 0 else " X+"
            )
            if p.param_type_name == "argument":
                positional.append(f"{len(positional) + 1}{'+' * (p.nargs < 0)}{default}")
            else:
                named += [f"{flag}{values}{default}" for flag in (*p.opts, *p.secondary_opts)]
        yield _line(f"$ ulna {name}".strip(), positional, named)


def _tables(name, kind):
    """The keys of every table that can be written under `name`, and the choices of every key."""
    if get_origin(kind) is Literal:
        yield _keys(f"{name} choices", map(repr, get_args(kind)))
    elif inspect.isclass(kind) and issubclass(kind, msgspec.Struct):
        tag, hints = kind.__struct_config__.tag, get_type_hints(kind)
        tag = None if hasattr(kind, "is_default") else tag  # it is written without one
        name, fields = f"{name}[{tag}]" if tag else name, msgspec.structs.fields(kind)
        yield _line(name, named=[f.encode_name + ("" if f.required else f"={ANY}") for f in fields])
        for field in fields:
            yield from _tables(f"{name}.{field.encode_name}", hints[field.name])
    else:
        for part in get_args(kind):
            yield from _tables(name, part)


def _descendants(kind):
    return [each for child in kind.__subclasses__() for each in (child, *_descendants(child))]


def _files():
    structs = [kind for kind in _descendants(msgspec.Struct) if _ours(kind)]
    for name, keys in TABLES.items():
        kind = next(kind for kind in structs if keys <= set(kind.__struct_encode_fields__))
        yield from _tables(f"keys of {name}", kind)
    for name in ("k1207", "k1207wide", "iiwa14", "fr3"):
        yield f"model {name} has {ulna.load_model(name).n} joints"
    examples = Path(ulna.__file__).with_name("examples").glob("*.toml")
    yield _keys("examples", sorted(path.stem for path in examples))


def surface():
    with tempfile.TemporaryDirectory() as folder:
        return list(dict.fromkeys([*_names(), *_results(Path(folder)), *_commands(), *_files()]))


if __name__ == "__main__":
    print(*surface(), sep="\n")
