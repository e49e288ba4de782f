"""The distance from a capsule to another capsule.

Every distance is given as `(gap, point, normal)`: the distance between the two surfaces (in m,
negative where they overlap), the nearest point on the first shape's core, and the unit direction in
which moving that point widens the gap.
"""

from ulna.common.jit import inline, kernel
from ulna.common.spatial import (
    Vec,
    add,
    clamp,
    dot,
    norm,
    scale,
    sub,
)

Gap = tuple[float, Vec, Vec]


@inline
def _apart(point: Vec, other: Vec, radii: float) -> Gap:
    between = sub(point, other)
    length = norm(between)
    normal = scale(between, 1.0 / length) if length > 1e-12 else (0.0, 0.0, 1.0)
    return length - radii, point, normal


@kernel
def capsule_gap(a0: Vec, a1: Vec, b0: Vec, b1: Vec, radii: float) -> Gap:
    """Between the capsules a0-a1 and b0-b1, whose radii add up to `radii`."""
    u, v, w = sub(a1, a0), sub(b1, b0), sub(a0, b0)
    uu, vv, uv, uw, vw = dot(u, u) + 1e-30, dot(v, v) + 1e-30, dot(u, v), dot(u, w), dot(v, w)
    skew = uu * vv - uv * uv
    s = clamp((uv * vw - vv * uw) / skew, 0.0, 1.0) if skew > 1e-14 * uu * vv else 0.5
    t = clamp((uv * s + vw) / vv, 0.0, 1.0)
    s = clamp((uv * t - uw) / uu, 0.0, 1.0)
    return _apart(add(a0, scale(u, s)), add(b0, scale(v, t)), radii)
