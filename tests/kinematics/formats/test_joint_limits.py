"""MoveIt's joint_limits.yaml, in the forms that vendors write it."""

import json
import math

import numpy as np
import pytest
from support.models import bare_arm
from support.runs import assert_within_limits, cli, preview

from ulna import InputError, load_model
from ulna.kinematics.loading import model_warnings


def limits(entry="{has_acceleration_limits: true, max_acceleration: 3}", name="j{}", indent=""):
    rows = ["joint_limits:", *(f"  {name.format(i)}: {entry}" for i in range(1, 8))]
    return "".join(f"{indent}{row}\n" for row in rows)


@pytest.fixture
def load(tmp_path):
    (tmp_path / "arm.urdf").write_text(bare_arm())

    def load(text, model="arm.urdf"):
        (tmp_path / "limits.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_model(model, joint_limits="limits.yaml", folder=tmp_path)

    return load


def test_limits_replace_assumed_ones_and_never_loosen_the_models(load):
    model = load("""
default_velocity_scaling_factor: 0.1
joint_limits:
  j1: &usual
    has_velocity_limits: true
    max_velocity: 9
    has_acceleration_limits: True
    max_acceleration: 15  # more than would be assumed
  j2: {<<: *usual, max_velocity: 5e-1, has_jerk_limits: yes, max_jerk: 1e2}
  j3: {has_acceleration_limits: false, max_acceleration: 0, max_velocity: !degrees 45}
  j4: {min_position: !degrees -360, max_position: deg(30), max_effort: 20}
  j5: {max_acceleration: 4, has_deceleration_limits: true, max_deceleration: -2}
  j6: {max_aceleration: 1, max_velocity: 180}
  finger: {has_velocity_limits: true, max_velocity: 0}
""")
    np.testing.assert_allclose(model.max_velocity, [1.5, 0.5, math.pi / 4, 1.5, 1.5, 1.5, 1.5])
    np.testing.assert_allclose(model.max_acceleration, [15, 15, math.pi, 6, 2, 6, 6])
    np.testing.assert_allclose(model.max_jerk[:2], [300, 100])
    fourth = model.joints[3]
    assert (fourth.lower, fourth.upper, fourth.effort) == (-2, math.radians(30), 20)
    assert (model.lower < model.home).all() and (model.home < model.upper).all()
    notes = " ".join(model.notes)
    for words in ("j1's velocity", "finger", "scaling_factor", "limit of j3, j4, j6, j7 ("):
        assert words in notes
    absent, unknown, fast, assumed = model_warnings(model)
    assert "no acceleration for j3, j4, j6," in assumed
    assert "j7" in absent and "max_aceleration" in unknown and "j6 in degrees" in fast


def test_an_acceleration_that_may_be_in_degrees_is_a_warning(load):
    (warning,) = model_warnings(load(limits("{max_acceleration: 500}")))
    assert "j7 in degrees" in warning


@pytest.mark.parametrize(
    "text",
    [
        "/**:\n  ros__parameters:\n    robot_description_planning:\n" + limits(indent=" " * 6),
        "robot_description_planning." + limits(),
        limits(name="left_j{}") + "  left_finger_j1: {max_acceleration: 1}",
        limits(name="$(arg prefix)j{}"),
        limits(name='"{}"'),  # the model's names have the prefix
        limits() + limits("{max_acceleration: 1}", "other_j{}").partition("\n")[2],
        limits("{max_acceleration: '3.'}").replace("\n", "\r\n").encode("utf-16"),
        "a0: &a0 {k: v}\n"
        + "".join(f"a{i + 1}: &a{i + 1} {{x: *a{i}, y: *a{i}, <<: *a{i}}}\n" for i in range(99))
        + "b: &b {b: *b}\n"
        + limits(),
    ],
    ids=range(8),
)
def test_other_forms_give_the_same_limits(load, text):
    model = load(text)
    assert (model.max_acceleration == 3).all() and not model_warnings(model)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "has no tables named joint_limits"),
        ("joint1: {limit: {velocity: 2}}", "has no tables named"),
        (limits(name="axis_{}a"), "names no joint of the model"),
        (limits(name="l_j{}") + limits(name="r_j{}").partition("\n")[2], "prefixes: l_, r_"),
        (limits() + "  j2: {}", "line 9 gives 'j2' again"),
        (limits("{has_velocity_limits: true}"), "j1.max_velocity: is not a positive number"),
        (limits("{max_acceleration: 0}"), "set has_acceleration_limits to false"),
        (limits("{max_velocity: .nan}"), "not a positive number"),
        (limits("\n    max_velocity: 1,5"), "decimal point"),
        (limits("{max_velocity: !!python/object/apply:os.getpid []}"), "not a positive number"),
        (limits("{has_jerk_limits: maybe}"), "neither true nor false"),
        (limits("{min_position: 2.5}"), "j1: leaves the joint no range"),
        (limits("3"), "is not a table"),
        (limits(indent="\t"), "not valid YAML.*line 1"),
        ("[" * 10_000, "nested more than 32"),
        ("#" * (1 << 20) + "\n", "larger than 1 MiB"),
    ],
    ids=range(16),
)
def test_a_bad_file_is_refused(load, text, message):
    with pytest.raises(InputError, match=f"limits.yaml: .*{message}"):
        load(text)


def test_a_shipped_model_keeps_its_home_inside_narrower_ranges(load):
    model = load(
        limits("{max_velocity: 1}", "fr3_joint{}").replace("4: {", "4: {max_position: -2.5, "),
        "fr3",
    )
    assert (model.max_velocity == 1).all() and model.home[3] == model.upper[3] == -2.5


@pytest.mark.parametrize(
    "place", ["x_description/urdf", "x_description/config", "x_moveit_config/config"]
)
def test_a_file_near_the_model_is_mentioned_but_not_read(tmp_path, place):
    urdf, file = tmp_path / "x_description/urdf/x.urdf", tmp_path / place / "joint_limits.yaml"
    other = tmp_path / "z9_moveit_config/config/joint_limits.yaml"
    for path, text in ((urdf, bare_arm()), (file, limits()), (other, limits())):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    model = load_model(urdf)
    (warning,) = model_warnings(model)
    assert str(file) in warning and (model.max_acceleration == 6).all()
    assert "moveit" not in place or "z9" not in warning
    assert not model_warnings(load_model(urdf, joint_limits=False))
    assert not model_warnings(load_model(urdf, joint_limits=file))


def test_a_scenario_keeps_to_the_files_limits(load, tmp_path):
    model = load(limits("{max_velocity: 0.3, max_acceleration: 0.5}"))
    scenario = f"""
    [[arm]]
    model = "{tmp_path / "arm.urdf"}"
    joint_limits = "{tmp_path / "limits.yaml"}"
    [[step]]
    move = {{ joints = {json.dumps(np.add(model.home, 0.1).tolist())} }}
    """
    summary, capture = preview(scenario, tmp_path)
    assert summary.status == "done" and (capture.models["arm"].max_acceleration == 0.5).all()
    assert_within_limits(capture["arm.cmd"], model)


def test_the_commands_take_the_file(tmp_path):
    (file := tmp_path / "limits.yaml").write_text(limits(name="fr3_joint{}"))
    shown = json.loads(cli("describe", "fr3", "--json", "--joint-limits", file).stdout)
    assert {joint["acceleration"] for joint in shown["joints"]} == {3}
    for words in (("ik", "fr3", "--position", 0.4, 0, 0.4), ("plan", "path.csv", "--model", "fr3")):
        refused = cli(*words, "--joint-limits", "gone.yaml")
        assert refused.returncode == 2 and "no file 'gone.yaml'" in refused.stderr
