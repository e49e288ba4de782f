"""The controls that set an arm's target: the handle on the hand, fields and sliders."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from viser import ViserServer

from ulna.console.figures import place, pose_of
from ulna.console.inbox import Gui, Inbox
from ulna.console.readout import DEG, MM, unit_of
from ulna.console.target import Elbow, Target
from ulna.kinematics.poses import pose, rpy_of

ELBOWS: dict[str, Elbow] = {
    "arm angle": "arm_angle",
    "self-motion": "self_motion",
    "left to the scheme": "free",
    "planned": "planned",
}
_SUITED: dict[str, Elbow] = {
    "": "arm_angle",
    "configuration": "arm_angle",
    "self_motion": "self_motion",
}


def _rounded(values: Any, scale: float) -> Any:
    return tuple((np.round(np.multiply(values, scale), 1) + 0.0).tolist())


class Aiming:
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
        self._shown: tuple[Any, ...] = ()
        inbox.on(self._handle.on_update, self._dragged)

    def add_hand_controls(self) -> None:
        gui, on = self._gui, self._inbox.on
        self._position = gui.add_vector3("Position, mm", (0, 0, 0), step=0.1)
        self._rpy = gui.add_vector3("Roll pitch yaw", (0, 0, 0), step=0.1)
        self._elbow = gui.add_dropdown("Elbow", list(ELBOWS), hint="What decides the spare joints")
        self._angle = gui.add_slider("Arm angle", -180.0, 180.0, 0.1, 0.0)
        hint = "Reister's p in degrees, from the posture at which this move starts"
        self._spare = [
            gui.add_slider(f"Self-motion {i + 1}", -120.0, 120.0, 0.1, 0.0, hint=hint)
            for i in range(len(self.target.self_motion))
        ]
        for field in (self._position, self._rpy):
            on(field.on_update, self._typed)
        on(self._elbow.on_update, self._chose_elbow)
        for slider in (self._angle, *self._spare):
            on(slider.on_update, self._slid)

    def add_joint_controls(self) -> None:
        self._joints = []
        for j, joint in enumerate(self.target.model.joints):
            scale, unit = unit_of(joint)
            low, high = np.nan_to_num(
                [joint.lower, joint.upper], posinf=4 * math.pi, neginf=-4 * math.pi
            )
            ends = (
                math.ceil(10 * low * scale - 1e-6) / 10,
                math.floor(10 * high * scale + 1e-6) / 10,
            )
            slider = self._gui.add_slider(
                f"Joint {j + 1}, {unit.strip()}", *ends, 0.1, ends[0], hint=joint.name
            )
            self._inbox.on(slider.on_update, partial(self._turned, j))
            self._joints.append(slider)

    def choose(self, chosen: bool) -> None:
        self._chosen = chosen
        self.refresh()

    def suit(self, scheme: str) -> None:
        """Place the elbow in the way that goes with a scheme."""
        target = self.target
        elbow = _SUITED.get(scheme, "free") if self._spare else "free"
        if scheme != self._scheme:
            self._scheme, target.elbow = scheme, elbow
            if target.kind == "pose":
                target.set_pose(target.pose)
            self.refresh()

    def _dragged(self) -> None:
        self.target.set_pose(pose_of(self._handle))
        self._edited()

    def _typed(self) -> None:
        """Only what was changed is taken from the fields, since they show rounded numbers."""
        target = self.target
        exact = np.array([target.pose[:3, 3] * MM, np.multiply(rpy_of(target.pose), DEG)])
        typed = np.array([self._position.value, self._rpy.value], float)
        if np.isfinite(typed).all() and np.abs(typed).max() < 1e7:
            position, rpy = np.where(typed == np.array(self._shown), exact, typed)
            target.set_pose(pose(position / MM, rpy / DEG))
            self._shown = tuple(map(tuple, typed))
            self._edited(fields=False)

    def _chose_elbow(self) -> None:
        self.target.elbow = ELBOWS[self._elbow.value]
        self._slid()

    def _slid(self) -> None:
        target = self.target
        target.arm_angle = self._angle.value / DEG
        target.self_motion = np.array([slider.value for slider in self._spare]) / DEG
        target.set_pose(target.pose)
        self._edited()

    def _turned(self, j: int) -> None:
        model, q = self.target.model, self.target.q.copy()
        q[j] = self._joints[j].value / unit_of(model.joints[j])[0]
        self.target.set_joints(np.clip(q, model.lower, model.upper))
        self._edited()

    def _edited(self, fields: bool = True) -> None:
        self.refresh(fields)
        self._changed()

    def refresh(self, fields: bool = True) -> None:
        """Make every control agree with the target."""
        target, chosen = self.target, self._chosen
        place(self._handle, target.pose)
        if fields:
            self._shown = _rounded(target.pose[:3, 3], MM), _rounded(rpy_of(target.pose), DEG)
            self._position.value, self._rpy.value = self._shown
        self._elbow.value = next(label for label in ELBOWS if ELBOWS[label] == target.elbow)
        self._angle.value = round(target.arm_angle * DEG, 1)
        for slider, value in zip(self._spare, _rounded(target.self_motion, DEG), strict=True):
            slider.value, slider.visible = value, chosen and target.elbow == "self_motion"
        for slider, joint, q in zip(self._joints, target.model.joints, target.q, strict=True):
            slider.value, slider.visible = round(float(q) * unit_of(joint)[0], 1), chosen
        self._handle.visible = self._position.visible = self._rpy.visible = chosen
        self._elbow.visible = chosen and bool(self._spare)
        self._angle.visible = chosen and target.elbow == "arm_angle"
