"""How well torque mode tracks, and how it gives way. The plant is MuJoCo's."""

import numpy as np
import pytest
from support.models import ROBOTS, bare_arm
from support.runs import lockstep, preview
from support.torque import TIP, cell, hand, hand_speed, pushes, softened, step, worst_error

import ulna
from ulna.common.errors import InputError
from ulna.master.scenario.loading import parse_scenario

DRY, VISCOUS = np.array([4, 4, 2, 2, 0.5, 0.5, 0.3]), np.array([3, 3, 2, 2, 0.3, 0.3, 0.2])


def friction(share):
    return f"friction = {(share * DRY).tolist()}, viscous_friction = {(share * VISCOUS).tolist()}"


def test_the_triangle_with_a_true_model(tmp_path):
    summary, run = preview(softened("triangle"), tmp_path, rate=50)
    assert summary.status == "done" and not summary.warnings
    assert worst_error(run) < 2e-4
    assert run["arm.external_torque"].max() < 0.2


def test_the_triangle_with_friction_and_heavy_links(tmp_path):
    gains = "stiffness = 8000, angular_stiffness = 300, arm_stiffness = 300, integral = 10"
    lines = f"compliance = {{ {gains} }}", f"sim = {{ mass_error = 0.1, {friction(1.0)} }}"
    summary, run = preview(softened("triangle", *lines, driver=friction(0.8)), tmp_path, rate=50)
    assert summary.status == "done"
    assert worst_error(run) < 1e-3


def test_each_axis_is_as_stiff_as_it_was_set(tmp_path):
    gains = "compliance = { stiffness = [300, 1000, 3000], angular_stiffness = [20, 40, 80] }"
    push = pushes("force = [6, 6, 6], torque = [0.4, 0.4, 0.4], time = 0.1, duration = 9")
    _, run = preview(cell(gains, push, step("wait = 1.8")), tmp_path, rate=20)
    error = run.tracking_error()
    assert 6 / error.position[-1] == pytest.approx([300, 1000, 3000], rel=0.01)
    assert 0.4 / error.orientation[-1] == pytest.approx([20, 40, 80], rel=0.01)


def test_the_axes_can_be_the_tools_and_the_elbow_has_its_own(tmp_path):
    gains = 'stiffness = [500, 4000, 4000], frame = "tool", rpy = [0, 0, 0.5], arm_stiffness = 30'
    push = 'link = "elbow", force = [0, 5, 0], time = 1.3, duration = 9'
    load = pushes("force = [5, 0, 0], time = 0.1, duration = 1.2", push)
    _, run = preview(cell(f"compliance = {{ {gains} }}", load, step("wait = 2.8")), tmp_path, 20)
    model, q = run.models["arm"], run["arm.q"]
    axes = model.fk(q[0])[:3, :3] @ ulna.pose(rpy=(0, 0, 0.5))[:3, :3]
    assert 5 * axes[0, 0] / ((hand(run, 1.2) - TIP) @ axes[:, 0]) == pytest.approx(500, rel=0.01)
    task = np.vstack([model.jacobian(q[-1]), model.arm_angle_jacobian(q[-1])])
    moment = np.linalg.solve(task.T, 5 * model.jacobian(q[-1], "elbow")[1])[6]
    assert moment / run["arm.arm_angle"][-1] == pytest.approx(30, rel=0.01)


def test_joint_impedance(tmp_path):
    stiffness = np.array([200, 200, 150, 150, 60, 40, 20])
    gains = f"compliance = {{ joint_stiffness = {stiffness.tolist()} }}"
    push = pushes("force = [5, 5, 5], torque = [0, 0, 0.5], time = 0.1, duration = 9")
    _, run = preview(cell(gains, push, step("wait = 1.2")), tmp_path, rate=20)
    q = run["arm.q"]
    load = run.models["arm"].jacobian(q[-1]).T @ [5, 5, 5, 0, 0, 0.5]
    assert stiffness * (q[-1] - q[0]) == pytest.approx(load, rel=0.01, abs=0.005)


def test_an_axis_without_a_spring_moves_at_the_speed_of_its_damper(tmp_path):
    gains = "compliance = { stiffness = [2000, 0, 2000], damping = [200, 150, 200] }"
    push = pushes("force = [0, 6, 0], time = 0.1, duration = 9")
    _, run = preview(cell(gains, push, step("wait = 0.6")), tmp_path, rate=20)
    assert hand_speed(run)[-1] == pytest.approx(6 / 150, rel=0.05)


def test_the_elbow_swings_without_moving_a_soft_hand(tmp_path):
    swing = step(f"move = {{ arm_angle = {np.radians(60)} }}", "duration = 2")
    _, run = preview(cell("compliance = { stiffness = 300 }", swing), tmp_path, rate=50)
    assert run["arm.arm_angle"][-1] == pytest.approx(np.radians(60), abs=2e-3)
    assert np.linalg.norm(hand(run) - TIP, axis=1).max() < 2e-4


def test_a_change_of_gains_makes_no_jump(tmp_path):
    changes = (
        "{ at = 0.7, compliance = { stiffness = 4000 } }",
        "{ at = 1.5, compliance = { joint_stiffness = 300 } }",
    )
    steps = step("wait = 1.9", "compliance.stiffness = 400", f"changes = [{', '.join(changes)}]")
    _, run = preview(cell(pushes("force = [0, 0, 12], time = 0.1, duration = 9"), steps), tmp_path)
    assert hand(run, 0.69)[2] - TIP[2] == pytest.approx(12 / 400, rel=0.1)
    assert hand(run, 1.49)[2] - TIP[2] == pytest.approx(12 / 4000, rel=0.1)
    assert np.abs(np.diff(run["arm.cmd_torque"][run.t > 0.1], axis=0)).max() < 1.0  # of 50 at once


def pressed(folder, gap):
    """The force of a surface of 1 MN/m, from the first touch on. In the air it is negative."""
    lines = 'force_sensor = { type = "netft" }', "tool = { position = [0, 0, 0.1], mass = 0.5 }"
    top = ulna.load_model("fr3").fk(ulna.load_model("fr3").home)[2, 3] - 0.1 - gap
    surface = f"[[sim.surface]]\nposition = [0.3, 0, {top}]\nstiffness = 1e6"
    press = 'behaviours = [{ type = "force", force = [0, 0, -10], axes = ["z"] }]'
    gains = "compliance.stiffness = 8000"
    _, run = preview(cell(*lines, gains, surface, step("duration = 1.2", press)), folder)
    force = 1e6 * (top - hand(run)[:, 2])
    return force[np.argmax(force > 0.5) :]


def test_ten_newtons_on_a_rigid_surface_settle_without_bouncing(tmp_path):
    force = pressed(tmp_path, gap=0.0)
    assert force.min() > 0 and force.max() < 11
    assert force[120:] == pytest.approx(10, abs=1)


def test_an_impact_on_a_rigid_surface_rebounds_by_a_hair_and_settles(tmp_path):
    force = pressed(tmp_path, gap=0.003)
    assert force.min() / 1e6 > -3e-5
    assert force[24:].min() > 0
    assert force[340:] == pytest.approx(10, abs=1)


def test_what_the_hand_holds_is_borne(tmp_path):
    block = f"center = {(TIP - [0, 0, 0.03]).tolist()}\nsize = [0.04, 0.04, 0.04]\nmass = 1.5"
    held = f'[[object]]\nname = "block"\ntype = "box"\n{block}\nheld_by = ["arm"]'
    move = step("move = { position = [0.15, 0.1, -0.1], relative = true }", "duration = 1")
    summary, run = preview(cell("compliance.stiffness = 500", held, move), tmp_path, rate=50)
    assert summary.status == "done"
    assert worst_error(run) < 1e-3  # its weight alone would make 30 mm
    assert run["arm.external_torque"][-1] < 0.1


@pytest.mark.parametrize(
    ("model", "lines"),
    [
        ("iiwa14", "start = [0, 0, 0, 0, 0, 0, 0]"),  # singular, with no arm angle
        (ROBOTS / "ur_description/urdf/ur5_robot.urdf", "tip = 'tool0'"),
        ("k1207", "rail = { travel = [-0.5, 0.5] }"),
    ],
    ids=["singular", "six joints", "rail"],
)
def test_any_arm_follows_its_joints(model, lines, tmp_path):
    n = parse_scenario(cell(lines, model=model)).arms["arm"].arm.model.n
    move = step(f"move = {{ joints = {[0.05] * n}, relative = true }}", "duration = 0.7")
    summary, run = preview(cell(lines, step("wait = 0.3"), move, model=model), tmp_path, rate=50)
    assert summary.status == "done"
    assert np.abs(run["arm.q"] - run["arm.cmd"])[:, -6:].max() < 3e-3
    assert run["arm.external_torque"].max() < 5  # no false alarm, even from the rail's readings


@pytest.mark.parametrize("joints", [3, 10])
def test_the_null_space_holds_what_the_task_leaves_free(joints, tmp_path):
    (path := tmp_path / "arm.urdf").write_text(bare_arm(joints).replace('effort="50"', ""))
    push = pushes("link = 2, force = [4, 4, 0], torque = [1, 1, 1], time = 0.1, duration = 0.3")
    text = cell(f"start = {[0.4] * joints}", push, step("wait = 1.6"), model=path)
    summary, run = preview(text, tmp_path, rate=20)
    assert summary.status == "done"
    moved = np.abs(run["arm.q"] - 0.4).max(axis=1)
    assert moved.max() > 1e-3 and moved[-1] < 0.05 * moved.max()


def test_a_client_softens_a_running_step():
    with lockstep(cell(pushes("force = [0, 0, 10], time = 0.1, duration = 9"))) as client:
        client.step(wait=5, block=False)
        for stiffness in (4000, 1000):
            client.set(compliance={"stiffness": stiffness})
            client.sleep(0.9)
            assert client.state().arm["deflection"] == pytest.approx(10 / stiffness, rel=0.02)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (cell(step("wait = 1"), driver='backend = "ideal"'), "cannot send torques"),
        (cell("[control]\nrate = 100", step("wait = 1")), "at least 200 Hz"),
        (cell("tool.mass = 40", step("wait = 1")), "effort limit"),
        (cell(step("wait = 1", "compliance = {}"), mode="position"), "in torque mode"),
        (cell(step("wait = 1", 'behaviours = [{type = "guide"}]'), mode="position"), "torque mode"),
        (cell("compliance.joint_stiffness = [1, 2]", step("wait = 1")), "joint_stiffness"),
    ],
)
def test_what_cannot_work_is_refused(text, words, tmp_path):
    with pytest.raises(InputError, match=words):
        preview(text, tmp_path)
