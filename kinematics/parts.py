"""The parts that a model is made of. All in SI units."""

from dataclasses import dataclass, field, replace

import numpy as np

from ulna.collision.shapes import Capsule, Hull
from ulna.common.poses import Array
from ulna.common.spatial import ZERO, Vec, vec

Pair = tuple[str, str, str]  # two parts that are not watched for self-collision, and why not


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
    parent_T_link: Array  # with that motion at zero
    joint: int = -1  # its index in q; the base has none
    prismatic: bool = False
    multiplier: float = 1.0
    offset: float = 0.0
    mass: float = 0.0
    com: Vec = ZERO
    inertia: Array = field(default_factory=lambda: np.zeros((3, 3)))  # about `com`, in link axes
    capsules: tuple[Capsule, ...] = ()
    meshes: tuple[Mesh, ...] = ()
    hulls: tuple[Hull, ...] = ()

    @property
    def shapes(self) -> tuple[Hull, ...]:
        """All that it collides with: its hulls, and its capsules as hulls of two points."""
        capsules = [capsule for capsule in self.capsules if not capsule.outline]
        return (*self.hulls, *(Hull(np.array([c.start, c.end]), c.radius) for c in capsules))

    def transformed(self, new_T_old: Array) -> "Link":
        """The link with its mass and shapes expressed in another frame."""
        r = new_T_old[:3, :3]

        def point(p: Vec) -> Vec:
            return vec((new_T_old @ (*p, 1.0)).tolist())

        return replace(
            self,
            com=point(self.com),
            inertia=r @ self.inertia @ r.T,
            capsules=tuple(
                replace(c, start=point(c.start), end=point(c.end)) for c in self.capsules
            ),
            hulls=tuple(hull.transformed(new_T_old) for hull in self.hulls),
            meshes=tuple(replace(m, link_T_mesh=new_T_old @ m.link_T_mesh) for m in self.meshes),
        )


@dataclass(frozen=True, eq=False)
class Frame:
    """A frame fixed to `model.links[link]`."""

    link: int
    link_T_frame: Array = field(default_factory=lambda: np.eye(4))
