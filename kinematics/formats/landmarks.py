"""Finds an arm's shoulder, elbow and wrist, and a home posture, from its geometry."""

import unicodedata
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ulna.common.errors import InputError, choose_from, located
from ulna.common.poses import Array, inverse, pose
from ulna.common.schema import Vector, decode
from ulna.common.spatial import vec
from ulna.kinematics.model import Model
from ulna.kinematics.parts import Frame

LANDMARKS = ("shoulder", "elbow", "wrist")
SHADOWED = "link:"  # goes before the name of a link that is called like one of Ulna's own frames
_PARALLEL = 0.2  # the sine below which two axes' common normal is too far away to mean anything
_TORSO = 3  # up to this many turning joints before the last seven are taken for a torso


def unit(vector: Array) -> Array:
    length = float(np.linalg.norm(vector))
    if length < 1e-9:
        raise InputError("has no direction", "Give a vector that is not zero.")
    return vector / length


def with_defaults(model: Model) -> Model:
    """The model with the landmarks that its geometry gives, and a home if it has none."""
    home = model.home or _home(model)
    shoulder, elbow, wrist = _landmarks(model, _link_poses(model, np.array([home]))[0])
    return replace(model, home=home, shoulder=shoulder, elbow=elbow, wrist=wrist)


def with_landmarks(model: Model, **chosen: str | int | None) -> Model:
    """Move landmarks to the origins of links, named directly or by their joint."""
    by_joint = {link.joint: link.name for link in reversed(model.links[1:])}
    known = {name.removeprefix(SHADOWED): frame for name, frame in model.frames.items()}
    for j, joint in enumerate(model.joints):
        for alias in (joint.name, str(j + 1)):
            known.setdefault(alias, known[by_joint[j]])
    for key in LANDMARKS:
        if (name := chosen.get(key)) is not None:
            with located(key):
                model = replace(model, **{key: known[matching(str(name), list(known))]})  # type: ignore[arg-type]
    return model


def with_reference(model: Model, direction: ArrayLike) -> Model:
    """The model with its arm angle measured from `direction`."""
    with located("reference"):
        return replace(model, reference=vec(unit(np.array(decode(direction, Vector))).tolist()))


def matching(name: str, known: list[str]) -> str:
    """`name` as the file spells it."""
    if name in known:
        return name
    alike = [other for other in known if _folded(other) == _folded(name)]
    if len(alike) != 1:
        raise InputError(f"there is no link '{name[:80]}'", choose_from(name, known))
    return alike[0]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().lower()


def _link_poses(model: Model, postures: Array) -> Array:
    """postures x links x 4 x 4, in NumPy so that loading a model compiles nothing."""
    poses = [np.tile(model.links[0].parent_T_link, (len(postures), 1, 1))]
    for link in model.links[1:]:
        travel = link.multiplier * postures[:, link.joint] + link.offset
        motion = np.tile(np.eye(4), (len(postures), 1, 1))
        if link.prismatic:
            motion[:, 2, 3] = travel
        else:
            motion[:, 0, 0] = motion[:, 1, 1] = np.cos(travel)
            motion[:, 1, 0], motion[:, 0, 1] = np.sin(travel), -np.sin(travel)
        poses.append(poses[-1] @ link.parent_T_link @ motion)
    return np.stack(poses, axis=1)


def _landmarks(model: Model, poses: Array) -> tuple[Frame, Frame, Frame]:
    """The ends of the upper arm and the forearm.

    Those are the two longest segments between the points where successive joint axes pass nearest
    each other. An arm with no two such segments, a snake for one, is divided at half its length.
    """
    turning = [i for i, link in enumerate(model.links) if i and not link.prismatic]
    nodes: list[tuple[int, Array]] = []
    for before, i in pairwise(turning):
        a, b, origin = poses[before, :3, 2], poses[i, :3, 2], poses[i, :3, 3]
        gap = (nodes[-1][1] if nodes else poses[before, :3, 3]) - origin
        sine2 = 1 - (a @ b) ** 2
        along = gap @ b if sine2 < _PARALLEL**2 else (gap @ b - (a @ b) * (gap @ a)) / sine2
        nodes.append((i, origin + along * b))
    if len(turning) <= 7 + _TORSO:
        nodes = nodes[-6:]
    last = len(model.links) - 1
    if len(nodes) < 3:
        return Frame(min(1, last)), Frame((last + 1) // 2), Frame(last, model.link_T_tip)
    segments = np.linalg.norm(np.diff([point for _, point in nodes], axis=0), axis=1)
    upper_arm, forearm = sorted(np.argsort(-segments.round(9), kind="stable")[:2])
    first = upper_arm
    while first and segments[first - 1] < 1e-6:
        first -= 1
    picks = first, upper_arm + 1, forearm + 1
    if segments[upper_arm] + segments[forearm] < 0.55 * segments.sum():
        halfway = 1 + np.argmin(np.abs(np.cumsum(segments)[:-1] - segments.sum() / 2))
        picks = 0, halfway, len(nodes) - 1
    shoulder, elbow, wrist = (
        Frame(i, pose((inverse(poses[i]) @ (*point, 1.0))[:3].round(12) + 0.0))
        for i, point in (nodes[pick] for pick in picks)
    )
    return shoulder, elbow, wrist


def _home(model: Model) -> tuple[float, ...]:
    """Bend one joint at a time from mid-range, while that makes the arm more dexterous."""
    lower, upper = model.lower, model.upper
    free = upper - lower >= 2 * np.pi
    lower = np.where(free, np.clip(-np.pi, lower, upper - 2 * np.pi), lower)
    upper = np.where(free, lower + 2 * np.pi, upper)
    middle, half = (lower + upper) / 2, (upper - lower) / 2
    grid = np.where(model.prismatic, 1e-3, np.pi / 12)
    bends = np.diag(grid * np.logical_not(model.prismatic))
    steps = np.concatenate([k * bends for k in (-2, 2, -4, 4, -6, 6)])
    q = np.round(middle / grid) * grid
    q = np.where(np.abs(q - middle) < half / 2, q, middle)
    for _ in range(2 * model.n):
        trials = q + np.vstack([np.zeros(model.n), steps])
        trials = trials[(np.abs(trials - middle) <= 0.75 * half).all(axis=1)]
        scores = _home_score(model, trials) - 0.5 * ((trials - middle) ** 2).sum(axis=1)
        if (best := int(np.argmax(scores.round(6)))) == 0:
            break
        q = trials[best]
    return tuple((q + 0.0).tolist())


def _home_score(model: Model, postures: Array) -> Array:
    """Log manipulability, less a penalty for reaching low, near the level of the base."""
    poses = _link_poses(model, postures)
    tip = (poses[:, -1] @ model.link_T_tip)[:, :3, 3]
    axes, origins = poses[:, 1:, :3, 2], poses[:, 1:, :3, 3]
    size = max(sum(np.linalg.norm(link.parent_T_link[:3, 3]) for link in model.links[2:]), 0.1)
    slides = np.array([link.prismatic for link in model.links[1:]])[:, None]
    linear = np.where(slides, axes, np.cross(axes, tip[:, None] - origins) / size)
    columns = np.concatenate([linear, np.where(slides, 0.0, axes)], axis=2)
    dexterity = np.linalg.slogdet(columns.transpose(0, 2, 1) @ columns + 1e-4 * np.eye(6))[1]
    height = np.minimum(tip[:, 2], origins[:, len(model.links) // 2 :, 2].min(1, initial=np.inf))
    return dexterity - 10 * np.maximum(0.0, 0.25 - height / size)
