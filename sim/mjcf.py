"""Describes the cell to MuJoCo. Elements are named by number, so no user's text gets in."""

from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from ulna.common import spatial
from ulna.common.poses import Array, inverse
from ulna.kinematics.chain import GRAVITY
from ulna.sim.arm import FINGER, FINGER_REACH, SimArm
from ulna.sim.gripper import FINGER_INERTIA
from ulna.sim.spec import Door, Object, SimSpec

LEAF_THICKNESS = 0.02
VISIBLE = 1  # the geom group that range sensors see

# Who collides with whom. Tools meet surfaces in `contact`, where the stiffness is exact.
_TOOL = {"contype": 1, "conaffinity": 0}
_FIXED = {"contype": 2, "conaffinity": 0, "group": VISIBLE, "friction": 0}
_DOOR = {"contype": 4, "conaffinity": 1, "group": VISIBLE}
_LOOSE = {"contype": 8, "conaffinity": 15, "group": VISIBLE, "priority": 1}
_FIRM = {"solref": (0.006, 1), "solimp": (0.99, 0.99, 0.001)}


def describe(spec: SimSpec, arms: Sequence[SimArm], step: float) -> str:
    root = Element("mujoco")
    _add(root, "compiler", angle="radian", inertiafromgeom="auto", balanceinertia="true")
    option = _add(root, "option", timestep=step, gravity=(0, 0, -GRAVITY), cone="elliptic")
    option.set("impratio", "20")  # or a held object creeps through the fingers
    if not spec.object and not spec.door:
        _add(option, "flag", constraint="disable")
    _add(_add(root, "default"), "geom", **_FIRM)
    world, sensors = _add(root, "worldbody"), _add(root, "sensor")
    for i, arm in enumerate(arms):
        load = sum(bar.mass / 2 for bar in spec.bar if arm.arm.name in bar.arms)
        _tool(_links(world, arm, i), arm, i, load)
        _add(sensors, "force", name=f"force{i}", site=f"flange{i}")
        _add(sensors, "torque", site=f"flange{i}")
    for surface in spec.surface:
        half = np.array(surface.size) / 2
        slab = _add(world, "body", **_placed(surface.matrix()))
        _add(slab, "geom", type="box", size=half, pos=(0, 0, -half[2]), **_FIXED)
    for i, door in enumerate(spec.door):
        _door(world, door, i)
    for i, thing in enumerate(spec.object):
        _object(world, thing, i)
    floors = [arm.arm.model.floor for arm in arms if arm.arm.model.floor is not None]
    if floors:
        _add(world, "geom", type="plane", size=(0, 0, 1), pos=(0, 0, min(floors)), **_FIXED)
    return tostring(root, "unicode")


def _add(parent: Element, tag: str, **attributes: Any) -> Element:
    text = {key: " ".join(map(str, np.ravel(value).tolist())) for key, value in attributes.items()}
    return SubElement(parent, tag, text)


def _placed(transform: Array) -> dict[str, Any]:
    x, y, z, w = spatial.quaternion(spatial.rotation_of(transform))
    return {"pos": transform[:3, 3], "quat": (w, x, y, z)}


def _inertial(body: Element, mass: float, com: Any = spatial.ZERO, inertia: Any = None) -> None:
    """MuJoCo refuses the zero and impossible inertias that robot files are full of."""
    frame = np.eye(4)
    moments, axes = np.linalg.eigh(np.zeros((3, 3)) if inertia is None else inertia)
    frame[:3, :3], frame[:3, 3] = axes * np.linalg.det(axes), com
    moments = np.maximum(moments, 1e-10)
    _add(body, "inertial", mass=max(mass, 1e-7), diaginertia=moments, **_placed(frame))


def _links(world: Element, arm: SimArm, index: int) -> Element:
    body = _add(world, "body", **_placed(arm.world_T_base))
    rotors = arm.rotor_inertias()
    for i, link in enumerate(arm.arm.model.links[1:]):
        body = _add(body, "body", **_placed(link.parent_T_link))
        kind = "slide" if link.prismatic else "hinge"
        _add(body, "joint", name=f"joint{index}_{i}", type=kind, armature=rotors[i])
        _inertial(body, link.mass, link.com, link.inertia)
    return body


def _tool(last_link: Element, arm: SimArm, index: int, load: float) -> None:
    model = arm.arm.model
    link_T_flange = model.frame("flange").link_T_frame
    flange_T_tip = inverse(link_T_flange) @ model.link_T_tip
    tool = _add(last_link, "body", **_placed(link_T_flange))
    _add(tool, "site", name=f"flange{index}")
    _inertial(tool, arm.tool_mass, arm.tool_com, np.eye(3) * arm.tool_mass * 1e-3)
    tip = _add(tool, "body", name=f"tip{index}", **_placed(flange_T_tip))
    _inertial(tip, load)
    if arm.gripper_stroke is None:
        radius = max(arm.arm.tool.radius, 0.002)
        _add(tip, "geom", type="sphere", size=radius, pos=(0, 0, -radius), **_TOOL)
        return
    half = np.array(FINGER) / 2
    palm = (arm.gripper_stroke / 2 + FINGER[0], half[1], 0.005)
    _add(tip, "geom", type="box", size=palm, pos=(0, 0, FINGER_REACH - FINGER[2]), **_TOOL)
    for side, sign in enumerate((1, -1)):
        finger = _add(tip, "body", pos=(sign * half[0], 0, FINGER_REACH - half[2]))
        slide = {"type": "slide", "axis": (sign, 0, 0), "armature": FINGER_INERTIA}
        _add(finger, "joint", name=f"finger{index}_{side}", **slide)
        _inertial(finger, 0.0)
        _add(finger, "geom", type="box", size=half, **_TOOL)


def _door(world: Element, door: Door, index: int) -> None:
    body = _add(world, "body", **_placed(door.matrix()))
    stops = {"range": door.swing, **{f"{key}limit": value for key, value in _FIRM.items()}}
    losses = {"damping": door.damping, "frictionloss": door.friction}
    # The armature keeps a strong spring on a light leaf stable.
    closer = {"stiffness": door.spring, "armature": door.spring * 1e-4}
    _add(body, "joint", name=f"door{index}", **stops, **losses, **closer)
    half = (door.width / 2, LEAF_THICKNESS / 2, door.height / 2)
    _add(body, "geom", type="box", size=half, pos=(half[0], 0, 0), mass=door.mass, **_DOOR)
    bar = (door.handle_radius, door.handle_length / 2)
    handle = _add(body, "body", pos=door.handle)
    _add(handle, "geom", type="capsule", size=bar, mass=1e-4, **_DOOR)
    k = door.handle_stiffness
    for axis in np.eye(3):  # it rings at 150 rad/s whatever its stiffness, so it is always stable
        spring = {"stiffness": k, "armature": k / 150**2, "damping": k / 300}
        _add(handle, "joint", type="slide", axis=axis, **spring)


def _object(world: Element, thing: Object, index: int) -> None:
    body = _add(world, "body", **_placed(thing.matrix()))
    _add(body, "freejoint", name=f"object{index}")
    x, y, z = np.array(thing.size) / 2
    size = {"box": (x, y, z), "cylinder": (x, z), "sphere": (x,)}[thing.shape]
    grip = {"friction": (thing.friction, 0.005 * thing.friction), "condim": 4}
    _add(body, "geom", type=thing.shape, size=size, mass=thing.mass, **grip, **_LOOSE)
