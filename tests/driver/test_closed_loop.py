"""Closing the loop on the sensed joints."""

from contextlib import contextmanager

import numpy as np
import pytest
from support.driver import START, rig, swing
from support.runs import preview

import ulna
from ulna import examples
from ulna.driver.spec import DriverSpec


@contextmanager
def lagging(lag, noise=0.0, **settings):
    """A rig whose arm follows what is sent with that time constant. All that is sent is checked."""
    random = np.random.default_rng(0)
    with rig(closed_loop=True, **settings) as r:
        r.true, r.sent, r.free = r.arm.q.copy(), [], np.ones(r.n)

        def write(now):
            r.sent.append(r.arm.cmd.copy())
            r.true += r.free * (r.arm.cmd - r.true) * r.dt / (r.dt + lag)
            r.arm.q[:] = r.true + random.normal(0, noise, r.n)

        r.arm.write = write
        yield r
        sent, model = np.array(r.sent), r.model
        assert (sent >= model.lower - 1e-12).all() and (sent <= model.upper + 1e-12).all()
        assert (abs(np.diff(sent, axis=0)) / r.dt <= model.max_velocity + 1e-9).all()
        assert (abs(np.diff(sent, 2, axis=0)) / r.dt**2 <= model.max_acceleration + 1e-6).all()


def test_the_lagging_laboratory_move_errs_by_under_a_millimetre(tmp_path):
    lag = "sim = { lag = 0.05 }\ndriver = { closed_loop = true }\n[[step]]"
    text = examples.find("lab-move").read_text().replace("[[step]]", lag)
    summary, capture = preview(text, tmp_path, rate=50)
    commanded = capture.models["arm"].fk(capture["arm.cmd"])[:, :3, 3]
    assert summary.status == "done"
    assert np.linalg.norm(capture["arm.hand"][:, :3] - commanded, axis=1).max() < 0.001


@pytest.mark.parametrize("lag", [0, 0.05, 0.2])
def test_it_comes_to_rest_in_noise_after_a_move_at_the_limits_into_the_end_of_the_range(lag):
    with lagging(lag, noise=1e-4, following_error=1.0) as r:
        goal = START + np.array([0.5, 2, -0.5, 0.01, 0, 0.3, 0])
        r.play(lambda t: goal, 5)
        assert r.true == pytest.approx(np.minimum(goal, r.model.upper), abs=1e-4)
        assert np.ptp(r.sent[-200:], axis=0).max() < 2e-4 and not r.faults()


def test_a_blocked_joint_winds_nothing_up_and_does_not_lunge_when_freed():
    with lagging(0.05) as r:
        r.free[0], goal = 0, START + 0.05
        r.play(lambda t: goal, 3)
        assert r.sent[-1][0] - goal[0] == pytest.approx(0.002, abs=1e-5)
        r.free[0] = 1
        r.play(lambda t: goal, 2)
        assert r.column("q")[:, 0].max() < goal[0] + 0.0021
        assert r.true == pytest.approx(goal, abs=1e-5)


def test_without_measurements_the_trim_fades_and_the_arm_stops():
    with lagging(0.05) as r:
        r.play(swing(), 0.6)
        assert abs(r.sent[-1] - r.cmd).max() > 0.02
        r.arm.fresh = False
        r.play(swing(), 1.5)
        assert "no measurement" in r.faults()[0]
        assert r.sent[-1] == pytest.approx(r.cmd, abs=1e-5)


def test_it_is_for_position_mode():
    with pytest.raises(ulna.InputError, match="is for position mode"):
        DriverSpec(mode="velocity", closed_loop=True)
