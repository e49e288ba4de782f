"""The parts that a model is made of. All in SI units."""

from dataclasses import dataclass, field, replace

import numpy as np

from ulna.collision.shapes import Capsule, Hull
from ulna.common.poses import Array
from ulna.common.spatial import ZERO, Vec, vec

Pair = tuple[str, str, str]  # two parts that are not watched for self-collision, and why not
Colour = tuple[float, float, float, float]  # red, green, blue and opacity, from 0 to 1
VISUAL_SHAPES = ("box", "cylinder", "capsule", "sphere", "mesh")


@dataclass(frozen=True)
class Joint:
    """One commanded coordinate. A continuous joint has infinite `lower` and `upper`."""

    name: str  # as in the model's file
    lower: float  # its least position, in rad, or in m if it slides
    upper: float  # its greatest position
    velocity: float  # its speed limit, per s
    acceleration: float  # its acceleration limit, per s²
    jerk: float  # its jerk limit, per s³
    effort: float = np.inf  # its greatest torque in N m, or force in N
    prismatic: bool = False  # whether it slides


@dataclass(frozen=True, eq=False)
class Visual:
    """A shape that is drawn and never collided with: a primitive, or a reference to a mesh file.

    A primitive is centred on its frame, and a cylinder or a capsule lies along z.
    """

    shape: str  # one of VISUAL_SHAPES
    link_T_visual: Array
    size: Vec  # overall, along x, y and z, with a capsule's caps; for a mesh, its scale
    colour: Colour | None = None  # a COLLADA file's own materials come before it
    path: str = ""  # of a mesh
    rounding: float = 0.0  # the radius of a box's or a cylinder's edges
    taper: float = 0.0  # it is 1 + taper times as wide at its +z end, and 1 - taper at the other
    hand: bool = False  # it is part of a gripper or a tool
    slide: Vec = ZERO  # how far it moves as the gripper opens by one metre, in link axes
    swing: Vec = ZERO  # and how far it turns about its own origin, as a rotation vector

    # The names that the items of `Link.meshes` have in release 0.1.
    link_T_mesh = property(lambda visual: visual.link_T_visual)
    scale = property(lambda visual: visual.size)

    def transformed(self, new_T_old: Array) -> "Visual":
        slide, swing = (vec((new_T_old[:3, :3] @ v).tolist()) for v in (self.slide, self.swing))
        return replace(self, link_T_visual=new_T_old @ self.link_T_visual, slide=slide, swing=swing)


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
    visuals: tuple[Visual, ...] = ()  # without any, it is drawn as its `shapes`
    hulls: tuple[Hull, ...] = ()

    @property
    def meshes(self) -> tuple[Visual, ...]:
        """The visuals that are mesh files."""
        return tuple(visual for visual in self.visuals if visual.shape == "mesh")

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
            visuals=tuple(visual.transformed(new_T_old) for visual in self.visuals),
        )


@dataclass(frozen=True, eq=False)
class Frame:
    """A frame fixed to `model.links[link]`."""

    link: int  # an index into `model.links`
    link_T_frame: Array = field(default_factory=lambda: np.eye(4))  # its 4x4 pose in that link's
