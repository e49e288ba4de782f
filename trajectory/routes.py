"""The motions that the master has timed in advance, as knots in each arm's `route`."""

from collections.abc import Sequence

import numpy as np

from ulna.common.jit import Record
from ulna.kinematics.model import Model
from ulna.shm.bus import Bus, Reader
from ulna.shm.goals import Kind, route_layout
from ulna.trajectory import records
from ulna.trajectory.grasp import Grasp
from ulna.trajectory.motions import Line, Motion, Unit


class Knots:
    """Interpolates the knots of a unit's arm number `index` into `q`. Time never goes back."""

    def __init__(self, reader: Reader, index: int) -> None:
        self._reader, self._index = reader, index
        self.q = np.zeros_like(reader.data["q"])
        self._ends = np.zeros((4, len(self.q)))  # q and qd before, q and qd after
        self._weights = np.zeros(4)

    def start(self, goal: Record) -> None:
        self._next = int(goal["first_knot"][self._index])
        self._last, self._after = self._next + int(goal["knots"]) - 1, 0.0
        self._shift()
        self._shift()

    def _shift(self) -> None:
        self._reader.seek(self._next)
        self._next += 1
        knot = self._reader.data
        self._before, self._after = self._after, float(knot["t"])
        self._ends[:2] = self._ends[2:]
        self._ends[2], self._ends[3] = knot["q"], knot["qd"]

    def sample(self, t: float) -> None:
        while t > self._after and self._next <= self._last:
            self._shift()
        span = max(self._after - self._before, 1e-12)
        s = min((t - self._before) / span, 1.0)
        r = 1.0 - s
        self._weights[:] = (
            r * r * (1 + 2 * s),
            s * r * r * span,
            s * s * (1 + 2 * r),
            -s * s * r * span,
        )
        np.dot(self._weights, self._ends, out=self.q)  # cubic Hermite


class Paced(Line):
    """Lines and arcs on a time law, which the knots carry as their first joint."""

    def __init__(self, goals: Reader, knots: Knots) -> None:
        super().__init__(goals)
        self._knots = knots

    def start(self, goal: Record, unit: Unit) -> None:
        super().start(goal, unit)
        self._knots.start(goal)

    def sample(self, t: float) -> None:
        self._knots.sample(t)
        self._sample_share(self._knots.q.item(0))


class Route(Motion):
    """A timed joint path: the hand's reference is its forward kinematics."""

    on_path = True

    def __init__(self, model: Model, knots: Knots) -> None:
        super().__init__()
        self._place_tip, self._knots = records.forward_kinematics(model), knots
        self.posture = knots.q

    def start(self, goal: Record, unit: Unit) -> None:
        super().start(goal, unit)
        self._knots.start(goal)

    def sample(self, t: float) -> None:
        self._knots.sample(t)
        self._place_tip(self._knots.q, self.pose)


class GroupRoute(Motion):
    """The object goes where the first arm's joints put it, and each arm keeps to its postures."""

    on_path = True

    def __init__(self, grasp: Grasp, knots: Sequence[Knots]) -> None:
        super().__init__()
        self._place_tip = records.forward_kinematics(grasp.arms[0].arm.model)
        self._grasp, self._knots, self._postures = grasp, knots, [each.q for each in knots]
        self._hand, self._hand_T_object = np.eye(4), np.eye(4)

    def start(self, goal: Record, unit: Unit) -> None:
        super().start(goal, unit)
        self._hand_T_object[:], self._grasp.postures = goal["hand_T_object"], self._postures
        for knots in self._knots:
            knots.start(goal)

    def sample(self, t: float) -> None:
        for knots in self._knots:
            knots.sample(t)
        self._place_tip(self._postures[0], self._hand)
        np.dot(self._hand, self._hand_T_object, self.pose)


def timed_motions(bus: Bus, unit: Unit, goals: Reader) -> dict[int, Motion]:
    knots = [
        Knots(bus.reader(arm.name, route_layout(len(arm.q))), index)
        for index, arm in enumerate(unit.arms)
    ]
    route = GroupRoute(unit, knots) if isinstance(unit, Grasp) else Route(unit.arm.model, knots[0])
    return {Kind.PACED: Paced(goals, knots[0]), Kind.ROUTE: route}
