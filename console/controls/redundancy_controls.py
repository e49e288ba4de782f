"""The controls that choose an arm's redundancy scheme and its weights."""

from collections.abc import Callable
from typing import Any

from ulna.console.web.inbox import Gui, Inbox
from ulna.kinematics.model import Model
from ulna.kinematics.redundancy import SCHEMES

AS_IN_SCENARIO = "as in the scenario"
_GOALS = {
    "arm_angle": "Arm angle",
    "joint_limits": "Joint limits",
    "manipulability": "Manipulability",
    "springs": "Joint springs",
    "gravity": "Gravity torque",
}


class RedundancyControls:
    def __init__(self, gui: Gui, inbox: Inbox, model: Model, changed: Callable[[], None]) -> None:
        self._changed, self._chosen = changed, True
        names = [
            scheme.replace("_", " ") for scheme in SCHEMES if model.n > 6 or scheme != "self_motion"
        ]
        self._scheme = gui.add_dropdown("Scheme", [AS_IN_SCENARIO, *names])
        self._avoidance = gui.add_slider(
            "Avoidance", 0.0, 10.0, 0.1, 1.0, hint="0: only stop short of obstacles"
        )
        self._goals = {
            goal: gui.add_slider(
                label, 0.0, 10.0, 0.1, float(goal == "arm_angle"), hint="The goal's weight"
            )
            for goal, label in _GOALS.items()
        }
        hint = "A joint with a greater weight moves less"
        self._joints = [
            gui.add_slider(f"Weight {j + 1}", 1, 100, 1, 1, hint=hint) for j in range(model.n)
        ]
        for control in (self._scheme, self._avoidance, *self._goals.values(), *self._joints):
            inbox.on_change(control, self._edited)
        self.choose(True)

    @property
    def scheme(self) -> str:
        return "" if self._scheme.value == AS_IN_SCENARIO else self._scheme.value.replace(" ", "_")

    def _edited(self, _: Any) -> None:
        self.choose(self._chosen)
        self._changed()

    def choose(self, chosen: bool) -> None:
        self._chosen = self._scheme.visible = chosen
        scheme = self.scheme if chosen else ""
        self._avoidance.visible = bool(scheme)
        for slider in self._goals.values():
            slider.visible = scheme in ("configuration", "pseudoinverse")
        for slider in self._joints:
            slider.visible = scheme == "resolved_rate"

    def table(self) -> dict[str, Any] | None:
        """A step's `redundancy`, or None to leave it to the scenario."""
        if not (scheme := self.scheme):
            return None
        table: dict[str, Any] = {"scheme": scheme, "avoidance": self._avoidance.value}
        weights = {goal: slider.value for goal, slider in self._goals.items()}
        if scheme == "resolved_rate":
            table["joint_weights"] = [slider.value for slider in self._joints]
        elif scheme != "self_motion":
            # With no goals at all, the configuration scheme would hold the arm angle.
            kept = {goal: w for goal, w in weights.items() if w} or {"arm_angle": 0.0}
            table["goals"] = [{"type": goal, "weight": weight} for goal, weight in kept.items()]
        return table
