"""The planner's maps in a capture, each with the route that the arm then took."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ulna.capture.reading.loading import Capture
from ulna.common.errors import InputError
from ulna.planning.maps.data import Map, Route


@dataclass(frozen=True, eq=False)
class Plan:
    title: str
    map: Map | None
    executed: Route | None = None
    problem: str = ""  # why there is no map


def _executed(capture: Capture, arm: str, step: int, chart: Map) -> Route | None:
    if f"{arm}.step" not in capture or chart.failure is not None:
        return None
    rows = capture[f"{arm}.step"] == step
    route = chart.followed(capture[f"{arm}.hand"][rows, :3], capture[f"{arm}.arm_angle"][rows])
    return route if len(route.progress) > 1 else None


def plans(capture: Capture) -> Iterator[Plan]:
    for note in capture.notes:
        if note.kind == "plan":
            try:
                step, arm, chart = (note.value[key] for key in ("step", "arm", "map"))
                chart = Map.from_dict(chart)
                with np.errstate(invalid="ignore"):
                    executed = _executed(capture, arm, step, chart)
                yield Plan(f"step {step}, {arm}", chart, executed)
            except (InputError, KeyError, TypeError, ValueError) as error:
                yield Plan(f"at {note.t:.1f} s", None, problem=f"This map cannot be read: {error}")
