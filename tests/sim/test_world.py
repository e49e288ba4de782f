import json

import numpy as np
import pytest
from support.sim import DOWN, below, simulated, world

from ulna.common.errors import InputError
from ulna.common.poses import pose
from ulna.common.schema import decode
from ulna.kinematics.loading import load_model
from ulna.shm import layouts
from ulna.sim.layouts import DOOR, OBJECT
from ulna.sim.spec import SimSpec
from ulna.sim.wiring import scenery

TOOL = {"position": [0, 0, 0.15]}


def grip(rig, width, force=50.0):
    rig.write(layouts.SIM_GRIPPER, width=width, speed=0.1, force=force)
    rig.hold(1.0)


def test_the_wrist_sensor_feels_the_true_tool_with_its_bias():
    start, com = DOWN + np.array([0, 0, 0, 0, 0.7, -0.5, 0.3]), np.array([0.05, -0.02, 0.1])
    truth = {"tool_mass": 2, "tool_com": com, "force_bias": [1, 2, 3], "torque_bias": [0, 0.5, 0]}
    arm = simulated(start=start, tool={**TOOL, "mass": 1, "rpy": [0.3, 0, 0]}, stroke=0.08, **truth)
    with world(arm) as rig:
        rig.tick(20)
        weight = arm.arm.model.fk(start, "flange")[:3, :3].T @ (0, 0, -2 * 9.81)
        expected = np.r_[weight, np.cross(com, weight)] + np.array([1, 2, 3, 0, 0.5, 0])
        assert rig.state()["wrench"] == pytest.approx(expected, abs=1e-4)


def test_noise_has_its_size_and_follows_the_seed():
    def samples(seed):
        with world(simulated(force_noise=0.2), seed=seed) as rig:
            return [rig.tick() or rig.state()["wrench"][0] for _ in range(400)]

    assert samples(1) == samples(1) != samples(2)
    assert np.std(samples(1)) == pytest.approx(0.2, rel=0.15)


@pytest.mark.parametrize(
    ("stiffness", "stroke"), [(1e3, None), (1e4, None), (1e4, 0.08), (1e7, None)]
)
def test_a_surface_measures_as_stiff_as_declared(stiffness, stroke):
    arm = simulated(tool=TOOL, stroke=stroke)
    face = below(arm, 0.02)
    with world(arm, surface=[{"position": face, "stiffness": stiffness, "friction": 0}]) as rig:
        rig.shift((0, 0, -0.007 if stroke else -0.022))
        depth = face[2] - rig.hand()[2, 3] + (0.015 if stroke else 0)
        assert rig.load()[2] / depth == pytest.approx(stiffness, rel=0.01)
        assert rig.load()[2] / 0.002 > min(0.95 * stiffness, 2e5)  # the servos give little


@pytest.mark.parametrize("stroke", [None, 0.08])
def test_a_tip_that_lies_inside_a_bare_wrist_still_touches_first(stroke):
    arm = simulated(stroke=stroke)
    with world(arm, surface=[{"position": below(arm, 0.016 if stroke else 0.001)}]) as rig:
        rig.shift((0, 0, -0.003), 0.3)
        assert rig.load()[2] == pytest.approx(20, rel=0.03)


def test_a_sliding_tool_feels_steady_coulomb_friction():
    arm = simulated(tool=TOOL)
    with world(arm, surface=[{"position": below(arm, 0), "friction": 0.4}]) as rig:
        rig.shift((0, 0, -0.002))
        rig.shift((0, 0.02, 0))
        x, y, z = rig.load()
        assert y < 0
        assert np.hypot(x, y) / z == pytest.approx(0.4, rel=0.03)


def test_the_range_sensor_sees_distance_and_tilt():
    arm = simulated(tool=TOOL, sees=True, range_limit=0.15)
    with world(arm, surface=[{"position": below(arm, 0.1), "rpy": [0.2, 0, 0]}]) as rig:
        rig.tick()
        reader = rig.bus.reader("arm", layouts.RANGE)
        assert reader.latest()["range"] == pytest.approx(0.1)
        normal = rig.hand()[:3, :3] @ reader.data["normal"]
        assert normal == pytest.approx([0, -np.sin(0.2), np.cos(0.2)])
        rig.shift((0, 0, 0.06))
        assert reader.latest()["range"] == np.inf


def test_an_empty_gripper_closes_at_its_speed():
    with world(simulated(tool=TOOL, stroke=0.085)) as rig:
        rig.write(layouts.SIM_GRIPPER, width=0.01, speed=0.1, force=20)
        rig.hold(0.4)
        assert rig.state()["gripper_speed"] == pytest.approx(-0.1, rel=0.01)
        assert rig.state()["gripper_width"] == pytest.approx(0.045, abs=0.001)
        rig.hold(0.5)
        assert rig.state()["gripper_width"] == pytest.approx(0.01, abs=1e-5)
        assert not rig.state()["gripper_contact"]


@pytest.mark.parametrize("shape", ["box", "cylinder", "sphere"])
def test_an_object_is_picked_up_weighed_and_dropped(shape):
    arm = simulated(tool=TOOL, stroke=0.085)
    thing = {"name": "part", "shape": shape, "position": below(arm, 0, x=0.003), "mass": 0.5}
    thing["friction"] = 0.6
    with world(arm, object=[thing], surface=[{"position": below(arm, 0.02)}]) as rig:
        part = rig.bus.reader("part", OBJECT)
        grip(rig, 0.0)
        assert rig.state()["gripper_contact"]
        assert rig.state()["gripper_width"] == pytest.approx(0.04, abs=0.001)
        rig.shift((0, 0, 0.05))
        assert part.latest()["pose"][:3] == pytest.approx(below(arm, -0.05), abs=0.001)
        assert rig.load()[2] == pytest.approx(-0.5 * 9.81, abs=0.05)
        grip(rig, 0.085)
        assert not rig.state()["gripper_contact"]
        assert part.latest()["pose"][2] == pytest.approx(below(arm, 0)[2], abs=0.001)


@pytest.mark.parametrize("width", [0.0, 0.085])
def test_a_door_moves_only_if_the_gripper_holds_its_handle(width):
    arm = simulated(tool=TOOL, stroke=0.085)
    hatch = {"position": below(arm, 0.08, x=-0.45), "rpy": [np.pi / 2, 0, 0], "mass": 0.2}
    with world(arm, door=[hatch]) as rig:
        grip(rig, width, force=100)
        rig.shift((-0.01, 0, 0.045))
        angle = rig.bus.reader("door", DOOR).latest()["door_angle"]
        assert angle == pytest.approx(0 if width else 0.1, abs=0.005)


def test_a_mount_error_stresses_the_bar():
    model = load_model("k1207")
    other = simulated("b", model.mounted(pose((0, 0.6, 0))), mount_error={"position": [0, 2e-3, 0]})
    with world(simulated("a"), other, bar=[{"arms": ["a", "b"], "mass": 0}]) as rig:
        rig.hold(0.3)
        stretch = rig.hand("b")[1, 3] + 0.002 - rig.hand("a")[1, 3] - 0.6
        assert stretch > 0.0017
        assert rig.load("a")[1] == pytest.approx(20_000 * stretch, rel=0.01)
        assert rig.load("b") == pytest.approx(-rig.load("a"), abs=1e-3)


def test_a_breakdown_is_a_fault_and_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with world(simulated()) as rig:
        rig.tick()
        rig.clock.loops["sim"].data.qvel[0] = np.nan
        rig.tick(5)
        assert rig.bus.reader("sim", layouts.LOG).latest()["level"] == layouts.Level.FAULT
        assert rig.q() == pytest.approx(DOWN)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arm", "spec", "words"),
    [
        ({"failures": [{"joint": 8}]}, {}, "no joint 8"),
        ({}, {"bar": [{"arms": ["arm", "arn"]}]}, "Did you mean 'arm'"),
        ({}, {"bar": [{"arms": ["arm", "arm"]}]}, "twice"),
        ({}, {"door": [{}, {}]}, r"door\[2\].name"),
        ({}, {"door": [{"name": "arm"}]}, "an arm's name"),
        ({}, {"door": [{"swing": [1, 2]}]}, "swing"),
        ({}, {"object": [{"name": "a/b"}]}, "letters"),
        ({}, {"object": [{"shape": "sphere", "size": [1, 1, 2]}]}, "diameter"),
        ({}, {"surface": [{"stiffness": 0}]}, "stiffness"),
    ],
)
def test_bad_settings_are_refused(arm, spec, words):
    with pytest.raises(InputError, match=words), world(simulated(**arm), **spec):
        pass


def test_scenery_is_plain_data_that_matches_the_physics():
    tables = {"surface": [{"position": [1, 0, 0]}], "door": [{"rpy": [0, 0, 1]}], "object": [{}]}
    arm = simulated(stroke=0.085)
    things = json.loads(json.dumps(scenery(decode(tables, SimSpec), [arm.arm])))
    assert [thing["kind"] for thing in things] == ["surface", "door", "object", "hand"]
    with world(arm, **tables) as rig:
        centres = rig.clock.loops["sim"].data.geom_xpos
        for thing in things[:3]:
            for shape in thing["shapes"]:
                centre = (np.array(thing["pose"]) @ shape["pose"])[:3, 3]
                assert np.linalg.norm(centres - centre, axis=1).min() < 1e-9
