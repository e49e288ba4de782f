"""The controls that move the chosen arm at once, with no preview: one joint, or the fingers."""

from collections.abc import Callable

import numpy as np

from ulna.client.state import ArmState
from ulna.console.controls.program import Step
from ulna.console.view import readout
from ulna.console.web.inbox import Gui, Inbox
from ulna.kinematics.model import Model

JOGS = ("-10", "-1", "+1", "+10")  # degrees or millimetres
JOG_TIME = {"1": 0.4, "10": 1.2}  # s


class JogControls:
    """`run` sends a step to the cell. `stack` keeps it as a waypoint."""

    def __init__(
        self, gui: Gui, inbox: Inbox, run: Callable[[Step], object], stack: Callable[[Step], object]
    ) -> None:
        self._joint = gui.add_dropdown("Jog joint", ["1"])
        jog = gui.add_button_group(
            "Jog now", JOGS, hint="Degrees or millimetres. It moves at once."
        )
        inbox.on_press(jog, lambda amount: run(self._jog_step(amount)))
        self._width = gui.add_number("Gripper, mm", 0.0, min=0.0, step=1.0)
        self._gripper_controls = (
            self._width,
            inbox.button("Move the fingers", lambda: run(self._gripper_step())),
            inbox.button("Stack the gripper", lambda: stack(self._gripper_step()), color="gray"),
        )

    def choose(self, arm: str, model: Model, state: Callable[[], ArmState]) -> None:
        self._arm, self._model, self._state = arm, model, state
        self._joint.options = [str(j + 1) for j in range(model.n)]

    def show(self) -> None:
        for control in self._gripper_controls:
            control.visible = "gripper_width" in self._state().values

    def _jog_step(self, amount: str) -> Step:
        model, j, q = self._model, int(self._joint.value) - 1, self._state().cmd.copy()
        q[j] += float(amount) / readout.unit_of(model.joints[j])[0]
        move = {"joints": np.clip(q, model.lower, model.upper)}
        return {"arm": self._arm, "move": move, "duration": JOG_TIME[amount[1:]]}

    def _gripper_step(self) -> Step:
        return {"arm": self._arm, "gripper": {"width": self._width.value / readout.MM}}
