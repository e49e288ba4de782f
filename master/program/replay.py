"""Works out the route of a `trajectory` step: a lead-in, then the recording at its own timing."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ulna.collision.obstacles import Obstacle
from ulna.common.errors import UlnaError
from ulna.common.poses import Array
from ulna.master.program.draft import Draft
from ulna.master.program.gripping import grip_cues
from ulna.master.program.surroundings import first_meeting, first_obstruction, planning_scene
from ulna.master.scenario.steps import Step
from ulna.planning.path.hand_path import displaced, twists
from ulna.planning.path.joint_moves import joint_move
from ulna.planning.scene import ON_POSE, PlanningScene
from ulna.planning.spline import Spline
from ulna.planning.timing.limits import Limits, shares_of
from ulna.planning.timing.pacing import Pacing
from ulna.planning.timing.parameterisation import Samples, in_turn, thinned
from ulna.planning.timing.recorded import REST, Replay, noise, recorded_curve
from ulna.planning.timing.tool_speed import tool_steps
from ulna.trajectory import grasp

_OWN_TIMING = 0.99  # of the limits: a recording that the arm could make, it can replay
_GENTLE = 0.4  # of the limits, for a lead-in
_LEAD_IN_SPEED = 0.25  # m/s: the most that the tool reaches in it
_PEAKS = 2.0, math.tau, math.tau**2  # of a unit cycloid's speed, acceleration and jerk
_NOTICEABLE = 0.05  # rad: a shorter lead-in is not mentioned
_SAME_GRASP = 0.002  # m, where a radian counts as 0.3 m
_TIMES = np.linspace(0.0, 1.0, 101)
_CYCLOID = (_TIMES - np.sin(math.tau * _TIMES) / math.tau)[:, None]


def replay(draft: Draft, step: Step, obstacles: tuple[Obstacle, ...]) -> Samples:
    """The joints of the unit's arms side by side, once all of it has been checked."""
    assert step.trajectory
    given, arms = step.trajectory, _limits(draft, obstacles)
    scenes = [arm.scene for arm in arms if arm.scene]
    here = np.concatenate([draft.state.q[arm.name] for arm in arms])
    recorded, q, widths = np.hsplit(given.samples, [1, 1 + len(here)])
    t, ends = recorded[:, 0] - recorded[0, 0], recorded[[0, -1], 0]
    t *= (step.duration or t[-1]) / t[-1]
    curve = recorded_curve(t, _unwound(scenes, t, q, here), given.smoothing)
    if found := _obstruction(draft, scenes, curve, here):
        when = np.interp(found[0] - REST, t[[0, -1]], ends)
        raise UlnaError(f"at t = {when:.2f} s the trajectory is stopped by {found[1]}")
    lead = _lead_in(draft, arms, scenes, np.array([here, curve.points[0]]), given.lead_in)
    timing = Replay(curve, arms)
    if slowed := timing.slowings(ends):
        rough = math.degrees(noise(curve))
        cure = f". The samples are noisy: try a smoothing of {5 * rough:.1g} deg"
        draft.warn(slowed + cure * (rough > 1e-3))
    when = sum(part[0][-1] for part in lead) + timing.when(t)
    draft.prepared.grips = grip_cues(when, widths, given.grip_force)
    return thinned(in_turn([*lead, timing.samples()]))


def _limits(draft: Draft, obstacles: tuple[Obstacle, ...]) -> list[Limits]:
    shares = np.array([_OWN_TIMING, _OWN_TIMING, 1.0])
    if len(draft.members) > 1:
        shares *= grasp.VELOCITY_SHARE, grasp.ACCELERATION_SHARE, 1.0
    arms = [member.arm for member in draft.members]
    scenes = [planning_scene(draft, arm.name, obstacles) for arm in arms]
    return [
        Limits(arm.name, shares_of(arm.model, *shares), scene, carrying=len(arms) > 1)
        for arm, scene in zip(arms, scenes, strict=True)
    ]


def _each(scenes: Sequence[PlanningScene], q: Array) -> list[Array]:
    """Each arm's columns."""
    return np.hsplit(q, np.cumsum([scene.n for scene in scenes])[:-1])


def _unwound(scenes: Sequence[PlanningScene], t: Array, q: Array, here: Array) -> Array:
    """Endless joints start within half a turn of `here`, and do not jump where they wrapped."""
    endless = np.concatenate([scene.endless & scene.periodic for scene in scenes])
    speeds = np.concatenate([scene.model.max_velocity for scene in scenes])
    steps = np.diff(q, axis=0, prepend=here[None])
    wrapped = endless & (np.abs(steps) > np.append(0.0, 2 * np.diff(t))[:, None] * speeds)
    return q - math.tau * np.cumsum(wrapped * np.round(steps / math.tau), axis=0)


def _obstruction(
    draft: Draft, scenes: Sequence[PlanningScene], curve: Spline, here: Array
) -> tuple[float, str] | None:
    """The curve's parameter where it first cannot be followed, and what is in the way."""
    found, first = [], 0
    for scene in scenes:
        found.append(first_obstruction(scene, curve, here, slice(first, first + scene.n)))
        first += scene.n
    if len(scenes) > 1:
        found += [_strain(scenes, curve, here), first_meeting(draft, curve)]
    return min(filter(None, found), default=None)


def _grasps(scenes: Sequence[PlanningScene], q: Array) -> tuple[Array, list[Any]]:
    """The first hand's poses, and each hand's as seen from it."""
    hands = [scene.kinematics(own)[0] for scene, own in zip(scenes, _each(scenes, q), strict=True)]
    return hands[0], [np.linalg.solve(hands[0], each) for each in hands]


def _strain(
    scenes: Sequence[PlanningScene], curve: Spline, here: Array
) -> tuple[float, str] | None:
    """Where a group's hands first differ from the grasp that they have."""
    for poses in _grasps(scenes, np.vstack([here, curve.points]))[1][1:]:
        strain = np.linalg.norm(twists(poses[:1].repeat(len(poses) - 1, 0), poses[1:]), axis=1)
        if strain.max() > _SAME_GRASP:
            return curve.u[(strain > _SAME_GRASP).argmax()], (
                f"the grasp: the hands would move up to {1e3 * strain.max():.0f} mm against each "
                "other. Move each arm to its first sample before, or give each a step of its own"
            )
    return None


def _lead_in(
    draft: Draft,
    arms: Sequence[Limits],
    scenes: Sequence[PlanningScene],
    ends: Array,
    seconds: float | None,
) -> list[Samples]:
    """Cycloids from where the arms are, `ends[0]`, to the first sample."""
    if (farthest := np.ptp(ends, axis=0).max()) < 1e-7:
        return []
    ways = list(_straight_lines(scenes[0], ends)) if len(arms) == 1 else [_carry(scenes, ends)]
    times = np.array([_gentle_time(arms, scenes, way) for way in ways])
    times *= (seconds or times.sum()) / times.sum()
    curves = [Spline(way, u=_TIMES * time) for way, time in zip(ways, times, strict=True)]
    if len(arms) > 1 and (found := _obstruction(draft, scenes, curves[0], ends[0])):
        raise UlnaError(f"the way to the trajectory's start is stopped by {found[1]}")
    parts = [Pacing(curve, arms).along(curve) for curve in curves]
    if farthest > _NOTICEABLE:
        way = "a joint move" if len(ways) == 1 else "a detour"
        way = "a straight carry" if len(arms) > 1 else way
        draft.warn(f"{way} of {sum(part[0][-1] for part in parts):.1f} s leads to the first sample")
    return parts


def _gentle_time(arms: Sequence[Limits], scenes: Sequence[PlanningScene], way: Array) -> float:
    """The seconds for a cycloid along those postures."""
    most = _GENTLE * np.hstack([arm.most for arm in arms])
    travel = np.abs(np.diff(way, axis=0)).sum(axis=0)
    by_joints = [(_PEAKS[k] * travel / most[k]).max() ** (1 / (k + 1)) for k in range(3)]
    metres = tool_steps(_grasps(scenes, way)[0])[0].max() * (len(way) - 1)
    return max(*by_joints, metres / _LEAD_IN_SPEED)


def _straight_lines(scene: PlanningScene, ends: Array) -> Iterator[Array]:
    if (postures := joint_move(scene, *ends)) is None:
        raise UlnaError("no collision-free joint move leads to the trajectory's start")
    return (start + _CYCLOID * (end - start) for start, end in pairwise(postures))


def _carry(scenes: Sequence[PlanningScene], ends: Array) -> Array:
    """The postures in which a group's first hand goes straight, and the others keep their grasp."""

    def between(poses: Array) -> Array:
        return displaced(
            poses[:1].repeat(len(_CYCLOID), 0), _CYCLOID * twists(poses[:1], poses[1:])
        )

    first, grasps = _grasps(scenes, ends)
    guesses, ways = _each(scenes, ends[0] + _CYCLOID * (ends[1] - ends[0])), []
    for scene, first_T_hand, guess in zip(scenes, grasps, guesses, strict=True):
        way, scores = scene.project(between(first) @ between(first_T_hand), guess)
        if scores["miss"].max() > ON_POSE or np.abs(np.diff(way, axis=0)).max() > 0.2:
            raise UlnaError("no straight carry leads to the trajectory's start. Move there first")
        ways.append(way)
    return np.hstack(ways)
