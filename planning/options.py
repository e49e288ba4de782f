"""What a user can ask of the planner."""

from typing import Annotated

from msgspec import Meta

from ulna.common.schema import NON_NEGATIVE, Angle, Length, Spec

LEAST_MARGIN = 0.002  # m from place to place: with less, the solver would not let a route pass
MAX_TEAM = 4  # arms that one search from place to place can move
Weight = Annotated[float, Meta(ge=0, le=1e4)]


class Weights(Spec, frozen=True):
    """The cost of a route is the integral, along the hand's path, of these terms."""

    travel: Annotated[float, Meta(ge=1e-3, le=1e4)] = 1.0  # |dq/ds|^2
    limits: Weight = 2.0  # the sum of ((q - mid-range) / half the range)^4
    clearance: Weight = 10.0  # (1 - gap / zone)^2, for the surroundings and for the arm itself
    manipulability: Weight = 2.0  # w_home / (w_home + 10 w), where w = sqrt(det J J')
    gravity: Weight = 0.0  # |torque|^2 over that of the arm's weight at half a metre


class PlanOptions(Spec, frozen=True):
    """What `plan` may do, in metres and radians. See docs/planning.md."""

    weights: Weights = Weights()  # of the cost's terms
    closed: bool = False  # end at the joints that the path began with
    # Let a joint move lead to the best first posture; None: if no line leads there
    free_start: bool | None = None
    allow_reconfiguration: bool = False  # let the hand leave the path where no route stays on it
    # Keep the links apart; None: a colliding route may be returned, but not timed
    self_collision: bool | None = None
    margin: Annotated[Length, NON_NEGATIVE] = 0.005  # the least gap to obstacles and the floor
    rounding: Annotated[Length, NON_NEGATIVE] = 0.001  # how far the path may bow between poses
    smoothing: Annotated[Length, Meta(ge=0, le=0.05)] = 0.0  # how far noisy poses may be moved
    resolution: Annotated[Angle, Meta(ge=0.02, le=0.3)] = 0.15  # between sampled postures
    upright: bool = False  # from place to place only: the tool may only turn about the vertical
