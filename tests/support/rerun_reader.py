"""Writes beside each capture that is named, as JSON, what Rerun's importer makes of it.

Rerun may report its use, so start this with `run_isolated`, and a home folder of its own.
"""

import json
import sys
from pathlib import Path

from support.namespace import enter

SHAPES = {"Boxes3D", "Cylinders3D", "Ellipsoids3D", "Asset3D"}
TRANSFORM = ("parent_frame", "child_frame", "translation", "quaternion")


def imported(path):
    from rerun.chunk import McapReader

    frames, shapes, transforms = {}, {}, []
    for chunk in McapReader(path, recover=path.stem == "cut").stream():
        table, entity = chunk.to_record_batch(), chunk.entity_path
        names = table.schema.names
        if entity.startswith("/cell/visual_geometries/"):
            if "CoordinateFrame:frame" in names:
                frames[entity] = table["CoordinateFrame:frame"][0].as_py()[0]
            for kind in SHAPES & {name.split(":")[0] for name in names}:
                shapes[entity] = kind
        elif "Transform3D:child_frame" in names:
            parts = [[row[0] for row in table[f"Transform3D:{n}"].to_pylist()] for n in TRANSFORM]
            transforms += zip(
                table["message_log_time"].cast("int64").to_pylist(), *parts, strict=True
            )
    return {"shapes": [(frames[e], kind) for e, kind in shapes.items()], "transforms": transforms}


if __name__ == "__main__":
    enter()
    for path in map(Path, sys.argv[1:]):
        path.with_suffix(".json").write_text(json.dumps(imported(path)))
