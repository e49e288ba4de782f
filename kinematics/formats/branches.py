"""A URDF's joints off the chain: where they are held, and which of them are fingers."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ulna.collision.polytopes import cover
from ulna.collision.shapes import Hull
from ulna.common.errors import InputError, choose_from, located
from ulna.common.poses import Array
from ulna.common.schema import decode
from ulna.common.spatial import vec
from ulna.kinematics.formats.estimates import listed
from ulna.kinematics.formats.tree import MOVING, Edge, Tree, number
from ulna.kinematics.parts import Frame

_MOST_DRIVES = 3  # a hand with more independent joints than this has no single width
_OPENINGS = 9  # at which a finger's hulls are made to cover it


class Opening(NamedTuple):
    """A gripper's way from shut to open."""

    shut: dict[str, float]  # the positions of its joints
    frames: list[dict[str, Frame]]  # of every link, at each of `widths`
    widths: Array
    slides: dict[str, Array]  # how far each finger's middle moves for each metre of width


class Branches:
    def __init__(
        self, tree: Tree, edges: Sequence[Edge], chain: Sequence[Edge], locked: Mapping[str, float]
    ) -> None:
        """`edges` are all the joints as seen from the base, and `chain` some of them."""
        self._base, self._chain, self._edges = edges[0].parent, chain, edges
        aside = [edge for edge in self._edges if edge.kind in MOVING and edge not in chain]
        self._joints = {edge.name: edge for edge in aside}
        self._leaders = {edge.name: _leader(tree, edge) for edge in aside}
        self._drives = [name for name, leader in self._leaders.items() if leader[0] == name]
        with located("locked"):
            self._locked = self._checked(locked)
        self.frames = self._placed(self._locked)
        # For each link, the moving side joints on the way to it. Beyond a floating one, no link's
        # place is known.
        self.behind: dict[str, tuple[str, ...]] = {self._base: ()}
        for edge in self._edges:
            if edge.parent in self.behind and edge.kind in (*MOVING, "fixed"):
                self.behind[edge.child] = self.behind[edge.parent] + (edge.name,) * (edge in aside)

    def _checked(self, locked: Mapping[str, float]) -> dict[str, float]:
        positions = decode(locked, dict[str, float])
        for name, position in positions.items():
            if name not in self._drives:
                problem = f"'{name[:80]}' is not an independent joint off the chain"
                raise InputError(problem, choose_from(name, self._drives))
            low, high = _range(self._joints[name])
            if low < high and not low - 1e-3 <= position <= high + 1e-3:
                cure = f"Keep it between {low:g} and {high:g}, in radians or metres."
                raise InputError(f"{position:g} is outside the joint's range", cure, key=name)
        return dict(positions)

    def _placed(self, positions: Mapping[str, float]) -> dict[str, Frame]:
        """Every link, as a frame on a link of the chain."""
        frames = {self._base: Frame(0)}
        for edge in self._edges:
            if edge in self._chain:
                frames[edge.child] = Frame(self._chain.index(edge) + 1, edge.after)
            else:
                leader, multiplier, offset = self._leaders.get(edge.name, ("", 0.0, 0.0))
                parent, travel = (
                    frames[edge.parent],
                    multiplier * positions.get(leader, 0.0) + offset,
                )
                frames[edge.child] = Frame(parent.link, parent.link_T_frame @ edge.at(travel))
        return frames

    def bodies(self) -> list[list[str]]:
        """The links that each link of the chain carries, with its own first."""
        bodies: list[list[str]] = [[] for _ in range(len(self._chain) + 1)]
        for name in self.behind:
            bodies[self.frames[name].link].append(name)
        return bodies

    def placed_hulls(
        self, hulls: Mapping[str, list[Hull]], notes: list[str]
    ) -> tuple[dict[str, list[Hull]], Opening | None]:
        """Each link's hulls in the frame of the chain's link, and how those of fingers open."""
        placed = {
            name: [hull.transformed(self.frames[name].link_T_frame) for hull in own]
            for name, own in hulls.items()
        }
        names = [n for n in hulls if hulls[n] and self.behind[n]]
        middles = {n: np.vstack([hull.points for hull in hulls[n]]).mean(axis=0) for n in names}
        if opening := self.opening(middles):
            for name in opening.slides:
                placed[name] = [_sliding(hull, name, opening) for hull in hulls[name]]
            notes.append(
                f"Fingers: {listed(opening.slides)} open by {1e3 * opening.widths[-1]:.0f} mm with "
                f"a gripper device. Without one they are shut, at {_positions(opening.shut)}."
            )
        shut = opening.shut if opening else {}
        if held := [
            name for name in self._joints if self._leaders[name][0] not in {*shut, *self._locked}
        ]:
            notes.append(f"Held at zero, off the chain: {listed(held)}. Set locked to change that.")
        if self._locked:
            notes.append(f"Held off the chain: {_positions(self._locked)}.")
        if lost := [name for name in self.frames if name not in self.behind]:
            notes.append(f"Left out, beyond a floating, planar or ball joint: {listed(lost)}.")
        return placed, opening

    def opening(self, middle_of: Mapping[str, Array]) -> Opening | None:
        """None unless the last link has two or more fingers. `middle_of` has a point on each."""
        names = [name for name in middle_of if self.frames[name].link == len(self._chain)]
        drives = sorted({self._leaders[joint][0] for name in names for joint in self.behind[name]})
        if len({self.behind[name][0] for name in names}) < 2 or len(drives) > _MOST_DRIVES:
            return None
        if any(drive not in self._joints or drive in self._locked for drive in drives):
            return None
        ranges = np.array([_range(self._joints[drive]) for drive in drives])
        middles = [middle_of[name] for name in names]

        def placed(positions: Array) -> dict[str, Frame]:
            return self._placed(self._locked | dict(zip(drives, positions, strict=True)))

        def centres(frames: Mapping[str, Frame]) -> Array:
            at = np.array([frames[name].link_T_frame for name in names])
            return np.einsum("kij,kj->ki", at[:, :3, :3], middles) + at[:, :3, 3]

        shut = min(
            np.array([*itertools.product(*ranges)]), key=lambda q: centres(placed(q)).var(0).sum()
        )
        path = [placed(q) for q in np.linspace(shut, ranges.sum(axis=1) - shut, _OPENINGS)]
        moves = np.array([centres(frames) for frames in path]) - centres(path[0])
        widths = np.linalg.norm(moves[:, :, None] - moves[:, None], axis=3).max(axis=(1, 2))
        if widths[-1] < 1e-3:
            return None
        slides = dict(zip(names, moves[-1] / widths[-1], strict=True))
        return Opening(dict(zip(drives, shut.tolist(), strict=True)), path, widths, slides)


def _sliding(hull: Hull, link: str, opening: Opening) -> Hull:
    """A hull that slides in a line, and covers the `link`'s `hull` all through the `opening`."""
    widths, slide = opening.widths, opening.slides[link]
    places = np.array([hull.transformed(at[link].link_T_frame).points for at in opening.frames])
    places -= widths[:, None, None] * slide
    hull = replace(hull, points=places[0], slide=vec(slide.round(9).tolist()))
    if (stray := np.linalg.norm(places[:, None] - places, axis=3).max()) < 1e-6:
        return hull
    swept = cover(places.reshape(-1, 3), 0.0005)
    bulge = np.linalg.norm(np.diff(places, 2, axis=0), axis=2).max() / 4  # between the openings
    radius, error = hull.radius + swept.radius + bulge, hull.error + swept.radius + stray
    return replace(hull, points=swept.points, radius=float(radius), error=float(error))


def _leader(tree: Tree, edge: Edge) -> tuple[str, float, float]:
    try:
        return tree.leader(edge)
    except InputError:  # a fault off the chain is no reason to refuse the arm
        return edge.name, 1.0, 0.0


def _range(edge: Edge) -> tuple[float, float]:
    """Empty if the joint is endless, or its limits cannot be read."""
    try:
        low, high = (number(edge.element.find("limit"), key, 0.0) for key in ("lower", "upper"))
    except InputError:
        return 0.0, 0.0
    return (low, high) if edge.kind != "continuous" and 0 < high - low < 4 * math.pi else (0.0, 0.0)


def _positions(positions: Mapping[str, float]) -> str:
    return listed(f"{name} = {position:g}" for name, position in positions.items())
