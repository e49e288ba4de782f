"""What stands around an arm when its step is timed, and whether a joint curve keeps clear of it."""

from collections.abc import Iterable

import numpy as np

from ulna.collision.obstacles import Obstacle
from ulna.common.poses import Array
from ulna.common.spatial import vec
from ulna.kinematics.model import Model
from ulna.kinematics.solver.collisions import MARGIN
from ulna.master.program.draft import Draft
from ulna.planning.options import PlanOptions
from ulna.planning.postures import FLOOR
from ulna.planning.scene import PlanningScene
from ulna.planning.spline import Spline, divided

_CHECKED = 0.005  # rad between the postures that are checked
_GRAZE = 5e-4  # m or rad into a margin: a recording may have ridden along it


def other_arms(draft: Draft) -> tuple[Obstacle, ...]:
    """The arms that the step does not move, where they stand."""
    moved = {member.arm.name for member in draft.members}
    return tuple(
        capsule
        for name, other in draft.scenario.arms.items()
        if name not in moved
        for capsule in as_obstacles(name, other.arm.equipped, draft.state.q[name])
    )


def as_obstacles(name: str, model: Model, q: Array) -> Iterable[Obstacle]:
    """Another arm's capsules at the joints `q`, as obstacles."""
    for link, world_T_link in zip(model.links, model.link_poses(q), strict=True):
        for capsule in link.capsules:
            start, end = (vec((world_T_link @ (*p, 1.0))[:3]) for p in (capsule.start, capsule.end))
            yield Obstacle(start=start, end=end, radius=capsule.radius, name=name)


def planning_scene(draft: Draft, arm: str, obstacles: tuple[Obstacle, ...]) -> PlanningScene:
    """The scene of one of the step's arms."""
    member = draft.scenario.arms[arm]
    options = PlanOptions(margin=0.0, self_collision=member.self_collision)
    model = member.arm.equipped
    return PlanningScene(model, options, obstacles + other_arms(draft), model.floor)


def first_obstruction(
    scene: PlanningScene, curve: Spline, leaving: bool = False
) -> tuple[Array, str] | None:
    """The curve's parameter where it is first blocked, and by what.

    An arm that is `leaving` the curve's start may be as near to anything as it is there.
    """
    travel = np.linalg.norm(np.diff(curve.points, axis=0), axis=1)
    u = divided(curve.u, np.ceil(travel / _CHECKED).astype(int).clip(2))
    q = curve.at(u)
    scores = scene.evaluate(q)
    scores["gap"] -= MARGIN * (scores["obstacle"] != FLOOR)  # the floor's is in it already
    slack = scene.slack(q, scores)
    least = np.minimum(slack[0], 0.0) if leaving else 0.0
    for i in np.flatnonzero((slack < least - _GRAZE).any(axis=1))[:1]:
        return u[i : i + 1], scene.cause(q[i], scores[i])
    return None
