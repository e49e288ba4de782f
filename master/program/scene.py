"""The scene as the controller believes it: where things are, and who may touch or holds them."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from ulna.collision.casting import cast
from ulna.collision.obstacles import Obstacle, pack_matter, pack_obstacles
from ulna.collision.shapes import SHAPE
from ulna.common.errors import UlnaError
from ulna.common.poses import Array, inverse, pose
from ulna.master.program.commander import ArmPorts
from ulna.master.scenario.loading import Scenario
from ulna.master.scenario.scene import changed, check_holding, check_names, sim_bars, sim_objects
from ulna.master.scenario.steps import Parameters
from ulna.shm.bus import Bus, Log
from ulna.shm.process import SECOND
from ulna.trajectory.channels import OBSTACLES

_DEEPEST = 10.0  # m that a support is looked for below an object
_DROPPED = 0.02  # m: a longer fall is worth a warning
_REACH = 0.02  # m from the tip: a loose object this near is in the hand
_OUT_OF_REACH = 0.1  # m: attaching an object from farther away is worth a warning


class CellScene:
    """It writes the channel `obstacles`.

    The objects and bars of the `[sim]` table are *unseen*: they count only while they are held.
    """

    def __init__(
        self, bus: Bus, scenario: Scenario, ports: Mapping[str, ArmPorts], log: Log,
        note: Callable[[str, Any], None],
    ) -> None:  # fmt: skip
        self._ports, self._log, self._note = ports, log, note
        self._writer = bus.writer("cell", OBSTACLES)
        self._models = {name: member.arm.model for name, member in scenario.arms.items()}
        self.touch: dict[str, tuple[str, ...]] = dict.fromkeys(scenario.arms, ())
        # `_objects` and `_shapes` are as they were at `_since`, when the tips had these poses.
        self._since, self._tips = 0, self._commanded_tips()
        bars, taken = sim_bars(scenario.sim, self._tips), {each.name for each in scenario.obstacles}
        unseen = [each for each in (*sim_objects(scenario.sim), *bars) if each.name not in taken]
        self._unseen, self._clamped = {each.name for each in unseen}, {bar.name for bar in bars}
        self._objects: tuple[Obstacle, ...] = ()
        self._set((*scenario.obstacles, *unseen))
        self._publish(0)

    def at(self, now: int) -> tuple[Obstacle, ...]:
        """What users see."""
        return self._seen(self._advance(now))

    def avoided(self, now: int) -> tuple[Obstacle, ...]:
        """What the arms keep clear of, or hold."""
        return tuple(filter(self._counts, self._advance(now)))

    def check(self, step: Parameters) -> None:
        check_names(self._seen(self._objects), step)

    def apply(self, now: int, step: Parameters) -> None:
        """Add, replace or remove the step's obstacle."""
        seen = changed(self.at(now), step)
        check_holding(seen, self._models)
        self._unseen -= {each.name for each in seen}
        self._change(now, (*seen, *(each for each in self._objects if each.name in self._unseen)))

    def allow_touch(self, now: int, arms: Iterable[str], names: tuple[str, ...]) -> None:
        """Let the hands of `arms` touch these obstacles, and no others."""
        if news := {arm: names for arm in arms if self.touch[arm] != names}:
            self.touch.update(news)
            self._advance(now)
            self._publish(now)

    def attach(self, now: int, name: str, arms: Collection[str], shift: Any = (0, 0, 0)) -> None:
        """Make an object go with these hands too. If none holds it yet, move it by `shift`."""
        old = next(each for each in self._advance(now) if each.name == name)
        new = replace(old, held_by=tuple(dict.fromkeys((*old.held_by, *arms))))
        if not old.held_by:  # it keeps its place in the real hand, which sags below its command
            new = _shifted(new, inverse(self._sag(new.held_by[0])) @ pose(shift))
        objects = self._with(new)
        check_holding(objects, self._models)
        self._change(now, objects)
        self._log.info(now, f"{name} is held by {' and '.join(new.held_by)}")
        for arm in arms:
            if (away := self._distances(arm)[self._objects.index(new)]) > _OUT_OF_REACH:
                self._log.warn(now, f"{name} is attached {1e3 * away:.0f} mm from the tip of {arm}")

    def detach(self, now: int, name: str, arms: Collection[str]) -> None:
        old = next(each for each in self._advance(now) if each.name == name)
        new = replace(old, held_by=tuple(arm for arm in old.held_by if arm not in arms))
        if new.held_by == old.held_by:
            raise UlnaError(f"{name} is not held by {' or '.join(arms)}, so it cannot be detached")
        if not new.held_by:
            new = _shifted(new, self._sag(old.held_by[0]))
            new = self._fallen(now, new, old.held_by[0]) if new.mass else new
        self._change(now, self._with(new))
        self._log.info(now, f"{name} is let go by {' and '.join(arms)}")

    def is_loose(self, obstacle: Obstacle) -> bool:
        """Whether a gripper can take it, or let it go."""
        movable = obstacle.mass or obstacle.held_by or obstacle.name in self._unseen
        return bool(movable) and obstacle.name not in self._clamped

    def in_hand(self, now: int, arm: str) -> list[Obstacle]:
        """The loose objects at an arm's tip and the fixed ones round it, the nearest first."""
        objects, away = self._advance(now), self._distances(arm)
        near = sorted(np.flatnonzero(away <= _REACH), key=away.__getitem__)
        found = (objects[i] for i in near if away[i] <= 0.0 or self.is_loose(objects[i]))
        return [each for each in found if each.name]

    def solids(self, now: int, arm: str, but: Collection[str] = ()) -> Any:
        """The shapes of what is seen and not held, less those named, and the floor of `arm`."""
        left_out, floor = {*but, *self._unseen}, self._models[arm].floor
        rows = self._rows(not (o.held_by or o.name in left_out) for o in self._advance(now))
        ground = Obstacle((0.0, 0.0, floor or 0.0), normal=(0.0, 0.0, 1.0), name="the floor")
        grounds = pack_obstacles([] if floor is None else [ground])
        return np.concatenate([self._shapes[rows], grounds], dtype=SHAPE)

    def measured_tip(self, arm: str) -> Array:
        return self._models[arm].fk(self._ports[arm].measured)

    def _distances(self, arm: str) -> Array:
        """From an arm's tip to each object, by the boxes that hold its shapes."""
        shapes, tip = self._shapes, self.measured_tip(arm)[:3, 3]
        local = np.einsum("kij,ki->kj", shapes["rotation"], tip - shapes["center"])
        gaps = np.linalg.norm((np.abs(local) - shapes["extent"]).clip(0.0), axis=1)
        away = np.full(len(self._objects), np.inf)
        np.minimum.at(away, self._owner, gaps - shapes["radius"])
        return away

    def _fallen(self, now: int, loose: Obstacle, arm: str) -> Obstacle:
        """It falls straight down onto what is below it. With nothing known there, it stays."""
        below = self.solids(now, arm)
        fall, met = cast(pack_obstacles([loose]), np.eye(4), (0, 0, -1), below, _DEEPEST)
        if met >= 0 and fall > _DROPPED:
            onto = below["name"][met].decode(errors="ignore") or "an obstacle"
            text = f"{loose.name} was let go {1e3 * fall:.0f} mm above {onto}"
            self._log.warn(now, f"{text}, and is taken to have fallen straight down")
        return _shifted(loose, pose((0, 0, -fall))) if met >= 0 else loose

    def _sag(self, arm: str) -> Array:
        """The motion that takes the commanded hand to the measured one."""
        return self.measured_tip(arm) @ inverse(self._tips[arm])

    def _commanded_tips(self) -> dict[str, Array]:
        return {arm: model.fk(self._ports[arm].commanded) for arm, model in self._models.items()}

    def _with(self, new: Obstacle) -> tuple[Obstacle, ...]:
        return tuple(new if each.name == new.name else each for each in self._objects)

    def _seen(self, objects: Iterable[Obstacle]) -> tuple[Obstacle, ...]:
        return tuple(each for each in objects if each.name not in self._unseen)

    def _counts(self, obstacle: Obstacle) -> bool:
        return bool(obstacle.held_by) or obstacle.name not in self._unseen

    def _rows(self, chosen: Iterable[bool]) -> Any:
        """A mask for `_shapes`, from one for `_objects`."""
        return np.fromiter(chosen, bool)[self._owner]

    def _advance(self, now: int) -> tuple[Obstacle, ...]:
        """Bring what moves, or is held, up to date. The time never goes back."""
        tips, seconds = self._commanded_tips(), max(now - self._since, 0) / SECOND
        objects = [each.after(seconds) for each in self._objects]
        self._shapes["center"] += seconds * self._shapes["velocity"]
        for i, each in enumerate(objects):
            for arm in each.held_by[:1]:
                objects[i] = _shifted(each, tips[arm] @ inverse(self._tips[arm]))
                self._shapes[self._owner == i] = pack_obstacles(objects[i : i + 1])
        self._objects, self._since, self._tips = tuple(objects), max(now, self._since), tips
        return self._objects

    def _set(self, objects: tuple[Obstacle, ...]) -> None:
        self._shapes, self._matter = pack_obstacles(objects), pack_matter(objects)
        self._owner = np.repeat(np.arange(len(objects)), [each.count for each in objects])
        self._objects = objects

    def _change(self, now: int, objects: tuple[Obstacle, ...]) -> None:
        self._set(objects)
        self._publish(now)
        self._note("obstacles", msgspec.to_builtins(self._seen(objects)))

    def _publish(self, now: int) -> None:
        record, objects, shapes = self._writer.data, self._objects, self._shapes
        shapes["touchable"] = shapes["holders"] = 0
        for bit, (arm, hand) in enumerate(zip(self.touch, record["hands"], strict=False)):
            shapes["touchable"][self._rows(o.name in self.touch[arm] for o in objects)] |= 1 << bit
            shapes["holders"][self._rows(arm in o.held_by for o in objects)] |= 1 << bit
            hand["tip_T_world"] = tip_T_world = inverse(self._tips[arm])
            hand["mass"], centre = _load([each for each in objects if arm in each.held_by])
            hand["com"] = (tip_T_world @ centre)[:3]
        rows = self._rows(map(self._counts, objects))
        record["count"] = count = rows.sum()
        record["all"][:count], record["matter"][:count] = shapes[rows], self._matter[rows]
        self._writer.publish(now)
        self.wrote = True  # the trajectory has yet to hear of it


def _shifted(obstacle: Obstacle, motion: Array) -> Obstacle:
    return obstacle.at(motion @ obstacle.frame())


def _load(held: list[Obstacle]) -> tuple[float, Array]:
    """One hand's share of what it holds, and where that weight acts: the middle of the shapes."""
    mass, moment = 0.0, np.zeros(3)
    for each in held:
        shapes, share = pack_obstacles([each]), (each.mass or 0.0) / len(each.held_by)
        bulk = np.prod(shapes["extent"] + shapes["radius"][:, None] + 1e-9, axis=1)
        mass, moment = mass + share, moment + share * np.average(shapes["center"], 0, bulk)
    return mass, np.append(moment / (mass or 1.0), 1.0)
