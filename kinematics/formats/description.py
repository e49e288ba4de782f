"""A robot description, in the one form that URDF, xacro and MJCF files are all read into."""

from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

WORLD = "world"
BALL = "mjcf://ball"  # a mesh's filename: the unit sphere, which is scaled to an ellipsoid
ANCHOR = "mjcf:anchor"  # a joint's attribute: where it lies in its child, if not at the origin
SITE = "mjcf:site"  # a link's attribute, if it stands for a site


@dataclass
class Description:
    """A URDF's `robot` element, and what an MJCF file says that URDF cannot."""

    robot: Element
    notes: list[str] = field(default_factory=list)
    triangles: dict[str, NDArray[np.float64]] = field(default_factory=dict)  # by mesh `filename`
    home: dict[str, float] = field(default_factory=dict)  # by joint
    floor: float | None = None  # its height in the world
    gravity: tuple[float, ...] | None = None  # in the world
    tied: set[str] = field(default_factory=set)  # joints in a constraint that no mimic expresses
    unweighed: set[str] = field(default_factory=set)  # links whose mass needs a missing mesh
    excluded: set[frozenset[str]] = field(default_factory=set)  # pairs of links not to watch
