"""Describes the cell to MuJoCo. Elements are named by number, so no user's text gets in."""

from collections.abc import Sequence
from copy import copy
from typing import Any
from weakref import WeakKeyDictionary
from xml.etree.ElementTree import Element, SubElement, tostring

import mujoco
import numpy as np
from msgspec import structs

from ulna.collision.obstacles import Obstacle, pack_obstacles
from ulna.common import spatial
from ulna.common.errors import InputError
from ulna.common.poses import Array, inverse, pose
from ulna.kinematics.chain import GRAVITY
from ulna.sim import geoms
from ulna.sim.arm import SimArm
from ulna.sim.gripper import FINGER_INERTIA
from ulna.sim.spec import LEAF_THICKNESS, Door, Object, SimSpec
from ulna.sim.things import HAND, Things

VISIBLE = 1  # the geom group that range sensors see

# Who collides with whom. MuJoCo has the contacts of whatever is loose or hinged. Arms meet fixed
# things and each other in `contact` and `collisions`, where the stiffness is exact.
_HAND = {"contype": geoms.HAND_BIT, "conaffinity": 0}
_LINK = {"contype": 16, "conaffinity": 0}
_FIXED = {"contype": geoms.FIXED_BIT, "conaffinity": 0, "group": VISIBLE, "friction": 0}
_DOOR = {"contype": 4, "conaffinity": 17, "group": VISIBLE}
_LOOSE = {"contype": 8, "conaffinity": 31, "group": VISIBLE, "priority": 1}
_FIRM = {"solref": (0.006, 1), "solimp": (0.99, 0.99, 0.001)}
# By a world's first arm: what else the world is made of, and its model
_KEPT: WeakKeyDictionary[SimArm, Any] = WeakKeyDictionary()


def compiled(
    spec: SimSpec, arms: Sequence[SimArm], declared: geoms.Declared, things: Things, step: float
) -> Any:
    """The world as a new MjModel. It is kept with the first arm, so a cell restarts quickly."""
    made_of = structs.replace(spec, seed=0), arms[1:], declared.objects, declared.open_ended, step
    if arms[0] not in _KEPT or _KEPT[arms[0]][0] != made_of:
        try:
            physics = mujoco.MjModel.from_xml_string(describe(spec, arms, declared, things, step))
        except ValueError as error:
            cure = "Check the models' masses and the sizes of the objects."
            raise InputError(f"MuJoCo refuses this world ({error})", cure, key="sim") from None
        _KEPT[arms[0]] = made_of, physics
    return copy(_KEPT[arms[0]][1])


def describe(
    spec: SimSpec, arms: Sequence[SimArm], declared: geoms.Declared, things: Things, step: float
) -> str:
    """Each geom's `user` is its number among `things`."""
    root = Element("mujoco")
    _add(root, "compiler", angle="radian", inertiafromgeom="auto", balanceinertia="true")
    _add(root, "size", nuser_geom=1)
    option = _add(root, "option", timestep=step, gravity=(0, 0, -GRAVITY), cone="elliptic")
    option.set("impratio", "20")  # or a held object creeps through the fingers
    loose = bool(spec.object or declared.bodies)
    if not (spec.object or declared.loose or spec.door):
        _add(option, "flag", constraint="disable")
    _add(_add(root, "default"), "geom", **_FIRM)
    assets, world, sensors, welds = (
        _add(root, tag) for tag in ("asset", "worldbody", "sensor", "equality")
    )
    for i, arm in enumerate(arms):
        load = sum(bar.mass / 2 for bar in spec.bar if arm.arm.name in bar.arms)
        links = _links(world, arm, i)
        links[-1], fingers = _tool(links[-1], arm, i, load)
        for k, body in enumerate(links):
            body.set("name", f"link{i}_{k}")
        if loose or spec.door:
            _arm_geoms(assets, links, fingers, arm, things, things.first_part[i])
        _add(sensors, "force", name=f"force{i}", site=f"flange{i}")
        _add(sensors, "torque", site=f"flange{i}")
    for surface, number in zip(spec.surface, things.surfaces, strict=True):
        slab = _add(world, "body", **_placed(surface.middle()))
        _add(slab, "geom", type="box", size=np.divide(surface.size, 2), user=number, **_FIXED)
    for i, door in enumerate(spec.door):
        _door(world, door, i, things.doors[i])
    for i, thing in enumerate(spec.object):
        _object(world, thing, i, things.objects[i])
    for i, obstacle in enumerate(declared.bodies):
        _loose(assets, world, obstacle, i, things.loose[i])
        for k in range(len(arms)):
            bodies = {"body1": f"tip{k}", "body2": f"loose{i}"}
            _add(welds, "weld", name=f"weld{i}_{k}", active="false", **bodies, **_FIRM)
    if loose or any(arm.range_sensor for arm in arms):
        for i, shape in enumerate(declared.stand_ins):
            _stand_in(assets, world, shape, i)
    floors = [arm.arm.model.floor for arm in arms if arm.arm.model.floor is not None]
    if floors:
        plane = {"type": "plane", "size": (0, 0, 1), "pos": (0, 0, min(floors))}
        _add(world, "geom", user=things.floor, **plane, **_FIXED)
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


def _geom(assets: Element, body: Element, shape: Any, at: Array, **attributes: Any) -> None:
    if (points := geoms.vertices(shape)) is None:
        attributes["type"], attributes["size"] = geoms.primitive(shape)
    else:
        attributes |= {"type": "mesh", "mesh": f"hull{len(assets)}"}
        _add(assets, "mesh", name=attributes["mesh"], vertex=points)
    _add(body, "geom", **_placed(at), **attributes)


def _links(world: Element, arm: SimArm, index: int) -> list[Element]:
    bodies, rotors = [_add(world, "body", **_placed(arm.world_T_base))], arm.rotor_inertias()
    heavier = 1.0 + arm.per_link("mass_error")
    for i, link in enumerate(arm.arm.model.links[1:]):
        bodies.append(body := _add(bodies[-1], "body", **_placed(link.parent_T_link)))
        kind = "slide" if link.prismatic else "hinge"
        _add(body, "joint", name=f"joint{index}_{i}", type=kind, armature=rotors[i])
        _inertial(body, link.mass * heavier[i], link.com, link.inertia * heavier[i])
    return bodies


def _tool(
    last_link: Element, arm: SimArm, index: int, load: float
) -> tuple[Element, list[Element]]:
    """The hand and its fingers. They have the last link's frame, beyond the wrist sensor."""
    model = arm.arm.model
    link_T_flange = model.frame("flange").link_T_frame
    tool = _add(last_link, "body", **_placed(link_T_flange))
    _add(tool, "site", name=f"flange{index}")
    _inertial(tool, arm.tool_mass, arm.tool_com, np.eye(3) * arm.tool_mass * 1e-3)
    hand, fingers = _add(tool, "body", **_placed(inverse(link_T_flange))), []
    _inertial(hand, 0.0)
    _inertial(_add(hand, "body", name=f"tip{index}", **_placed(model.link_T_tip)), load)
    for side, sign in enumerate(() if arm.gripper_stroke is None else (1, -1)):
        fingers.append(finger := _add(hand, "body", name=f"finger{index}_{side}"))
        slide = {"type": "slide", "axis": sign * arm.opening, "armature": FINGER_INERTIA}
        _add(finger, "joint", name=f"finger{index}_{side}", **slide)
        _inertial(finger, 0.0)
    return hand, fingers


def _arm_geoms(
    assets: Element,
    links: list[Element],
    fingers: list[Element],
    arm: SimArm,
    things: Things,
    first: int,
) -> None:
    for number, part in enumerate(arm.geometry["part"][: arm.geometry["parts"]], first):
        finger, kind = things[number].finger, _HAND if things[number].kind in HAND else _LINK
        body = links[part["link"]] if finger is None else fingers[finger]
        half_open = pose(arm.slide_of(part) * (arm.gripper_stroke or 0.0) / 2)  # for a linkage
        for shape in arm.geometry["shapes"][part["first"] : part["end"]]:
            _geom(assets, body, shape, half_open @ geoms.pose_of(shape), user=number, **kind)


def _stand_in(assets: Element, world: Element, shape: Any, index: int) -> None:
    body, named = _add(world, "body", mocap="true", pos=geoms.AWAY), {"name": f"stand_in{index}"}
    if shape is None:  # large, since the boxes that MuJoCo puts round it stay as they are made
        _add(body, "geom", type="box", size=(50, 50, 50), **named, **_FIXED)
    else:
        _geom(assets, body, shape, np.eye(4), **named, **_FIXED)


def _loose(assets: Element, world: Element, obstacle: Obstacle, index: int, number: int) -> None:
    body = _add(world, "body", name=f"loose{index}", **_placed(obstacle.frame()))
    _add(body, "freejoint", name=f"loose{index}")
    shapes, (mass, _, _, friction) = pack_obstacles([obstacle]), obstacle.matter
    volumes = np.prod(shapes["extent"] + shapes["radius"][:, None] + 1e-4, axis=1)
    for shape, share in zip(shapes, volumes / volumes.sum(), strict=True):
        at = inverse(obstacle.frame()) @ geoms.pose_of(shape)
        _geom(assets, body, shape, at, mass=share * mass, user=number, **_gripped(friction))


def _gripped(friction: float) -> dict[str, Any]:
    return {"friction": friction * geoms.FRICTION, "condim": 4, **_LOOSE}


def _door(world: Element, door: Door, index: int, number: int) -> None:
    body = _add(world, "body", **_placed(door.matrix()))
    stops = {"range": door.swing, **{f"{key}limit": value for key, value in _FIRM.items()}}
    losses = {"damping": door.damping, "frictionloss": door.friction}
    # The armature keeps a strong spring on a light leaf stable.
    closer = {"stiffness": door.spring, "armature": door.spring * 1e-4}
    _add(body, "joint", name=f"door{index}", **stops, **losses, **closer)
    half = (door.width / 2, LEAF_THICKNESS / 2, door.height / 2)
    _add(
        body,
        "geom",
        type="box",
        size=half,
        pos=(half[0], 0, 0),
        mass=door.mass,
        user=number,
        **_DOOR,
    )
    bar = (door.handle_radius, door.handle_length / 2)
    handle = _add(body, "body", pos=door.handle)
    _add(handle, "geom", type="capsule", size=bar, mass=1e-4, user=number, **_DOOR)
    k = door.handle_stiffness
    for axis in np.eye(3):  # it rings at 150 rad/s whatever its stiffness, so it is always stable
        spring = {"stiffness": k, "armature": k / 150**2, "damping": k / 300}
        _add(handle, "joint", type="slide", axis=axis, **spring)


def _object(world: Element, thing: Object, index: int, number: int) -> None:
    body = _add(world, "body", **_placed(thing.matrix()))
    _add(body, "freejoint", name=f"object{index}")
    x, y, z = np.array(thing.size) / 2
    size = {"box": (x, y, z), "cylinder": (x, z), "sphere": (x,)}[thing.shape]
    _add(
        body,
        "geom",
        type=thing.shape,
        size=size,
        mass=thing.mass,
        user=number,
        **_gripped(thing.friction),
    )
