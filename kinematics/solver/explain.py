"""Puts into words what held the last step back."""

from typing import TYPE_CHECKING

from ulna.collision.geometry import part_name
from ulna.common.jit import Record
from ulna.kinematics.solver.detour import DETOUR
from ulna.kinematics.solver.extension import NEARLY_STRAIGHT
from ulna.kinematics.solver.hand import SINGULAR
from ulna.kinematics.solver.limits import at_limit
from ulna.kinematics.solver.scene import AT_FLOOR, AT_OBSTACLE, AT_SELF

if TYPE_CHECKING:
    from ulna.kinematics.model import Model

_AT_MARGIN = 0.01  # m: a hand that is far from its goal gives up this early


def out_of_reach(s: Record) -> bool:
    constraints = s["constraints"]
    limited = any(at_limit(constraints, j) for j in range(s["arm"]["n"]))
    return bool(_singular(s) and not (limited or stopping_short(s) or s["hand"]["hindered"]))


def stopping_short(s: Record) -> bool:
    return bool(s["constraints"]["active"][: s["constraints"]["count"]].any())


def _resting(s: Record) -> list[Record]:
    """The contact, if any, at which a hand that was blocked has stopped pressing."""
    contacts = s["scene"]["contacts"][: s["scene"]["contact_count"]]
    near = contacts[contacts["room"] < _AT_MARGIN] if s["hand"]["blocked"] else ()
    return sorted(near, key=lambda contact: contact["room"])[:1]


def _singular(s: Record) -> bool:
    return s["hand"]["sigma"] < SINGULAR or s["elbow"]["room"] < NEARLY_STRAIGHT


def explain(s: Record, model: "Model") -> str:
    if s["restart"]["leading"] == DETOUR:
        return "the straight way ends at a joint limit or a singularity, so the arm is going round"
    arm, constraints = s["arm"], s["constraints"]
    active = [c for c in range(constraints["count"]) if constraints["active"][c]]
    reasons = [collision(s["scene"], constraints["cause"][c]) for c in active]
    saturated = []
    for j, joint in enumerate(model.joints):
        name, side = f"joint {j + 1} ({joint.name})", constraints["side"][j]
        limit, room = ("lower", arm["q"][j] - joint.lower)
        if joint.upper - arm["q"][j] < room:
            limit, room = ("upper", joint.upper - arm["q"][j])
        if arm["failed"][j]:
            reasons.append(f"{name} has failed")
        elif room < 1e-4 or at_limit(constraints, j):
            reasons.append(f"{name} is at its {limit} limit")
        elif side:
            fast = abs(arm["step"][j]) > 0.999 * arm["max_step"][j] * arm["velocity_fraction"]
            saturated.append(f"{name} is at its {'speed' if fast else 'acceleration'} limit")
    if not reasons:
        reasons += [collision(s["scene"], contact["cause"]) for contact in _resting(s)]
    if not reasons and _singular(s) and s["hand"]["damping"] > 1e-5:
        reasons.append(_beyond_reach(int((s["settings"]["hand_weights"] > 0).sum()), model.n))
    if not reasons and s["status"]["obstacle_weight"] > 0.0:
        reasons.append("the spare joints are giving way to an obstacle")
    if not reasons and abs(s["angle"]["offset"]) > 1e-3 and s["angle"]["active"]:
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


def collision(scene: Record, cause: Record) -> str:
    (kind, part, other), geometry = cause, scene["geometry"]
    if kind == AT_OBSTACLE:
        name = scene["obstacles"][other]["name"].decode(errors="ignore")
        what = f"obstacle '{name}'" if name else f"obstacle {other + 1}"
    elif kind == AT_SELF:
        what = f"a self-collision with {part_name(geometry, other)}"
    else:
        what = "the floor" if kind == AT_FLOOR else "the other arm"
    held = "the held " * bool(part >= geometry["own_parts"])
    return f"{held}{part_name(geometry, part)} is stopping short of {what}"
