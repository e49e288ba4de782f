"""What stands around an arm when its step is timed, and whether a joint curve keeps clear of it."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ulna.collision.geometry import equipped, ignore_wrist, placed_shapes
from ulna.collision.obstacles import DEFAULT_BAND, Obstacle, pack_obstacles
from ulna.collision.shapes import MAX_OBSTACLES, SHAPE
from ulna.common.errors import UlnaError
from ulna.common.jit import Record
from ulna.common.poses import Array, inverse
from ulna.common.spatial import vec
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


def surroundings(draft: Draft, arm: str, obstacles: Sequence[Obstacle]) -> tuple[Record, Any]:
    """What one of the step's arms must plan with: its GEOMETRY, and an array of OBSTACLE.

    `obstacles` are the scene's `avoided` ones. The array has those that the step's arms do not
    hold, and then the arms that it does not move. What the step may touch is `touchable`.
    """
    moved, q = {member.arm.name for member in draft.members}, draft.state.q
    others = [each for each in obstacles if moved.isdisjoint(each.held_by)]
    shapes = [pack_obstacles(others)]
    shapes[0]["touchable"] = np.repeat(
        [each.name in draft.state.touch for each in others], [each.count for each in others]
    )
    shapes += [as_obstacles(draft, name, q[name]) for name in q if name not in moved]
    packed = np.concatenate(shapes, dtype=SHAPE)
    if len(packed) > MAX_OBSTACLES:
        problem = f"the obstacles and the other arms have more than {MAX_OBSTACLES} shapes"
        raise UlnaError(f"{problem}, too many to plan with. Remove some.")
    return geometry_of(draft, arm, obstacles), packed


def geometry_of(draft: Draft, arm: str, obstacles: Sequence[Obstacle] = ()) -> Record:
    """An arm's GEOMETRY, with its fingers as they stand and with what it holds."""
    model, q, held = draft.scenario.arms[arm].arm.equipped, draft.state.q[arm], []
    for obstacle in (each for each in obstacles if arm in each.held_by):
        held.append(shapes := pack_obstacles([obstacle]))
        shapes["holders"] = len(obstacle.held_by) > 1  # the other holders have copies of their own
    poses, width = model.link_poses(q), draft.state.widths[arm]
    geometry = equipped(model.geometry, width, held, len(model.links) - 1, inverse(poses[-1]))
    if held:
        ignore_wrist(geometry, poses, vec(model.fk(q)[:3, 3].tolist()))
    return geometry


def as_obstacles(draft: Draft, arm: str, q: Array) -> Any:
    """An arm's own shapes at the joints `q`, as an array of OBSTACLE that have its name."""
    poses = draft.scenario.arms[arm].arm.equipped.link_poses(q)
    shapes = placed_shapes(geometry_of(draft, arm), poses)
    shapes["name"], shapes["band"] = arm.encode(), DEFAULT_BAND
    return shapes


def planning_scene(draft: Draft, arm: str, obstacles: tuple[Obstacle, ...]) -> PlanningScene:
    """The scene of one of the step's arms."""
    member = draft.scenario.arms[arm]
    options = PlanOptions(margin=0.0, self_collision=member.self_collision)
    model, (geometry, packed) = member.arm.equipped, surroundings(draft, arm, obstacles)
    return PlanningScene(model, options, packed, model.floor, geometry=geometry)


def route_limits(draft: Draft, obstacles: tuple[Obstacle, ...]) -> list[Limits]:
    """For each arm that a planned route moves: its scene, and how fast it may go in that."""
    names, carrying = [m.arm.name for m in draft.members], draft.state.unit in draft.scenario.groups
    shares = np.full(3, HEADROOM)
    if carrying:
        shares *= grasp.VELOCITY_SHARE, grasp.ACCELERATION_SHARE, 1.0
    gap_share = GAP_SHARE if len(draft.scenario.arms) > 1 else LONE_GAP_SHARE
    gap_share *= shares[1] / HEADROOM  # the solver allows for the longer stop of a carry
    arms = []
    for name in names:
        scene = planning_scene(draft, name, obstacles)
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
        scenes[one].obstacles = as_obstacles(draft, other, q[other])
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
