"""Plays a preview on the ghost. A preview is valid only until an arm or an obstacle moves."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from ulna.client.state import State
from ulna.collision.obstacles import Obstacle
from ulna.console.controls.previewer import Outcome, Previewer
from ulna.console.controls.program import Step
from ulna.console.view.layout import Page

SAME_PLACE = 1e-3  # rad or m
_PAUSE = 1.5  # s that the ghost rests at the end before it plays again


def _fixed(obstacles: Sequence[Obstacle]) -> list[Any]:
    """What must stay the same. Of an obstacle that has a velocity, that is only the velocity."""
    return [(o.name, o.velocity) if any(o.velocity) else o for o in obstacles]


class Playback:
    def __init__(self, previewer: Previewer, page: Page) -> None:
        self._previewer, self._page = previewer, page
        self._begun = False
        self.steps: list[Step] = []
        self.outcome: Outcome | None = None

    @property
    def approved(self) -> bool:
        return bool(self.outcome and self.outcome.ok)

    def begin(
        self, steps: list[Step], with_scenario: bool, state: State, obstacles: Sequence[Obstacle]
    ) -> None:
        """`with_scenario` puts the steps of the cell's own file after these."""
        self.discard()
        self._page.chart.hide()
        self._begun, self.steps, self._obstacles = True, steps, _fixed(obstacles)
        self._starts = {name: arm.cmd for name, arm in state.arms.items()}
        self._previewer.start(steps, with_scenario)

    def discard(self, keep_routes: bool = False) -> None:
        self._begun, self.steps, self.outcome = False, [], None
        for route in () if keep_routes else self._page.view.routes.values():
            route.show([])

    def outdated(self, state: State, obstacles: Sequence[Obstacle]) -> bool:
        return self._begun and (
            _fixed(obstacles) != self._obstacles
            or any(
                np.abs(state.arms[name].cmd - q).max() > SAME_PLACE
                for name, q in self._starts.items()
            )
        )

    def collect(self) -> Outcome | None:
        """The preview's outcome, on the first call after it arrives. Otherwise None."""
        if (outcome := self._previewer.poll()) is None or not self._begun:
            return None
        self.outcome, self._began = outcome, time.monotonic()
        self.steps = [*self.steps, *outcome.scenario_steps]
        if plan := outcome.plan:
            self._page.chart.draw(plan, f"{plan['arm']}, as previewed")
        for name, q in outcome.q.items():
            rows = [*q[:: len(q) // 1000 + 1], *q[-1:]]
            self._page.view.routes[name].show(
                [self._page.models[name].fk(row)[:3, 3] for row in rows]
            )
        return outcome

    def postures(self) -> dict[str, Any]:
        """The joints to show now for each arm that moves. The preview plays in a loop."""
        if not self.outcome or not len(t := self.outcome.t):
            return {}
        now = (time.monotonic() - self._began) % (t[-1] + _PAUSE)
        row = min(int(np.searchsorted(t, now)), len(t) - 1)
        paths = self.outcome.q.items()
        return {name: q[row] for name, q in paths if np.ptp(q, axis=0).max() > SAME_PLACE}
