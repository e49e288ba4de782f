"""Finds and loads models."""

from os import PathLike

import numpy as np

from ulna.kinematics.model import Model
from ulna.kinematics.parts import Capsule, Frame, Joint, Link
from ulna.kinematics.poses import pose


def load_model(
    source: str | PathLike[str], base: str | None = None, tip: str | None = None
) -> Model:
    if source != "k1207":
        raise NotImplementedError(source)
    alpha = np.radians([0, -90, 90, -90, 90, -90, 90])
    a = [0, -0.12319, 0.10795, -0.07938, 0.07938, -0.0492, 0.0492]
    d = [0, 0, 0.5461, 0, 0.5461, 0, 0]
    ranges = np.radians([(-360, 360), (-180, 0)] * 3 + [(-1080, 1080)])
    origins = [pose(rpy=(alpha[i], 0, 0)) @ pose((a[i], 0, d[i])) for i in range(7)] + [np.eye(4)]
    links = [Link("base", np.eye(4))]
    for i, mass in enumerate((12, 14, 6, 7, 3, 2, 1)):
        end, radius = origins[i + 1][:3, 3], 0.07 - 0.005 * i
        capsule = Capsule((0.0, 0.0, 0.0), tuple(end), radius)
        shape: dict = {
            "com": tuple(end / 2),
            "inertia": np.eye(3) * mass * 0.01,
            "capsules": (capsule,),
        }
        links.append(Link(f"link{i + 1}", origins[i], i, mass=mass, **shape))
    joints = tuple(
        Joint(f"joint{i + 1}", ranges[i, 0], ranges[i, 1], 1.2, 5.0, 100.0) for i in range(7)
    )
    return Model("k1207", joints, tuple(links), np.eye(4), Frame(1), Frame(4), Frame(7), floor=-0.9)
