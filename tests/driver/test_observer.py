import numpy as np
import pytest
from support.driver import rig
from support.runs import preview
from support.torque import cell, pushes, step

BOUND = "bounds = [{ external_torque = 5 }]"
MOVE = "move = { position = [0.2, 0.2, -0.2], relative = true }"


@pytest.mark.parametrize("mode", ["position", "velocity", "torque"])
def test_a_push_on_the_forearm_is_noticed_within_20_ms_of_a_fast_move(mode, tmp_path):
    push = pushes("link = 5, force = [0, -20, 0], time = 0.5, duration = 9")
    summary, run = preview(cell(push, step(MOVE, "duration = 0.9", BOUND), mode=mode), tmp_path)
    assert summary.status == "bound" and "external torque bound fired" in summary.reason
    felt = run["arm.external_torque"]
    assert felt[run.t < 0.5].max() < 0.5
    assert run.t[np.argmax(felt > 5)] < 0.5151
    speed = np.abs(run["arm.cmd_qd"]).max(axis=1)
    assert np.diff(speed[(run.t > 0.5225) & (run.t < 0.54)]).max() < 0  # braking


def test_the_estimate_is_the_pushs_own_torque(tmp_path):
    push = pushes('link = "wrist", force = [5, -10, 15], time = 0.05, duration = 9')
    _, run = preview(cell("tool.mass = 1", push, step("wait = 0.3"), mode="position"), tmp_path, 20)
    expected = run.models["arm"].jacobian(run["arm.q"][-1], "wrist")[:3].T @ [5, -10, 15]
    assert run["arm.external"][-1] == pytest.approx(expected, abs=0.02)


def test_an_arm_that_measures_no_torques_gives_no_estimate():
    with rig() as r:
        r.tick(3)
        assert np.isnan(r.state["external_torque"])
