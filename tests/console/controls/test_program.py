"""The console's translations between steps and files."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace
from support.runs import K1207

import ulna
from ulna import examples
from ulna.console.controls.previewer import may_read_files, scenario_steps
from ulna.console.controls.program import Program, toml
from ulna.console.view import shapes
from ulna.master.scenario.loading import load_scenario, parse_scenario

EXAMPLES = sorted(Path(examples.__file__).parent.glob("*.toml"))


def description(scenario):
    return {"name": "cell", "scenario": scenario.text, "scenario_file": str(scenario.file)}


@pytest.mark.parametrize("file", EXAMPLES, ids=lambda file: file.stem)
def test_an_examples_steps_can_be_sent_and_its_cell_saved(file):
    scenario = load_scenario(file)
    sent = scenario.read_steps(scenario_steps(description(scenario)), scenario.obstacles)
    for ours, theirs in zip(sent, scenario.steps, strict=True):
        assert replace(ours, path=theirs.path, trajectory=theirs.trajectory) == theirs
        if theirs.trajectory:
            assert np.allclose(ours.trajectory.samples, theirs.trajectory.samples)
        if theirs.path:
            assert np.allclose(ours.path.after(np.eye(4)), theirs.path.after(np.eye(4)))

    program, models = Program(), {name: m.arm.model for name, m in scenario.arms.items()}
    name, model = next(iter(models.items()))
    q = np.clip(np.full(model.n, 0.1), model.lower, model.upper)
    starts = {name: member.arm.start for name, member in scenario.arms.items()}
    program.add({"arm": name, "move": {"joints": q.tolist()}}, q, starts)
    saved = parse_scenario(program.scenario(description(scenario), models, scenario.obstacles))
    assert saved.steps[0].move.joints == pytest.approx(q)
    assert saved.arms[name].arm.start == pytest.approx(starts[name])
    for ours, theirs in zip(saved.obstacles, scenario.obstacles, strict=True):
        assert np.allclose(*(shapes.influence_shape(o).vertices for o in (ours, theirs)))
        assert np.allclose(ours.frame(), theirs.frame(), atol=1e-5)


@pytest.mark.parametrize("row", ["0,0.8,0.1", "0,0.8,0.1,-90,0,10"])
def test_a_path_file_is_sent_as_its_poses(tmp_path, row):
    head = "x,y,z,roll,pitch,yaw"[: 5 if row.count(",") == 2 else None]
    (tmp_path / "p.csv").write_text(f"{head}\n{row}\n{row.replace('0.1', '0.2')}\n")
    (tmp_path / "s.toml").write_text(K1207 + '[[step]]\npath = { file = "p.csv" }')
    scenario, hand = load_scenario(tmp_path / "s.toml"), ulna.pose(rpy=[1, 2, 3])
    (sent,) = scenario.read_steps(scenario_steps(description(scenario)), ())
    assert np.allclose(sent.path.after(hand), scenario.steps[0].path.after(hand))


def test_a_remote_cell_names_files_here_only_if_its_scenario_is_here_too(tmp_path):
    (tmp_path / "p.csv").write_text("x,y,z\n0,0.8,0.1\n0,0.8,0.2\n")
    (file := tmp_path / "s.toml").write_text(K1207 + '[[step]]\npath = { file = "p.csv" }')
    about, remote = description(load_scenario(file)), "tcp://127.0.0.1:5555"
    assert may_read_files(remote, about)
    file.write_text(K1207)
    assert may_read_files("cell", about) and not may_read_files(remote, about)
    models = {"arm": ulna.load_model("k1207")}
    with pytest.raises(ulna.InputError, match=r"step\[1\].path.file: .* Copy the cell's"):
        scenario_steps(about, models)
    with pytest.raises(ulna.InputError, match="is no arm of the cell"):
        scenario_steps(about, {"other": models["arm"]})
    code = about | {"scenario": K1207 + '[[function]]\nname = "f"\nfile = "f.py"'}
    with pytest.raises(ulna.InputError, match="function: is not run"):
        may_read_files(remote, code)
    about = description(load_scenario("triangle"))
    elsewhere = about | {"scenario": about["scenario"].replace('"k1207"', '"only/there.urdf"')}
    assert elsewhere != about and scenario_steps(elsewhere, models) == scenario_steps(about)


def test_any_text_survives_saving():
    text = 'a "b"\n[[step]]\\ \x7f\x00 é😀'
    document = {"a b": text, "t": {text: [1.5, True, {"x": float("inf")}]}, "s": [{"n": text}]}
    assert tomllib.loads(toml(document)) == document
