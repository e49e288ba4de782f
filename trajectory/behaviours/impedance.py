"""The equation in which all behaviours meet, for each axis of the MOTION frame and the arm angle:

    M x'' + B (x' - v) + K clip(x) = f,    x = command - reference

M is the mass (kg), B the damping (N s/m) and K the stiffness (N/m), or their angular equivalents.
v (m/s) and f (N) are the sums of the behaviours' velocity and force inputs.

Against chatter, B (x' - v) gains a term C x'. The inputs keep their own B, so none presses harder.

The acceleration form takes x'' from it, and integrates velocity first, then position. The velocity
form solves it for the new x' implicitly; differencing past velocities would diverge as soon as
M / (B dt) exceeds 0.5. Both take SUBSTEPS steps in a tick, which keeps them within 1% of the exact
response.
"""

import math
from typing import Annotated, Any, Literal

from msgspec import Meta

from ulna.common import spatial
from ulna.common.errors import InputError
from ulna.common.jit import Record, inline, kernel
from ulna.common.poses import Placement
from ulna.common.schema import NonNegative, Point, Spec
from ulna.common.spatial import Vec, add, norm, rotate, rotation_of, scale, sub, unrotate, vec
from ulna.common.stack import zero_vector
from ulna.trajectory.behaviours.base import Distance, Turn
from ulna.trajectory.behaviours.state import (
    SWING,
    angular,
    clip,
    floats,
    lever,
    put_twist,
    record,
)

SUBSTEPS = 16
_BRAKING = 0.02  # s, the time constant of the stop when a sensor is overdue
_SPRING_RATE = 3.0  # K / B, in 1/s, of a spring trajectory that is given no stiffness
_SPRING_LENGTHS = (0.03, 0.1, 0.1)  # its longest stretch: m, rad, and rad of arm angle

Damping = Annotated[float, Meta(ge=1e-3)]
Amounts = NonNegative | tuple[NonNegative, NonNegative, NonNegative]
Dampings = Damping | tuple[Damping, Damping, Damping]

IMPEDANCE = record(
    *((name, "i8") for name in ("implicit", "in_tool", "at_tip", "tare")),
    floats("frame", 3, 4),
    *(floats(name, 7) for name in ("mass", "damping", "stiffness", "max_spring")),
    *("max_speed", "max_angular_speed", "blend", "payload"),
    floats("payload_com", 3),
)


class MotionFrame(Placement, frozen=True):
    """If it is fixed in the world but has no position, it travels with the tip without turning."""

    fixed_in: Literal["world", "tool"] = "world"


class Impedance(Spec, frozen=True):
    """Gains are one number or one for each axis, always in SI units."""

    formulation: Literal["acceleration", "velocity"] = "acceleration"
    frame: MotionFrame = MotionFrame()
    mass: Amounts = 5.0
    damping: Dampings = 800.0
    stiffness: Amounts | None = None
    inertia: Amounts = 0.5
    angular_damping: Dampings = 40.0
    angular_stiffness: Amounts | None = None
    arm_inertia: NonNegative = 2.0
    arm_damping: Damping = 40.0
    arm_stiffness: NonNegative | None = None
    max_spring: Distance | tuple[Distance, Distance, Distance] | None = None
    max_angular_spring: Turn | None = None
    max_arm_spring: Turn | None = None
    max_speed: Distance = 0.25  # of the tip, on top of the reference's speed
    max_angular_speed: Turn = 1.0
    blend: Annotated[float, Meta(ge=0, le=10)] = 0.05  # s, the time constant of a change
    payload: NonNegative = 0.0  # kg held, whose weight is not counted as contact
    payload_com: Point = (0.0, 0.0, 0.0)  # in the tip's frame
    tare: bool = False  # measure the sensors' bias as the step begins

    def __post_init__(self) -> None:
        if self.tare and self.payload:
            raise InputError(
                "would take out the payload twice", "Tare before grasping.", key="tare"
            )

    def fill(self, p: Record, spring: bool) -> None:
        p["implicit"] = self.formulation == "velocity"
        p["in_tool"], p["at_tip"] = self.frame.fixed_in == "tool", self.frame.position is None
        p["frame"] = self.frame.matrix()[:3]
        for name in ("max_speed", "max_angular_speed", "blend", "payload", "payload_com", "tare"):
            p[name] = getattr(self, name)
        groups = zip(
            (slice(0, 3), slice(3, 6), SWING),
            (self.mass, self.inertia, self.arm_inertia),
            (self.damping, self.angular_damping, self.arm_damping),
            (self.stiffness, self.angular_stiffness, self.arm_stiffness),
            (self.max_spring, self.max_angular_spring, self.max_arm_spring),
            _SPRING_LENGTHS,
            strict=True,
        )
        for axes, mass, damping, stiffness, length, usual_length in groups:
            p["mass"][axes], p["damping"][axes] = mass, damping
            if spring and stiffness is None:
                stiffness, length = _SPRING_RATE * p["damping"][axes], length or usual_length
            p["stiffness"][axes] = 0.0 if stiffness is None else stiffness
            p["max_spring"][axes] = length or math.inf


@inline
def place_frame(m: Record, p: Record) -> None:
    """Find the MOTION frame, and the offset as seen in it."""
    axes, origin = rotation_of(p.frame), spatial.position_of(p.frame)
    tip = spatial.position_of(m.pose)
    if p.in_tool:
        tool = rotation_of(m.pose)
        axes, origin = spatial.compose(tool, axes), add(tip, rotate(tool, origin))
    elif p.at_tip:
        origin = tip
    for row in range(3):
        spatial.put(m.axes[row], (axes[0][row], axes[1][row], axes[2][row]))
    spatial.put(m.origin, origin)
    turn, arm = rotation_of(m.turn), sub(origin, tip)
    moved = add(vec(m.shift), sub(arm, unrotate(turn, arm)))  # of the tool's point at the origin
    put_twist(m.offset, unrotate(axes, moved), unrotate(axes, spatial.log(turn)))
    m.offset[SWING] = m.swing


@inline
def to_frame(m: Record, twist: Any) -> tuple[Vec, Vec]:
    """A twist at the tip in world axes, as one of the MOTION frame."""
    axes, turn = rotation_of(m.axes), angular(twist)
    return unrotate(axes, add(vec(twist), spatial.cross(lever(m), turn))), unrotate(axes, turn)


@inline
def to_world(m: Record, twist: Any) -> tuple[Vec, Vec]:
    axes = rotation_of(m.axes)
    turn = rotate(axes, angular(twist))
    return sub(rotate(axes, vec(twist)), spatial.cross(lever(m), turn)), turn


@inline
def _input(m: Record, p: Record, axis: int) -> float:
    """f + B v on one axis, slowed by the drag."""
    return (m.input_force[axis] + p.damping[axis] * m.input_velocity[axis]) / (1.0 + m.drag)


@inline
def _spring(m: Record, p: Record, axis: int) -> tuple[float, bool]:
    """The spring's length on one axis, and whether it is at its longest."""
    x, most = m.offset[axis], p.max_spring[axis]
    size = norm(angular(m.offset)) if 3 <= axis < SWING else abs(x)
    return (x * most / size, True) if size > most else (x, False)


@kernel
def add_terminal_velocity(m: Record, p: Record, sign: float) -> None:
    """Add to `transient` the velocity that this tick's inputs tend to."""
    terminal = zero_vector()
    for i in range(7):
        pull = p.stiffness[i] * _spring(m, p, i)[0]
        terminal[i] = (_input(m, p, i) - pull) / p.damping[i]
    put_twist(terminal, *to_world(m, terminal))
    for i in range(7):
        m.transient[i] += sign * terminal[i]
    limits = p.max_speed, p.max_angular_speed
    speeds = norm(vec(m.velocity)), max(norm(angular(m.velocity)), abs(m.velocity[SWING]))
    for i in range(2):
        m.extra_speed[i] += sign * limits[i]
        if sign < 0.0:  # a lower limit closes in from the present speed
            m.extra_speed[i] = min(m.extra_speed[i], max(speeds[i] - limits[i], 0.0))


@inline
def faded(m: Record, p: Record, value: float) -> float:
    """What is left of a transient after another tick."""
    return value * p.blend / (p.blend + m.dt) if abs(value) > 1e-12 else 0.0


@inline
def _respond(
    mass: float, damping: float, stiffness: float, force: float, v: float, h: float, implicit: bool
) -> tuple[float, float]:
    """The displacement and the velocity after a tick. `force` is the net force at its start."""
    # A mass too light for the explicit step to be stable is solved implicitly too.
    if implicit or h * (damping + h * stiffness) > 0.5 * mass:
        gain = h / (mass + h * (damping + h * stiffness))
        keep = mass * gain / h
    else:
        gain = h / mass
        keep = 1.0 - gain * damping
    x, push, spring = 0.0, gain * force, gain * stiffness
    for _ in range(SUBSTEPS):
        v = keep * v + (push - spring * x)
        x += h * v
    return x, v


@kernel
def integrate(m: Record, p: Record, braking: bool) -> None:
    """Move the offset on by one tick."""
    dt, velocity, stride, transient = m.dt, m.velocity, m.stride, zero_vector()
    for i in range(7):
        m.transient[i] = 0.0 if braking else faded(m, p, m.transient[i])
    for i in range(2):
        m.extra_speed[i] = faded(m, p, m.extra_speed[i])
    fastest, fastest_turn = p.max_speed + m.extra_speed[0], p.max_angular_speed + m.extra_speed[1]
    put_twist(transient, *to_frame(m, m.transient))
    transient[SWING] = m.transient[SWING]
    put_twist(velocity, *to_frame(m, velocity))
    reference = zero_vector()
    put_twist(reference, *to_frame(m, m.reference_velocity))

    for i in range(7):
        if braking:
            velocity[i] *= _BRAKING / (_BRAKING + dt)
            stride[i] = velocity[i] * dt
            continue
        b, k, c = p.damping[i], p.stiffness[i], m.added_damping[i]
        length, taut = _spring(m, p, i)
        force = _input(m, p, i) + b * transient[i] - k * length
        if c > 0.0 and reference[i] * m.wrench[i] < 0.0:
            force -= c * reference[i]  # or a move into the contact would press the harder for it
        v = velocity[i] if abs(velocity[i]) > 1e-15 else 0.0  # subnormal numbers are slow
        stride[i], velocity[i] = _respond(
            p.mass[i], b + c, 0.0 if taut else k, force, v, dt / SUBSTEPS, p.implicit != 0
        )

    linear, turn = to_world(m, velocity)
    slow = 1.0 / max(1.0, norm(linear) / fastest, norm(turn) / fastest_turn)
    put_twist(velocity, scale(linear, slow), scale(turn, slow))
    velocity[SWING] = clip(velocity[SWING], fastest_turn)

    linear, turn = to_world(m, stride)
    slow = 1.0 / max(1.0, norm(linear) / fastest / dt, norm(turn) / fastest_turn / dt)
    axes, arm, turn = rotation_of(m.axes), lever(m), scale(turn, slow)
    swept = sub(rotate(spatial.exp(turn), arm), arm)  # along an arc round the origin, no tangent
    put_twist(stride, add(rotate(axes, scale(vec(stride), slow)), swept), turn)
    spatial.put(velocity, add(vec(velocity), spatial.cross(angular(velocity), swept)))
    stride[SWING] = clip(stride[SWING], fastest_turn * dt)
