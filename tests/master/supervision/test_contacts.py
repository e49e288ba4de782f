"""What becomes of the simulator's contacts: the log, the summary, the capture and the status."""

import pytest
from support.runs import lockstep, preview

import ulna
from ulna.master.scenario.loading import parse_scenario

# The tip starts at (0, 0.8584, 0.0111), pointing down.
ARM = """
[[arm]]
model = "k1207"
start = [-1.5708, -0.5236, 0, -1.7453, 0, -0.8727, 1.5708]
tool = { position = [0, 0, 0.15] }
force_sensor = {}
"""
SURFACE = "[[sim.surface]]\nposition = [0, 0.86, 0]\n"
TABLE = '[[object]]\nname = "table"\ncenter = [0, 0.86, -0.05]\nsize = [0.4, 0.4, 0.05]\n'
BLOCK = (
    '[[object]]\nname = "block"\ncenter = [0, 0.8584, 0]\nsize = [0.04, 0.04, 0.05]\nmass = 0.2\n'
)


def down_to(z, more=""):
    return f"[[step]]\nmove = {{ position = [0, 0.8584, {z}] }}\nduration = 0.6\n{more}\n"


def run(text):
    return ulna.run(parse_scenario(text), preview=True)


def pairs(summary):
    return {(each["part"], each["other"], each["allowed"]) for each in summary.contacts}


def test_a_crash_is_told_once_by_name_everywhere(tmp_path):
    summary, capture = preview(ARM + SURFACE + down_to(-0.02) + down_to(0.1), tmp_path, rate=20)
    assert summary.status == "fault" and summary.reason.startswith("tool hit surface1 at ")
    assert [step["status"] for step in summary.steps] == ["stopped", "skipped"]
    assert pairs(summary) == {("tool", "surface1", False)}
    assert [e.text for e in capture.events if e.level == "fault"] == [summary.reason]
    assert capture.note("summary")["contacts"] == summary.contacts


def test_a_gentle_press_in_a_plain_move_is_said_but_stops_nothing():
    summary = run(ARM + SURFACE + down_to(-0.002))
    assert summary.ok and summary.reason == "1 step done; tool hit surface1 at 20 N"
    assert len(summary.warnings) == 1


def test_a_guarded_move_may_meet_a_surface_and_a_plain_one_may_leave_it():
    guard = 'bounds = [{ force = 60, on_trip = "end_step" }]'
    summary = run(ARM + SURFACE + down_to(-0.01, guard) + down_to(0.02))
    assert summary.ok and not summary.warnings
    assert pairs(summary) == {("tool", "surface1", True)}


def test_after_a_reset_the_arm_may_back_out_but_not_press_on():
    with lockstep(ARM + SURFACE) as cell:
        for z in (-0.01, -0.02):
            with pytest.raises(ulna.UlnaError, match="tool hit surface1"):
                cell.move(position=[0, 0.8584, z], duration=1)
            cell.sleep(0.5)
            cell.reset()
        cell.move(position=[0, 0.8584, 0.02], duration=1)


def test_what_the_controller_does_not_know_can_make_a_held_block_hit_a_wall():
    wall = "[[sim.surface]]\nposition = [0, 0.9, 0.02]\nsize = [0.03, 0.01, 0.04]\n"
    grasp = '[[step]]\ngripper = { width = 0, speed = 0.1 }\ntouch = ["block"]\n'
    carry = "[[step]]\nmove = { position = [0, 0.03, 0.004], relative = true }\n"
    touch = 'touch = ["block", "table"]\n'
    summary = run(ARM + "gripper = {}\n" + TABLE + BLOCK + wall + grasp + carry + touch)
    assert summary.status == "fault" and summary.reason.startswith("block hit surface1 at ")
    assert pairs(summary) == {
        ("block", "table", True),
        ("left finger", "block", True),
        ("right finger", "block", True),
        ("block", "surface1", False),
    }


def test_an_object_that_a_step_moves_onto_the_arm_stays_solid_and_is_reported():
    up = '{ name = "table", center = [0, 0.86, -0.01], size = [0.4, 0.4, 0.05] }'
    move = f"[[step]]\nobstacle = {up}"
    summary = run(ARM + TABLE + "[[step]]\nwait = 0.1\n" + move)
    assert summary.status == "fault" and summary.reason.startswith("tool hit table at ")


def test_force_control_presses_on_a_declared_table():
    press = 'behaviours = [{ type = "force", force = [0, 0, -20], axes = ["z"] }]'
    table = TABLE.replace("-0.05]", "-0.02]")
    summary = run(ARM + table + f'[[step]]\nduration = 1.5\ntouch = ["table"]\n{press}')
    assert summary.ok and pairs(summary) == {("tool", "table", True)}
    assert summary.arms["arm"]["position"][2] == pytest.approx(0.005 - 20 / 10_000, abs=1e-4)


GRIPPER = ARM.replace("force_sensor", "gripper")


@pytest.mark.parametrize("shape", [{"size": [0.04, 0.04, 0.05]}, {"radius": 0.02, "length": 0.05}])
def test_a_client_adds_a_loose_object_and_carries_it(shape):
    with lockstep(GRIPPER + "force_sensor = {}\n" + TABLE) as cell:
        cell.set_obstacle("part", center=[0, 0.8584, 0], mass=0.5, **shape)
        cell.gripper(0, expect_object=True)
        cell.move(position=[0, 0, 0.05], relative=True)
        cell.sleep(0.3)
        assert cell.obstacles()[1]["held_by"] == ["arm"]
        assert not [event for event in cell.events() if event["level"] != "info"]
        # The controller takes out the weight that it was told of, so the simulator has the same.
        assert abs(cell.state().arm["wrench"][2]) < 0.5


def test_crushing_something_that_may_be_touched_is_said():
    summary = run(ARM + TABLE + down_to(-0.09, 'touch = ["table"]'))
    assert summary.status == "done" and pairs(summary) == {("tool", "table", True)}
    assert sum("would do damage" in str(warning) for warning in summary.warnings) == 1


def test_a_gripper_with_no_tool_has_room_inside_the_wrist():
    arm = '[[arm]]\nmodel = "fr3"\ngripper = {}\n'
    x, y, z = (model := ulna.load_model("fr3")).fk(model.home)[:3, 3]
    things = f"[[sim.surface]]\nposition = [{x}, {y}, {z - 0.02}]\nsize = [0.03, 0.03, 0.01]\n"
    things += f"[[sim.object]]\nposition = [{x}, {y}, {z}]\nsize = [0.06, 0.06, 0.04]\n"
    summary = run(arm + things + "[[step]]\ngripper = { width = 0, expect_object = true }\n")
    assert summary.status == "done" and max(each["force"] for each in summary.contacts) < 100


@pytest.mark.parametrize("height", [0.004, 0.015])
def test_a_block_that_is_let_go_above_the_table_may_land_on_it(height):
    grip = "[[step]]\ngripper = {{ width = {} }}\n".format
    summary = run(GRIPPER + TABLE + BLOCK + grip(0) + down_to(0.0111 + height) + grip(0.085))
    assert summary.status == "done" and all(each["allowed"] for each in summary.contacts)
