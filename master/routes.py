"""Plans a step's route. In real time that takes a process of its own, so the master keeps watch."""

import ctypes
import os
import signal
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from multiprocessing import Pipe
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
from setproctitle import setproctitle

from ulna.common.errors import UlnaError
from ulna.kinematics.model import Model
from ulna.kinematics.obstacles import Obstacle
from ulna.kinematics.planning.options import PlanOptions
from ulna.kinematics.poses import Array
from ulna.kinematics.spatial import vec

if TYPE_CHECKING:
    from ulna.kinematics.planning.path import Path

_PR_SET_PDEATHSIG = 1
_MARGIN = 0.004  # m at least: the solver that runs the route stops short of obstacles


class Route(msgspec.Struct):
    """What came of planning."""

    problem: str = ""  # why there is no route
    knots: bytes = b""  # rows of t, q and qd
    notes: tuple[str, ...] = ()
    map: dict[str, Any] | None = None

    def rows(self, joints: int) -> Array:
        return np.frombuffer(self.knots).reshape(-1, 1 + 2 * joints)


@dataclass(frozen=True)
class Request:
    model: Model
    poses: Array
    start: Array | None
    obstacles: tuple[Obstacle, ...]
    options: PlanOptions
    duration: float | None
    local: Any = None  # the arm's own scheme, packed, for the map

    def plan(self) -> "Path":
        from ulna.kinematics.planning.planner import plan

        options = msgspec.structs.replace(self.options, margin=max(self.options.margin, _MARGIN))
        with warnings.catch_warnings(action="ignore"):  # `timed` raises what they say
            return plan(
                self.model, self.poses, start=self.start, obstacles=self.obstacles,
                floor=self.model.floor, local=self.local, options=options,
            )  # fmt: skip

    def solve(self) -> Route:
        from ulna.kinematics.planning.failure import PlanError

        try:
            path = self.plan()
            knots = np.column_stack(path.timed(self.duration))
        except PlanError as error:
            return Route(str(error), map=error.map.to_dict())
        except UlnaError as error:
            return Route(str(error))
        return Route("", knots.tobytes(), path.notes, path.map.to_dict())


class Planning:
    """A plan under way. A preview waits for it, so that it takes no control time."""

    def __init__(self, solve: Callable[[], Route], wait: bool) -> None:
        self._route = solve() if wait else None
        self._pid = 0
        if wait:
            return
        self._answer, sender = Pipe(duplex=False)
        master = os.getpid()
        with warnings.catch_warnings(action="ignore"):  # the child touches none of the threads
            self._pid = os.fork()
        if self._pid == 0:
            try:
                _become_planner(master, sender.fileno())
                sender.send_bytes(msgspec.msgpack.encode(_attempt(solve)))
            finally:
                os._exit(0)
        sender.close()

    def route(self) -> Route | None:
        """None until it is known."""
        if self._pid and self._answer.poll():
            try:
                self._route = msgspec.msgpack.decode(self._answer.recv_bytes(), type=Route)
            except (EOFError, OSError):
                self._route = Route("the planner process died")
            self.close()
        return self._route

    def close(self) -> None:
        if self._pid:
            os.kill(self._pid, signal.SIGKILL)
            os.waitpid(self._pid, 0)
            self._answer.close()
            self._pid = 0


def _become_planner(master: int, kept: int) -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != master:
        os._exit(0)
    setproctitle("ulna-planner")
    os.nice(5)
    # The master's sockets and locks must close when the master closes them.
    nowhere = os.open(os.devnull, os.O_RDWR)
    for descriptor in map(int, os.listdir("/proc/self/fd")):
        if descriptor > 2 and descriptor != kept:
            os.dup2(nowhere, descriptor)


def _attempt(solve: Callable[[], Route]) -> Route:
    try:
        return solve()
    except Exception as error:
        return Route(f"planning failed: {error!r:.300}")


def as_obstacles(name: str, model: Model, q: Array) -> Iterable[Obstacle]:
    """Another arm, where it stands."""
    for link, world_T_link in zip(model.links, model.link_poses(q), strict=True):
        for capsule in link.capsules:
            start, end = (vec((world_T_link @ (*p, 1.0))[:3]) for p in (capsule.start, capsule.end))
            yield Obstacle(start=start, end=end, radius=capsule.radius, name=name)


def warm() -> None:
    """Load the planner's kernels, those for more than one spare joint included."""
    from ulna.kinematics.loading import load_model
    from ulna.kinematics.parts import Joint

    arm = load_model("k1207")
    for model in (arm, arm.on_rail(Joint("rail", -1, 1, 1, 1, 1, prismatic=True), (1, 0, 0))):
        start = np.array(model.home)
        poses = np.array([model.fk(start), model.fk(start + 0.01)])
        Request(model, poses, start, (), PlanOptions(), None).solve()
