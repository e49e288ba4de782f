"""Shares out the hulls that a robot may have among its links' collision shapes."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ulna.collision import fitting, geometry
from ulna.collision.polytopes import cover, grown
from ulna.collision.shapes import Hull
from ulna.common.poses import Array
from ulna.kinematics.formats.estimates import listed
from ulna.kinematics.model import Model

# Room is left for a tool and a gripper.
MAX_PARTS = geometry.MAX_PARTS - geometry.HELD_PARTS - 6
MAX_SHAPES = geometry.MAX_SHAPES - geometry.HELD_SHAPES - 8
CLOSE = 0.005  # m: the notes name every part whose hulls stand off by more

Solid = tuple[Array, Array | Hull]  # its pose in its link, and its triangles or its primitive
_Group = tuple[tuple[int, Hashable], list[Hull]]  # its link comes first in its key


class Role(NamedTuple):
    """How closely a kind of link is fitted. See `fitting.hulls`."""

    tolerance: float
    hollow: float
    each: int  # the most hulls for one mesh
    in_all: int


HAND = Role(0.0005, 0.0045, 32, 88)
ARM = Role(0.0005, 0.004, 8, 56)
REST = Role(0.001, 0.005, 8, 40)  # the base, and other limbs


def fitted(links: Mapping[str, Sequence[Solid]], role: Role) -> dict[str, list[Hull]]:
    """Each link's hulls, in its own frame."""
    solids = [(name, at, shape) for name, own in links.items() for at, shape in own]
    meshes = [(name, at, shape) for name, at, shape in solids if not isinstance(shape, Hull)]
    found: list[tuple[str, Array, Sequence[Hull]]]
    found = [(name, at, [shape]) for name, at, shape in solids if isinstance(shape, Hull)]
    left = role.in_all
    # Simple meshes come first, and leave the others what they do not need.
    for k, (name, at, mesh) in enumerate(sorted(meshes, key=lambda solid: len(solid[2]))):
        most = max(1, min(role.each, left // (len(meshes) - k)))
        found.append(
            (name, at, fitting.hulls(mesh, role.tolerance, most, hollow=role.hollow, solid=True))
        )
        left -= len(found[-1][2])
    hulls: dict[str, list[Hull]] = {name: [] for name in links}
    for name, at, own in found:
        hulls[name] += [replace(hull.transformed(at), part=name) for hull in own]
    return hulls


def within_limits(model: Model, notes: list[str]) -> Model:
    """Join small parts, and then small hulls, to their neighbours until kernels can hold them."""
    parts: dict[tuple[int, str], list[Hull]] = {}
    for i, link in enumerate(model.links):
        for hull in link.hulls:
            parts.setdefault((i, hull.part), []).append(hull)
    capsules = sum(len(link.shapes) - len(link.hulls) for link in model.links)
    hand = len(model.links) - 1
    groups: list[_Group] = [((i, hulls[0].slide), hulls) for (i, _), hulls in parts.items()]
    groups = _joined(groups, MAX_PARTS - capsules, _one_part, hand)
    groups = [((key[0], hull.part), [hull]) for key, hulls in groups for hull in hulls]
    groups = _joined(groups, MAX_SHAPES - capsules, _one_hull, hand)
    errors = {h.part: h.error for h in sorted((h for _, (h,) in groups), key=lambda h: h.error)}
    if loose := [f"{n} {1e3 * e:.0f} mm" for n, e in reversed(errors.items()) if e > CLOSE]:
        notes.append(f"Fitted loosely: in places the hulls stand off {listed(loose)}.")
    links = tuple(
        replace(link, hulls=tuple(hull for key, (hull,) in groups if key[0] == i))
        for i, link in enumerate(model.links)
    )
    return replace(model, links=links)


def _joined(
    groups: list[_Group], most: int, join: Callable[[list[Hull]], list[Hull]], hand: int
) -> list[_Group]:
    """Join the smallest group to the nearest with the same key, until only `most` are left."""
    if len(groups) <= most:
        return groups
    keys = {key: k for k, (key, _) in enumerate(groups)}
    kind, left = np.array([keys[key] for key, _ in groups]), np.ones(len(groups), bool)
    weight = np.array([10 if key[0] == hand else 1 for key, _ in groups])
    boxes = np.array([_box(hulls) for _, hulls in groups])
    while left.sum() > most and (able := left & (np.bincount(kind, left)[kind] > 1)).any():
        small = np.where(able, weight * np.linalg.norm(boxes.sum(axis=1), axis=1), np.inf).argmin()
        left[small], both = False, np.maximum(boxes, boxes[small])
        near = np.where(left & (kind == kind[small]), both.sum(axis=(1, 2)), np.inf).argmin()
        boxes[near] = both[near]
        groups[near] = groups[near][0], join(groups[near][1] + groups[small][1])
    return [group for group, kept in zip(groups, left, strict=True) if kept]


def _box(hulls: list[Hull]) -> Array:
    """The high corner, and minus the low one."""
    return np.max([np.max([h.points, -h.points], axis=1) + h.radius for h in hulls], axis=0)


def _one_part(hulls: list[Hull]) -> list[Hull]:
    """It takes a new name, so that what an SRDF says of one link is not applied to the others."""
    return [replace(hull, part=hulls[0].part.removesuffix(" etc") + " etc") for hull in hulls]


def _one_hull(hulls: list[Hull]) -> list[Hull]:
    a, b = hulls
    both = cover(np.vstack([grown(a), grown(b)]), REST.tolerance)
    apart = float(np.linalg.norm(a.points.mean(axis=0) - b.points.mean(axis=0)))
    error = max(a.error, b.error) + both.radius + apart / 2
    return [replace(a, points=both.points, radius=both.radius, error=error)]
