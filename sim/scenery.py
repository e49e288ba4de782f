"""The simulated world as plain data, for whoever draws it."""

from collections.abc import Sequence
from typing import Any

from ulna.collision.obstacles import Obstacle
from ulna.common.poses import Array, pose
from ulna.kinematics.arm import Arm
from ulna.kinematics.storage import visuals_to_list
from ulna.sim.layouts import owner_name
from ulna.sim.spec import BAR_RADIUS, LEAF_THICKNESS, SimSpec


def scenery(
    spec: SimSpec, arms: Sequence[Arm], loose: Sequence[Obstacle] = ()
) -> list[dict[str, Any]]:
    """One JSON-safe table for each thing: `kind`, `name`, a 4x4 `pose`, and `shapes` in its frame.

    A shape has `shape` (box, cylinder along z, or sphere), its overall `size` and a 4x4 `pose`.
    What moves has `follows`, which by `kind` is:

    - door: the column of its angle about its own z axis;
    - object: the prefix of its pose's columns;
    - loose: the same, for a declared object. Its shape is that of the obstacle of its name;
    - hand: the column of the gripper's width. It is what `arm` has on its last link beyond its
      model, and in place of shapes it has `hulls`: `points`, a `radius`, and a `slide` per
      metre of that width. Its `visuals` are as in a stored model;
    - bar: the two arms between whose tips it lies. It has a `radius` and no shapes.
    """
    things = []
    for i, surface in enumerate(spec.surface):
        slab = _shape("box", surface.size, (0, 0, -surface.size[2] / 2))
        things.append(_thing("surface", f"surface{i + 1}", surface.matrix(), [slab]))
    for door in spec.door:
        leaf = _shape("box", (door.width, LEAF_THICKNESS, door.height), (door.width / 2, 0, 0))
        across = 2 * door.handle_radius
        handle = _shape("cylinder", (across, across, door.handle_length + across), door.handle)
        follows = f"{door.name}.door_angle"
        things.append(_thing("door", door.name, door.matrix(), [leaf, handle], follows=follows))
    for body in spec.object:
        shapes, follows = [_shape(body.shape, body.size, (0, 0, 0))], f"{body.name}.pose"
        things.append(_thing("object", body.name, body.matrix(), shapes, follows=follows))
    for i, bar in enumerate(spec.bar):
        things.append(
            _thing("bar", f"bar{i + 1}", pose(), [], follows=[*bar.arms], radius=BAR_RADIUS)
        )
    for each in loose:
        things.append(
            _thing("loose", each.name, each.frame(), [], follows=f"{owner_name(each.name)}.pose")
        )
    for arm in arms:
        own, visuals = arm.tool_shapes
        hulls = [
            {"points": hull.points.round(5).tolist(), "radius": hull.radius, "slide": [*hull.slide]}
            for hull in own
        ]
        hand = {"arm": arm.name, "hulls": hulls, "visuals": visuals_to_list(visuals)}
        follows = f"{arm.name}.gripper_width"
        things.append(_thing("hand", f"{arm.name}_hand", pose(), [], follows=follows, **hand))
    return things


def _thing(kind: str, name: str, at: Array, shapes: list[Any], **more: Any) -> dict[str, Any]:
    return {"kind": kind, "name": name, "pose": at.tolist(), "shapes": shapes, **more}


def _shape(shape: str, size: Sequence[float], centre: Sequence[float]) -> dict[str, Any]:
    return {"shape": shape, "size": list(size), "pose": pose(centre).tolist()}
