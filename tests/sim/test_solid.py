"""Declared objects and every link are solid. The test drives the joints, so nothing avoids them."""

import numpy as np
import pytest
from support.sim import DOWN, below, simulated, world

from ulna.collision.obstacles import Obstacle
from ulna.common.poses import pose
from ulna.common.schema import decode
from ulna.kinematics.loading import load_model
from ulna.shm import layouts
from ulna.sim.layouts import OBJECT, Verdict

TOOL = {"position": [0, 0, 0.15]}


def solid(name, **keys):
    return decode({"name": name, "solid": True, **keys}, Obstacle)


def table(arm, depth, name="table", **keys):
    return solid(name, center=below(arm, depth + 0.025), size=[0.3, 0.3, 0.05], **keys)


def top_at(arm, shape, depth):
    """A shape whose top is `depth` below the tip."""
    keys, half = {
        "box": ({"size": [0.3, 0.3, 0.1]}, 0.05),
        "sphere": ({"radius": 0.05}, 0.05),
        "cylinder": ({"radius": 0.1, "length": 0.1}, 0.05),
        "plane": ({"normal": [0, 0, 1]}, 0.0),
        "bin": ({"type": "bin", "size": [0.6, 0.6, 0.02], "thickness": 0.01}, 0.0),
    }[shape]
    return {"center": below(arm, depth + half), **keys}


@pytest.mark.parametrize(
    ("shape", "stiffness", "stroke"),
    [
        ("box", 1e4, None),
        ("box", 1e4, 0.08),
        ("box", 1e6, None),
        ("sphere", 1e3, None),
        ("cylinder", 3e4, 0.08),
        ("plane", 1e4, None),
        ("bin", 1e4, 0.08),
    ],
)
def test_an_object_measures_as_stiff_as_declared(shape, stiffness, stroke):
    arm, reach = simulated(tool=TOOL, stroke=stroke), 0.015 if stroke else 0.0
    thing = solid("thing", stiffness=stiffness, friction=0, **top_at(arm, shape, reach + 0.001))
    with world(arm, objects=[thing]) as rig:
        rig.shift((0, 0, -0.003), 0.3)
        depth = below(arm, 0.001)[2] - rig.hand()[2, 3]
        assert rig.load()[2] / depth == pytest.approx(stiffness, rel=0.02)


def test_a_tool_in_a_corner_feels_both_sides_and_slides_with_friction():
    arm = simulated(tool=TOOL)
    tray = {"center": below(arm, -0.01, x=0.12), "size": [0.3, 0.3, 0.04], "thickness": 0.01}
    with world(arm, objects=[solid("tray", **tray)]) as rig:
        rig.shift((0, 0, -0.002), 0.3)
        rig.shift((0, 0.01, 0), 0.3)
        _, y, z = rig.load()
        assert (-y / z, z) == pytest.approx((0.3, 20), rel=0.05)
    with world(arm, objects=[solid("tray", friction=0, **tray)]) as rig:
        rig.shift((-0.001, 0, -0.002), 0.3)
        assert rig.load() == pytest.approx([10, 0, 20], abs=1)


def test_a_link_that_meets_an_object_is_pushed_back_and_named():
    arm = simulated(tool=TOOL)
    elbow = arm.arm.model.fk(DOWN, "elbow")[:3, 3]
    with world(
        arm, objects=[solid("lamp", center=np.add(elbow, (0, 0.16, 0)), radius=0.05)]
    ) as rig:
        rig.turn(0, -0.2)
        torque = rig.state()["torque"][0]
        (hit,) = {(c["other"], c["verdict"]) for c in rig.contacts()}
        assert hit == (b"lamp", Verdict.FORBIDDEN)
        assert rig.contacts()[0]["part"].startswith(b"link")
        assert torque < -10


def test_two_arms_push_each_other_equally():
    model = load_model("k1207").mounted(pose((2 * below(simulated(), 0)[0], 0.3, 0), (0, 0, np.pi)))
    left, right = (
        simulated(n, m, tool={**TOOL, "radius": 0.14}) for n, m in (("arm", None), ("b", model))
    )
    with world(left, right) as rig:
        rig.shift((0, 0.025, 0), 0.3)
        assert rig.load("b")[1] > 100
        assert rig.load("arm") == pytest.approx(-rig.load("b"), abs=0.5)
        assert rig.contacts()[-1][["arm", "part", "other"]].tolist() == (
            b"arm",
            b"tool",
            b"b's tool",
        )


@pytest.mark.parametrize("watched", [True, False])
def test_an_arm_hits_itself_unless_self_collision_is_off(watched):
    arm = simulated(tool={"position": [0, 0, 1.0]}, self_collision=watched)
    with world(arm) as rig:
        rig.turn(5, -1.6, 1.5)
        assert {c["part"] for c in rig.contacts()} == ({b"tool"} if watched else set())


def test_a_link_that_starts_inside_something_passes_out_with_a_warning():
    arm = simulated(tool=TOOL)
    elbow = arm.arm.model.fk(DOWN, "elbow")[:3, 3]
    with world(arm, objects=[solid("mount", center=elbow, radius=0.05)]) as rig:
        rig.turn(0, 0.05)
        assert not len(rig.contacts())
        assert b"starts inside mount" in rig.bus.reader("sim", layouts.LOG).latest()["text"]


@pytest.mark.parametrize("shape", ["box", "cylinder", "plane", "bin"])
def test_a_loose_object_rests_on_whatever_is_there_and_falls_when_that_goes(shape):
    arm = simulated()
    block = solid("my block", center=below(arm, 0.17), size=[0.04] * 3, mass=0.2)
    with world(arm, objects=[block]) as rig:
        where = rig.bus.reader("my_block", OBJECT)
        rig.declare(block, solid("added", **top_at(arm, shape, 0.2)))
        rig.hold(0.3)
        assert where.latest()["pose"][:3] == pytest.approx(below(arm, 0.18), abs=5e-4)
        assert rig.contacts()[-1][["part", "other", "verdict"]].tolist() == (
            b"my block",
            b"added",
            0,
        )
        rig.declare(block)
        rig.hold(0.1)
        assert where.latest()["pose"][2] == pytest.approx(below(arm, 0.18 + 0.05)[2], abs=0.003)


def test_a_step_can_move_remove_and_bring_back_a_loose_object():
    arm = simulated()
    blocks = [
        solid("block", center=below(arm, 0.18, x=x), size=[0.04] * 3, mass=0.2) for x in (0, 0.1)
    ]
    with world(arm, objects=[table(arm, 0.2), blocks[0]]) as rig:
        where = rig.bus.reader("block", OBJECT)
        for block in (blocks[1], None, blocks[0]):
            rig.declare(table(arm, 0.2), *filter(None, [block]))
            rig.hold(0.1)
            position = where.latest()["pose"][:3]
            assert position == pytest.approx(block.center, abs=5e-4) if block else position[2] < -99


def test_what_the_simulator_cannot_do_is_said():
    arm = simulated()
    with world(arm, objects=[]) as rig:
        rig.declare(table(arm, 0.2, "late", mass=1, stiffness=1e7))
        rig.tick()
        texts = b"".join(rig.bus.reader("sim", layouts.LOG).drain()["text"])
        assert b"late is fixed in the simulator" in texts and b"softens late to 160000" in texts


def test_a_moving_object_hits_an_arm_that_stands_and_the_range_sensor_sees_it_come():
    arm = simulated(tool=TOOL, sees=True)
    with world(arm, objects=[table(arm, 0.05, velocity=[0, 0, 0.1])]) as rig:
        rig.hold(0.3)
        assert rig.bus.reader("arm", layouts.RANGE).latest()["range"] == pytest.approx(
            0.02, abs=0.002
        )
        assert not len(rig.contacts())
        rig.hold(0.25)
        assert rig.load()[2] == pytest.approx(0.005 * 1e4 + 0.1 * 20, rel=0.1)


def test_a_held_object_is_carried_without_a_gripper_and_dropped():
    arm = simulated(tool=TOOL)
    block = solid("block", center=below(arm, 0.01), size=[0.04] * 3, mass=0.5)
    with world(arm, objects=[block]) as rig:
        where = rig.bus.reader("block", OBJECT)
        rig.declare(block, holders=1)
        rig.shift((0.03, 0, 0.02), 0.4)
        assert where.latest()["pose"][:3] == pytest.approx(below(arm, -0.01, x=0.03), abs=5e-4)
        assert rig.load() == pytest.approx([0, 0, -0.5 * 9.81], abs=0.1)
        rig.declare(block)
        rig.hold(0.2)
        assert where.latest()["pose"][2] < below(arm, 0.1)[2]
