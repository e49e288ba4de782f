"""The ends of a move that lie inside a margin: which may stand, and the line that leads out."""

from collections.abc import Sequence

import numpy as np

from ulna.common.jit import Record
from ulna.common.poses import Array
from ulna.kinematics.model import Model
from ulna.kinematics.solver.scene import FINGER_FLOOR_MARGIN, FLOOR_MARGIN, HELD_FLOOR_MARGIN
from ulna.planning.errors import NoWay
from ulna.planning.free.failure import how_near, tightest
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
        gap, part, other = tightest(space, q, self._names)
        problem = f"at the {which}, {how_near(gap, part, other)}"
        least, meant = -_DEEPEST_START if which == "start" else _NEAREST_GOAL, True
        for index in np.flatnonzero(spare < 0).tolist():
            lowest, touches = self._least_slack(index, least)
            meant &= touches
            if spare[index] < lowest:
                cure = "Move it out first, by a plain move." if least < 0 else "Move the goal."
                p, _, obstacle = sides(space, index)
                if obstacle not in (None, space["floor"]) and space["part"]["in_hand"][p]:
                    cure += " A step can allow the contact with `touch`." * (gap > -_DEEPEST_TOUCH)
                raise NoWay(problem, cure, (other,))
        if (outside := way_out(space, self._models, q)) is None:
            cure = f"No short move from there leaves {1e3 * space['margin']:g} mm all round."
            raise NoWay(problem, f"{cure} Lower the margin.", (other,))
        note = f"{problem[0].upper()}{problem[1:]}, which is inside the margin."
        return outside, "" if meant else note

    def _least_slack(self, index: int, gap: float) -> tuple[float, bool]:
        """For an index into `slacks` whose usual least is `gap`; and whether the two may touch."""
        space = self._space
        part, _, obstacle = sides(space, index)
        if obstacle is None:
            return gap - space["self_margin"], False
        if obstacle == space["floor"]:  # the solver's own margin is the plane's radius
            lowered = (
                FLOOR_MARGIN - FINGER_FLOOR_MARGIN if space["part"]["slide"][part].any() else 0
            )
            lowered = FLOOR_MARGIN - HELD_FLOOR_MARGIN if self._held[part] else lowered
            return min(gap, 0.0) - 1e-4 - lowered - space["margin"], bool(self._held[part])
        touches = bool(space["part"]["in_hand"][part] and space["obstacle"]["touchable"][obstacle])
        return (-_DEEPEST_TOUCH if touches else gap) - space["margin"], touches
