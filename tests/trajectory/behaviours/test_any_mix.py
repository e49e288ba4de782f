"""Any mix of behaviours, changed at any time, on any arm, keeps the limits and ends."""

import os

import numpy as np
import pytest
from support.runs import assert_within_limits, preview

SEEDS = int(os.environ.get("ULNA_FUZZ", "1")) * 4
ARMS = [
    'model = "k1207"',
    'model = "iiwa14"',
    'model = "fr3"',
    'model = "k1207"\nrail = { travel = [-0.5, 0.5] }',
]
DEVICES = """
force_sensor = { type = "netft" }
range_sensor = true
tool = { position = [0, 0, 0.1], mass = 0.5 }
joystick = { script = [{ at = 0, x = 1, rz = -1, arm_angle = 1 }, { at = 0.7, z = -1, ry = 1 }] }
[[obstacle]]
center = [0.3, 0.4, 0.5]
radius = 0.05
influence = 0.5
"""


def settings(random):
    def some(size):
        return np.round(random.normal(0, size, 3), 3).tolist()

    behaviours = [
        f'"force", force = {some(50)}, torque = {some(5)}',
        f'"teleoperation", mode = "{random.choice(["world", "tool"])}"',
        f'"dither", amplitude = {some(0.01)}, period = {random.uniform(0.01, 1)}',
        '"proximity", distance = 0.2',
        f'"visual", target = {{ position = {some(1)}, rpy = {some(2)} }}',
        *('"joint_limits"', '"singularity"', '"obstacles"', '"manipulability"'),
    ]
    listed = ", ".join(f"{{ type = {each} }}" for each in behaviours if random.random() < 0.5)
    gains = {
        "formulation": f'"{random.choice(["acceleration", "velocity"])}"',
        "frame": f'{{ position = {some(0.3)}, fixed_in = "{random.choice(["world", "tool"])}" }}',
        **{key: 10 ** random.uniform(-3, 2) for key in ("mass", "inertia", "arm_inertia")},
        **{key: 10 ** random.uniform(0, 4) for key in ("damping", "angular_damping")},
        **{key: 10 ** random.uniform(-2, 6) for key in ("stiffness", "angular_stiffness")},
    }
    impedance = ", ".join(f"{k} = {v}" for k, v in gains.items() if random.random() < 0.6)
    return f"behaviours = [{listed}]", f"impedance = {{ {impedance} }}"


@pytest.mark.parametrize("seed", range(SEEDS))
def test_any_mix_keeps_the_limits_and_ends(seed, tmp_path):
    random = np.random.default_rng(seed)
    text = "[[arm]]\n" + ARMS[seed % len(ARMS)] + DEVICES
    move = "move = { position = [0, 0.03, 0], relative = true, profile = '%s' }"
    for action in ("", move % random.choice(["cycloid", "spring", "direct"])):
        changes = (f"{{ at = {at}, {', '.join(settings(random))} }}" for at in random.random(2))
        lines = ["[[step]]", "duration = 1", action, *settings(random)]
        text += "\n".join([*lines, f"changes = [{', '.join(changes)}]\n"])
    summary, capture = preview(text, tmp_path)
    assert summary.status in ("done", "unreachable"), summary.reason
    assert summary.duration < 60  # a dither beyond the limits slows a move
    assert_within_limits(capture["arm.cmd"], capture.models["arm"])
    assert np.isfinite(capture["arm.desired"][10:]).all()
