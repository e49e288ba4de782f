"""Works out, in a worker, how one move gives way to the next without a stop.

The next move is prepared as if from rest at a *corner*. For a blend, that is the first move's goal.
For a replacement, it is where the unit would stop if it slowed gently. A transition (see
trajectory/transition.py) then leaves the first move before the corner, and joins the next after it.
"""

import math
import pickle
from dataclasses import dataclass, replace

import numpy as np

from ulna.collision.obstacles import Obstacle
from ulna.common.errors import UlnaError
from ulna.common.poses import Array, inverse
from ulna.kinematics.loading import load_model
from ulna.master.program.draft import Draft, PreparedGoal, StartState
from ulna.master.program.goals import find_routes, prepare_goal
from ulna.master.program.packing import Bytes
from ulna.master.program.rehearsal import RehearsalArm
from ulna.master.program.routes import Route
from ulna.master.program.track import Track, posture_for, steers_elbow
from ulna.master.scenario.loading import Scenario
from ulna.planning.spline import Spline
from ulna.shm.goals import Kind
from ulna.trajectory import records, smoothing
from ulna.trajectory.transition import POWERS, STEP, last_state, quintic, slowing

_LATE = 0.01  # s, the master's period, by which a transition may well begin late
SHORTEST = 5 * _LATE
_LONGEST_LEG = 2.0  # s of each move that a blend may take in
_SPANS = np.linspace(0.6, 2.0, 15)  # of a blend, in the time that it takes from each move
SLOWING, _BRISK = 0.5, 0.2  # s that a replaced move takes to die away, and if the next turns back
_STRETCHES = 1.0, 1.1, 1.25, 1.5, 2.0, 3.0  # of that, if the turn needs longer
_BRAKING = 0.45  # of the acceleration limits, on average, while it does
_EASY = 0.9  # a strain at or below which a transition need not be made any gentler
_SHARES = np.linspace(0.0, 1.0, 21)[:, None]


@dataclass
class Corner:
    prepared: PreparedGoal  # of the next move, with its transition
    route: Route | None
    lead: float = 0.0  # s that the first move has left when a blend begins
    leaving: Array | None = None  # the joints' state then, if the next move relies on it


@dataclass(frozen=True)
class Momentum:
    """How a unit is moving. Times are on the program's clock."""

    joints: list[Array]  # each arm's, at the last three ticks
    period: float
    steady: bool  # the speed override is not changing
    time_left: float  # until it would come to rest anyway
    steers_elbow: bool


def blend(
    scenario: Scenario,
    whole: Bytes,
    state: StartState,
    obstacles: tuple[Obstacle, ...],
    earlier: tuple[PreparedGoal, Array | None],
    radius: float,
) -> Corner:
    """Round the corner at the goal of the `earlier` move, given with its knots, within `radius`."""
    first = Track(scenario, *earlier)
    corner = _prepare(scenario, whole, state, obstacles, first.final_joints())
    goal = corner.prepared.goal[0]
    second = Track(scenario, corner.prepared, corner.route.knots if corner.route else None)
    longest = min(first.duration / 2, first.duration - first.goal["join"], second.duration / 2)
    times = np.linspace(0.0, min(longest, _LONGEST_LEG), 101)
    away = np.maximum(
        first.distances(first.joints(first.duration - times)),
        second.distances(second.joints(times)),
    )
    widest = times[np.argmax(np.append(away, math.inf) > radius) - 1]
    leads = [lead for lead in widest * 0.8 ** np.arange(6) if 2 * lead >= SHORTEST]
    spans = {lead: span for lead in leads if (span := _blend_span(first, second, lead, radius))}
    if not spans:
        raise UlnaError("the corner is too tight for this speed")
    corner.lead = lead = max(spans, key=lambda lead: 2 * lead - spans[lead])  # saves the most time
    goal["transition"], goal["join"] = spans[lead], lead
    if steers_elbow(first.goal):
        goal["join_angles"] = second.arm_angles(lead)
    if steers_elbow(goal):
        corner.leaving = _leaving(first, first.duration - lead)
    return corner


def _blend_span(first: Track, second: Track, lead: float, radius: float) -> float | None:
    """The shortest time for the corner in which the tool goes no faster than in either move."""
    corner, joining = first.joints(np.array([first.duration])), second.joining(lead)
    on_time, late = (_leaving(first, first.duration - lead + delay) for delay in (0.0, _LATE))
    limits = np.maximum(first.limits, second.limits)
    times = lead * _SHARES[:, 0]
    steps = first.steps(first.joints(first.duration - times)), second.steps(second.joints(times))
    top_speed, strains = 1.02 * np.max(steps) / times[1] + 1e-9, {}
    for span in lead * _SPANS[lead * _SPANS >= SHORTEST]:
        strain = max(
            _strain(limits, on_time, joining, span), _strain(limits, late, joining, span - _LATE)
        )
        q = _SHARES**POWERS @ quintic(on_time, joining, span)
        if strain <= 1.0 and first.distances(np.vstack([corner, q])).max() <= radius:
            speed = first.steps(q).max() / (span * _SHARES[1, 0])
            strains[span] = max(strain, _EASY * speed / top_speed)
            if strains[span] <= _EASY:
                return float(span)
    least = min(strains.values(), default=math.inf)
    fitting = (span for span, strain in strains.items() if strain <= least + 0.01)
    return float(min(fitting)) if least <= 1.0 else None


def _leaving(track: Track, t: float) -> Array:
    q = track.joints(t + STEP * np.array([-2.0, -1.0, 0.0]))
    return last_state(q, STEP, slowing(q[:, : track.arms[0].model.n]))


def replacement(
    scenario: Scenario,
    whole: Bytes,
    state: StartState,
    obstacles: tuple[Obstacle, ...],
    momentum: Momentum,
) -> Corner:
    """Turn from whatever the unit is doing towards the step's goal."""
    if pickle.loads(whole.data).motion == "direct":  # the solver turns it by itself
        return _prepare(scenario, whole, state, obstacles, {})
    accelerates = momentum.steady and slowing(momentum.joints[0])
    leaving = last_state(np.hstack(momentum.joints), momentum.period, accelerates)
    arms = Draft(scenario, state).rehearsal_arms()
    limits = np.hstack([arm.model.max_acceleration * arm.acceleration_share for arm in arms])
    braking = np.abs(leaving[1] / limits).max() / _BRAKING
    for wanted in (SLOWING, _BRISK):
        span = max(min(max(wanted, braking), momentum.time_left), SHORTEST)
        stop = {
            arm.name: posture_for(arm, *_stop(arm, q, momentum.period, accelerates, span))
            for arm, q in zip(arms, momentum.joints, strict=True)
        }
        corner = _prepare(scenario, whole, state, obstacles, stop)
        track = Track(scenario, corner.prepared, corner.route.knots if corner.route else None)
        way = track.joining(track.duration / 4)[1]
        if way @ leaving[1] >= -0.5 * np.linalg.norm(way) * np.linalg.norm(leaving[1]):
            break
    goal = corner.prepared.goal[0]
    for stretch in _STRETCHES:
        join = _join(track, stretch * span)
        if _strain(track.limits, leaving, track.joining(join), stretch * span) <= 1.0:
            break
    else:
        raise UlnaError("the joints cannot make the turn at this speed")
    if goal["waypoints"] > 1 and join > goal["knot"][1] * track.duration:
        raise UlnaError("its first via point is too near")
    goal["transition"], goal["join"] = stretch * span, join
    if momentum.steers_elbow:
        goal["join_angles"] = track.arm_angles(join)
    return corner


def _stop(
    arm: RehearsalArm, q: Array, period: float, accelerates: bool, span: float
) -> tuple[Array, Array]:
    """Roughly the joints, and exactly the pose, at which the arm stops if it slows for `span`."""
    travel = np.array([0.0, span / 2, span**2 / 12])
    tips = [arm.model.fk(each) for each in q]
    offsets = np.array([np.hstack(records.pose_gap(tips[2], tip)) for tip in tips])
    offset, tip = (travel @ last_state(offsets, period, accelerates)).tolist(), tips[2].copy()
    smoothing.displace(tip, tuple(offset[:3]), tuple(offset[3:]))
    return q[2] + travel @ last_state(q, period, accelerates), tip @ inverse(tips[2]) @ arm.pose


def _join(track: Track, span: float) -> float:
    """When the move has gone as far as an even ramp up to its speed would take it in `span`."""
    times = np.linspace(0.0, min(track.duration, 4 * span), 101)
    steps = np.linalg.norm(np.diff(track.joints(times), axis=0), axis=1)
    behind = np.flatnonzero(steps.cumsum() < steps / times[1] * span / 2)
    return float(times[min(behind[-1] + 2, len(steps))] if len(behind) else times[-1])


def _prepare(
    scenario: Scenario,
    whole: Bytes,
    state: StartState,
    obstacles: tuple[Obstacle, ...],
    corner: dict[str, Array],
) -> Corner:
    step, state = pickle.loads(whole.data), replace(state, q=state.q | corner, takes_over=True)
    route = find_routes(scenario, [whole], [state], obstacles)[state.unit] if step.routed else None
    if route and route.problem:
        raise UlnaError(route.problem)
    prepared = prepare_goal(scenario, step, state, route=route)
    goal = prepared.goal[0]
    goal["takes_over"], goal["join_angles"] = True, math.nan
    if goal["kind"] == Kind.JOINTS:
        goal["corner_joints"][: len(state.q[state.unit])] = state.q[state.unit]
    return Corner(prepared, route)


def _strain(limits: Array, leaving: Array, joining: Array, span: float) -> float:
    """The greatest share that a transition takes of the accelerations allowed; inf if too fast."""
    curve, shares = quintic(leaving, joining, span), []
    for most in limits:
        curve = curve[1:] * POWERS[1 : len(curve), None] / span
        shares.append(np.abs(_SHARES[1:] ** POWERS[: len(curve)] @ curve / most).max())
    return float(shares[1]) if shares[0] <= 1.0 else math.inf


def warm() -> None:
    """Load the kernels that only a corner needs, since a worker has no time to compile them."""
    model = load_model("k1207")
    q = np.zeros((2, model.n))
    Spline(q), model.fk(q), model.arm_angle(q[0])
