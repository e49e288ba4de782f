"""The cell's obstacles, as steps and clients change them."""

from ulna.collision.obstacles import Obstacle, pack_obstacles
from ulna.collision.shapes import MAX_OBSTACLES
from ulna.common.errors import InputError, choose_from
from ulna.master.scenario.steps import Parameters
from ulna.shm.bus import Bus
from ulna.shm.process import SECOND
from ulna.trajectory.channels import OBSTACLES


def changed(obstacles: tuple[Obstacle, ...], step: Parameters) -> tuple[Obstacle, ...]:
    """The obstacles once `step` has added, moved or removed its one."""
    names = [obstacle.name for obstacle in obstacles if obstacle.name]
    if (name := step.remove_obstacle) is not None:
        if name not in names:
            cure = choose_from(name, names)
            raise InputError(f"there is no {name[:40]!r}", cure, key="remove_obstacle")
        return tuple(obstacle for obstacle in obstacles if obstacle.name != name)
    if (new := step.obstacle) is None:
        return obstacles
    if new.name in names:
        return tuple(new if obstacle.name == new.name else obstacle for obstacle in obstacles)
    if len(obstacles) == MAX_OBSTACLES:
        raise InputError(f"there are {MAX_OBSTACLES} already", "Remove one first.", key="obstacle")
    return (*obstacles, new)


class ObstacleWriter:
    def __init__(self, bus: Bus, obstacles: tuple[Obstacle, ...]) -> None:
        self._writer = bus.writer("cell", OBSTACLES)
        self._put(0, obstacles)

    def at(self, now: int) -> tuple[Obstacle, ...]:
        return tuple(obstacle.after((now - self._since) / SECOND) for obstacle in self._obstacles)

    def apply(self, now: int, step: Parameters) -> None:
        self._put(now, changed(self.at(now), step))

    def _put(self, now: int, obstacles: tuple[Obstacle, ...]) -> None:
        self._obstacles, self._since = obstacles, now
        self._writer.data["count"] = len(obstacles)
        self._writer.data["all"][: len(obstacles)] = pack_obstacles(obstacles)
        self._writer.publish(now)
