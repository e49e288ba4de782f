"""Denavit-Hartenberg tables in TOML.

modified (Craig):  frame i = frame i-1 . Rx(alpha) Tx(a) Rz(theta) Tz(d)
standard:          frame i = frame i-1 . Rz(theta) Tz(d) Tx(a) Rx(alpha)

A joint's position adds to its `theta`, or to its `d` if it is prismatic.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from ulna.common import schema
from ulna.common.errors import InputError, located
from ulna.common.poses import Array, Placement, pose
from ulna.common.schema import Angle, Length, NonNegative, Point, Positive, Spec, Units
from ulna.common.text import MAX_BYTES, parse_toml
from ulna.kinematics.chain import MAX_JOINTS
from ulna.kinematics.formats import estimates, joint_limits, landmarks
from ulna.kinematics.formats.dh_shapes import Shapes
from ulna.kinematics.formats.dh_visuals import VisualRow, with_housings
from ulna.kinematics.model import Model
from ulna.kinematics.parts import Frame, Joint, Link

VERSION = 1


class Body(Shapes, frozen=True):
    """A link's mass and shape, in its own DH frame."""

    mass: NonNegative | None = None
    com: Point | None = None
    inertia: tuple[float, ...] | None = None  # kg m^2: xx, yy, zz, and optionally xy, xz, yz
    visuals: Annotated[tuple[VisualRow, ...], Meta(max_length=32)] = ()

    def __post_init__(self) -> None:
        if self.inertia is not None and len(self.inertia) not in (3, 6):
            cure = "Give xx, yy, zz, or xx, yy, zz, xy, xz, yz."
            raise InputError(f"has {len(self.inertia)} values", cure, key="inertia")


class Row(Body, frozen=True):
    name: str = ""
    type: Literal["revolute", "prismatic"] = "revolute"
    alpha: Angle = 0.0
    a: Length = 0.0
    d: Length = 0.0
    theta: Angle = 0.0
    # The next four are in the file's length unit if the joint slides, else in its angle unit.
    range: tuple[float, float] | None = None
    velocity: Positive | None = None
    acceleration: Positive | None = None
    jerk: Positive | None = None
    effort: Positive | None = None


class Table(Spec, frozen=True):
    convention: Literal["modified", "craig", "standard", "classic"]
    joint: Annotated[tuple[Row, ...], Meta(min_length=1, max_length=MAX_JOINTS)]
    version: Annotated[int, Meta(ge=1)] = VERSION
    name: str = ""
    units: schema.UnitNames | None = None
    assumed: tuple[str, ...] = ()
    base: Body = Body()
    tip: Placement = Placement()
    home: tuple[float, ...] | None = None
    floor: Length | None = None
    shoulder: str | int | None = None
    elbow: str | int | None = None
    wrist: str | int | None = None
    reference: schema.Vector = (0.0, 0.0, 1.0)


def read(text: str, name: str, limits: Path | None = None) -> Model:
    spec, units = _decode(text)
    notes = [f"Assumed: {what}" for what in spec.assumed]
    links = [_with_body(Link("base", np.eye(4)), spec.base, np.eye(4))]
    frames, joints = {"base": Frame(0)}, list[Joint]()
    link_T_frame = np.eye(4)
    for i, row in enumerate(spec.joint):
        about_x = pose((row.a, 0.0, 0.0), (row.alpha, 0.0, 0.0))
        about_z = pose((0.0, 0.0, row.d), (0.0, 0.0, row.theta))
        if spec.convention in ("modified", "craig"):
            origin = about_x @ about_z
        else:
            origin, link_T_frame = link_T_frame @ about_z, about_x
        link = Link(f"link{i + 1}", origin, i, row.type == "prismatic")
        links.append(_with_body(link, row, link_T_frame))
        frames[link.name] = Frame(i + 1, link_T_frame)
        with located(f"joint[{i + 1}]"):
            joints.append(_joint(row, i, units, joints))

    link_T_tip = link_T_frame @ spec.tip.matrix()
    bodies = (spec.base, *spec.joint)
    model = Model(
        spec.name or name,
        estimates.limits(joint_limits.applied(limits, joints, notes) if limits else joints, notes),
        tuple(links),
        link_T_tip,
        *(Frame(0),) * 3,
        frames=frames,
        floor=spec.floor,
    )
    bare = [i for i, link in enumerate(links) if i and not link.shapes]
    model = with_housings(estimates.shapes(model, bare, notes))
    no_mass = [i for i, body in enumerate(bodies) if i and body.mass is None]
    no_com = [i for i, body in enumerate(bodies) if body.com is None]
    model = estimates.masses(model, notes, no_mass, no_com)
    model = landmarks.with_reference(model, spec.reference)
    model = replace(model, notes=tuple(notes), home=_home(spec, model, joints, units))
    chosen = {key: getattr(spec, key) for key in landmarks.LANDMARKS}
    return landmarks.with_landmarks(landmarks.with_defaults(model), **chosen)


def _decode(text: str) -> tuple[Table, Units]:
    if len(text) > MAX_BYTES:
        raise InputError(f"is larger than {MAX_BYTES >> 20} MiB", "Shorten it.")
    given = schema.table(parse_toml(text))
    with located("version"):
        if (version := schema.decode(given.get("version", VERSION), int)) > VERSION:
            raise InputError(f"is {version}, but this Ulna reads {VERSION}", "Upgrade Ulna.")
    if "arm" in given or not given:
        what = "a scenario" if given else "empty"
        raise InputError(f"is {what}, not a model", "Name a DH, URDF or xacro file.")
    if "convention" not in given:
        cure = 'Add convention = "modified" (Craig) or "standard", above the first table.'
        raise InputError("is missing", cure, key="convention")
    with located("units"):
        units = schema.decode(given.get("units", {}), schema.UnitNames).units()
    spec = schema.decode(given, Table, units)
    for i, row in enumerate(spec.joint):
        if units.angle == 1.0 and max(abs(row.alpha), abs(row.theta)) > 2 * math.pi + 0.01:
            cure = 'If the table is in degrees, add [units] with angle = "deg".'
            raise InputError("alpha or theta is over a full turn", cure, key=f"joint[{i + 1}]")
    return spec, units


def _joint(row: Row, index: int, units: Units, earlier: list[Joint]) -> Joint:
    """Limits that the row leaves out are NaN, for `estimates.limits`."""
    slides, name = row.type == "prismatic", row.name or f"joint{index + 1}"
    if any(joint.name == name for joint in earlier):
        raise InputError(f"'{name}' is used twice", "Rename one.", key="name")
    if slides and row.range is None:
        raise InputError("is missing", "A prismatic joint needs [lower, upper].", key="range")
    lower, upper = row.range or (-math.inf, math.inf)
    if lower >= upper:
        raise InputError("is empty", "Write [lower, upper], the smaller first.", key="range")
    unit = units.length if slides else units.angle
    v, a, j = (unit * (rate or math.nan) for rate in (row.velocity, row.acceleration, row.jerk))
    return Joint(name, lower * unit, upper * unit, v, a, j, row.effort or math.inf, slides)


def _with_body(link: Link, body: Body, link_T_frame: Array) -> Link:
    xx, yy, zz, xy, xz, yz = (*(body.inertia or ()), *(0.0,) * 6)[:6]
    return replace(
        link,
        mass=body.mass or 0.0,
        com=body.com or (0.0, 0.0, 0.0),
        inertia=np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]),
        capsules=body.made_capsules(),
        hulls=body.made_hulls(),
        visuals=tuple(row.visual() for row in body.visuals),
    ).transformed(link_T_frame)


def _home(spec: Table, model: Model, joints: list[Joint], units: Units) -> tuple[float, ...] | None:
    """`joints` have the table's own ranges, which the model's may be narrower than."""
    if spec.home is None:
        return None
    home = model.checked(spec.home, "home") * np.where(model.prismatic, units.length, units.angle)
    for joint, value in zip(joints, home, strict=True):
        if not joint.lower <= value <= joint.upper:
            raise InputError(f"is outside the range of {joint.name}", "Move it in.", key="home")
    return tuple(home.clip(model.lower, model.upper).tolist())
