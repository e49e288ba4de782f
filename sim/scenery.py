"""The simulated world as plain data, for whoever draws it."""

from collections.abc import Sequence
from typing import Any

from ulna.common.poses import Array, pose
from ulna.sim.arm import FINGER, FINGER_REACH, SimArm
from ulna.sim.mjcf import LEAF_THICKNESS
from ulna.sim.spec import SimSpec


def scenery(spec: SimSpec, arms: Sequence[SimArm]) -> list[dict[str, Any]]:
    """One JSON-safe table for each thing: `kind`, `name`, a 4x4 `pose`, and `shapes` in its frame.

    A shape has `shape` (box, cylinder along z, or sphere), its overall `size` and a 4x4 `pose`.
    What moves has `follows`, which by `kind` is:

    - door: the column of its angle about its own z axis;
    - object: the prefix of its pose's columns;
    - fingers: the column of the gripper's width. `pose` is in the frame of `arm`'s tip, and the two
      shapes, given closed, part along +x and -x by half the width each;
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
    for loose in spec.object:
        shapes, follows = [_shape(loose.shape, loose.size, (0, 0, 0))], f"{loose.name}.pose"
        things.append(_thing("object", loose.name, loose.matrix(), shapes, follows=follows))
    for i, bar in enumerate(spec.bar):
        things.append(_thing("bar", f"bar{i + 1}", pose(), [], follows=[*bar.arms], radius=0.015))
    for name in (arm.arm.name for arm in arms if arm.gripper_stroke is not None):
        height = FINGER_REACH - FINGER[2] / 2
        pair = [_shape("box", FINGER, (side * FINGER[0] / 2, 0, height)) for side in (1, -1)]
        follows = f"{name}.gripper_width"
        things.append(_thing("fingers", f"{name}_fingers", pose(), pair, follows=follows, arm=name))
    return things


def _thing(kind: str, name: str, at: Array, shapes: list[Any], **more: Any) -> dict[str, Any]:
    return {"kind": kind, "name": name, "pose": at.tolist(), "shapes": shapes, **more}


def _shape(shape: str, size: Sequence[float], centre: Sequence[float]) -> dict[str, Any]:
    return {"shape": shape, "size": list(size), "pose": pose(centre).tolist()}
