"""The following error allows for the lag that a scenario or a back end states."""

import numpy as np
import pytest
from support.driver import Puppet, rig

import ulna

START = np.radians([0, -45, 0, -135, 0, 90, -140])


class Lagging(Puppet):
    lag = 0.05
    blocked = False

    def write(self, now):
        if not self.blocked:
            self.q += (self.cmd - self.q) * self.period / (self.period + 0.04)


def at_full_speed(**settings):
    return rig(ulna.load_model("fr3"), START, backend=f"{__name__}:Lagging", **settings)


def turn(t):
    return START + 4.8 * np.eye(7)[6]


@pytest.mark.parametrize("lag", [None, 0.0])
def test_an_arm_that_lags_may_move_at_full_speed(lag):
    with at_full_speed(lag=lag) as r:
        r.play(turn, 2.0)
        assert abs(r.column("cmd") - r.column("q")).max() > 0.1
        if lag is None:
            assert not r.faults() and np.allclose(r.arm.q, turn(0), atol=1e-3)
        else:
            assert "following error" in r.faults()[0] and "driver.lag" in r.faults()[0]


@pytest.mark.parametrize("ahead", [False, True])
def test_a_joint_that_is_blocked_or_runs_ahead_is_still_found(ahead):
    with at_full_speed() as r:
        r.play(turn, 0.6)
        assert r.state["cmd_qd"][6] > 2.5
        r.arm.blocked = True
        if ahead:
            r.arm.meddle = lambda: r.arm.q.put(6, r.cmd[6] + 0.13)
        r.play(turn, 0.015 if ahead else 0.07)
        assert "following error: joint 7" in r.faults()[0]
