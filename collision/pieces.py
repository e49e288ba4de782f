"""A mesh obstacle's convex pieces, as text that goes wherever the obstacle does.

Each piece is base64 of little-endian float32s: a radius, then x, y and z of each point, in metres.
"""

from base64 import b64decode, b64encode
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ulna.collision import meshes
from ulna.collision.shapes import MAX_POINTS, SHAPE, Hull, put_hull
from ulna.common.errors import InputError
from ulna.common.poses import Array
from ulna.common.text import read_bytes

MAX_BYTES, MAX_TRIANGLES = 10 << 20, 200_000  # of a mesh's file
MAX_PIECES = 64  # of one mesh
MAX_TEXT = 16 * MAX_POINTS + 8  # characters in one piece
_WIDEST = 20.0  # m; a wider mesh is taken to be in millimetres
_SIMPLIFY = "Simplify it: collisions need no fine detail."

Pieces = tuple[str, ...]


def read_pieces(path: Path, scale: float) -> tuple[Pieces, float]:
    """Read a mesh and fit it, which may take seconds. Also how far the pieces stand off it."""
    from ulna.collision import fitting

    try:
        hulls = fitting.hulls(_triangles(path, scale), most=MAX_PIECES)
    except InputError as error:
        raise InputError(f"{path.name}: {error.problem}", error.cure, key="file") from None
    pieces = tuple(_text(np.append(hull.radius, hull.points)) for hull in hulls)
    return pieces, round(float(max(hull.error for hull in hulls)), 4)


def _triangles(path: Path, scale: float) -> Array:
    try:
        read_bytes(path, MAX_BYTES)
    except InputError as error:
        raise InputError(
            error.problem, _SIMPLIFY if "MiB" in error.problem else error.cure
        ) from None
    if (corners := meshes.triangles(path)) is None:
        raise InputError("holds no triangles", "Give an STL, OBJ or COLLADA (.dae) file.")
    if len(corners) > MAX_TRIANGLES:
        raise InputError(f"has more than {MAX_TRIANGLES:,} triangles", _SIMPLIFY)
    if (width := scale * np.ptp(corners, axis=(0, 1)).max()) > _WIDEST:
        raise InputError(f"is {width:.4g} m wide", "If it is in millimetres, give scale = 0.001.")
    return corners * scale


def scaled(pieces: Pieces, factor: float) -> Pieces:
    return tuple(_text(factor * _numbers(piece)) for piece in pieces)


def _text(numbers: Any) -> str:
    return b64encode(numbers.astype("<f4").tobytes()).decode()


def _numbers(piece: str) -> Any:
    return np.frombuffer(b64decode(piece, validate=True), "<f4")


@lru_cache(maxsize=256)
def pack_pieces(pieces: Pieces) -> Any:
    """An array of SHAPE, in the mesh's own frame."""
    packed = np.zeros(len(pieces), SHAPE)
    for record, piece in zip(packed, pieces, strict=True):
        try:
            numbers = _numbers(piece)
            hull = Hull(numbers[1:].reshape(-1, 3), float(numbers[0]))
            if not (
                0 < len(hull.points) <= MAX_POINTS and hull.radius >= 0 and abs(numbers).max() < 1e6
            ):
                raise ValueError
        except (ValueError, IndexError):
            raise InputError("are damaged", "Give the mesh's file.", key="pieces") from None
        put_hull(record, hull)
    return packed
