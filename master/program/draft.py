"""What every kind of step needs while its goal (`aGoal`) is worked out."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ulna.common.jit import Record
from ulna.common.poses import Array, inverse
from ulna.kinematics.redundancy import Redundancy
from ulna.master.program.rehearsal import RehearsalArm
from ulna.master.scenario.loading import Scenario
from ulna.shm.goals import A_GOAL
from ulna.trajectory import grasp


@dataclass(frozen=True)
class StartState:
    """The state of the cell when a step's turn comes."""

    unit: str  # the arm or group that the step moves
    q: dict[str, Array]  # every arm's commanded joints
    redundancies: list[Redundancy]  # that the unit's arms will have in the step
    self_motion: Array  # rad: the first arm's self-motion p; zeros unless it is controlled
    hand_T_object: Array | None  # None: a group takes hold anew
    widths: dict[str, float]  # every arm's gripper opening
    touch: tuple[str, ...]  # what the step lets the hands touch
    takes_over: bool = False  # the unit will be moving, and `q` is a corner that it cuts


@dataclass
class PreparedGoal:
    goal: Any  # an array of one `aGoal`
    state: StartState
    redundancies: list[Redundancy]
    warnings: list[str] = field(default_factory=list)  # to give before anything moves
    grips: Array = field(default_factory=lambda: np.empty((0, 5)))  # the cues of `gripping`


def object_between(scenario: Scenario, group: str, hands: list[Array]) -> Array:
    """The pose of a group's object, if the hands were to take hold at these poses."""
    world_T_object = scenario.groups[group].frame.matrix()
    world_T_object[:3, 3] += np.mean([hand[:3, 3] for hand in hands], axis=0)
    return world_T_object


class Draft:
    """A goal that is being filled in, for a unit that starts in `state`."""

    def __init__(self, scenario: Scenario, state: StartState) -> None:
        self.scenario, self.state = scenario, state
        self.members = scenario.arms_of(state.unit)
        self.prepared = PreparedGoal(np.zeros(1, A_GOAL.dtype), state, state.redundancies)
        self.goal: Record = self.prepared.goal[0]
        if state.hand_T_object is not None:
            self.goal["hand_T_object"] = state.hand_T_object

    def _arms_at_start(self) -> list[RehearsalArm]:
        arms = []
        for member, redundancy in zip(self.members, self.state.redundancies, strict=True):
            name, model = member.arm.name, member.arm.equipped
            settings = self.scenario.pack_redundancy(name, redundancy)
            pinned = redundancy.scheme == "self_motion" or (model.n <= 7 and not redundancy.goals)
            arms.append(RehearsalArm(name, model, self.state.q[name], settings, not pinned))
        return arms

    def take_hold(self) -> None:
        hands = [arm.pose for arm in self._arms_at_start()]
        world_T_object = object_between(self.scenario, self.state.unit, hands)
        self.goal["hand_T_object"] = inverse(hands[0]) @ world_T_object

    def rehearsal_arms(self) -> list[RehearsalArm]:
        arms = self._arms_at_start()
        if self.state.unit in self.scenario.groups:
            object_T_world = inverse(arms[0].pose @ self.goal["hand_T_object"])
            for arm in arms:
                arm.object_T_hand = object_T_world @ arm.pose
                arm.velocity_share *= grasp.VELOCITY_SHARE
                arm.acceleration_share *= grasp.ACCELERATION_SHARE
        return arms

    def warn(self, text: str) -> None:
        if text:
            self.prepared.warnings.append(text)
