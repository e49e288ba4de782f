"""Says where a path cannot be followed, and why."""

from collections import Counter
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ulna.common.errors import UlnaError
from ulna.common.poses import Array
from ulna.planning.maps.data import Map
from ulna.planning.maps.survey import survey
from ulna.planning.path.course import Course
from ulna.planning.path.sweep import Sweep
from ulna.planning.scene import ON_POSE, Cell

OUT_OF_REACH = "the pose is out of reach"
SINGULARITY = "a singularity"


class PlanError(UlnaError):
    """No route was found."""

    def __init__(
        self,
        problem: str,
        course: Course,
        s: float,
        causes: tuple[str, ...],
        draw: Callable[[], Map],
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
    def map(self) -> Map:
        """The map, with the route as far as it got."""
        return self._draw()


def place(course: Course, s: float) -> str:
    """In words, counting poses from 1 as a file's reader would."""
    index, count = course.index(s), len(course.knot_of)
    which = f"between poses {int(index) + 1} and {int(index) + 2}"
    which = which if index % 1 else f"at pose {int(index) + 1}"
    x, y, z = course.at(np.array([s]))[0, :3, 3].round(3) + 0.0
    share = s / course.length if course.length else 0.0
    return f"{which} of {count} ({share:.0%} along, hand at {x:.3f}, {y:.3f}, {z:.3f} m)"


def stopped(cell: Cell, sweep: Sweep, s: float, what: str, causes: tuple[str, ...]) -> PlanError:
    def draw() -> Map:
        routes = [(sweep.s, sweep.search.route(sweep.layers))] if sweep.layers else []
        return survey(cell, sweep.course, routes, sweep.origin.q, s)

    problem = f"the path fails {place(sweep.course, s)}: {what}"
    return PlanError(problem, sweep.course, s, causes, draw)


def dead_end(cell: Cell, sweep: Sweep, s: float) -> PlanError:
    """Why `sweep` could not reach `s`."""
    pose, rng = sweep.course.at(np.array([s]))[0], np.random.default_rng(0)
    last = sweep.search.postures(sweep.layers[-1])[:200] if sweep.layers else cell.home[None]
    last = last[rng.integers(len(last), size=200)]
    seeds = np.concatenate([last + rng.normal(0.0, 0.03, last.shape), cell.random(1000, rng)])
    q, verdicts = cell.settle(pose, seeds, 40, 1e-7)
    on_pose = verdicts["miss"] < ON_POSE
    if not on_pose.any():
        return stopped(cell, sweep, s, OUT_OF_REACH, (OUT_OF_REACH,))
    onward = np.flatnonzero(on_pose[:200] & (np.linalg.norm(q[:200] - last, axis=1) < 0.5))
    if sweep.layers:
        causes = _causes(cell, q[onward]) or (SINGULARITY,)
        what = f"every posture that gets there is stopped by {' or '.join(causes)}"
    else:
        causes = _causes(cell, cell.turned_towards(q[on_pose], cell.middle)) or (SINGULARITY,)
        what = f"every posture there is blocked, by {' or '.join(causes)}"
    return stopped(cell, sweep, s, what, causes)


def _causes(cell: Cell, q: Array) -> tuple[str, ...]:
    """The commonest obstructions among the postures that come nearest to being free."""
    verdicts = cell.judge(q)
    room = cell.room(q, verdicts).min(axis=1)
    blocked = [i for i in np.argsort(-room)[:100] if room[i] < 0.002]
    counts = Counter(cell.cause(q[i], verdicts[i]) for i in blocked)
    return tuple(cause for cause, count in counts.most_common(3) if count > 0.1 * len(blocked))
