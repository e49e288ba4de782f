"""Refuses a step that its arms cannot carry out, whatever their posture."""

from collections.abc import Sequence

import numpy as np

from ulna.common.errors import InputError, located
from ulna.common.poses import pose
from ulna.common.schema import Units
from ulna.kinematics.model import Model
from ulna.master.scenario.arms import CellArm, check_range
from ulna.master.scenario.moves import Move, Waypoint
from ulna.master.scenario.steps import Parameters, Step
from ulna.trajectory.arm import envelope

_FAR = 20  # times an arm's reach: a goal beyond this is taken for a mistake in the units


def check_action(step: Step, members: Sequence[CellArm], units: Units) -> None:
    """`members` are the step's arm, or the arms of its group."""
    model, move, group = members[0].arm.model, step.move, len(members) > 1
    if step.planning and group:
        _check_carry(step)
    if move is None:
        return
    if group and (move.places_elbow or move.joints is not None):
        raise InputError("a group takes only a pose", "Set the elbows in each arm's redundancy.")
    if move.places_elbow and model.n < 7:
        raise InputError(f"{step.arm} has no spare joint", "Leave out arm_angle and self_motion.")
    if move.self_motion is not None and np.size(move.self_motion) != model.n - 6:
        cure = f"Give {model.n - 6}, one for each spare joint."
        raise InputError(f"has {np.size(move.self_motion)} values", cure, key="self_motion")
    for key, point in move.keyed_waypoints:
        if point.joints is not None and not move.relative:
            with located(key), located("joints"):
                check_range(model, np.array(point.joints), units)
    _check_distances(move, model)


def check_gripper(member: CellArm, parameters: Parameters) -> None:
    if not (grip := parameters.gripper):
        return
    name, gripper = member.arm.name, member.spec.gripper
    with located("gripper"):
        if grip.expect_object and type(parameters) is not Step:
            cure = "Make the grasp a step of its own."
            raise InputError("is checked only by a gripper step", cure, key="expect_object")
        if gripper is None:
            raise InputError(f"{name} has no gripper", "Add [arm.gripper] to it.")
        if grip.width > 1.5 * gripper.stroke:
            cure = f"The gripper of {name} opens to {gripper.stroke:g} m: check the units."
            raise InputError(f"is {grip.width:g} m", cure, key="width")


def _check_carry(step: Step) -> None:
    """Refuse a plan in which a group's hands would have to let go."""
    for key in ("free_start", "allow_reconfiguration"):
        if getattr(step.planning, key):
            raise InputError(f"has {key}, but a group's hands cannot let go", "Remove it.")
    if step.redundancy:
        raise InputError("has free axes, but a group takes a whole pose", "Remove redundancy.")


def _check_distances(move: Move, model: Model) -> None:
    """Refuse what can only be millimetres that were read as metres."""
    centre, reach = envelope(model)
    start = pose(centre)
    for key, point in move.keyed_waypoints:
        places: dict[str, Waypoint] = {"position": point}
        if point.arc:
            places["arc"] = Waypoint(position=point.arc.through or point.arc.center)
        for name, place in places.items():
            way = np.linalg.norm(place.after(start, move.relative)[:3, 3] - centre)
            if way > _FAR * reach:
                cure = 'If you meant millimetres, convert them, or set length = "mm" under [units].'
                with located(key):
                    raise InputError(f"is {way:.4g} m away", cure, key=name)
