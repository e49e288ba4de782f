"""The sim process: one MuJoCo world, stepped once for each servo period."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import mujoco
import numpy as np

from ulna.shm import layouts
from ulna.shm.bus import Bus, Reader
from ulna.shm.direct import bind
from ulna.shm.process import SECOND
from ulna.sim import gripper, mjcf, records, servo
from ulna.sim.arm import SimArm
from ulna.sim.geoms import Declared
from ulna.sim.layouts import DOOR, OBJECT, owner_name
from ulna.sim.pushes import Pushes
from ulna.sim.spec import SimSpec
from ulna.sim.things import Things
from ulna.sim.world import World

_XYZW = np.array([0, 1, 2, 4, 5, 6, 3])  # from MuJoCo's position and w, x, y, z
_DRAWN = 32  # readings whose noise is drawn at once
_BEHIND = 0.04  # m behind the tip where the range sensor's ray starts, as a tip can sink in


class _Warnings:
    """Takes MuJoCo's warnings while any world is open, or it leaves a log in the user's folder."""

    def __init__(self) -> None:
        self.last, self._worlds, self._other_handler = "", 0, None

    def listen(self) -> None:
        if not self._worlds:
            self._other_handler = mujoco.get_mju_user_warning()
            mujoco.set_mju_user_warning(partial(setattr, self, "last"))
        self._worlds += 1

    def leave(self) -> None:
        self._worlds -= 1
        if not self._worlds:
            mujoco.set_mju_user_warning(self._other_handler)


_WARNINGS = _Warnings()  # MuJoCo has one handler, however many worlds a process holds


class _Arm:
    """One arm's control unit, gripper and sensors."""

    def __init__(
        self, bus: Bus, physics: Any, data: Any, noise: Any, arm: SimArm, index: int, period: int
    ) -> None:
        name = arm.arm.name
        self.unit = records.control_unit(physics, arm, index, period)
        self.readers: list[Reader] = []
        self.servo = self._input(bus, name, layouts.SERVO)
        self.rail = self._input(bus, name, layouts.SIM_RAIL)
        self.grip = self._input(bus, name, layouts.SIM_GRIPPER)
        self.state = bus.writer(name, layouts.SIM_STATE)
        self.range = bus.writer(name, layouts.RANGE) if arm.range_sensor else None
        self.range_limit = arm.spec.range_limit
        self.tip = physics.body(f"tip{index}").id
        self.fingers = None
        if arm.gripper_stroke is not None:
            self.fingers = records.open_fingers(physics, arm.gripper_stroke, index)

        motion, torque, state = (data.qpos, data.qvel), data.qfrc_applied, self.state.array
        self.waiting = bind(servo.waiting, self.unit, self.servo)
        self.command = bind(servo.command, self.unit, self.servo, self.rail, then=(0,))
        self.shift_gear = bind(servo.shift_gear, self.unit, *motion, physics.dof_armature)
        step = physics.opt.timestep
        self.drive = bind(
            servo.drive, self.unit, step, *motion, data.qfrc_bias, torque, then=(0.0,)
        )
        self.drive_fingers = self.fingers is not None and bind(
            gripper.drive, self.fingers, self.grip, step, *motion, torque, state
        )
        readings = *motion, data.qacc, torque, data.sensordata
        self.measure = bind(servo.measure, self.unit, *readings, noise, state, then=(0,))

    def _input(self, bus: Bus, name: str, layout: layouts.Layout) -> Any:
        """A channel's newest record, which stays blank if nothing in the cell writes it."""
        if not bus.has(name, layout):
            return np.zeros(1, layout.dtype)
        self.readers.append(bus.reader(name, layout))
        return self.readers[-1].array

    def place(self, qpos: Any) -> None:
        unit = self.unit[0]
        first, count = unit["first"], unit["links"]
        travel = unit["multiplier"] * unit["reference"][unit["joint"]] + unit["offset"]
        qpos[first : first + count] = travel[:count]
        if self.fingers is not None:
            qpos[self.fingers["first"][0] :][:2] = self.fingers["rest"]


class Simulator:
    def __init__(
        self, bus: Bus, arms: Sequence[SimArm], spec: SimSpec, period: int, declared: Declared
    ) -> None:
        steps = records.steps_per_tick(spec, declared.objects, period)
        self._period = period / SECOND
        step = self._period / steps
        self._remaining = [step * k for k in range(steps, 0, -1)]
        things = Things(spec, arms, [each.name for each in declared.bodies])
        physics = mjcf.compiled(spec, arms, declared, things, step)
        data = mujoco.MjData(physics)
        self.physics, self.data = physics, data
        self._random, self._noise = np.random.default_rng(spec.seed), np.zeros((_DRAWN, 6))
        self._draws = 0
        self._arms = [
            _Arm(bus, physics, data, self._noise, arm, i, period) for i, arm in enumerate(arms)
        ]
        self._inputs = [reader for arm in self._arms for reader in arm.readers]
        self._heartbeat = bus.reader("sim", layouts.HEARTBEAT)
        self._doors = [
            (bus.writer(door.name, DOOR), data.joint(f"door{i}"))
            for i, door in enumerate(spec.door)
        ]
        self._objects = [
            (bus.writer(thing.name, OBJECT), data.joint(f"object{i}").qpos)
            for i, thing in enumerate(spec.object)
        ]
        self._objects += [
            (bus.writer(owner_name(each.name), OBJECT), data.joint(f"loose{i}").qpos)
            for i, each in enumerate(declared.loose)
        ]
        self._pushes = Pushes(physics, data, arms)
        self._visible = (np.arange(6) == mjcf.VISIBLE).astype(np.uint8)
        self._normal = np.zeros(3)

        self._log = bus.log("sim")
        _WARNINGS.listen()
        for arm in self._arms:
            arm.place(data.qpos)
        mujoco.mj_step1(physics, data)
        grippers = [gripper.Gripper(arm.grip[0], arm.state.data) for arm in self._arms]
        self._world = World(bus, self._log, physics, data, arms, spec, declared, things, grippers)
        mujoco.mj_step1(physics, data)

    def tick(self, now: int) -> None:
        for reader in self._inputs:
            reader.poll()
        if self._paused():
            return
        _WARNINGS.last = ""
        for arm in self._arms:
            if arm.command(now):
                arm.shift_gear()
                mujoco.mj_step1(self.physics, self.data)
        self._world.follow_scene(now)
        for remaining in self._remaining:
            self._advance(now, remaining)
        if _WARNINGS.last:  # MuJoCo has reset the world, so its state must not be published
            self._log.fault(now, f"the simulation broke down: {_WARNINGS.last}")
            self._arms = []
        for arm in self._arms:
            if not (row := self._draws % _DRAWN):
                self._random.standard_normal(out=self._noise)
            self._draws += 1
            arm.measure(row)
            arm.state.publish(now)
            if arm.range:
                self._look(arm, arm.range.data)
                arm.range.publish(now)
        self._publish_world(now)

    def _paused(self) -> bool:
        """Whether the drivers missed this tick too. If so, the world stands still for it."""
        for arm in self._arms:
            if not arm.waiting():
                return False
        return self._heartbeat.latest()["late"] > self._period

    def _advance(self, now: int, remaining: float) -> None:
        for arm in self._arms:
            arm.drive(remaining)
            if arm.drive_fingers:
                arm.drive_fingers()
        self._world.push()
        self._pushes.apply(now / SECOND - remaining)
        # In this order, so that poses and gravity belong to the state that the next step starts in
        mujoco.mj_step2(self.physics, self.data)
        self._world.look(now)
        mujoco.mj_step1(self.physics, self.data)

    def _look(self, arm: _Arm, reading: Any) -> None:
        axes = self.data.xmat[arm.tip].reshape(3, 3)
        ahead = axes[:, 2].copy()
        origin = self.data.xpos[arm.tip] - _BEHIND * ahead
        distance = mujoco.mj_ray(
            self.physics, self.data, origin, ahead, self._visible, True, -1, None, self._normal
        )
        seen = 0 <= distance <= arm.range_limit + _BEHIND
        reading["range"] = max(distance - _BEHIND, 0.0) if seen else np.inf
        reading["normal"] = self._normal @ axes if seen else 0.0

    def _publish_world(self, now: int) -> None:
        for writer, hinge in self._doors:
            writer.data["door_angle"], writer.data["door_rate"] = hinge.qpos[0], hinge.qvel[0]
            writer.publish(now)
        for writer, placement in self._objects:
            writer.data["pose"] = placement[_XYZW]
            writer.publish(now)

    def close(self) -> None:
        _WARNINGS.leave()
