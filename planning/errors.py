"""What the planners raise when they find no route."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from ulna.common.errors import UlnaError


class PlanError(UlnaError):
    """No route was found. Its text joins the `problem` and the `advice`.

    `causes` names what was in the way. For a hand path, `index` is where it fails (2.5 is halfway
    from `poses[2]` to `poses[3]`), `progress` is the same from 0 to 1, and `reconfigurations` is
    the fewest that would get through, or None.
    """

    def __init__(
        self,
        problem: str,
        course: Any,  # the `HandPath`
        s: float,
        causes: tuple[str, ...],
        draw: Callable[[], Any],
    ) -> None:
        super().__init__(problem)
        self.problem = problem
        self.index = course.index(s)  # among the poses: 2.5 is halfway from poses[2] to poses[3]
        self.progress = s / course.length if course.length else 0.0
        self.causes = causes
        self.reconfigurations: int | None = None  # the fewest that would get through, if any would
        self.advice = ""
        self._draw = draw

    def __str__(self) -> str:
        return f"{self.problem}. {self.advice}".strip()

    @cached_property
    def map(self) -> Any:
        """The `Map`, with the route as far as it got."""
        return self._draw()


class NoWay(PlanError):
    """A `PlanError` of a move from place to place, which has no hand path and so no map."""

    def __init__(self, problem: str, advice: str = "", causes: tuple[str, ...] = ()) -> None:
        UlnaError.__init__(self, problem)
        self.problem, self.advice, self.causes = problem, advice, causes
        self.index = self.progress = 0.0
        self.reconfigurations = vars(self)["map"] = None
