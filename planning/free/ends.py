"""The ends of a move that lie inside a margin: which may stand, and the line that leads out."""

from collections.abc import Sequence

import numpy as np

from ulna.common.jit import Record
from ulna.common.poses import Array
from ulna.kinematics.model import Model
from ulna.kinematics.solver.scene import FINGER_FLOOR_MARGIN, FLOOR_MARGIN, HELD_FLOOR_MARGIN
from ulna.planning.errors import NoWay
from ulna.planning.free.failure import gap_at, how_near
from ulna.planning.free.gaps import sides, slacks, way_out

_NEAREST_GOAL = 0.0012  # m from what it may not touch: the solver stops the arm at 1 mm
_DEEPEST_START = 0.002  # m inside something that it may not touch
_DEEPEST_TOUCH = 0.015  # m inside something that it may
_AS_CLEAR = 0.001  # m


class Ends:
    """`held` says of each of the space's parts whether it is an object in a hand."""

    def __init__(
        self, space: Record, names: list[str], models: Sequence[Model], held: Array
    ) -> None:
        self._space, self._names, self._models, self._held = space, names, models, held

    def clearest(self, goals: Array) -> Array:
        """The first of those that are about the least far inside the margins."""
        depths = np.array([-slacks(self._space, q).clip(max=0.0).sum() for q in goals])
        return goals[(depths < depths.min() + _AS_CLEAR).argmax()]

    def way_out(self, q: Array, which: str) -> tuple[Array, str]:
        """A posture just outside. Also a note, unless `q` is near only to what it may touch."""
        space, spare = self._space, slacks(self._space, q)
        tight, unmeant = sorted(np.flatnonzero(spare < 0).tolist(), key=spare.__getitem__), []
        for index in tight:
            lowest, touches = self._least_slack(index, which == "start")
            if spare[index] < lowest:
                raise self._refusal(spare, index, which)
            unmeant += [index] * (not touches)
        named = unmeant[0] if unmeant else int(spare.argmin())
        gap, part, other = gap_at(space, spare, named, self._names)
        problem = f"the {which}, {how_near(gap, part, other)}"
        if (outside := way_out(space, self._models, q)) is None:
            cure = f"No short move from there leaves {1e3 * space['margin']:g} mm all round."
            raise NoWay(f"at {problem}", f"{cure} Lower the margin.", (other,))
        return outside, f"At {problem}, which is inside the margin." if unmeant else ""

    def _refusal(self, spare: Array, index: int, which: str) -> NoWay:
        space = self._space
        gap, part, other = gap_at(space, spare, index, self._names)
        cure = "Move it out first, by a plain move." if which == "start" else "Move the goal."
        p, _, obstacle = sides(space, index)
        if obstacle not in (None, space["floor"]) and space["part"]["in_hand"][p]:
            cure += " A step can allow the contact with `touch`." * (gap > -self._deepest_touch(p))
        return NoWay(f"at the {which}, {how_near(gap, part, other)}", cure, (other,))

    def _least_slack(self, index: int, leaving: bool) -> tuple[float, bool]:
        """For an index into `slacks`, at the start or the goal; and whether the two may touch."""
        space, gap = self._space, -_DEEPEST_START if leaving else _NEAREST_GOAL
        part, _, obstacle = sides(space, index)
        if obstacle is None:
            return gap - space["self_margin"], False
        if obstacle == space["floor"]:  # the solver's own margin is the plane's radius
            lowered = (
                FLOOR_MARGIN - FINGER_FLOOR_MARGIN if space["part"]["slide"][part].any() else 0
            )
            lowered = FLOOR_MARGIN - HELD_FLOOR_MARGIN if self._held[part] else lowered
            return min(gap, 0.0) - 1e-4 - lowered - space["margin"], bool(self._held[part])
        in_hand, allowed = space["part"]["in_hand"][part], space["obstacle"]["touchable"][obstacle]
        least = -self._deepest_touch(part) if in_hand and (allowed or leaving) else gap
        lifted = leaving and self._held[part]
        return least - space["margin"], bool(in_hand and (allowed or lifted))

    def _deepest_touch(self, index: int) -> float:
        """A tool's rounded end stands beyond the tip, and so is inside what the tip touches."""
        part = self._space["part"][index]
        radius = self._space["shapes"]["radius"][part["first"]] if part["name"] == b"tool" else 0.0
        return _DEEPEST_TOUCH + float(radius)
