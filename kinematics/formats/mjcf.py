"""Reads MJCF files. `mjcf_spec.py` opens one with MuJoCo, and `mjcf_urdf.py` restates it."""

from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from ulna.common.errors import InputError
from ulna.kinematics.chain import GRAVITY
from ulna.kinematics.formats import confined
from ulna.kinematics.formats.description import WORLD, Description
from ulna.kinematics.formats.estimates import WARNING, listed
from ulna.kinematics.formats.tree import ENDLESS, Tree
from ulna.kinematics.model import Model

MAX_SECONDS = 30  # of processor time
MAX_MEMORY = 4 << 30
_DESCRIBE = f"{__package__}.mjcf_urdf:describe"
_SLACK = 1e-3  # rad or m: a keyframe's rounding may put it this far past a limit


def read(path: Path) -> Description:
    """The file's bodies and sites as URDF links, each with its masses, shapes and visual meshes."""
    failure = InputError(
        f"MuJoCo crashed, or did not compile it within {MAX_SECONDS} s and {MAX_MEMORY >> 30} GiB",
        "Keep only the arm.",
    )
    return confined.call(
        _DESCRIBE, path.absolute(), seconds=MAX_SECONDS, memory=MAX_MEMORY, failure=failure
    )


def completed(model: Model, file: Description, tree: Tree, notes: list[str]) -> Model:
    """The model with what its file says beyond URDF."""
    if tied := [joint.name for joint in model.joints if joint.name in file.tied]:
        notes.append(f"{WARNING}a constraint ties {listed(tied)}, but Ulna moves each by itself.")
    if unweighed := [name for name in model.frames if name in file.unweighed]:
        notes.append(f"{WARNING}the mass of {listed(unweighed)} is a guess: a mesh is missing.")
    if balls := [edge.name for edge in tree.below(model.links[-1].name) if edge.kind == "ball"]:
        notes.append(f"{WARNING}the chain ends before the ball joint {listed(balls)}.")
    if file.gravity is not None:
        model = _in_world(model, file, tree, notes)
        _note_endless(model, notes)
    parts = dict.fromkeys(hull.part for link in model.links for hull in link.hulls)
    pairs = (pair for pair in combinations(parts, 2) if frozenset(pair) in file.excluded)
    excluded = tuple((*pair, "MJCF: exclude") for pair in pairs)
    return replace(model, home=_home(model, file, notes), disabled_pairs=excluded)


def _in_world(model: Model, file: Description, tree: Tree, notes: list[str]) -> Model:
    """Take the floor, unless the base can move over it, and check that down is where it was."""
    base_T_world = model.frames[WORLD].link_T_frame
    gravity = base_T_world[:3, :3] @ np.array(file.gravity)
    if not np.allclose(gravity, (0.0, 0.0, -GRAVITY), rtol=0, atol=1e-6):
        turned = np.linalg.norm(gravity) + gravity[2] > 1e-4
        notes.append(
            f"{WARNING if turned else 'Assumed: '}gravity is {GRAVITY:g} m/s^2 along -z, where "
            f"the file has {(gravity.round(3) + 0.0).tolist()} in the base's frame."
            + " Set the arm's mount to turn it."
            * bool(turned)
        )
    standing = model.links[0].name in (WORLD, *tree.fixed_to(WORLD))
    if file.floor is None:
        return model
    if not standing or base_T_world[2, 2] < 1 - 1e-9:
        notes.append("Left out: the floor, since the base is not fixed upright on it.")
        return model
    return replace(model, floor=file.floor + float(base_T_world[2, 3]))


def _note_endless(model: Model, notes: list[str]) -> None:
    """A real arm may have some hinges that turn without end, but hardly all, and no such slide."""
    if endless := [joint for joint in model.joints if joint.upper - joint.lower >= 2 * ENDLESS]:
        unlikely = len(endless) == model.n or any(joint.prismatic for joint in endless)
        notes.append(
            f"{WARNING if unlikely else 'Assumed: '}nothing ends the travel of "
            f"{listed(joint.name for joint in endless)}. The file gives no range."
        )


def _home(model: Model, file: Description, notes: list[str]) -> tuple[float, ...] | None:
    if not file.home:
        return None
    given = np.array([file.home[joint.name] for joint in model.joints])
    home = given.clip(model.lower, model.upper)
    if np.abs(home - given).max() > _SLACK:
        notes.append("Left out: the keyframe 'home', which is outside the joints' ranges.")
        return None
    return tuple(home.tolist())
