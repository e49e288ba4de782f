"""Imports point down the list of layers in docs/architecture.md, and never go round in a circle.

Every import statement counts, also one inside a function or under TYPE_CHECKING.
"""

import ast
import os
import subprocess
import sys
from functools import cache
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# A package may import only those of later rows, so the processes never import each other.
LAYERS = (
    "cli",
    "console doctor bridges",
    "client",
    "master",
    "trajectory driver sim devices capture",
    "planning",
    "kinematics",
    "collision",
    "shm examples",
    "common",
)
DEPTH = {package: depth for depth, row in enumerate(LAYERS) for package in row.split()}


def imported(source, module, known):
    """The known modules that a module's source imports. A package is its `__init__`."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            start = ".".join(filter(None, [*module.split(".")[: -node.level], node.module]))
            names = [f"{start}.{alias.name}" for alias in node.names if alias.name != "__version__"]
        else:
            continue
        for name in names:
            parent = name.rpartition(".")[0]
            candidates = (name, f"{name}.__init__", parent, f"{parent}.__init__")
            if found := next((each for each in candidates if each in known), None):
                yield found


@cache
def graph():
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for folder, _, names in os.walk(ROOT / "ulna", followlinks=True)
        for path in (Path(folder, name) for name in names if name.endswith(".py"))
    }
    return {name: set(imported(path.read_text(), name, files)) for name, path in files.items()}


def circle(edges):
    try:
        TopologicalSorter({node: targets - {node} for node, targets in edges.items()}).prepare()
    except CycleError as error:
        return " imports ".join(reversed(error.args[1]))
    return ""


def test_imports_point_down():
    depth = {"__main__": -2, "__init__": -1, **DEPTH}
    assert {name.split(".")[1] for name in graph()} == set(depth), "give each package a layer"
    wrong = [
        f"{module} imports {target}"
        for module, targets in graph().items()
        for target in targets
        if (ours := module.split(".")[1]) != (theirs := target.split(".")[1])
        and depth[theirs] <= depth[ours]
    ]
    assert not wrong, "\n".join(sorted(wrong))


def test_the_libraries_know_nothing_of_processes():
    for module, targets in graph().items():
        if module.split(".")[1] in ("planning", "kinematics", "collision"):
            assert not [name for name in targets if name.startswith("ulna.shm.")], module


def test_no_modules_import_each_other():
    assert not circle(graph())


@pytest.mark.parametrize("package", ["master", "capture", "console", "planning", "devices"])
def test_no_folders_of_a_package_import_each_other(package):
    """Each file at the top of the package counts as a folder of its own."""
    edges = {}
    for module, targets in graph().items():
        if module.startswith(prefix := f"ulna.{package}."):
            inside = {name.split(".")[2] for name in targets if name.startswith(prefix)}
            edges.setdefault(module.split(".")[2], set()).update(inside)
    assert len(edges) > 3 and not circle(edges)


def test_hidden_imports_and_circles_are_seen():
    source = """
import a.b, numpy
if TYPE_CHECKING:
    from a.c import Name
def function():
    from a import d
    from . import e
    from ..f import Name
"""
    known = {"a.__init__", "a.b", "a.c", "a.d.__init__", "a.p.e", "a.f"}
    assert set(imported(source, "a.p.m", known)) == known - {"a.__init__"}
    assert circle({"a": {"b"}, "b": {"c"}, "c": {"a"}}) and not circle({"a": {"a", "b"}})


def test_a_run_imports_no_planner_or_torque_law_before_it_needs_one():
    code = "import sys, ulna.master.running; print(*sys.modules)"
    imported = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    unused = "planning.free planning.path.planner planning.files.reader driver.torque.control"
    assert "ulna.master.program.goals" in imported
    assert not imported & {f"ulna.{name}" for name in unused.split()}
