"""Makes docs/api.md from the docstrings: `python docs/api.py`.

A field is described by the comment beside it or above it. An attribute that `__init__` sets is
described in its class's docstring, where its name stands in backticks.
"""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

PAGE = Path(__file__).with_suffix(".md")
INTRODUCTION = """\
# API reference

Every public name of `ulna`, and the types that they return. Values are in SI units and radians.
A pose is a 4x4 homogeneous transform, and `a_T_b` is the pose of frame b in frame a. A type whose
name has no `ulna.` is only handed to you: do not import it, since its module may move.

`python docs/api.py` makes this page from the docstrings. If Ulna is new to you, begin with the
[tutorial](tutorial.md)."""
# A colon marks a type that users are handed, and do not import.
SECTIONS = {
    "Commanding a cell": """
        ulna.connect ulna.lockstep ulna.Client ulna.client.LockstepClient ulna.client.Motion
        ulna.client.State ulna.client.ArmState ulna.master.preview:Preview""",
    "Running a scenario": """
        ulna.run ulna.master.supervision.summary:Summary
        ulna.identify_tool ulna.trajectory.behaviours.tool:ToolFit""",
    "Captures": """
        ulna.load_capture ulna.capture.reading.loading:Capture ulna.capture.reading.loading:Channel
        ulna.capture.reading.tracking:TrackingError ulna.capture.reading.scanning:Event
        ulna.capture.reading.scanning:Note""",
    "Models and kinematics": """
        ulna.load_model ulna.Model ulna.kinematics.parts:Joint ulna.kinematics.parts:Frame ulna.pose
        ulna.inverse_kinematics ulna.self_motions ulna.planning.path.manifolds:Manifold""",
    "The solver": """
        ulna.Resolver ulna.Redundancy ulna.kinematic_function ulna.kinematics.functions:Posture""",
    "Planning": """
        ulna.Obstacle ulna.Scene ulna.planning.free.move:Move ulna.plan ulna.read_path
        ulna.PlanOptions ulna.planning.options:Weights ulna.planning.path.result:Path
        ulna.planning.path.result:Reconfiguration ulna.planning.maps.data:Map
        ulna.planning.maps.data:Route""",
    "Gymnasium": "ulna.bridges.gym.CellEnv",
    "Back ends": "ulna.driver.Backend ulna.driver.Limits",
    "Errors": """
        ulna.UlnaError ulna.InputError ulna.CellError ulna.MotionError ulna.Unreachable
        ulna.PlanError""",
}
CONSTRUCTED = ("CellEnv", "Client", "Resolver", "Scene")  # the classes whose `__init__` users call
WITH_DEFAULTS = ("Backend", "Obstacle", "PlanOptions", "Redundancy", "Weights")
# Members that serve Ulna's own processes and kernels, and are left out.
INTERNAL = {
    "Backend": "bus measured command",
    "Client": "over",
    "Model": "ranges chain inertias chain_to geometry placed",
    "Obstacle": "count unread matter replacing",
    "Path": "at_tool_speed",
    "Resolver": """memory target raw_status apply set_scene holds set_index set_margin set_payload
        override hand_contacts describe""",
    "State": "from_message",
}


class Member(NamedTuple):
    name: str
    text: str
    method: Any = None
    default: str = ""


def names() -> list[str]:
    return " ".join(SECTIONS.values()).split()


def _source(thing: Any) -> tuple[Any, list[str]]:
    text = textwrap.dedent(inspect.getsource(thing))
    return ast.parse(text).body[0], text.splitlines()


def _comment(node: ast.stmt, lines: list[str]) -> str:
    """The comment beside a statement, or else the one above it."""
    if beside := lines[node.end_lineno - 1][node.end_col_offset :].strip(" #"):
        return beside
    above = re.search(r"(^ *#.*\n)*\Z", "\n".join([*lines[: node.lineno - 1], ""]), re.MULTILINE)
    return " ".join(line.strip(" #") for line in above[0].splitlines())


def _declared(kind: type) -> Iterator[Member]:
    """The members in a class's own body."""
    tree, lines = _source(kind)
    for node in tree.body:
        if isinstance(node, ast.FunctionDef):
            name = node.name
        elif isinstance(node, ast.AnnAssign | ast.Assign):
            name = ast.unparse(node.target if isinstance(node, ast.AnnAssign) else node.targets[0])
        else:
            continue
        value = vars(kind).get(name)
        if isinstance(value, property | cached_property):
            yield Member(name, inspect.getdoc(value) or "")
        elif isinstance(node, ast.FunctionDef):
            yield Member(name, inspect.getdoc(getattr(kind, name)) or "", getattr(kind, name))
        else:
            default = _default(node.value, kind) if node.value else ""
            yield Member(name, _comment(node, lines), default=default)


def _classes(kind: type) -> list[type]:
    """A class, and its bases up to the first that has an entry of its own."""
    listed = [resolve_name(name) for name in names()]
    ours = [base for base in kind.__mro__[1:] if base.__module__.startswith("ulna.")]
    return [kind, *takewhile(lambda base: base not in listed, ours)]


def _is_public(name: str, kind: type) -> bool:
    return not name.startswith("_") and name not in INTERNAL.get(kind.__name__, "").split()


def members(kind: type) -> list[Member]:
    found: dict[str, Member] = {}
    for base in _classes(kind):
        for member in _declared(base):
            found.setdefault(member.name, member)
    return [member for name, member in found.items() if _is_public(name, kind)]


def undescribed(name: str) -> list[str]:
    """Whatever lacks a description, of a listed name and its members."""
    thing = resolve_name(name)
    if not (text := ast.get_docstring(_source(thing)[0])):
        return [name]
    if not inspect.isclass(thing):
        return []
    described = {member.name: member.text for member in members(thing)}
    for node in (node for base in _classes(thing) for node in ast.walk(_source(base)[0])):
        is_set = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if is_set and ast.unparse(node.value) == "self" and _is_public(node.attr, thing):
            described.setdefault(node.attr, text if f"`{node.attr}`" in text else "")
    return [f"{name}.{member}" for member, text in described.items() if not text]


def _default(node: ast.expr, owner: Any) -> str:
    """A default as it is written, but with the value of a constant in the place of its name."""
    text = ast.unparse(node)
    if re.fullmatch(r"[\w.]*[A-Z_]{3,}", text):
        value = resolve_name(f"{owner.__module__}:{text}")
        return repr(value) if isinstance(value, int | float | str | tuple) else text
    return text


def _signature(name: str, function: Any) -> str:
    tree = _source(function)[0]
    arguments = tree.args
    arguments.args = [each for each in arguments.args if each.arg not in ("self", "cls")]
    for defaults in (arguments.defaults, arguments.kw_defaults):
        defaults[:] = [each and ast.Name(_default(each, function)) for each in defaults]
    result = f" -> {ast.unparse(tree.returns)}".removesuffix(" -> None")
    # A type in quotes loses them, and a line breaks only between arguments.
    text = re.sub(
        r"(?<=[:>] )'([A-Za-z][^']*)'", r"\1", f"{name}({ast.unparse(arguments)}){result}"
    )
    arguments = re.split(r"(?<=,) (?=\*|\w+:)", text.replace("=", " = "))
    text = " ".join(each.replace(" ", "\0") for each in arguments)
    lines = textwrap.wrap(text, 100, subsequent_indent="    ", break_long_words=False)
    return "```python\n" + "\n".join(lines).replace("\0", " ") + "\n```"


def _prose(text: str) -> str:
    """A docstring as Markdown: `name: meaning` lines make a list, and pages become links."""

    def item(found: re.Match[str]) -> str:
        return "- " + ", ".join(f"`{name}`" for name in found[1].split(", ")) + ": "

    def link(found: re.Match[str]) -> str:
        title = PAGE.with_name(found[1]).read_text().splitlines()[0].lstrip("# ")
        return f"[{title}]({found[1]})"

    paragraphs = [
        re.sub(r"(?m)^(\w+(?:, \w+)*): ", item, each) if re.match(r"\w+(, \w+)*: ", each) else each
        for each in text.split("\n\n")
    ]
    return re.sub(r"docs/(\w+\.md)", link, "\n\n".join(paragraphs))


def _title(name: str) -> str:
    return name.rpartition(":")[2]


def _table(fields: list[Member], with_defaults: bool) -> str:
    rows = [["attribute", "meaning", "default"], ["---"] * 3]
    for name, text, _, default in fields:
        text = " ".join(text.split()).removesuffix(".").replace("|", "\\|")
        text = re.sub(r"^(A |[A-Z][a-z])", lambda found: found[0].lower(), text)
        rows.append([f"`{name}`", text, default and f"`{default}`"])
    return "\n".join(f"| {' | '.join(row[: 2 + with_defaults])} |" for row in rows)


def _entry(name: str) -> Iterator[str]:
    thing = resolve_name(name)
    yield f"### {_title(name)}"
    if not inspect.isclass(thing):
        yield from (_signature(name, thing), _prose(inspect.getdoc(thing)))
        return
    if issubclass(thing, Exception):
        yield f"A kind of {' and '.join(f'`{base.__name__}`' for base in thing.__bases__)}."
    elif thing.__name__ in CONSTRUCTED:
        yield _signature(name, thing.__init__)
    yield _prose(inspect.getdoc(thing))
    found = members(thing)
    if fields := [member for member in found if not member.method]:
        yield _table(fields, with_defaults=thing.__name__ in WITH_DEFAULTS)
    for member in found:
        if member.method:
            yield f"#### {thing.__name__}.{member.name}"
            yield from (_signature(member.name, member.method), _prose(member.text))


def page() -> str:
    contents, entries = ["| section | names |", "| --- | --- |"], []
    for section, listed in SECTIONS.items():
        titles = [_title(name) for name in listed.split()]
        links = (f"[`{t.split('.')[-1]}`](#{t.lower().replace('.', '')})" for t in titles)
        contents.append(f"| {section} | {', '.join(links)} |")
        entries += [f"## {section}", *(part for name in listed.split() for part in _entry(name))]
    return "\n\n".join([INTRODUCTION, "\n".join(contents), *entries]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
    print(f"Wrote {PAGE}")
    for missing in (each for name in names() for each in undescribed(name)):
        print(f"{missing} has no description")
