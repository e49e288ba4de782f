"""A behaviour is its own file and one line of the table."""

import json
import os
import re
import shutil
import subprocess
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

import pytest
from support.behaviours import DOWN, TIP
from support.runs import ULNA

import ulna
from ulna.trajectory import behaviours
from ulna.trajectory.behaviours.base import BehaviourSpec
from ulna.trajectory.behaviours.table import TABLE

MANUAL = Path(__file__).parents[3] / "docs" / "behaviours.md"


def test_no_behaviour_is_left_out_of_the_table():
    for module in iter_modules(behaviours.__path__):
        import_module(f"{behaviours.__name__}.{module.name}")
    assert set(BehaviourSpec.__subclasses__()) == {each.settings for each in TABLE.values()}


def test_the_behaviour_that_the_manual_adds_moves_the_arm(tmp_path):
    section = MANUAL.read_text().partition("## Adding a behaviour")[2]
    source, line = re.findall(r"```python\n(.*?)```", section, re.DOTALL)
    package = tmp_path / "ulna"
    shutil.copytree(Path(ulna.__file__).parent, package)
    folder = package / "trajectory" / "behaviours"
    (folder / "drift.py").write_text(source)
    table = folder / "table.py"
    table.write_text(table.read_text().replace("\nTABLE = ", f"{line}\nTABLE = "))
    step = '[[step]]\nduration = 1\nbehaviours = [{ type = "drift", velocity = [0.02, 0, 0] }]'
    (tmp_path / "drift.toml").write_text(DOWN + step)

    command = [*ULNA, "run", "drift.toml", "--preview", "--no-capture", "--json"]
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    hand = ulna.load_model("k1207").fk(json.loads(result.stdout)["arms"]["arm"]["cmd"])
    assert hand[:3, 3] - TIP == pytest.approx([0.02, 0, 0], abs=5e-4)
