"""The torque law's settings and memory, as its kernels take them."""

from ulna.collision.geometry import GEOMETRY
from ulna.collision.shapes import SHAPE
from ulna.common.records import aligned_record
from ulna.common.simd import LANES
from ulna.common.sizes import MAX_JOINTS
from ulna.driver.records import MOTION, each_joint
from ulna.driver.torque.compliance import AXES, GAINS
from ulna.kinematics.chain import CHAIN, FRAMES

_SQUARE = ("f8", (MAX_JOINTS, MAX_JOINTS))
_LINKS = FRAMES["link"].shape[0]
_ROWS = ("f8", (AXES, MAX_JOINTS))

# The arm as measured, against what it aims at: the reference, or the anchor of a hold.
PLANT = aligned_record(
    ("n", "i8"),
    ("pace", "f8"),  # 1, or less at a slow servo rate: it scales every natural frequency
    *each_joint("q", "qd", "aim", "aim_qd", "aim_qdd"),
    *each_joint("error", "speed_error"),  # the aim less the measurement
    *each_joint("rotor"),
    ("mass", *_SQUARE),  # M, with the rotors. A rail or a failed joint is immovably heavy in it.
    ("inverse", *_SQUARE),
)

# The hand and the arm angle, as one task.
TASK = aligned_record(
    ("has_elbow", "i8"),
    ("ceiling", "f8"),  # rad/s: no axis is made stiffer than would ring at this frequency
    ("trust", "f8"),  # in the arm angle: it fades from 1 to 0 towards where that is undefined
    ("aim", FRAMES),
    ("world_rows", *_ROWS),  # the augmented Jacobian, in world axes
    ("rows", *_ROWS),  # J: the same, in the axes of the gains
    ("mobile", *_ROWS),  # J M^-1
    ("error", "f8", AXES),  # in the axes of the gains
    ("stiffness", *_SQUARE),  # in the joints, each spring's times its squared damping ratio
    ("inertia", "f8", (AXES, LANES)),  # (J M^-1 J')^-1
    ("filter", *_SQUARE),  # (S + t^2 M)^-1, for one term of the damping
)

# What a law asks for
EFFORT = aligned_record(
    *each_joint("spring", "damper"),
    *each_joint("growth"),  # of the integral term, per second
    ("saturated", "i8"),  # a cap or the speed of return has weakened the spring
    ("share", "f8"),  # the least share of a stiffness or damping that the servo rate allows
)

SURROUNDINGS = aligned_record(
    ("bit", "i8"),  # this arm's, in an obstacle's `touchable` and `holders`
    ("has_floor", "i8"),
    ("count", "i8"),  # of the obstacles,
    ("stamp", "i8"),  # and when they were where they say
    *each_joint("margin"),  # from the ends of each joint's range
    ("gaps", "f8", GEOMETRY["pair"].shape[0]),  # the least that each pair had, when last seen
    ("lengths", "f8", _LINKS),  # m along the chain, to each link's origin
    ("reaches", "f8", _LINKS),  # m from that origin to the farthest point of the link's parts
    ("turned", "f8", _LINKS),  # rad since then, summed over the joints up to each link
    ("slack", "f8"),  # rad of that sum before any pair can reach its wall
    ("floor", SHAPE),
    ("geometry", GEOMETRY),
)

SOFT, HELD, PARKING, PARKED = range(4)
LAW = aligned_record(
    ("state", "i8"),  # SOFT, or one of the holds
    ("generation", "i8"),
    ("compensated", "i8"),  # the arm itself holds up `bare`
    ("tared", "i8"),
    ("feed_forward", "f8"),  # it ends with the gains' at once, and comes back gradually
    ("gains_seq", "i8"),
    ("mark", "f8"),  # the deflection when it last changed,
    ("quiet", "f8"),  # and the s since then
    *each_joint("friction", "viscous_friction", "effort", "torque_limit", "torque_rate_limit"),
    *each_joint("integral_limit", "tare_limit"),
    *each_joint("jump"),  # a reading that moves by more, beyond the speed limit, is wrong
    *each_joint("last_q"),  # as measured
    *each_joint("misread"),  # the sum of a reading's jumps, since the last reset
    ("misled", "i8"),  # there has been one
    ("last_seq", "i8"),
    ("unseen", "i8"),  # ticks since that measurement
    *each_joint("last_qd"),  # the reference's, a tick ago
    *each_joint("tare"),  # what the model left unexplained when the mode began
    *each_joint("integral"),
    *each_joint("transient"),  # cancels the jump at a change of law or gains, and fades
    *each_joint("sent"),
    ("gains", GAINS),
    ("anchor", MOTION),  # where a hold brings the arm to rest
    ("plant", PLANT),
    ("task", TASK),
    ("wanted", EFFORT),
    ("bare", CHAIN),  # the arm and its tool, with nothing held
    ("surroundings", SURROUNDINGS),
)
