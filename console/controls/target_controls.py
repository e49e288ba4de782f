"""The controls that set an arm's target: the handle on the hand, fields and sliders."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from viser import ViserServer

from ulna.common.poses import Array, pose, rpy_of
from ulna.console.controls.target import Elbow, Target
from ulna.console.view.nodes import place
from ulna.console.view.readout import DEG, MM, unit_of
from ulna.console.web.inbox import Gui, Inbox

ELBOWS: dict[str, Elbow] = {
    "arm angle": "arm_angle",
    "self-motion": "self_motion",
    "left to the scheme": "free",
    "planned": "planned",
}
_ELBOW_FOR_SCHEME: dict[str, Elbow] = {
    "": "arm_angle",
    "configuration": "arm_angle",
    "self_motion": "self_motion",
}


def _rounded(values: Any, scale: Any) -> Any:
    return tuple((np.round(np.multiply(values, scale), 1) + 0.0).tolist())


class TargetControls:
    """One arm's controls. They are all hidden while another arm is chosen."""

    def __init__(
        self,
        server: ViserServer,
        inbox: Inbox,
        name: str,
        target: Target,
        changed: Callable[[], None],
    ) -> None:
        self._gui: Gui = server.gui
        self._inbox, self._changed = inbox, changed
        self.target = target
        self._handle = server.scene.add_transform_controls(
            name, 0.28, depth_test=False, disable_sliders=True
        )
        self._chosen, self._scheme = True, ""
        inbox.on_drag(self._handle, partial(self._set_pose, in_use=self._handle))

    def add_hand_controls(self) -> None:
        gui, on = self._gui, self._inbox.on_change
        self._position = gui.add_vector3("Position, mm", (0, 0, 0), step=0.1)
        self._rpy = gui.add_vector3("Roll pitch yaw", (0, 0, 0), step=0.1)
        self._elbow = gui.add_dropdown("Elbow", list(ELBOWS), hint="What decides the spare joints")
        self._angle = gui.add_slider("Arm angle", -180.0, 180.0, 0.1, 0.0)
        hint = "The self-motion coordinate p in degrees, from where this move starts"
        self._spare = [
            gui.add_slider(f"Self-motion {i + 1}", -120.0, 120.0, 0.1, 0.0, hint=hint)
            for i in range(len(self.target.self_motion))
        ]
        on(self._position, partial(self._typed, 0))
        on(self._rpy, partial(self._typed, 1))
        on(self._elbow, self._chose_elbow)
        on(self._angle, self._arm_angle_changed)
        for i, slider in enumerate(self._spare):
            on(slider, partial(self._self_motion_changed, i))

    def add_joint_controls(self) -> None:
        self._joints = []
        for j, joint in enumerate(self.target.model.joints):
            scale, unit = unit_of(joint)
            low, high = np.nan_to_num(
                [joint.lower, joint.upper], posinf=4 * math.pi, neginf=-4 * math.pi
            )
            low = math.ceil(10 * low * scale - 1e-6) / 10
            high = math.floor(10 * high * scale + 1e-6) / 10
            label = f"Joint {j + 1}, {unit.strip()}"
            slider = self._gui.add_slider(label, low, high, 0.1, low, hint=joint.name)
            self._inbox.on_change(slider, partial(self._joint_changed, j))
            self._joints.append(slider)

    def choose(self, chosen: bool) -> None:
        self._chosen = chosen
        self.refresh()

    def match_scheme(self, scheme: str) -> None:
        """Place the elbow in the way that goes with a scheme."""
        target = self.target
        elbow = _ELBOW_FOR_SCHEME.get(scheme, "free") if self._spare else "free"
        if scheme != self._scheme:
            self._scheme, target.elbow = scheme, elbow
            if target.kind == "pose":
                target.set_pose(target.pose)
            self.refresh()

    def go_freely(self, free: bool) -> None:
        self.target.free = free
        if self.target.kind == "pose":
            self.target.set_pose(self.target.pose)
        self.refresh()

    def _fields(self) -> Array:
        return np.array([self.target.pose[:3, 3] * MM, np.multiply(rpy_of(self.target.pose), DEG)])

    def _typed(self, row: int, typed: Any) -> None:
        """Only what was changed is taken from the fields, since they show rounded numbers."""
        fields = self._fields()
        if (np.abs(typed) < 1e7).all():
            fields[row] = np.where(np.equal(typed, _rounded(fields[row], 1)), fields[row], typed)
            self._set_pose(pose(fields[0] / MM, fields[1] / DEG), (self._position, self._rpy)[row])

    def _chose_elbow(self, label: str) -> None:
        self.target.elbow = ELBOWS[label]
        self._set_pose(self.target.pose)

    def _arm_angle_changed(self, degrees: float) -> None:
        self.target.arm_angle = degrees / DEG
        self._set_pose(self.target.pose, self._angle)

    def _self_motion_changed(self, i: int, degrees: float) -> None:
        self.target.self_motion[i] = degrees / DEG
        self._set_pose(self.target.pose, self._spare[i])

    def _set_pose(self, to: Array, in_use: Any = None) -> None:
        self.target.set_pose(to)
        self.refresh(in_use)
        self._changed()

    def _joint_changed(self, j: int, value: float) -> None:
        model, q = self.target.model, self.target.q.copy()
        q[j] = value / unit_of(model.joints[j])[0]
        self.target.set_joints(np.clip(q, model.lower, model.upper))
        self.refresh(self._joints[j])
        self._changed()

    def refresh(self, in_use: Any = None) -> None:
        """Show the target on every control except `in_use`, which is being edited."""
        target, chosen = self.target, self._chosen
        scales = [unit_of(joint)[0] for joint in target.model.joints]
        if in_use is not self._handle:
            place(self._handle, target.pose)
        for control, value in (
            *zip((self._position, self._rpy), map(tuple, _rounded(self._fields(), 1)), strict=True),
            (self._elbow, next(label for label in ELBOWS if ELBOWS[label] == target.elbow)),
            (self._angle, round(float(target.arm_angle) * DEG, 1)),
            *zip(self._spare, _rounded(target.self_motion, DEG), strict=True),
            *zip(self._joints, _rounded(target.q, scales), strict=True),
        ):
            if control is not in_use:
                control.value = value
        for control in (self._handle, self._position, self._rpy, *self._joints):
            control.visible = chosen
        places_elbow = chosen and not target.free
        for slider in self._spare:
            slider.visible = places_elbow and target.elbow == "self_motion"
        self._elbow.visible = places_elbow and bool(self._spare)
        self._angle.visible = places_elbow and target.elbow == "arm_angle"
