"""Calming the chatter of a rigid contact, and the spiral search."""

import numpy as np
import pytest
from support.behaviours import DOWN, DT, during, moved, rate_at, run

from ulna import examples

TABLE = "[[sim.surface]]\nposition = [0, 0.8584, 0.158]\nstiffness = %g\n"
PRESS = '[[step]]\nduration = 0.8\nbehaviours = [{ type = "force", force = [0, 0, -10]%s }]\n'
GUARDED = """
[[step]]
move = { position = [0, 0, -0.003], relative = true }
duration = 0.7
bounds = [{ force = 5, on_trip = "end_step" }]
"""


def press(tmp_path, steps, stiffness=1e6, sensor="ft300"):
    """The capture, and the table's own force from the first touch on."""
    cell = f'{DOWN}force_sensor = {{ type = "{sensor}" }}\n{TABLE % stiffness}'
    _, capture = run(cell + steps, tmp_path)
    force = stiffness * (0.158 - capture["arm.hand_z"])
    return capture, force[np.argmax(force > 0) :]


@pytest.mark.parametrize(("sensor", "before"), [("ft300", ""), ("netft", ""), ("ft300", GUARDED)])
def test_10_newtons_on_a_meganewton_a_metre_settle_without_bouncing(sensor, before, tmp_path):
    capture, force = press(tmp_path, before + PRESS % "", sensor=sensor)
    assert force.min() > 0
    assert force[round(0.4 / DT) :] == pytest.approx(10, abs=1)
    assert np.nanmax(capture["arm.calming"]) > 5


def test_uncalmed_it_bounces(tmp_path):
    _, force = press(tmp_path, PRESS % ", calm = false")
    assert (np.diff(force > 0) != 0).sum() > 10


def test_a_soft_surface_is_not_calmed(tmp_path):
    calmed, plain = (press(tmp_path, PRESS % keys, 2e4)[1] for keys in ("", ", calm = false"))
    assert np.array_equal(calmed, plain)


def test_the_hand_is_as_free_as_before_once_it_has_left(tmp_path):
    capture, _ = press(tmp_path, PRESS % "" + (PRESS % "").replace("-10", "10"))
    assert rate_at(capture, capture["arm.hand_z"], 1.5) == pytest.approx(10 / 800, rel=0.02)


def test_a_move_into_a_calmed_contact_presses_as_the_impedance_says(tmp_path):
    step = """
    [[step]]
    move = { position = [0, 0, -0.015], relative = true }
    duration = 2
    behaviours = [{ type = "force", axes = ["z"] }]
    """
    capture, _ = press(tmp_path, step)
    force = 1e6 * (0.158 - capture["arm.hand_z"][during(capture, 0.95, 1.05)])
    assert force == pytest.approx(800 * 0.015, abs=1.5)  # the damping times the move's top speed


def test_the_spiral_has_its_pitch_and_speed_and_stops_at_its_radius(tmp_path):
    spiral = '{ type = "spiral", radius = 0.004, pitch = 0.002, speed = 0.015 }'
    _, capture = run(f"{DOWN}[[step]]\nduration = 2.2\nbehaviours = [{spiral}]", tmp_path)
    path = moved(capture)
    x, y = path[during(capture, 0.3, 1.7), :2].T
    assert np.hypot(x, y) == pytest.approx(
        0.002 * np.unwrap(np.arctan2(y, x) % (2 * np.pi)) / (2 * np.pi), abs=3e-5
    )
    assert np.linalg.norm(rate_at(capture, path, 1.3, 0.01)) == pytest.approx(0.015, rel=0.02)
    assert path[-1] == pytest.approx([0.004, 0, 0, 0, 0, 0], abs=2e-5)


@pytest.mark.parametrize("miss", ["[2, 0, 0]", "[-1.414, 1.414, 0]"])
def test_the_peg_finds_its_hole(miss, tmp_path):
    text = examples.find("peg-in-hole").read_text().replace("[2, 0, 0]", miss)
    summary, capture = run(text, tmp_path, rate=20)
    assert summary.steps[2]["duration"] > 2, "it had to search"
    assert capture["arm.hand"][-1, :3] == pytest.approx([0.544304, 0, 0.317447], abs=3e-4)
    assert capture.t[-1] < 15 and max(contact["force"] for contact in summary.contacts) < 30
