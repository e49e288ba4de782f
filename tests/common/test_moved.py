"""Every module of release 0.1 still imports by the name that it had."""

from importlib import import_module

import pytest

RELEASED = {
    "ulna": "",
    "ulna.capture": "aligning cdr container drawing export figures files manifest notes output"
    " panels plans plot reading recorder report sampling scanning spec topics"
    " tracking wiring",
    "ulna.cli": "progress",
    "ulna.cli.commands": "captures cell console describe doctor identify ik plan run",
    "ulna.client": "client link state",
    "ulna.common": "endpoints errors jit keys schema text",
    "ulna.console": "aiming arranging chart desk figures gate inbox layout live previewer"
    " program readout rehearsal replay shapes stacking stage target tuning",
    "ulna.devices": "carriage device events force ft300 grbl gripper joystick link mapping"
    " modbus netft planner rail spec wiring",
    "ulna.devices.emulators": "base force grbl gripper joystick ports",
    "ulna.doctor": "checks latency",
    "ulna.driver": "body curve cycle faults floor motion records setup spec steady wiring",
    "ulna.driver.backends": "base fr3_stream franka ideal sim",
    "ulna.examples": "",
    "ulna.kinematics": "arm arm_angle chain checks distance export functions ik loading model"
    " obstacles parts poses redundancy resolver spatial storage",
    "ulna.kinematics.formats": "anatomy bodies dh estimates fitting macros markup meshes"
    " packages tree urdf",
    "ulna.kinematics.goals": "arm_angle avoidance base function gravity joint_limits"
    " joint_velocity joints manipulability point pursue",
    "ulna.kinematics.planning": "banded beam cell course drawing failure fairing files lattice"
    " legs local manifolds maps moves options path planner postures"
    " refine search spline survey sweep timing tracing urgency",
    "ulna.kinematics.solver": "blend chart clearance detour diagnostics escape explain hand"
    " lanes limits linear qp scout spare state step",
    "ulna.master": "arms body cell commander commands identification paths planning preview"
    " rehearsal routes running scenario scene sequencer server steps streams"
    " summary supervisor telemetry",
    "ulna.shm": "bus clock direct goals layouts pacing process realtime ring systemd",
    "ulna.sim": "arm body contact gripper layouts mjcf records scenery servo spec wiring",
    "ulna.trajectory": "arm channels grasp line motions mover pacing process rail records"
    " smoothing warming wiring",
    "ulna.trajectory.behaviours": "base bounds dither force impedance joint_limits"
    " manipulability merger obstacles proximity self_motion"
    " singularity spec squeeze state teleoperation tick tool"
    " visual wrench",
}


@pytest.mark.parametrize("package", RELEASED)
def test_each_module_imports_by_its_released_name(package):
    import_module(package)
    for name in RELEASED[package].split():
        assert import_module(f"{package}.{name}").__doc__


def test_an_old_name_gives_the_very_same_objects():
    import ulna
    from ulna.capture.reading import load_capture
    from ulna.kinematics.planning.planner import plan
    from ulna.kinematics.poses import pose
    from ulna.master.scenario import load_scenario

    assert (load_capture, plan, pose) == (ulna.load_capture, ulna.plan, ulna.pose)
    assert load_scenario is import_module("ulna.master.scenario.loading").load_scenario


def test_a_name_that_never_existed_is_still_missing():
    with pytest.raises(ModuleNotFoundError):
        import_module("ulna.kinematics.planning.nothing")
