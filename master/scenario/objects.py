"""A scenario's `[[obstacle]]` and `[[object]]` tables, and the reading of their meshes."""

from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

from msgspec import structs

from ulna.collision.obstacles import Obstacle, check_count, with_pieces
from ulna.common.errors import located
from ulna.master.scenario.arms import beside, check_new
from ulna.master.scenario.steps import Step


def read_obstacles(
    avoided: Sequence[Obstacle], solid: Sequence[Obstacle], folder: Path | None
) -> tuple[Obstacle, ...]:
    """Each gets a name, by which steps can move it. Meshes are read only given a `folder`."""
    kinds = {"obstacle": avoided, "object": solid}
    given = [(kind, *each) for kind in kinds for each in enumerate(kinds[kind], 1)]
    taken = {obstacle.name.lower() for _, _, obstacle in given}
    obstacles: list[Obstacle] = []
    for kind, number, obstacle in given:
        with located(f"{kind}[{number}]"):
            name = obstacle.name or next(
                n for i in count(number) if (n := f"{kind}{i}") not in taken
            )
            check_new(name, [other.name for other in obstacles])
            taken.add(name)
            obstacle = structs.replace(
                obstacle, name=name, solid=obstacle.solid or kind == "object"
            )
            obstacles.append(_with_mesh(obstacle, folder) if folder else obstacle)
    check_count(obstacles)
    return tuple(obstacles)


def _with_mesh(obstacle: Obstacle, folder: Path) -> Obstacle:
    return (
        with_pieces(obstacle, beside(folder, obstacle.file or "")) if obstacle.unread else obstacle
    )


def with_meshes(given: Any, folder: Path) -> Any:
    """A step or one of its changes, with the files of its meshes read."""
    if given.obstacle is not None:
        with located("obstacle"):
            given = structs.replace(given, obstacle=_with_mesh(given.obstacle, folder))
    if isinstance(given, Step) and given.changes:
        changes = []
        for index, change in enumerate(given.changes):
            with located(f"changes[{index + 1}]"):
                changes.append(with_meshes(change, folder))
        return structs.replace(given, changes=tuple(changes))
    return given
