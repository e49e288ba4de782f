"""What stands around an arm when its step is timed, and whether a joint curve keeps clear of it."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations

import numpy as np

from ulna.collision.obstacles import Obstacle, pack_obstacles
from ulna.common.poses import Array
from ulna.common.spatial import vec
from ulna.kinematics.model import Model
from ulna.kinematics.solver.scene import MARGIN
from ulna.master.program.draft import Draft
from ulna.planning.options import PlanOptions
from ulna.planning.postures import FLOOR
from ulna.planning.scene import PlanningScene
from ulna.planning.spline import Spline, divided
from ulna.planning.timing.limits import GAP_SHARE, HEADROOM, LONE_GAP_SHARE, Limits, shares_of
from ulna.trajectory import grasp

_CHECKED = 0.005  # rad between the postures that are checked
_CHECKED_APART = 0.05  # likewise, for two arms that both move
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


def planning_scene(
    draft: Draft, arm: str, obstacles: tuple[Obstacle, ...], touch: Sequence[str]
) -> PlanningScene:
    """The scene of one of the step's arms, whose hand may touch the obstacles of those names."""
    member = draft.scenario.arms[arm]
    options = PlanOptions(margin=0.0, self_collision=member.self_collision)
    model = member.arm.equipped
    scene = PlanningScene(model, options, obstacles + other_arms(draft), model.floor)
    scene.obstacles["touchable"] = np.isin(scene.obstacles["name"], [n.encode() for n in touch])
    return scene


def route_limits(
    draft: Draft, obstacles: tuple[Obstacle, ...], touch: Sequence[str]
) -> list[Limits]:
    """For each arm that a planned route moves: its scene, and how fast it may go in that."""
    names, carrying = [m.arm.name for m in draft.members], draft.state.unit in draft.scenario.groups
    shares = np.full(3, HEADROOM)
    if carrying:
        shares *= grasp.VELOCITY_SHARE, grasp.ACCELERATION_SHARE, 1.0
    gap_share = GAP_SHARE if len(draft.scenario.arms) > 1 else LONE_GAP_SHARE
    gap_share *= shares[1] / HEADROOM  # the solver allows for the longer stop of a carry
    arms = []
    for name in names:
        scene = planning_scene(draft, name, obstacles, touch)
        arms.append(Limits(name, shares_of(scene.model, *shares), scene, gap_share, carrying))
    return arms


def first_obstruction(
    scene: PlanningScene, curve: Spline, here: Array, joints: slice = slice(None)
) -> tuple[float, str] | None:
    """The curve's parameter where the arm with those of its joints is first blocked, and by what.

    It may be as near to anything as it is in its present posture, `here`.
    """
    u = _places(curve, _CHECKED)
    q = np.vstack([curve.at(u), here])[:, joints]
    scores = scene.evaluate(q)
    scores["gap"] -= MARGIN * (scores["obstacle"] != FLOOR)  # the floor's is in it already
    for key in ("gap", "self_gap"):  # so that a gap which was short all along is not the cause
        scores[key] -= min(scores[key][-1], 0.0)
    slack = scene.slack(q, scores)
    least = np.minimum(slack[-1], 0.0)
    for i in np.flatnonzero((slack < least - _GRAZE).any(axis=1)):
        return u[i], scene.cause(q[i], scores[i])
    return None


def first_meeting(draft: Draft, curve: Spline) -> tuple[float, str] | None:
    """Likewise, where two arms of a group overlap more than they do now, as their hands may."""
    models = {member.arm.name: member.arm.equipped for member in draft.members}
    cuts = np.cumsum([model.n for model in models.values()])[:-1]
    scenes = {name: PlanningScene(models[name], PlanOptions(margin=0.0)) for name in models}

    def gap(one: str, other: str, q: Mapping[str, Array]) -> float:
        scenes[one].obstacles = pack_obstacles(as_obstacles(other, models[other], q[other]))
        return scenes[one].evaluate(q[one])["gap"][0]

    least = {pair: min(gap(*pair, draft.state.q), 0.0) for pair in combinations(models, 2)}
    u = _places(curve, _CHECKED_APART)
    for place, postures in zip(u, curve.at(u), strict=True):
        q = dict(zip(models, np.split(postures, cuts), strict=True))
        for pair in least:
            if gap(*pair, q) < least[pair] - MARGIN:
                return place, "{} meeting {}".format(*pair)
    return None


def _places(curve: Spline, spacing: float) -> Array:
    """Values of the curve's parameter, between which its joints travel `spacing`."""
    chords = np.linalg.norm(np.diff(curve.points, axis=0), axis=1)
    u = divided(curve.u, np.ceil(chords / spacing).astype(int).clip(4))
    travel = np.append(0.0, np.linalg.norm(np.diff(curve.at(u), axis=0), axis=1).cumsum())
    inner = np.interp(np.arange(spacing, travel[-1], spacing), travel, u)
    return np.concatenate([u[:1], inner, u[-1:]])
