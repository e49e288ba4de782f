"""Puts into words what held the last step back."""

from typing import TYPE_CHECKING

from ulna.common.jit import Record
from ulna.kinematics.solver.extension import NEARLY_STRAIGHT
from ulna.kinematics.solver.hand import SINGULAR
from ulna.kinematics.solver.state import AT_FLOOR, AT_OBSTACLE, AT_SELF

if TYPE_CHECKING:
    from ulna.kinematics.model import Model


def out_of_reach(s: Record) -> bool:
    stopped = any(_at_limit(s, j) for j in range(s["n"]))
    blocked = stopped or s["hand"]["hindered"] or s["pressed"][: s["wall_count"]].any()
    return bool(_singular(s) and not blocked)


def _singular(s: Record) -> bool:
    return s["hand"]["sigma"] < SINGULAR or s["elbow"]["room"] < NEARLY_STRAIGHT


def _at_limit(s: Record, j: int) -> bool:
    side = s["side"][j]
    return bool(side and s["stop"][j] & (1 if side < 0 else 2))


def explain(s: Record, model: "Model") -> str:
    reasons = [_wall(s, w, model) for w in range(s["wall_count"]) if s["pressed"][w]]
    saturated = []
    for j, joint in enumerate(model.joints):
        name, side = f"joint {j + 1} ({joint.name})", s["side"][j]
        limit, room = ("lower", s["q"][j] - joint.lower)
        if joint.upper - s["q"][j] < room:
            limit, room = ("upper", joint.upper - s["q"][j])
        if s["failed"][j]:
            reasons.append(f"{name} has failed")
        elif room < 1e-4 or _at_limit(s, j):
            reasons.append(f"{name} is at its {limit} limit")
        elif side:
            fast = abs(s["step"][j]) > 0.999 * s["max_step"][j] * s["velocity_fraction"]
            saturated.append(f"{name} is at its {'speed' if fast else 'acceleration'} limit")
    if not reasons and _singular(s) and s["hand"]["damping"] > 1e-5:
        reasons.append(_beyond_reach(int((s["settings"]["hand_weights"] > 0).sum()), model.n))
    if not reasons and s["status"]["obstacle_weight"] > 0.0:
        reasons.append("the spare joints are giving way to an obstacle")
    if not reasons and abs(s["angle"]["offset"]) > 1e-3 and s["angle"]["held"]:
        reasons.append("the arm angle slipped where it is undefined, and the elbow did not flip")
    if not reasons and not saturated and s["status"]["arm_angle_error"] > 1e-3:
        reasons.append("the arm angle is out of reach at this pose, or other goals outweigh it")
    return "; ".join(list(dict.fromkeys(reasons or saturated))[:4])


def _beyond_reach(axes: int, joints: int) -> str:
    if axes <= joints:
        return "the target is out of reach, or beyond a singular posture"
    return (
        f"the target is out of reach, or needs {axes} axes held by {joints} joints"
        " (the redundancy's `free` lets go of axes)"
    )


def _wall(s: Record, w: int, model: "Model") -> str:
    cause, link, other = s["wall_cause"][w]
    if cause == AT_OBSTACLE:
        name = s["obstacles"][other]["name"].decode(errors="ignore")
        what = f"obstacle '{name}'" if name else f"obstacle {other + 1}"
    elif cause == AT_SELF:
        what = f"a self-collision with {model.links[other].name}"
    else:
        what = "the floor" if cause == AT_FLOOR else "the other arm"
    return f"{model.links[link].name} is stopping short of {what}"
