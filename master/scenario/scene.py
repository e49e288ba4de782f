"""The cell's obstacles, as steps and clients change them."""

from collections.abc import Iterable

from ulna.collision.obstacles import Obstacle, check_count, pack_matter, pack_obstacles
from ulna.common.errors import InputError, choose_from, located
from ulna.master.scenario.steps import Parameters
from ulna.shm.bus import Bus
from ulna.shm.process import SECOND
from ulna.trajectory.channels import OBSTACLES


def check_names(obstacles: tuple[Obstacle, ...], step: Parameters) -> None:
    """Refuse a step that names an obstacle which is not there."""
    names = [obstacle.name for obstacle in (*obstacles, step.obstacle) if obstacle]
    wanted = [("remove_obstacle", step.remove_obstacle), *(("touch", n) for n in step.touch or ())]
    for key, name in wanted:
        if name is not None and not (name and name in names):
            cure = choose_from(name, filter(None, names))
            raise InputError(f"there is no {name[:40]!r}", cure, key=key)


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


class ObstacleWriter:
    def __init__(self, bus: Bus, obstacles: tuple[Obstacle, ...], arms: Iterable[str]) -> None:
        self._writer = bus.writer("cell", OBSTACLES)
        self._touch: dict[str, tuple[str, ...]] = dict.fromkeys(arms, ())  # in the bits' order
        self._put(0, obstacles)

    def at(self, now: int) -> tuple[Obstacle, ...]:
        return tuple(obstacle.after((now - self._since) / SECOND) for obstacle in self._obstacles)

    def apply(self, now: int, step: Parameters) -> None:
        self._put(now, changed(self.at(now), step))

    def check(self, step: Parameters) -> None:
        check_names(self._obstacles, step)

    def allow_touch(self, now: int, arms: Iterable[str], names: tuple[str, ...]) -> None:
        """Let the hands of `arms` touch these obstacles, and no others."""
        if news := {arm: names for arm in arms if self._touch[arm] != names}:
            self._touch.update(news)
            self._publish(now)

    def _put(self, now: int, obstacles: tuple[Obstacle, ...]) -> None:
        self._packed = pack_obstacles(obstacles)
        self._writer.data["matter"][: len(self._packed)] = pack_matter(obstacles)
        self._obstacles, self._since = obstacles, now
        self._publish(now)

    def _publish(self, now: int) -> None:
        shapes = self._writer.data["all"][: len(self._packed)]
        self._writer.data["count"], shapes[:] = len(shapes), self._packed
        shapes["center"] += shapes["velocity"] * (now - self._since) / SECOND
        for bit, names in enumerate(self._touch.values()):
            for name in names:
                shapes["touchable"][shapes["name"] == name.encode(errors="replace")[:40]] |= (
                    1 << bit
                )
        self._writer.publish(now)
