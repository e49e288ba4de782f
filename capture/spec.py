"""The scenario's `[capture]` table."""

from typing import Annotated

from msgspec import Meta

from ulna.common.schema import Spec


class CaptureSpec(Spec, frozen=True):
    rate: Annotated[float, Meta(ge=0.01)] = 20.0  # Hz; at the driver's rate nothing is dropped
    rotate_mb: Annotated[float, Meta(ge=0.1)] = 1000.0  # a new part begins at this size ...
    rotate_seconds: Annotated[float, Meta(ge=1)] | None = None  # ... or after this long
    mesh_files: bool = False  # the robot description refers to the mesh files on this machine
