"""Gives a model the visuals of another description of the same arm.

The two have link frames of their own, so each visual is carried over by the links' poses with
every joint at zero.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from ulna.common.errors import InputError
from ulna.common.poses import Array, inverse
from ulna.kinematics.arm import open_alike
from ulna.kinematics.formats import congruence, urdf
from ulna.kinematics.formats.bodies import MeshFiles
from ulna.kinematics.formats.branches import Branches
from ulna.kinematics.formats.estimates import WARNING, listed
from ulna.kinematics.formats.tree import MOVING, Edge, Tree, origin
from ulna.kinematics.formats.urdf_visuals import Visuals
from ulna.kinematics.model import Model
from ulna.kinematics.parts import Link, Visual

_CURE = "Name a URDF, xacro or MJCF file of the same arm, with the same joint zeros."


class OtherArm(InputError):
    """The description is sound, but not of this arm."""


def with_visuals(model: Model, data: bytes, path: Path, args: Mapping[str, Any]) -> Model:
    """The model, drawn as in the description `data`. Its meshes are found, and not read."""
    file = urdf.description(data, path, args)
    tree, files = Tree(file.robot), MeshFiles(path, file.triangles)
    chain, poses, fit = _same_arm(model, tree)
    branches = Branches(tree, tree.below(chain[0].parent), chain, {})
    bodies = branches.bodies()
    bodies[0] = [name for name in bodies[0] if not branches.behind[name]]  # no other limb
    fingers = [name for name in bodies[-1] if branches.behind[name]]
    opening = branches.opening({name: _middle(tree, name) for name in fingers})
    visuals = Visuals(file.robot, branches, files).by_link(bodies, opening, bool(fingers))
    missing = f"Meshes not found: {listed(files.not_found)}." if files.not_found else ""
    if not any(visuals):
        raise InputError("has nothing to draw", missing or "Name a file that has visuals.")
    notes = [f"{WARNING}{path.name} gives only some of the visuals. {missing}"] if missing else []
    return replace(_carried(model, visuals, poses, fit), notes=(*model.notes, *notes))


def with_visuals_of(model: Model, source: Model) -> Model:
    """The model, drawn as `source` is, if that is the same arm."""
    links, poses = _arm(model), _at_zero(source)
    if [link.prismatic for link in links[1:]] != [link.prismatic for link in source.links[1:]]:
        return model
    fit = congruence.fit(_at_zero(model), poses, _turning(links))
    visuals = [link.visuals for link in source.links]
    return _carried(model, visuals, poses, fit) if fit.errors.max() <= 1 else model


def _arm(model: Model) -> tuple[Link, ...]:
    """Its links from the arm's own base on, which on a rail is the carriage."""
    return model.links[model.links[0].name == "bed" and model.links[1].prismatic :]


def _at_zero(model: Model) -> Array:
    poses = list(accumulate((link.parent_T_link for link in model.links), np.matmul))
    return np.array(poses[-len(_arm(model)) :])


def _turning(links: Sequence[Link]) -> Any:
    return np.array([not link.prismatic for link in links[1:]])


def _same_arm(model: Model, tree: Tree) -> tuple[list[Edge], Array, congruence.Fit]:
    """The run of joints that fits best. Of a robot's two arms, that with the model's names."""
    links, ours = _arm(model), _at_zero(model)
    names, turning = {joint.name for joint in model.joints}, _turning(links)
    found = [
        (chain, poses, congruence.fit(ours, poses, turning))
        for chain, poses in _chains(tree, len(turning))
        if [edge.kind != "prismatic" for edge in chain] == list(turning)
    ]
    if not found:
        raise OtherArm(f"has no chain of {len(turning)} joints like that of {model.name}", _CURE)
    chain, poses, fit = min(
        found, key=lambda f: (f[2].rank[0], sum(e.name not in names for e in f[0]), f[2].reversed)
    )
    if fit.errors[j := int(fit.errors.argmax())] > 1:
        problem = (
            f"is not the arm {model.name}: at best, the axis of its joint '{chain[j].name[:80]}' "
            f"is {1e3 * fit.gaps[j]:.0f} mm and {math.degrees(fit.tilts[j]):.0f} deg from that of "
            f"'{model.joints[links[j + 1].joint].name}'"
        )
        raise OtherArm(problem, _CURE)
    return chain, poses, fit


def _chains(tree: Tree, count: int) -> Iterator[tuple[list[Edge], Array]]:
    """Every run of `count` moving joints, with the pose of its base and of each joint."""
    for root in tree.roots:
        poses, runs = {root: np.eye(4)}, {root: list[Edge]()}
        for edge in tree.below(root):
            poses[edge.child] = poses[edge.parent] @ edge.at(0.0)
            run = runs[edge.parent] if edge.kind in (*MOVING, "fixed") else []
            run = runs[edge.child] = [*run, edge][-count:] if edge.kind in MOVING else run
            if edge.kind in MOVING and len(run) == count:
                joints = (poses[each.parent] @ each.before for each in run)
                yield run, np.array([poses[run[0].parent], *joints])


def _middle(tree: Tree, link: str) -> Array:
    """Its centre of mass, which stands for the middle of a mesh that is not read."""
    inertial = tree.links[link].find("inertial")
    return np.zeros(3) if inertial is None else origin(inertial)[:3, 3]


def _carried(
    model: Model, visuals: Sequence[Sequence[Visual]], poses: Array, fit: congruence.Fit
) -> Model:
    """A link for which the other description has nothing keeps its own visuals."""
    links = []
    for link, at, drawn, theirs in zip(_arm(model), _at_zero(model), visuals, poses, strict=True):
        moved = [visual.transformed(inverse(at) @ fit.ours_T_theirs @ theirs) for visual in drawn]
        if any(any(hull.slide) for hull in link.hulls) and not open_alike(moved, link.hulls):
            moved = [v for v in moved if not v.hand] + [v for v in link.visuals if v.hand]
        links.append(link if all(v.hand for v in moved) else replace(link, visuals=tuple(moved)))
    return replace(model, links=(*model.links[: -len(links)], *links))
