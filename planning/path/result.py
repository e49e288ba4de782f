"""The result of planning."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from ulna.common.poses import Array
from ulna.kinematics.model import Model
from ulna.planning.maps.data import Map
from ulna.planning.path.failure import PlanError
from ulna.planning.scene import PlanningScene
from ulna.planning.timing.limits import Limits, usual_limits
from ulna.planning.timing.parameterisation import Samples, stretched, timed
from ulna.planning.timing.tool_speed import ToolSpeed, at_tool_speed


@dataclass(frozen=True, eq=False)
class Reconfiguration:
    """A joint move that takes the hand off the path and back to the same pose."""

    index: float  # among the poses: 2.5 is halfway from poses[2] to poses[3]
    q: Array  # its waypoints, with straight lines between them
    reason: str  # why the route could not go on


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """The joints along a whole hand path, from `plan`."""

    model: Model  # the arm
    q: Array  # the joints, with one row for each pose
    cost: float  # the integral of the terms in `Weights`
    deviation: float  # the most that the hand leaves the path between poses, in metres
    approach: Array | None  # the waypoints of a joint move from `start` to q[0], if there is one
    reconfigurations: tuple[Reconfiguration, ...]  # where the hand leaves the path
    notes: tuple[str, ...]  # what its user should know, such as a swing near a singularity
    _scene: PlanningScene
    _pieces: tuple[Array, ...]  # the whole route, from stop to stop
    _build_map: Callable[[], Map]
    _refusal: PlanError | None = None  # why it may not be timed: it needs a self-collision

    def __repr__(self) -> str:
        return f"<Path: {len(self.q)} poses, {len(self.reconfigurations)} reconfigurations>"

    @cached_property
    def map(self) -> Map:
        """Where the elbow could be along the path, and where the route takes it."""
        return self._build_map()

    @cached_property
    def _fastest(self) -> Samples:
        if self._refusal:
            raise self._refusal
        return timed([usual_limits(self._scene)], self._pieces)

    @property
    def duration(self) -> float:
        """The least time that the whole route takes, in seconds."""
        return float(self._fastest[0][-1])

    def timed(self, duration: float | None = None) -> Samples:
        """Times, joints and joint speeds of the whole route, for cubic Hermite interpolation.

        It includes the approach and any reconfigurations, and is at rest at both ends. It takes
        `duration`, or `self.duration` if that is longer.
        """
        return stretched(self._fastest, duration)

    def at_tool_speed(self, arm: Limits, wanted: ToolSpeed) -> tuple[Samples, str]:
        """As `timed`, at the tool's speed. Also where it is slower, or ""."""
        if self._refusal:
            raise self._refusal
        return at_tool_speed([replace(arm, scene=self._scene)], self._pieces, wanted)
