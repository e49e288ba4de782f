"""The result of planning from place to place."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ulna.common.poses import Array
from ulna.planning.timing.parameterisation import Samples, stretched


@dataclass(frozen=True, eq=False, repr=False)
class Move:
    """A collision-free way between two postures, from `Scene.plan_move`."""

    q: Array  # waypoints, one a row; the straight joint lines between them are free
    notes: tuple[str, ...]  # what its user should know, such as a start inside the margin
    _blend: Callable[[], Array]
    _time: Callable[[Array], Samples]

    def __repr__(self) -> str:
        return f"<Move: {len(self.q)} waypoints, {self.length:.2f} rad>"

    @property
    def length(self) -> float:
        """Of the straight lines, in joint space, in rad."""
        return float(np.linalg.norm(np.diff(self.q, axis=0), axis=1).sum())

    @cached_property
    def curve(self) -> Array:
        """Closely spaced postures along the way with its corners rounded. It is free too."""
        return self._blend() if self.length > 1e-9 else self.q

    @cached_property
    def _fastest(self) -> Samples:
        return self._time(self.curve)

    @property
    def duration(self) -> float:
        """The least time that it takes, in seconds."""
        return float(self._fastest[0][-1])

    def timed(self, duration: float | None = None) -> Samples:
        """Times, joints and joint speeds along `curve`, for cubic Hermite interpolation.

        It is at rest only at its ends. It takes `duration`, or `self.duration` if that is longer.
        """
        return stretched(self._fastest, duration)
