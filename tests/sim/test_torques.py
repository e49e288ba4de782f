import numpy as np
import pytest
from support.sim import DOWN, DT, simulated, world

from ulna.common.errors import InputError
from ulna.shm import layouts


def exert(rig, ticks, extra=0.0):
    """Send the torques that hold the model up, and some more."""
    for _ in range(ticks):
        torque = rig.arms["arm"].equipped.gravity_torque(rig.q()) + extra
        rig.write(layouts.SERVO, mode=layouts.ServoMode.TORQUE, torque=np.pad(torque, (0, 25)))
        rig.tick()


def test_a_torque_accelerates_the_links_and_rotors_up_to_its_limit():
    with world(simulated(max_torque=[2, 500, 500, 500, 500, 500, 500], rotor_inertia=0.3)) as rig:
        rig.tick()
        exert(rig, 8, 5 * np.eye(7)[0])
        inertia = rig.arms["arm"].model.mass_matrix(DOWN) + 0.3 * np.eye(7)
        expected = np.linalg.solve(inertia, 2 * np.eye(7)[0]) * 8 * DT
        assert rig.state()["qd"][:7] == pytest.approx(expected, abs=2e-4)


def test_dry_friction_sticks_until_it_is_overcome():
    with world(simulated(friction=1.0)) as rig:
        rig.tick()
        exert(rig, 100, 0.8 * np.eye(7)[6])
        assert abs(rig.q()[6] - DOWN[6]) < 1e-3
        exert(rig, 100, 1.2 * np.eye(7)[6])
        assert rig.state()["qd"][6] == pytest.approx(0.2 / 0.1 * 0.25, rel=0.1)


def test_the_servos_catch_a_heavy_arm_when_the_torques_cease():
    with world(simulated(mass_error=0.1)) as rig:
        rig.tick()
        assert rig.state()["torque"][:7] == pytest.approx(
            1.1 * rig.arms["arm"].model.gravity_torque(DOWN), abs=1e-3
        )
        exert(rig, 40)
        assert np.abs(rig.state()["qd"]).max() > 0.1
        rig.tick(80)
        held = rig.q()
        rig.tick(80)
        assert rig.state()["braked"]
        assert rig.q() == pytest.approx(held, abs=1e-5)
        assert np.abs(held - DOWN).max() < 0.05


def test_a_push_loads_the_joints_before_its_link():
    push = {"link": "elbow", "force": [0, 20, 0], "time": 0.05, "duration": 0.3}
    with world(simulated(pushes=[push])) as rig:
        model = rig.arms["arm"].model
        rig.tick(120)
        load = model.gravity_torque(DOWN) - rig.state()["torque"][:7]
        assert load == pytest.approx(model.jacobian(DOWN, "elbow")[1] * 20, abs=0.02)
        rig.tick(100)
        assert rig.state()["torque"][:7] == pytest.approx(model.gravity_torque(DOWN), abs=0.02)


@pytest.mark.parametrize("link", [8, "knee"])
def test_a_push_needs_a_link_of_the_arm(link):
    arm = simulated(pushes=[{"link": link, "duration": 1}])
    with pytest.raises(InputError, match=r"pushes\[1\].link"), world(arm):
        pass
