"""Torque mode on franky-sim's FR3, which has friction and motor inertia that we know nothing of."""

import numpy as np
import pytest
from support.franka_serving import again_after_a_stall, needs_franky_sim, serving, was_reset
from support.runs import started, until

import ulna
from ulna.driver.backends.fr3_stream import next_torque

SCENARIO = """
[control]
rate = 1000
[[arm]]
model = "fr3"
driver = {{ backend = "franka", address = "{0}", timeout = 2, mode = "torque" }}
gripper = {{ type = "franka_hand", address = "{0}" }}
"""
PUSH = 40  # N, which bends the usual 2000 N/m by 20 mm
FRICTION = 1.14  # N m on each of its joints, which its torque sensors wrongly feel


@needs_franky_sim
@again_after_a_stall
def test_the_arm_moves_gives_way_and_neither_jumps_nor_drops(tmp_path):
    def height():
        return cell.state().arm.position[2]

    def rests_at(expected, speed=0.02):
        def there():
            arm = cell.state().arm
            return abs(arm.position[2] - expected) < 0.004 and abs(arm.qd).max() < speed

        until(there)

    model = ulna.load_model("fr3").with_tool(ulna.pose([0, 0, 0.1034]))
    with serving() as server:
        (path := tmp_path / "fr3.toml").write_text(SCENARIO.format(server.address))
        with started("serve", path, "--real", "--no-capture", cwd=tmp_path) as (process, cell):
            until(lambda: cell.status()["state"] == "idle")
            top = height() + 0.02
            cell.move(position=[0, 0, 0.02], relative=True, duration=0.4, block=False)
            rests_at(top)
            cell.cancel()  # friction would keep it creeping for a while

            server.order(f"push {PUSH}")
            rests_at(top - 0.02)
            arm = cell.state().arm
            felt = model.jacobian(arm.q)[2] * -PUSH
            assert arm["external"][:7] == pytest.approx(felt, abs=FRICTION + 0.4)
            server.order("push 0")
            rests_at(top, speed=0.004)

            cell.stop()
            until(lambda: was_reset(cell))
            for order, words in (("reflex", "cartesian_reflex"), ("unplug", "lost the link")):
                server.order(order)
                until(lambda words=words: words in cell.status()["reason"])
                until(lambda: was_reset(cell))
                cell.step(wait=0.1)
        assert process.returncode == 0, process.errors
        first, second, third = server.motions()  # the stop made no break in the torques
    assert third["finished"]
    for q in (first["q"][:20], [first["q"][-1], *second["q"], *third["q"], third["end"]]):
        assert np.ptp(q, axis=0).max() < 0.002
    assert model.fk(third["end"])[2, 3] == pytest.approx(top, abs=0.005)


def test_a_torque_keeps_within_the_rate_limit_of_the_last_one_that_arrived():
    wanted, arrived = np.array([5.0, -5.0, 2.5]), [0.0, 0.0, 2.0]
    assert next_torque(wanted, arrived) == pytest.approx([0.99, -0.99, 2.5])


def test_a_tilted_arm_is_refused(tmp_path):
    text = SCENARIO.format("127.0.0.1") + "mount = { rpy = [0.5, 0, 0] }\n[[step]]\nwait = 1"
    (tmp_path / "fr3.toml").write_text(text)
    with pytest.raises(ulna.InputError, match=r"mount: tilts .* upright"):
        ulna.run(tmp_path / "fr3.toml", preview=True, capture=False)
