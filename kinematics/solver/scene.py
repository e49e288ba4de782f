"""What the solver knows of the arm's shape and its surroundings, and how fast its parts move.

As in `arm_state.py`, time is counted in ticks.
"""

import math

from ulna.collision.geometry import GEOMETRY, MAX_PARTS, part_center
from ulna.collision.shapes import MAX_OBSTACLES, OBSTACLE
from ulna.common.jit import Record, inline, kernel
from ulna.common.records import aligned_record
from ulna.common.sizes import MAX_JOINTS
from ulna.common.spatial import ZERO, Vec, add, cross, norm, put, scale, vec
from ulna.common.stack import stack_record, zero_vector
from ulna.kinematics.chain import MAX_LINKS, link_twist
from ulna.kinematics.solver.limits import MAX_COLLISIONS

MARGIN = 0.003  # m that the arm stops short by
ROUTE_MARGIN = 0.001  # on a planned route, which is known to be free
FLOOR_MARGIN = 0.01  # leaves the driver's own check of the floor nothing to do
FINGER_FLOOR_MARGIN = 0.003  # so that they can take a small part from it
HELD_FLOOR_MARGIN = -0.001  # what the hand holds can be set down on the floor
MAX_NEIGHBOURS = 64
AT_OBSTACLE, AT_FLOOR, AT_SELF, AT_ARM = range(4)  # what a contact is with
_ROUNDING = 1e-6  # m that a gap in single precision may be out by

Twist = tuple[Vec, Vec]  # a body's velocity at the base frame's origin, and its angular velocity
STILL = ZERO, ZERO

# A place where a part could soon touch something.
_CONTACT = aligned_record(
    ("cause", "i8", 3),  # the kind of thing, our part, and the index of the obstacle or other part
    ("point", "f8", 3),
    ("normal", "f8", 3),  # moving the point this way widens the gap
    ("room", "f8"),  # the gap, less the margin
    ("ticks", "f8"),  # that it must take, at least, to use up the room
    ("opening", "f8"),  # what the gap grows by in a tick, if everything goes on as it does
    ("shift", "f8"),  # the other side's own motion along the normal
)
_NEIGHBOUR = aligned_record(
    ("arm", "i8"),  # the addresses of its ARM and its SCENE
    ("scene", "i8"),
    ("carrying", "i8"),  # its hand shares a load with ours
)
SCENE = aligned_record(
    ("age", "f8"),  # s since the obstacles were set
    ("clearance", "f8"),  # the least gap to an obstacle or another arm
    ("floor", "f8"),
    ("margin", "f8"),
    ("self_collision", "i8"),
    ("bit", "i8"),  # this arm's, in an obstacle's `touchable` and `holders`
    *((name, "i8") for name in ("obstacle_count", "neighbour_count", "contact_count")),
    ("contacts", _CONTACT, MAX_COLLISIONS),
    ("neighbours", _NEIGHBOUR, MAX_NEIGHBOURS),
    # Most gaps are wide, and are not measured again until motion could have made them matter.
    # These are bounds that held at the joints, the age and the gripper's width of the last search.
    ("known_q", "f8", MAX_JOINTS),
    *((name, "f8") for name in ("known_age", "known_width")),
    ("horizon", "f8"),  # some obstacle is at most this far away; -inf: see `forget_gaps`
    ("fastest", "f8"),  # m/s, of any obstacle
    ("pair_gaps", "f8", MAX_PARTS * MAX_PARTS // 2),  # each is at least this wide
    ("gaps", "f4", (MAX_OBSTACLES, MAX_PARTS)),
    ("geometry", GEOMETRY),
    ("obstacles", OBSTACLE, MAX_OBSTACLES),
)

# How an arm moves, and how far ahead it must look.
MOTION = aligned_record(
    ("ticks", "f8"),  # that the arm needs to stop
    ("floor_ticks", "f8"),  # the same, for the floor
    ("spurt", "f8"),  # m by which a point's next step can be longer than its last
    ("sag", "f8"),  # m by which a point's path can bend before the arm stops
    ("twist", "f8", (MAX_LINKS, 2, 3)),
    ("center", "f8", (MAX_PARTS, 3)),  # of each part, in the base frame
    ("stride", "f8", MAX_PARTS),  # the most that any point of it can move in the next step
    # The same as seen from each link, and the most that it has moved since the last search
    ("stride_from", "f8", (MAX_PARTS, MAX_LINKS)),
    ("moved_from", "f8", (MAX_PARTS, MAX_LINKS)),
)
empty_motion = stack_record(MOTION)


@inline
def floor_margin(geometry: Record, p: int) -> float:
    if p >= geometry.own_parts:
        return HELD_FLOOR_MARGIN
    return FINGER_FLOOR_MARGIN if norm(vec(geometry.part[p].slide)) else FLOOR_MARGIN


@inline
def twist_of(motion: Record, link: int) -> Twist:
    return vec(motion.twist[link, 0]), vec(motion.twist[link, 1])


@inline
def velocity_at(twist: Twist, point: Vec) -> Vec:
    return add(twist[0], cross(twist[1], point))


@kernel
def place_parts(motion: Record, arm: Record, geometry: Record) -> None:
    """Fill in the links' twists at the arm's present speed, and the parts' centres."""
    linear, angular = STILL
    for i in range(arm.chain.links):
        if i:
            step, unit = arm.step[arm.chain.joint[i]], link_twist(arm.chain, arm.frames, i, ZERO)
            linear, angular = add(linear, scale(unit[0], step)), add(angular, scale(unit[1], step))
        put(motion.twist[i, 0], linear)
        put(motion.twist[i, 1], angular)
    for p in range(geometry.parts):
        put(motion.center[p], part_center(geometry.part[p], arm.frames.link))


@kernel
def bound_travel(motion: Record, arm: Record, scene: Record) -> None:
    """Fill in how far each part can go in the next step, and has gone since the last search."""
    chain, geometry, turned, total = arm.chain, scene.geometry, zero_vector(), 0.0
    for j in range(arm.n):
        turned[j], scene.known_q[j] = abs(arm.q[j] - scene.known_q[j]), arm.q[j]
    for i in range(1, chain.links):
        total += turned[chain.joint[i]] * abs(chain.multiplier[i])
    # The levers are those at the end of the motion. On the way they were longer by at most this.
    stretch = 1.0 / (1.0 - total) if total < 0.5 and scene.horizon > -math.inf else math.inf
    slid, scene.known_width = abs(geometry.width - scene.known_width), geometry.width
    for p in range(geometry.parts):
        part, center = geometry.part[p], vec(motion.center[p])
        stride, moved = 0.0, slid + _ROUNDING
        for i in range(part.link, -1, -1):
            motion.stride_from[p, i], motion.moved_from[p, i] = stride, moved * stretch
            if i:
                j, (linear, _) = chain.joint[i], link_twist(chain, arm.frames, i, center)
                lever = norm(linear) + part.bound * abs(chain.multiplier[i])
                stride += lever * (abs(arm.step[j]) + arm.max_change[j])
                moved += lever * turned[j]
        twist = twist_of(motion, part.link)
        last = norm(velocity_at(twist, center)) + norm(twist[1]) * part.bound
        motion.stride[p] = last + motion.spurt


@inline
def forget_gaps(scene: Record) -> None:
    """Have the next search measure everything, as it must once a shape has come or gone."""
    scene.horizon = -math.inf
