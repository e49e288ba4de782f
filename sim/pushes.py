"""Scripted pushes on an arm's links, as a person's hand or a collision would give."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ulna.common.linear import ease
from ulna.common.spatial import ZERO, add, rotate, scale, vec
from ulna.sim import contact
from ulna.sim.arm import SimArm


class Pushes:
    def __init__(self, physics: Any, data: Any, arms: Sequence[SimArm]) -> None:
        self._data, self._script = data, []
        for index, arm in enumerate(arms):
            for push in arm.spec.pushes:
                frame = push.frame(arm.arm.model)
                point = vec(frame.link_T_frame @ np.append(push.point or ZERO, 1.0))
                self._script.append((push, physics.body(f"link{index}_{frame.link}").id, point))

    def apply(self, time: float) -> None:
        """Add the pushes that act at `time` to MuJoCo's external forces."""
        data = self._data
        for push, body, point in self._script:
            inside = min(time - push.time, push.time + push.duration - time)
            if inside >= 0.0:
                share = ease(inside / push.ramp) if push.ramp else 1.0
                at = add(vec(data.xpos[body]), rotate(contact.axes_of(data.xmat, body), point))
                wrench = scale(push.force, share), scale(push.torque, share)
                contact.push(data.xfrc_applied, data.xipos, body, at, *wrench)
