"""Follows docs/tutorial.md in an empty folder: saves its files, and checks its commands' output.

A `toml` or `python` block is a file, named in its first line. An `sh` block has commands, and a
`text` block has lines that the last of them printed, where `...` stands for anything. Nothing runs
in real time: a served cell is in lockstep. Commands that need a robot, a browser or a live cell are
only parsed.
"""

import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import pytest
import typer
from support.runs import cli

import ulna
from ulna.cli import COMMANDS
from ulna.cli.commands.cell import read_speed
from ulna.master.scenario.loading import load_scenario

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
SECONDS = re.compile(r" *(\d+\.\d\d) s\b")


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page, re.MULTILINE | re.DOTALL)


def shows(line, printed):
    """Times may differ by a tenth, since a planned route depends on the processor's rounding."""
    pattern = ".*".join(map(re.escape, SECONDS.sub(" s", line).split("...")))
    times = [[float(each) for each in SECONDS.findall(text)] for text in (line, printed)]
    alike = re.fullmatch(pattern, SECONDS.sub(" s", printed))
    return bool(alike) and times[0] == pytest.approx(times[1], rel=0.1, abs=0.02)


def parsed(command, *arguments):
    """The values that a command would be called with."""
    app = typer.Typer()
    app.command()(next(each for each in COMMANDS if each.__name__ == command))
    return typer.main.get_command(app).make_context(command, list(arguments)).params


class Reader:
    def __init__(self):
        self.served, self.printed, self.status = None, "", 0

    def follow(self, page):
        for language, text in blocks(page):
            if language == "text":
                self.compare(text)
            elif language == "sh":
                for line in text.splitlines():
                    assert self.status == 0, self.printed
                    self.printed = self.type(line) or ""
            else:
                assert language in ("toml", "python")
                Path(re.match(r"# (\S+)\n", text)[1]).write_text(text, encoding="utf-8")
        assert self.status == 0, self.printed

    def compare(self, shown):
        printed = iter(self.printed.splitlines())
        for line in shown.splitlines():
            assert any(shows(line, each) for each in printed), f"{line}\nis not in\n{self.printed}"
        assert self.status == (3 if shown.startswith("unreachable") else 0)
        self.status = 0

    def type(self, line):
        match shlex.split(line):
            case ["python3", "-m", "venv", _] | [".", _]:
                pass
            case ["pip", "install", "-c", constraints, project]:
                extras = re.fullmatch(r"\.\[(.*)\]", project)[1].split(",")
                known = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
                assert set(extras) <= set(known["optional-dependencies"])
                assert (ROOT / constraints).is_file()
            case ["sed", *_]:
                subprocess.run(line, shell=True, check=True)
            case ["python", script]:
                with redirect_stdout(StringIO()) as printed:
                    runpy.run_path(script, run_name="__main__")
                return printed.getvalue()
            case ["ulna", *arguments]:
                return self.ulna(arguments, parsed(*arguments))
            case _:
                pytest.fail(f"this test cannot run: {line}")

    def ulna(self, arguments, values):
        if "scenario" in values:
            load_scenario(values["scenario"])
            read_speed(values["speed"])
        match arguments:
            case ["serve", scenario, *_]:
                self.served = scenario
            case ["console", capture]:
                ulna.load_capture(capture)
            case ["console"]:
                assert self.served
            case ["speed", share]:
                read_speed(share)
            case ["pause"] | ["resume"]:
                pass
            case ["doctor", *_]:  # its verdicts depend on the machine
                result = cli(*arguments, "--seconds", "0")
                assert result.returncode in (0, 3) and "kernel" in result.stdout, result.stderr
            case _ if not values.get("real"):
                assert values.get("preview", True), "it would run in real time"
                result = cli(*arguments)
                self.status = result.returncode
                assert self.status or "warning" not in result.stderr, result.stderr
                return result.stderr + result.stdout


@pytest.fixture
def reader(tmp_path, monkeypatch):
    reader = Reader()
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(ulna, "connect", lambda: ulna.lockstep(reader.served))
    yield reader
    for script in tmp_path.glob("*.py"):
        sys.modules.pop(script.stem, None)


def test_the_tutorial_does_what_it_shows(reader):
    reader.follow(PAGE)
    assert "block is held" in Path("pick.html").read_text(encoding="utf-8")
    for capture in ("pick.mcap", "policy.mcap"):
        run = ulna.load_capture(capture)
        assert [event.text for event in run.events if event.level != "info"] == []
        assert all(contact["allowed"] for contact in run.note("summary")["contacts"])
    assert run["block.pose"][-1, 2] == pytest.approx(0.175, abs=0.005)  # the policy did lift it


def test_the_readmes_scenario_and_scripts_run(reader):
    (_, scenario), *scripts = blocks((ROOT / "README.md").read_text(encoding="utf-8"))
    Path(served := "reach.toml").write_text(scenario, encoding="utf-8")
    summary, reader.served = ulna.run(served, preview=True), served
    assert summary.ok and not summary.warnings
    for _, script in scripts:
        exec(script, {})


def test_output_that_differs_from_the_page_is_noticed():
    line = "    2.14 s  block is ... by arm"
    assert shows(line, "    2.20 s  block is held by arm")
    assert not shows(line, "    3.14 s  block is held by arm")
    assert not shows(line, "    2.14 s  block is held by left")


def test_the_tutorial_names_no_address_but_loopback():
    assert set(re.findall(r"\d+\.\d+\.\d+\.\d+", PAGE)) == {"127.0.0.1"}
