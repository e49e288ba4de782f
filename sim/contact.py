"""The forces whose stiffness must be exact: a tool on a surface, and a bar between two hands.

MuJoCo's own contacts stiffen with the mass and the number of contact points, and lift a body that
slides. These are plain springs, which it is given as external forces:

    surface:  normal = stiffness depth + damping depth',  |tangential| <= friction normal
    bar:      wrench = stiffness (strain + RELAXATION strain'), at its middle

Forces are in N, the depth is in m, the strain is in m and rad, and ' is d/dt.
"""

from typing import Any

import numpy as np

from ulna.common import spatial
from ulna.common.jit import Record, inline, kernel
from ulna.common.spatial import Vec, add, position_of, put, rotate, rotation_of, scale, sub, vec

RELAXATION = 0.001  # s
SHEAR = 100_000.0  # N/m, of a contact that sticks

# One point of a tool against one surface
TOUCH = np.dtype(
    [
        ("body", "i8"),
        ("point", "f8", 3),  # in the body's frame
        ("group", "i8"),  # adjacent rows with the same number share the surface's stiffness
        ("world_T_slab", "f8", (3, 4)),  # its centre
        ("half", "f8", 3),
        ("stiffness", "f8"),
        ("damping", "f8"),
        ("friction", "f8"),
        ("axis", "i8"),  # of the face by which the point came in,
        ("side", "f8"),  # and its sign
        ("depth", "f8"),
        ("rate", "f8"),
        ("part", "i8"),  # the numbers of the two, among all solid things
        ("thing", "i8"),
        ("peak", "f8"),  # N, the greatest normal force since this was last read
        ("where", "f8", 3),  # in the world, on the face
        ("at", "f8", 3),  # where the point is, and
        ("anchor", "f8", 3),  # where it sticks, in the slab's frame
    ],
    align=True,
)
BAR = np.dtype(
    [
        ("body", "i8", 2),
        ("hand_T_middle", "f8", (2, 3, 4)),
        ("stiffness", "f8"),
        ("angular_stiffness", "f8"),
        ("stretch", "f8", 3),
        ("twist", "f8", 3),
    ],
    align=True,
)


@inline
def axes_of(xmat: Any, body: int) -> spatial.Rot:
    m = xmat[body]
    return ((m[0], m[3], m[6]), (m[1], m[4], m[7]), (m[2], m[5], m[8]))


@inline
def push(applied: Any, xipos: Any, body: int, point: Vec, force: Vec, torque: Vec) -> None:
    torque = add(torque, spatial.cross(sub(point, vec(xipos[body])), force))
    for i in range(3):
        applied[body, i] += force[i]
        applied[body, i + 3] += torque[i]


@inline
def _sink(touch: Record, point: Vec, step: float) -> None:
    """Find how deep `point` is below the face by which it entered the slab."""
    slab = touch.world_T_slab
    at = spatial.unrotate(rotation_of(slab), sub(point, position_of(slab)))
    put(touch.at, at)
    nearest = 0
    for i in range(1, 3):
        if touch.half[i] - abs(at[i]) < touch.half[nearest] - abs(at[nearest]):
            nearest = i
    depth = 0.0
    if abs(at[nearest]) < touch.half[nearest]:
        if touch.depth == 0.0:
            touch.axis, touch.side = nearest, 1.0 if at[nearest] > 0.0 else -1.0
            put(touch.anchor, at)
        depth = touch.half[touch.axis] - touch.side * at[touch.axis]
    touch.rate, touch.depth = (depth - touch.depth) / step, depth


@inline
def _reaction(touch: Record, share: float) -> Vec:
    normal = share * max(0.0, touch.stiffness * touch.depth + touch.damping * touch.rate)
    touch.peak = max(touch.peak, normal)
    touch.anchor[touch.axis] = touch.at[touch.axis]
    slip = sub(vec(touch.anchor), vec(touch.at))
    most = touch.friction * normal / SHEAR
    if spatial.norm(slip) > most:
        slip = scale(slip, most / spatial.norm(slip))
        put(touch.anchor, add(vec(touch.at), slip))
    axes = rotation_of(touch.world_T_slab)
    return add(rotate(axes, scale(slip, SHEAR)), scale(axes[touch.axis], touch.side * normal))


@kernel
def springs(
    touches: Any, bars: Any, step: float, xpos: Any, xmat: Any, xipos: Any, applied: Any
) -> None:
    """Replace MuJoCo's external forces by those of the surfaces and the bars."""
    for body in range(len(applied)):
        for i in range(6):
            applied[body, i] = 0.0
    for t in touches:
        _sink(t, add(vec(xpos[t.body]), rotate(axes_of(xmat, t.body), vec(t.point))), step)
    for k in range(len(touches)):
        t = touches[k]
        if t.depth > 0.0:
            total = 0.0
            for other in range(max(0, k - 1), min(len(touches), k + 2)):
                total += touches[other].depth if touches[other].group == t.group else 0.0
            point = add(position_of(t.world_T_slab), rotate(rotation_of(t.world_T_slab), vec(t.at)))
            put(t.where, add(point, scale(rotation_of(t.world_T_slab)[t.axis], t.side * t.depth)))
            push(applied, xipos, t.body, point, _reaction(t, t.depth / total), spatial.ZERO)
    for bar in bars:
        a, b = bar.body[0], bar.body[1]
        ra, rb = axes_of(xmat, a), axes_of(xmat, b)
        pa = add(vec(xpos[a]), rotate(ra, position_of(bar.hand_T_middle[0])))
        pb = add(vec(xpos[b]), rotate(rb, position_of(bar.hand_T_middle[1])))
        ra = spatial.compose(ra, rotation_of(bar.hand_T_middle[0]))
        rb = spatial.compose(rb, rotation_of(bar.hand_T_middle[1]))
        stretch = sub(pb, pa)
        twist = spatial.turn_between(ra, rb)
        lead = RELAXATION / step
        force = scale(add(stretch, scale(sub(stretch, vec(bar.stretch)), lead)), bar.stiffness)
        torque = scale(add(twist, scale(sub(twist, vec(bar.twist)), lead)), bar.angular_stiffness)
        put(bar.stretch, stretch)
        put(bar.twist, twist)
        push(applied, xipos, a, pa, force, torque)
        push(applied, xipos, b, pa, scale(force, -1.0), scale(torque, -1.0))
