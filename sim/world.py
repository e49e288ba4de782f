"""All that touches in the simulated world: the springs' forces, and who is told of contacts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ulna.common.spatial import ZERO
from ulna.shm.bus import Bus, Log
from ulna.shm.direct import bind
from ulna.shm.process import SECOND
from ulna.sim import collisions, contact, records, referee
from ulna.sim.arm import SimArm
from ulna.sim.geoms import Declared
from ulna.sim.gripper import Gripper
from ulna.sim.layouts import CONTACT
from ulna.sim.objects import Objects
from ulna.sim.spec import SimSpec
from ulna.sim.things import HAND, Things

_RESTING = 50.0  # N: a hand that starts against something harder than this starts inside it


class World:
    def __init__(
        self, bus: Bus, log: Log, physics: Any, data: Any, arms: Sequence[SimArm], spec: SimSpec,
        declared: Declared, things: Things, grippers: Sequence[Gripper],
    ) -> None:  # fmt: skip
        self._data, self._things, step = data, things, physics.opt.timestep
        self._thing_of = physics.geom_user.reshape(-1)
        states = np.zeros(1, collisions.STATE)
        self._state, states["step"] = states[0], step
        surfaces, bits = records.slabs(spec, things), [arm.bit for arm in arms]
        self._objects = Objects(physics, data, declared, things, bits, surfaces, self._state, log)
        names = [arm.arm.name for arm in arms]
        writer = bus.writer("sim", CONTACT)
        self._referee = referee.Referee(writer, things, self._objects, names, grippers)
        self._gripping = lambda arm: grippers[arm].stalled
        self._parts, shapes = records.parts(physics, arms)
        self._touches, bars = (
            records.touches(physics, spec, arms, things),
            records.bars(physics, spec, arms),
        )
        bodies = data.xpos, data.xmat, data.xipos, data.xfrc_applied
        self._springs = bind(contact.springs, self._touches, bars, step, *bodies)
        self._peaks = self._touches["peak"]
        tables = (
            self._parts,
            shapes,
            records.pairs(arms, things),
            self._objects.solids,
            self._objects.fixed,
        )
        self._collide = bind(collisions.collide, states, *tables, data.qpos, *bodies)
        self._rows, self._looked = states["rows"].data, 0
        self.follow_scene(0)
        self._excuse_overlaps(log, names)

    def follow_scene(self, now: int) -> None:
        if self._objects.follow(now, self._gripping):
            self._parts["due"] = 0.0

    def push(self) -> None:
        """Set the external forces for one physics step."""
        self._springs()
        self._collide()

    def look(self, now: int) -> None:
        """Show the referee the contacts, if it is time. MuJoCo's forces must be up to date."""
        if now - self._looked < referee.PERIOD:
            return
        see = self._referee.see
        self._objects.drift((now - self._looked) / SECOND)
        self._looked = now
        if self._data.ncon:
            self._look_in_mujoco(now)
        for row in self._state["touching"][: self._rows[0]] if self._rows[0] else ():
            if row["peak"]:
                see(now, row["part"], row["thing"], row["peak"], row["point"], row["normal"])
                row["peak"] = 0.0
        for index in self._peaks.nonzero()[0] if len(self._peaks) else ():
            row = self._touches[index]
            see(now, row["part"], row["thing"], row["peak"], row["where"], ZERO)
            row["peak"] = 0.0
        self._referee.tell(now)

    def _look_in_mujoco(self, now: int) -> None:
        contacts, forces = self._data.contact, self._data.efc_force.tolist()
        pairs = self._thing_of[contacts.geom].tolist()
        totals: dict[tuple[int, int], Any] = {}  # the first contact of each pair, and their force
        for index, (address, (a, b)) in enumerate(
            zip(contacts.efc_address.tolist(), pairs, strict=True)
        ):
            if address >= 0:
                totals.setdefault((int(a), int(b)), [index, 0.0])[1] += forces[address]
        for (a, b), (index, force) in totals.items():
            if force > 0.0 and not self._referee.still(now, a, b, force):
                self._referee.see(now, a, b, force, contacts.pos[index], contacts.frame[index])

    def _excuse_overlaps(self, log: Log, arms: Sequence[str]) -> None:
        """Let a link that starts inside something, as on a mounting that was declared, pass out."""
        self.push()
        self.push()  # the first had no earlier poses to take speeds from
        for row in self._state["touching"][: self._rows[0]]:
            part, thing = self._things[row["part"]], self._things[row["thing"]]
            if part.kind not in HAND or thing.arm >= 0 or row["force"] > _RESTING:
                row["ghost"] = True
                whose = f"{arms[thing.arm]}'s " * (thing.arm >= 0)
                problem = f"{arms[part.arm]}'s {part.name} starts inside {whose}{thing.name}"
                log.warn(0, f"{problem}, and is not solid against it until they have parted")
            row["peak"], row["slip"] = 0.0, 0.0
