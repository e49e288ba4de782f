"""Keeps the simulator's copy of the declared objects in step with the controller's scene.

Arms meet fixed objects in `collisions`, which takes any shape at any time. Loose objects and range
sensors meet them in MuJoCo, whose bodies are all made at the start: there a fixed shape takes a
*stand-in*, a body that can be put anywhere.
"""

from collections.abc import Callable
from typing import Any

import mujoco
import numpy as np

from ulna.collision.obstacles import Obstacle, pack_obstacles
from ulna.collision.shapes import HULL, MAX_OBSTACLES, SHAPE
from ulna.common import spatial
from ulna.common.poses import Array, inverse
from ulna.common.records import aligned_blank
from ulna.shm.bus import Log, Reader
from ulna.shm.process import SECOND
from ulna.sim import collisions, geoms
from ulna.sim.geoms import AWAY, FIXED_BIT, HAND_BIT, SPARE_STAND_INS, Declared
from ulna.sim.things import Kind, Things


def _put(position: Any, wxyz: Any, pose: Array) -> None:
    x, y, z, w = spatial.quaternion(spatial.rotation_of(pose))
    position[:], wxyz[:] = pose[:3, 3], (w, x, y, z)


def _reshape(physics: Any, geom: int, shape: Any) -> None:
    kind, size = geoms.primitive(shape)
    physics.geom_type[geom] = getattr(mujoco.mjtGeom, f"mjGEOM_{kind.upper()}")
    physics.geom_size[geom] = size
    physics.geom_rbound[geom] = np.linalg.norm(size) if kind == "box" else size[0] + size[1]


class _Loose:
    """A declared object that has a mass. Physics moves it, unless a step puts it somewhere."""

    def __init__(self, physics: Any, data: Any, index: int, obstacle: Obstacle, arms: int) -> None:
        self._physics, self._data, shapes = physics, data, pack_obstacles([obstacle])
        self._joint, body = data.joint(f"loose{index}"), physics.body(f"loose{index}")
        self._body, self._geoms = body.id, slice(body.geomadr[0], body.geomadr[0] + len(shapes))
        self._affinity = physics.geom_conaffinity[self._geoms.start]
        self._welds = [physics.equality(f"weld{index}_{arm}").id for arm in range(arms)]
        self._first_T_body = inverse(geoms.pose_of(shapes[0])) @ obstacle.frame()
        self._form = [geoms.form(shape) for shape in shapes], np.float32(obstacle.mass)
        self._believed: Array | None = None  # where the controller last had it
        self._holders: set[int] = set()
        self.name = obstacle.name.encode(errors="replace")[:40]
        self.present = False
        self.remove()

    def become(self, shape: Any, matter: Any, thing: int) -> None:
        """A spare one takes a primitive's shape, with the inertia of the box round it."""
        physics, body, geom = self._physics, self._body, self._geoms.start
        mass, squares = float(matter["mass"]), (shape["extent"] + shape["radius"] + 1e-4) ** 2
        inertia = mass / 3 * (squares.sum() - squares)
        _reshape(physics, geom, shape)
        physics.geom_user[geom] = thing
        physics.geom_friction[geom, :2] = np.multiply(matter["friction"], geoms.FRICTION)
        physics.body_mass[body] = physics.body_subtreemass[body] = mass
        physics.body_inertia[body] = inertia
        # MuJoCo works these out once. Its own way to do so again would reset the state.
        dofs = slice(physics.body_dofadr[body], physics.body_dofadr[body] + 6)
        physics.dof_M0[dofs] = mass, mass, mass, *inertia
        physics.body_invweight0[body] = 1 / mass, np.mean(1 / inertia)
        physics.dof_invweight0[dofs] = physics.body_invweight0[body].repeat(3)
        physics.opt.disableflags &= ~int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
        self.name, self._form = shape["name"], ([geoms.form(shape)], matter["mass"])

    def is_made_of(self, shapes: Any, mass: float) -> bool:
        return self._form == ([geoms.form(shape) for shape in shapes], mass)

    def update(self, shapes: Any, holders: set[int], gripping: Callable[[int], bool]) -> None:
        believed = geoms.pose_of(shapes[0]) @ self._first_T_body
        moved = self._believed is None or not np.allclose(believed, self._believed, atol=1e-9)
        if not self.present or (moved and not holders and not self._holders):
            _put(self._joint.qpos[:3], self._joint.qpos[3:], believed)
            self._joint.qvel[:] = 0.0
            mujoco.mj_kinematics(self._physics, self._data)
        for arm in holders - self._holders:
            if not gripping(arm):  # fingers hold by friction alone, and may lose what they hold
                self._weld(self._welds[arm])
        self.present, self._believed = True, believed
        self._hold(holders)

    @property
    def welded(self) -> bool:
        return bool(self._data.eq_active[self._welds].any())

    def remove(self) -> None:
        self.present = False
        self._hold(set())
        self.wait()

    def wait(self) -> None:
        """Put it back out of the way, since it falls while it is not in the scene."""
        self._joint.qpos[:3], self._joint.qvel[:] = AWAY, 0.0

    def _hold(self, holders: set[int]) -> None:
        self._holders, active = holders, self._data.eq_active
        for arm, weld in enumerate(self._welds):
            active[weld] &= arm in holders
        affinity = self._affinity & ~HAND_BIT if self.welded else self._affinity
        self._physics.geom_conaffinity[self._geoms] = affinity * self.present

    def _weld(self, weld: int) -> None:
        """Fix it to a hand, where it is."""
        hand, own = (self._pose(body) for body in (self._physics.eq_obj1id[weld], self._body))
        row = self._physics.eq_data[weld]
        _put(row[3:6], row[6:10], inverse(hand) @ own)
        self._data.eq_active[weld] = True

    def _pose(self, body: int) -> Array:
        pose = np.eye(4)
        pose[:3, :3], pose[:3, 3] = self._data.xmat[body].reshape(3, 3), self._data.xpos[body]
        return pose


class _StandIns:
    def __init__(self, physics: Any, data: Any, made_for: list[Any]) -> None:
        self._physics, self._data = physics, data
        self._forms = [None if shape is None else geoms.form(shape) for shape in made_for]
        self._geoms = [physics.geom(f"stand_in{i}").id for i in range(len(made_for))]
        self.velocities, self._placed = np.zeros((len(made_for), 3)), b"none yet"

    def place(self, shapes: Any, things: Any, age: float) -> int:
        """Give each shape one, and return how many have to go without."""
        keys = ("shape", "center", "rotation", "extent", "radius", "points", "velocity")
        placed = b"".join(each.tobytes() for each in (things, *(shapes[key] for key in keys)))
        if placed == self._placed:  # as when a step changes only what may be touched
            return 0
        self._placed = placed
        free: dict[bytes | None, list[int]] = {None: []}
        for index, form in enumerate(self._forms):
            free.setdefault(form, []).append(index)
        self._data.mocap_pos[:], self.velocities[:], left = np.multiply(AWAY, 2), 0.0, 0
        bodies = self._physics.geom_bodyid[self._geoms]
        self._physics.body_contype[bodies] = 0  # so that spare ones cost less
        for shape, thing in zip(shapes, things, strict=True):
            if not (fitting := free.get(geoms.form(shape)) or free[None]):
                left += 1
                continue
            index = fitting.pop()
            if self._forms[index] is None:
                _reshape(self._physics, self._geoms[index], shape)
            self._physics.body_contype[bodies[index]] = FIXED_BIT
            self._physics.geom_user[self._geoms[index]] = thing
            _put(self._data.mocap_pos[index], self._data.mocap_quat[index], geoms.pose_of(shape))
            self.velocities[index] = shape["velocity"]
        self._data.mocap_pos[:] += age * self.velocities
        return left


class Objects:
    """`solids` and `fixed` hold the simulator's own surfaces, and then the fixed objects."""

    def __init__(
        self, physics: Any, data: Any, declared: Declared, things: Things, bits: list[int],
        surfaces: tuple[Any, Any], state: Any, log: Log,
    ) -> None:  # fmt: skip
        self._data, self._things, self._bits = data, things, bits
        self._state, self._log = state, log
        self._reader = Reader(declared.channel) if declared.channel else None
        self._own = state["fixed"] = len(surfaces[0])
        self.solids = aligned_blank(SHAPE, self._own + MAX_OBSTACLES)
        self.fixed = np.zeros(len(self.solids), collisions.FIXED)
        self.solids[: self._own], self.fixed[: self._own] = surfaces
        self._loose = [
            _Loose(physics, data, i, each, len(bits)) for i, each in enumerate(declared.bodies)
        ]
        self._spare = self._loose[len(declared.loose) :]
        self._stand_ins = _StandIns(physics, data, declared.stand_ins) if physics.nmocap else None
        self.shapes = self.solids[:0]  # the whole scene, solid or not
        self._warned: set[str] = set()
        self._next_wait = 0

    def follow(self, now: int, gripping: Callable[[int], bool]) -> bool:
        """Take up any change of the scene. `gripping` says if an arm's fingers have stalled."""
        if changed := bool(self._reader and self._reader.poll()):
            self._take_up(now, gripping)
        if now >= self._next_wait:
            self._next_wait = now + SECOND
            for loose in self._loose:
                if not loose.present:
                    loose.wait()
        return changed

    def drift(self, seconds: float) -> None:
        if self._stand_ins and self._state["fastest"]:
            self._data.mocap_pos[:] += seconds * self._stand_ins.velocities

    def allowed(self, name: str, arm: int) -> bool:
        """Whether the hand of a simulated arm may touch the obstacle of that name."""
        its = self.shapes[self.shapes["name"] == name.encode()][:1]
        return bool(((its["touchable"] | its["holders"]) >> self._bits[arm] & 1).any())

    def holders(self, name: str) -> set[int]:
        mask = self.shapes["holders"][self.shapes["name"] == name.encode()][:1].sum()
        return {arm for arm, bit in enumerate(self._bits) if mask >> bit & 1}

    def is_welded(self, name: str) -> bool:
        return any(loose.welded for loose in self._loose if loose.name == name.encode())

    def name_at(self, point: Any) -> str | None:
        """The obstacle at a point. One that doubles a `[[sim.surface]]` gives it its name."""
        index = collisions.shape_at(self.shapes, len(self.shapes), tuple(point))
        return (
            None
            if index < 0 or self.shapes["holders"][index]
            else self.shapes["name"][index].decode(errors="ignore")
        )

    def _take_up(self, now: int, gripping: Callable[[int], bool]) -> None:
        assert self._reader
        scene = self._reader.data
        self.shapes, matter = scene["all"][: scene["count"]], scene["matter"][: scene["count"]]
        bodiless = self._move_loose(matter, gripping)
        if bodiless.any():
            self._give_spare_bodies(self.shapes[bodiless], matter[bodiless])
            bodiless = self._move_loose(matter, gripping)
        fixed = (matter["stiffness"] > 0) & (self.shapes["holders"] == 0)
        fixed &= bodiless | (matter["mass"] == 0)
        for name in self.shapes["name"][fixed & bodiless]:
            problem = f"{name.decode(errors='ignore')} is fixed in the simulator"
            cure = "declare it in the scenario file, with that shape and mass"
            self._warn(now, f"{problem}. To have it loose, {cure}")
        self._fix(now, self.shapes[fixed], matter[fixed], max(now - scene["stamp"], 0) / SECOND)

    def _move_loose(self, matter: Any, gripping: Callable[[int], bool]) -> Any:
        """Bring the bodies up to date. Return which shapes have a mass, but no body."""
        bodiless = matter["mass"] > 0
        for loose in self._loose:
            its = bodiless & (self.shapes["name"] == loose.name)
            if its.any() and loose.is_made_of(self.shapes[its], matter["mass"][its][0]):
                holders = self.holders(loose.name.decode(errors="ignore"))
                loose.update(self.shapes[its], holders, gripping)
                bodiless &= ~its
            else:
                loose.remove()
        return bodiless

    def _give_spare_bodies(self, shapes: Any, matter: Any) -> None:
        free = [spare for spare in self._spare if not spare.present]
        for shape, its in zip(shapes, matter, strict=True):
            if free and shape["shape"] != HULL and (shapes["name"] == shape["name"]).sum() == 1:
                thing = self._things.number(Kind.OBJECT, shape["name"].decode(errors="ignore"))
                self._things.loose.append(thing)
                free.pop().become(shape, its, thing)

    def _fix(self, now: int, shapes: Any, matter: Any, age: float) -> None:
        state, end = self._state, self._own + len(shapes)
        self.solids[self._own : end], fixed = shapes, self.fixed[self._own : end]
        names = [name.decode(errors="ignore") for name in shapes["name"]]
        fixed["thing"] = [self._things.number(Kind.OBJECT, name) for name in names]
        fixed["stiffness"] = np.minimum(matter["stiffness"], state["step"] ** -2)  # or it rings
        fixed["damping"], fixed["friction"] = matter["damping"], matter["friction"]
        for index in np.flatnonzero(fixed["stiffness"] < 0.999 * matter["stiffness"]):
            self._warn(
                now, f"the simulator softens {names[index]} to {state['step'] ** -2:.0f} N/m"
            )
        state["fixed"], state["age"] = end, age
        state["fastest"] = np.linalg.norm(shapes["velocity"], axis=1).max(initial=0.0)
        if self._stand_ins and self._stand_ins.place(shapes, fixed["thing"], age):
            limit = f"after the first {SPARE_STAND_INS}"
            self._warn(now, f"loose objects and range sensors pass through added shapes {limit}")

    def _warn(self, now: int, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            self._log.warn(now, text)
