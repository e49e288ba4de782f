"""Goals, schemes and obstacles from scenario files, through the whole cell in lockstep."""

import numpy as np
import pytest
from support.runs import assert_within_limits, hand_path, preview
from support.solver import K1207, ROWS, assert_least, clearance

import ulna
from ulna.master.scenario.loading import parse_scenario

CELL = """
[units]
length = "mm"
angle = "deg"
[control]
rate = 200
[[arm]]
model = "k1207"
start = [-63, -61, 78, -88, 79, -85, 159]
"""
MOVE = "[[step]]\nmove = { position = [200, 200, -100], relative = true }\nduration = 3\n"


def run(text, folder, status="done"):
    summary, capture = preview(text, folder)
    assert summary.status == status, summary.reason
    assert_within_limits(capture["arm.cmd"], K1207, 0.005)
    return summary, capture


def elbow(q):
    return K1207.fk(q, "elbow")[:3, 3]


def test_each_step_has_its_own_goals_in_the_files_units(tmp_path):
    goals = [
        'type = "arm_angle", value = 30',
        'type = "point", frame = "elbow", axis = "z", value = 200',
        'type = "joint_position", target = [0, 0, 70, 0, 0, 0, 0], weights = [0, 0, 1, 0, 0, 0, 0]',
        'type = "joint_velocity", target = [0, 0, -5, 0, 0, 0, 0], weights = [0, 0, 1, 0, 0, 0, 0]',
        'type = "manipulability"',
        'type = "gravity"',
        'type = "joint_limits", margin = 0.5',
    ]
    steps = [f"[[step]]\nduration = 5\nredundancy.goals = [{{ {goal} }}]\n" for goal in goals]
    summary, capture = run(CELL + "".join(steps), tmp_path)
    ends = np.searchsorted(capture.t, [job["start"] + 4.99 for job in summary.steps])
    angle, point, position, _, dexterous, light, centred = capture["arm.cmd"][ends]
    assert np.degrees(K1207.arm_angle(angle)) == pytest.approx(30, abs=1e-3)
    assert elbow(point)[2] == pytest.approx(0.2, abs=1e-5)
    assert np.degrees(position[2]) == pytest.approx(70, abs=1e-3)
    assert np.degrees(capture["arm.cmd_qd3"][ends[3]]) == pytest.approx(-5, abs=0.01)
    assert_least(lambda q: -np.linalg.svd(K1207.jacobian(q))[1].prod(), K1207, dexterous)
    assert_least(lambda q: np.sum(K1207.gravity_torque(q) ** 2), K1207, light)
    off_centre = np.abs(
        (np.array([light, centred]) - K1207.lower) / (K1207.upper - K1207.lower) - 0.5
    )
    assert off_centre[1].max() < off_centre[0].max()
    assert np.ptp(hand_path(K1207, capture["arm.cmd"][::20]), axis=0).max() < 1e-4


def test_weights_change_in_mid_move(tmp_path):
    springs = 'redundancy.goals = [{{ type = "springs", stiffness = [1, {}, 1, 1, 1, 1, 1] }}]\n'
    plain = CELL + MOVE + springs.format(1)
    change = "[[step.changes]]\nat = 1\n" + springs.format(100)
    before, after = (run(text, tmp_path)[1]["arm.cmd"][:610] for text in (plain, plain + change))
    assert np.array_equal(before[:200], after[:200])
    assert abs(after[-1, 1] - ROWS[3, 1]) < 0.3 * abs(before[-1, 1] - ROWS[3, 1])
    assert np.abs(np.diff(after, 2, axis=0)).max() * 200**2 < 2.5


@pytest.mark.parametrize(
    "how",
    [
        "sim.failures = [{ joint = 3, time = 1 }]\n",
        'redundancy.goals = [{ type = "lock", joint = "joint3" }]\n',
    ],
    ids=["failed", "locked"],
)
def test_a_move_ends_without_one_joint(tmp_path, how):
    summary, capture = preview(CELL + how + MOVE, tmp_path)
    hand = hand_path(K1207, capture["arm.q"][[0, -1]])[:, :3, 3]
    assert summary.ok
    assert np.ptp(capture["arm.q3"][210:]) < 1e-3
    assert hand[1] - hand[0] == pytest.approx([0.2, 0.2, -0.1], abs=1e-3)


def test_a_freed_axis(tmp_path):
    free = (
        'redundancy = { free = ["rz"], hand_axes = "tool", goals = [{ type = "lock", joint = 7 }] }'
    )
    move = '[[step]]\nmove = { rpy = [0, 0, 40], position = [0, 0, 50], relative = "tool" }\n'
    _, capture = run(CELL + move + free, tmp_path)
    first, last = hand_path(K1207, capture["arm.cmd"][[0, -1]])
    assert np.ptp(capture["arm.cmd7"]) < 1e-3
    assert last[:3, 3] - first[:3, 3] == pytest.approx(0.05 * first[:3, 2], abs=1e-4)


def test_a_moving_obstacle_is_added_dodged_and_removed(tmp_path):
    centre = elbow(ROWS[0]) + np.array([0.4, 0, 0])
    steps = f"""
[[step]]
[step.obstacle]
name = "cart"
center = {(1000 * centre).tolist()}
radius = 50
velocity = [-150, 0, 0]
[[step]]
wait = 3
[[step]]
remove_obstacle = "cart"
[[step]]
wait = 0.5
"""
    cell = CELL.replace("-63, -61, 78, -88, 79, -85, 159", "-90, -43.3, 0, -101, -180, -54.3, -90")
    _, capture = run(cell + steps, tmp_path)
    cart, q = (
        ulna.Obstacle(center=tuple(centre), radius=0.05, velocity=(-0.15, 0, 0)),
        capture["arm.q"],
    )
    assert clearance(K1207, ROWS[0], cart.after(3)) < 0
    assert min(clearance(K1207, q[i], cart.after(capture.t[i])) for i in range(0, 600, 10)) > 0.01
    assert np.ptp(hand_path(K1207, q[::20])[:, :3, 3], axis=0).max() < 1e-3
    assert capture["arm.obstacle_weight"][-1] == 0


def test_the_arm_stops_short_of_itself(tmp_path):
    cell = CELL.replace("-63, -61, 78, -88, 79, -85, 159", "-90, -44.7, 0, -89.4, 0, -135.8, 90")
    move = "[[step]]\nmove = { position = [0, 50, -400] }\nduration = 4"
    summary, _ = run(cell + move, tmp_path, "unreachable")
    assert "self-collision" in summary.reason


def test_a_function_in_a_file_beside_the_scenario(tmp_path):
    (tmp_path / "mine.py").write_text(
        "def z(p):\n    return p[2]\ndef drop(arm):\n    return z(arm.elbow) - z(arm.wrist)\n"
    )
    goal = 'redundancy.goals = [{ type = "function", name = "drop", value = 0.1 }]\n'
    function = '[[function]]\nname = "drop"\nfile = "mine.py"\n'
    (tmp_path / "mine.toml").write_text(CELL + MOVE + goal + function)
    q = run(str(tmp_path / "mine.toml"), tmp_path)[1]["arm.cmd"][-1]
    assert elbow(q)[2] - K1207.fk(q, "wrist")[2, 3] == pytest.approx(0.1, abs=1e-4)


@pytest.mark.parametrize("goal", [(0, 1600, 0), (300, 1500, 200)])
def test_out_of_reach_the_elbow_does_not_flip(tmp_path, goal):
    cell = CELL.replace("-63, -61, 78, -88, 79, -85, 159", "-90, -43.3, 0, -101, -180, -54.3, -90")
    move = f"[[step]]\nmove = {{ position = {list(goal)} }}\nduration = 20"
    summary, capture = run(cell + move, tmp_path, "unreachable")
    left = np.linalg.norm(1000 * K1207.fk(capture["arm.cmd"][-1])[:3, 3] - goal)
    assert f"{left:.1f} mm" in summary.reason and "out of reach" in summary.reason
    assert left < np.linalg.norm(goal) - 1220
    assert np.degrees(np.ptp(capture["arm.cmd3"])) < 20
    assert np.ptp(capture["arm.cmd"][-180:], axis=0).max() < 1e-6


def test_a_k1207_leaves_all_zeros_although_three_joints_are_at_their_stops(tmp_path):
    cell = CELL.replace("-63, -61, 78, -88, 79, -85, 159", "0, 0, 0, 0, 0, 0, 0")
    run(cell + "[[step]]\nmove = { position = [50, 0, -150], relative = true }", tmp_path)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('redundancy.goals = [{ type = "sprigs" }]', "Did you mean 'springs'"),
        (
            'redundancy.goals = [{ type = "lock", joint = 9 }]',
            "goals[1].joint: there is no joint 9",
        ),
        ('redundancy.goals = [{ type = "springs", stiffness = [1] }]', "stiffness: has 1 values"),
        ('redundancy.goals = [{ type = "point", frame = "knee" }]', "no frame 'knee'"),
        ('redundancy.goals = [{ type = "objective", name = "f" }]', "no function is called 'f'"),
        ('redundancy = { scheme = "self_motion", free = ["x"] }', "Leave out goals"),
        ("redundancy.joint_weights = [0, 1, 1, 1, 1, 1, 1]", "joint_weights: is out of range"),
        ("[[obstacle]]\ncenter = [0, 0, 900]", "radius: is missing"),
        ("[[obstacle]]\ncenter = [0, 0, 900]\nradius = 9\ninfluence = 5", "less than the radius"),
    ],
)
def test_bad_settings_are_refused_by_name(text, words):
    with pytest.raises(ulna.InputError) as raised:
        parse_scenario(CELL + MOVE + text)
    assert words in str(raised.value)
