"""A soft arm is not where it was commanded: walls, caps, holds, and what `done` means."""

from contextlib import contextmanager

import numpy as np
import pytest
from support.driver import Puppet, rig, swing
from support.runs import lockstep, preview
from support.torque import TIP, cell, hand, hand_speed, pushes, step

import ulna
from ulna.collision.geometry import nearest_pair
from ulna.kinematics.arm import Tool

LIMP = "compliance = { stiffness = 0, angular_stiffness = 0, arm_stiffness = 0 }"
LOOSE = "soft_following_error = 10"


def test_entering_the_mode_does_not_move_an_arm_that_is_heavier_than_its_model(tmp_path):
    text = cell("compliance.stiffness = 100", "sim.mass_error = 0.1", step("wait = 0.5"))
    summary, run = preview(text, tmp_path, rate=50)
    assert summary.status == "done"
    assert np.abs(hand(run) - TIP).max() < 1e-5


def test_an_undeclared_tool_is_a_fault_and_is_not_dropped(tmp_path):
    summary, run = preview(cell("sim.tool_mass = 5", step("wait = 0.5")), tmp_path, rate=50)
    assert "the model does not explain" in summary.reason
    assert np.abs(hand(run) - TIP).max() < 1e-3


def test_a_limp_joint_meets_walls_at_its_speed_limit_and_its_range(tmp_path):
    push = pushes("link = 7, torque = [0, 0, -4], time = 0.1, duration = 9")
    _, run = preview(cell(LIMP, push, step("wait = 1.2"), driver=LOOSE), tmp_path)
    model = run.models["arm"]
    assert model.upper[6] - 0.1 < run["arm.q7"].max() < model.upper[6]
    assert (np.abs(run["arm.qd"]) < model.max_velocity).all()


@pytest.mark.parametrize(
    "wall", ["floor = 0.1", "[[obstacle]]\ncenter = [0.3, 0, 0.05]\nsize = [0.2, 0.4, 0.1]"]
)
def test_a_limp_hand_meets_a_wall_at_the_floor_or_an_obstacle(wall, tmp_path):
    gains, tool = "compliance.stiffness = [2000, 2000, 0]", "tool.position = [0, 0, 0.35]"
    push = pushes("force = [0, 0, -25], time = 0.1, duration = 9")
    mount = "mount.position = [0, 0, 0.1]" if wall.startswith("floor") else ""
    _, run = preview(cell(gains, tool, mount, push, wall, step("wait = 1"), driver=LOOSE), tmp_path)
    lowest = hand(run)[:, 2] - 0.02  # the tool's rounded end
    assert hand_speed(run).max() > 0.5
    assert 0.1 < lowest.min() <= lowest[-1] < 0.125


def test_a_freed_arm_returns_slowly_within_its_torque_limits(tmp_path):
    push = pushes("force = [0, 0, 62], time = 0.1, duration = 1, ramp = 0")
    gains = "compliance = { stiffness = 1000, max_force = 70 }"
    text = cell(gains, push, step("wait = 1.9"), driver="torque_rate_limit = 700")
    _, run = preview(text, tmp_path)
    assert hand(run, 1.0)[2] - TIP[2] > 0.055
    assert hand_speed(run)[run.t[1:] > 1.1].max() < 0.4
    assert np.linalg.norm(hand(run, 9) - TIP) < 2e-3
    assert np.abs(np.diff(run["arm.cmd_torque"], axis=0)).max() <= 700 * 0.0025 + 1e-9


def test_a_blocked_move_presses_with_the_cap_fails_and_stays_where_it_is():
    lines = "tool.position = [0, 0, 0.1]", "compliance.max_force = 30"
    surface = f"[[sim.surface]]\nposition = [0.3, 0, {TIP[2] - 0.11}]"
    with lockstep(cell(*lines, surface)) as client:
        with pytest.raises(ulna.UlnaError, match=r"rests \d\d\.\d mm .* Is it blocked"):
            client.move(position=[0, 0, -0.06], relative=True, duration=0.6, bounds=[{"time": 9}])
        blocked = client.state().arms["arm"]
        client.sleep(0.8)
        client.reset()
        client.sleep(0.3)
        state = client.state().arms["arm"]
        assert np.abs(np.subtract(state["q"], blocked["q"])).max() < 0.02
        assert np.abs(np.subtract(state["q"], state["cmd"])).max() < 0.01  # the dent that it made
        client.move(position=[0, 0, 0.02], relative=True, duration=0.4)


def test_a_move_that_ends_a_little_off_says_so(tmp_path):
    move = step("move = { position = [0, 0.02, 0], relative = true }", "duration = 0.4")
    push = pushes("force = [10, 0, 0], time = 0.1, duration = 9")
    summary, _ = preview(cell(push, move), tmp_path, rate=20)
    assert summary.status == "done"
    assert float(summary.warnings[0].split()[4]) == pytest.approx(10 / 2.0, abs=0.2)  # mm


def test_an_arm_that_is_pushed_too_far_is_a_fault_and_comes_to_rest_there(tmp_path):
    push = pushes("force = [0, 15, 0], time = 0.1, duration = 9")
    summary, run = preview(cell(LIMP, push, step("wait = 3")), tmp_path)
    assert "following error" in summary.reason
    assert run["arm.held"][-1] and hand(run, 9)[1] > 0.1
    assert hand_speed(run)[-1] < 0.02


def test_a_stiffness_that_would_be_unstable_is_reduced_with_a_warning(tmp_path):
    gains = "compliance = { stiffness = 1e6, angular_stiffness = 1e5, arm_stiffness = 1e5 }"
    push = pushes("force = [30, 30, 30], time = 0.1, duration = 0.1")
    summary, run = preview(cell(gains, push, step("wait = 0.6")), tmp_path)
    assert "is reduced" in summary.warnings[0]
    assert np.abs(run["arm.qd"][-1]).max() < 1e-3


class Floating(Puppet):
    """An arm that holds up its own weight, and whose joints obey torques."""

    takes_torque = compensates_gravity = True

    def write(self, now):
        model = self.arm.equipped
        bias = model.inverse_dynamics(self.q, self.qd, 0 * self.q) - model.gravity_torque(self.q)
        inertia = model.mass_matrix(self.q) + 0.1 * np.eye(len(self.q))
        self.qd += np.linalg.solve(inertia, self.cmd_torque - bias) * self.period
        self.q += self.qd * self.period
        self.sent.append(self.cmd_torque.copy())


@contextmanager
def floating():
    with rig(tool=Tool(mass=2.0), mode="torque", backend=f"{__name__}:Floating") as made:
        made.tick(20)
        yield made


def test_lost_setpoints_end_in_a_hold_and_gravity_is_left_to_an_arm_that_bears_it():
    with floating() as r:
        r.play(swing(delay=0.055), 0.5)
        assert np.abs(r.arm.sent[0]).max() < 1e-9 and np.abs(r.arm.qd).max() > 0.5
        r.tick(250)
        assert "no setpoint" in r.faults()[0]
        assert np.abs(r.arm.qd).max() < 1e-3 and np.abs(r.arm.q - r.cmd).max() < 0.02
        assert np.abs(r.arm.sent[-1]).max() < 0.05


def test_without_measurements_the_arms_own_servos_are_asked_to_stop_it():
    with floating() as r:
        r.play(swing(delay=0.055), 0.3)
        r.arm.fresh = False
        r.play(swing(delay=0.055), 0.3)
        assert "no measurement" in r.faults()[0]
        assert not r.arm.by_torque and not r.arm.cmd_qd.any()
        assert np.abs(r.arm.cmd_torque).max() < 0.1 and np.abs(r.arm.qd).max() < 0.1


def test_a_reading_that_jumps_is_a_fault_and_moves_nothing():
    with floating() as r:
        r.tick(5)
        r.arm.q[2] += 0.3
        r.tick(100)
        assert "joint 3 jumped by 17.2 deg" in r.faults()[0]
        assert np.abs(r.arm.sent).max() < 1e-6


class Heavy(Puppet):
    """An arm that stands still, and needs its weight held up."""

    takes_torque = True

    def write(self, now):
        self.sent.append(self.cmd_torque.copy())


def test_a_reading_that_jumps_does_not_change_the_weight_that_is_held_up():
    with rig(mode="torque", backend=f"{__name__}:Heavy") as r:
        really = r.arm.q.copy()
        r.arm.torque[:] = r.arm.arm.equipped.gravity_torque(really)
        r.tick(60)
        weight = r.arm.sent[-1]
        assert weight == pytest.approx(r.arm.torque, abs=0.5)
        for jump in (1.4, -1.4):
            r.arm.q[1] += jump
            r.tick(100)
            assert r.arm.sent[-1] == pytest.approx(weight, abs=1e-3)
            assert r.arm.cmd == pytest.approx(really)
        assert "joint 2 jumped" in r.faults()[0]


def test_a_run_ends_only_once_the_arm_itself_is_at_rest(tmp_path):
    push = pushes("force = [0, 10, 0], time = 0.1, duration = 0.2")
    _, run = preview(cell("compliance.stiffness = 500", push, step("wait = 0.3")), tmp_path, 50)
    assert np.abs(run["arm.qd"]).max() > 0.05 and np.abs(run["arm.qd"][-1]).max() < 0.005


def test_a_guided_hand_meets_a_wall_at_the_arms_own_base(tmp_path):
    start = "start = [0, 0.66, 0, -2.9, 0, 3.5, 0.8]"
    push = pushes("force = [-10, 0, -10], time = 0.1, duration = 9")
    guide = step("duration = 2", 'behaviours = [{ type = "guide" }]')
    summary, run = preview(cell(start, push, guide), tmp_path, rate=50)
    assert summary.status == "done"
    model = run.models["arm"]
    gaps = [nearest_pair(model.geometry, model.placed(q)["link"], 0.1)[0] for q in run["arm.q"]]
    assert 0.001 < min(gaps) < 0.01


def test_an_integral_term_does_not_make_a_soft_arm_swing(tmp_path):
    push = pushes("force = [5, 0, 0], time = 0.1, duration = 0.2")
    gains = "compliance = { stiffness = 100, integral = 20 }"
    _, run = preview(cell(gains, push, step("wait = 4.5")), tmp_path, rate=20)
    away = np.linalg.norm(hand(run) - TIP, axis=1)
    assert away[run.t > 4].max() < 0.1 * away.max()


def test_a_move_says_how_far_off_a_free_axis_ended(tmp_path):
    move = step("move = { position = [0, 0.05, 0], relative = true }", "duration = 1")
    text = cell("compliance.stiffness = [2000, 0, 2000]", "sim.friction = 2", move)
    summary, run = preview(text, tmp_path, rate=20)
    missed = 1e3 * np.linalg.norm(hand(run, 9) - TIP - [0, 0.05, 0])
    assert summary.status == "done" and missed > 20
    assert float(summary.warnings[0].split()[4]) == pytest.approx(missed, abs=0.5)


def test_a_blocked_move_fails_under_behaviours_too(tmp_path):
    surface = f"[[sim.surface]]\nposition = [0.3, 0, {TIP[2] - 0.11}]"
    move = "move = { position = [0, 0, -0.06], relative = true }"
    steps = step(move, 'behaviours = [{ type = "joint_limits" }]')
    summary, _ = preview(cell("tool.position = [0, 0, 0.1]", surface, steps), tmp_path, rate=20)
    assert summary.status == "fault" and "Is it blocked" in summary.reason


def test_the_stretch_that_a_press_takes_is_no_error_and_one_beyond_the_cap_is_refused(tmp_path):
    def press(force):
        lines = "tool.position = [0, 0, 0.1]", "force_sensor.type = 'netft'"
        surface = f"[[sim.surface]]\nposition = [0.3, 0, {TIP[2] - 0.1}]"
        down = f'behaviours = [{{ type = "force", force = [0, 0, -{force}], axes = ["z"] }}]'
        steps = step("move = { position = [0.01, 0, 0], relative = true }", "duration = 1.5", down)
        return preview(cell(*lines, surface, steps), tmp_path, rate=20)

    with pytest.raises(ulna.UlnaError, match="Raise max_force"):
        press(100)
    summary, run = press(60)
    assert summary.status == "done" and not summary.warnings
    assert run["arm.deflection"][-1] > 0.025


def test_a_reset_does_not_make_a_stopped_arm_limp_again():
    with lockstep(cell(pushes("force = [0, 0, -4], time = 0.5, duration = 9"))) as client:
        client.step(wait=9, compliance={"stiffness": 0}, block=False)
        client.sleep(0.2)
        client.stop()
        client.sleep(0.5)
        client.reset()
        client.sleep(0.8)
        assert client.state().arm.position == pytest.approx(TIP, abs=0.004)
