"""The planning scene: an arm among its obstacles, queried for many postures at a time."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ulna.collision.geometry import part_name
from ulna.collision.obstacles import pack_obstacles
from ulna.common.errors import InputError, located
from ulna.common.jit import Record
from ulna.common.poses import Array
from ulna.common.records import blank
from ulna.kinematics.chain import GRAVITY
from ulna.kinematics.model import Model
from ulna.kinematics.redundancy import pack
from ulna.planning.options import PlanOptions
from ulna.planning.postures import FLOOR, SCENE, SCORE, fill_kinematics, project_all

ON_POSE = 1e-5  # the most that a posture may miss its pose by, in metres and radians
TOUCH = 2e-5  # how far into a limit or a margin rounding may take a posture
TURN = 2 * np.pi


def obstacle_name(obstacles: Any, index: int) -> str:
    name = obstacles["name"][index].decode(errors="ignore")
    return f"obstacle '{name}'" if name else f"obstacle {index + 1}"


def check_still(obstacles: Any) -> None:
    if obstacles["velocity"].any():
        key = obstacle_name(obstacles, int(obstacles["velocity"].any(axis=1).argmax()))
        cure = "Plan around a capsule that covers its whole travel."
        raise InputError("moves, and a plan is made for still obstacles", cure, key=key)


class PlanningScene:
    def __init__(
        self,
        model: Model,
        options: PlanOptions,
        obstacles: Iterable[Any] = (),
        floor: float | None = None,
        local: Any = None,
        geometry: Record = None,
    ) -> None:
        """`local` is the `Redundancy`, plain or packed, whose route the map shows.

        `geometry` replaces the model's, for a hand that is open or holds something.
        """
        self.model, self.options, self.n, self.floor = model, options, model.n, floor
        with located("local"):
            self.local = local.copy() if isinstance(local, np.void) else pack(local, model)
        self.local["link_T_point"] = model.link_T_tip[:3]
        self.lower, self.upper, self.periodic = model.lower, model.upper, model.periodic
        self.obstacles = pack_obstacles(obstacles)
        check_still(self.obstacles)
        self.endless = ~np.isfinite(self.upper - self.lower)
        self.middle = np.where(self.endless, 0.0, [self.lower, self.upper]).mean(axis=0)
        self.home = np.array(model.home or self.middle)

        record = self.record = blank(SCENE)
        record["chain"] = model.chain
        record["geometry"] = model.geometry if geometry is None else geometry
        if options.self_collision is False:
            record["geometry"]["pairs"] = 0
        record["floor"], record["margin"] = -np.inf if floor is None else floor, options.margin
        record["middle"][: self.n] = self.middle
        record["per_half_range"][: self.n] = 2 / (self.upper - self.lower)
        weights, weight = options.weights, GRAVITY * sum(link.mass for link in model.links[1:])
        record["limits_weight"], record["clearance_weight"] = weights.limits, weights.clearance
        record["manipulability_weight"] = weights.manipulability
        record["gravity_weight"] = weights.gravity / (0.5 * weight) ** 2 if weight else 0.0
        singular_values = np.linalg.svd(model.jacobian(self.home), compute_uv=False)
        record["home_manipulability"] = max(singular_values.prod(), 1e-4)

    def project(
        self, poses: Array, q: Array, iterations: int = 20, tolerance: float = 1e-10
    ) -> tuple[Array, Any]:
        """The postures nearest `q` that reach `poses` (one, or one each), and their scores."""
        q = np.array(q, dtype=float, order="C").reshape(-1, self.n)
        poses, scores = np.ascontiguousarray(poses).reshape(-1, 4, 4), np.zeros(len(q), SCORE)
        project_all(self.record, self.obstacles, poses, q, iterations, tolerance, scores)
        return q, scores

    def evaluate(self, q: Array) -> Any:
        return self.project(np.eye(4), q, iterations=0)[1]  # with none, any pose will do

    def kinematics(self, q: Array) -> tuple[Array, Array, Array]:
        """The hand's pose, the Jacobian and the arm angle of each posture."""
        hands, angles = np.tile(np.eye(4), (len(q), 1, 1)), np.empty(len(q))
        jacobians = np.empty((len(q), 6, self.n))
        fill_kinematics(self.record, np.ascontiguousarray(q), hands, jacobians, angles)
        return hands, jacobians, angles

    def slack(self, q: Array, scores: Any) -> Array:
        """For each posture, its distances to the lower and the upper limits, then its two gaps."""
        gaps = scores["gap"], scores["self_gap"]
        return np.column_stack([q - self.lower, self.upper - q, *gaps])

    def free(self, q: Array, scores: Any) -> Any:
        return self.slack(q, scores).min(axis=1) >= -TOUCH

    def cause(self, q: Array, score: Any, brief: bool = False) -> str:
        """In words, the constraint with the least slack in one posture."""
        column = int(np.argmin(self.slack(q[None], np.array([score], SCORE))))
        geometry = self.record["geometry"]
        if column < 2 * self.n:
            end = "" if brief else ("lower ", "upper ")[column // self.n]
            return f"the {end}limit of {self.model.joints[column % self.n].name}"
        if column == 2 * self.n:
            thing = (
                "the floor"
                if score["obstacle"] == FLOOR
                else obstacle_name(self.obstacles, score["obstacle"])
            )
            return thing if brief else f"{thing} (met by {part_name(geometry, score['part'])})"
        outer, inner = (part_name(geometry, p) for p in geometry["pair"][score["pair"]])
        return "self-collision" if brief else f"self-collision of {outer} and {inner}"

    def random(self, count: int, rng: np.random.Generator) -> Array:
        """Postures inside the limits, within a turn of mid-range."""
        half = np.minimum((self.upper - self.lower) / 2, np.where(self.periodic, np.pi, 10.0))
        return self.middle + half * rng.uniform(-1, 1, (count, self.n))

    def turned_towards(self, q: Array, target: Array) -> Array:
        """The same postures, with whole turns added to bring each joint nearest to `target`."""
        return q - self.periodic * TURN * np.round((q - target) / TURN)

    def unwrapped(self, q: Array, target: Array) -> Array:
        """As `turned_towards`, for the endless joints alone: their whole turns change nothing."""
        return np.where(self.endless, self.turned_towards(q, target), q)

    def distance(self, q: Array, other: Array) -> Any:
        """From each posture in `q` to `other`, leaving out the endless joints' whole turns."""
        return np.linalg.norm(q - self.unwrapped(other, q), axis=-1)
