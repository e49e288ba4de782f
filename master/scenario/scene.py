"""The cell's obstacles, as steps and clients change them."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from msgspec.structs import replace

from ulna.collision.geometry import HELD_PARTS, HELD_SHAPES
from ulna.collision.obstacles import Obstacle, check_count
from ulna.common.errors import InputError, choose_from, located
from ulna.common.poses import Array, pose
from ulna.common.spatial import ZERO, vec
from ulna.kinematics.solver.scene import MARGIN
from ulna.master.scenario.steps import Parameters
from ulna.sim.spec import BAR_RADIUS, SimSpec

# A `[[sim.object]]` is taken to be this much higher, so that setting it down needs no `touch`.
_HEADROOM = MARGIN + 0.001


def check_names(obstacles: tuple[Obstacle, ...], step: Parameters) -> None:
    """Refuse a step that names an obstacle which is not there."""
    wanted = [(key, getattr(step, key)) for key in ("remove_obstacle", "attach", "detach")]
    for key, name in (*wanted, *(("touch", name) for name in step.touch or ())):
        if name is None:
            continue
        known = {each.name: each for each in (*obstacles, step.obstacle) if each and each.name}
        with located(key):
            if name not in known:
                raise InputError(f"there is no {name[:40]!r}", choose_from(name, known))
            if key == "attach":
                _check_portable(known[name])


def changed(obstacles: tuple[Obstacle, ...], step: Parameters) -> tuple[Obstacle, ...]:
    """The obstacles once `step` has added, moved or removed its one."""
    check_names(obstacles, step)
    if (name := step.remove_obstacle) is not None:
        return tuple(obstacle for obstacle in obstacles if obstacle.name != name)
    if (new := step.obstacle) is None:
        return obstacles
    with located("obstacle"):
        if new.unread:
            cure = "Send its pieces, as Client.set_obstacle does."
            raise InputError("is not read for a client", cure, key="file")
        if new.name and any(obstacle.name == new.name for obstacle in obstacles):
            obstacles = tuple(
                new.replacing(old) if old.name == new.name else old for old in obstacles
            )
        else:
            obstacles = (*obstacles, new)
        check_count(obstacles)
    return obstacles


def check_holding(obstacles: Iterable[Obstacle], arms: Collection[str]) -> None:
    """Refuse what cannot be held, and more than a hand has room for."""
    held = [each for each in obstacles if each.held_by]
    for each in held:
        for arm in each.held_by:
            if arm not in arms:
                cure = choose_from(arm, arms)
                raise InputError(f"{each.name} has no arm {arm[:40]!r}", cure, key="held_by")
        with located("held_by"):
            _check_portable(each)
    for arm in arms if held else ():
        counts = [each.count for each in held if arm in each.held_by]
        if len(counts) > HELD_PARTS or sum(counts) > HELD_SHAPES:
            cure = f"A hand holds at most {HELD_PARTS} objects, of {HELD_SHAPES} shapes in all."
            raise InputError(f"{arm} would hold too much", cure)


def _check_portable(obstacle: Obstacle) -> None:
    if obstacle.shape == "plane" or any(obstacle.velocity) or not obstacle.name:
        cure = "What is held needs a name and a finite shape, and has no velocity."
        raise InputError(f"{obstacle.name or 'it'} cannot be held", cure)


def sim_objects(sim: SimSpec) -> list[Obstacle]:
    """The shapes of the `[[sim.object]]` tables. A hand knows of one only by grasping it."""
    objects = []
    for each in sim.object:
        radius, place = each.size[0] / 2, pose((0.0, 0.0, _HEADROOM)) @ each.matrix()
        keys: dict[str, Any] = {
            "box": {"size": each.size},
            "cylinder": {"radius": radius, "length": each.size[2]},
            "sphere": {"radius": radius},
        }
        objects.append(Obstacle(ZERO, name=each.name, **keys[each.shape]).at(place))
    return objects


def sim_bars(sim: SimSpec, tips: Mapping[str, Array]) -> list[Obstacle]:
    """The `[[sim.bar]]` tables, each held by its two arms, whose tips have these poses."""
    bars = []
    for number, bar in enumerate(sim.bar, start=1):
        if not set(bar.arms) <= set(tips):
            continue  # only the simulator checks its table, and there may be none
        start, end = (vec(tips[arm][:3, 3].tolist()) for arm in bar.arms)
        shape = Obstacle(start=start, end=end, radius=BAR_RADIUS, name=f"bar{number}")
        bars.append(replace(shape, held_by=bar.arms))
    return bars
