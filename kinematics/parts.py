"""The parts that a model is made of. All in SI units."""

from dataclasses import dataclass, field

import numpy as np

from ulna.collision.shapes import Capsule
from ulna.common.poses import Array
from ulna.common.spatial import ZERO, Vec


@dataclass(frozen=True)
class Joint:
    """One commanded coordinate. A continuous joint has infinite `lower` and `upper`."""

    name: str
    lower: float
    upper: float
    velocity: float
    acceleration: float
    jerk: float
    effort: float = np.inf
    prismatic: bool = False


@dataclass(frozen=True, eq=False)
class Mesh:
    """A mesh file that only the console draws."""

    path: str
    link_T_mesh: Array
    scale: Vec = (1.0, 1.0, 1.0)


@dataclass(frozen=True, eq=False)
class Link:
    """A rigid body that moves about or along its own z axis by multiplier * q[joint] + offset."""

    name: str
    parent_T_link: Array  # before that motion
    joint: int = -1  # the base has none
    prismatic: bool = False
    multiplier: float = 1.0
    offset: float = 0.0
    mass: float = 0.0
    com: Vec = ZERO
    inertia: Array = field(default_factory=lambda: np.zeros((3, 3)))  # about `com`, in link axes
    capsules: tuple[Capsule, ...] = ()
    meshes: tuple[Mesh, ...] = ()


@dataclass(frozen=True, eq=False)
class Frame:
    """A frame fixed to `model.links[link]`."""

    link: int
    link_T_frame: Array = field(default_factory=lambda: np.eye(4))
