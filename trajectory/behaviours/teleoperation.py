"""Teleoperation:  v = speed R stick,  and the force to reflect is  R' F.

R is the operator's frame: the tool's, the world's or a camera's. The stick turns the tool about the
MOTION frame's origin. In joint mode each axis of the stick drives one joint instead. The stick is
the arm's own, or a remote operator's, whose samples a client sends.
"""

import math
from typing import Annotated, Any, ClassVar, Literal

from msgspec import Meta

from ulna.common.errors import InputError, choose_from
from ulna.common.jit import Record, inline, kernel
from ulna.common.poses import Placement
from ulna.common.schema import NonNegative
from ulna.common.spatial import (
    IDENTITY,
    Rot,
    add,
    compose,
    from_quaternion,
    put,
    rotate,
    rotation_of,
    scale,
    unrotate,
    vec,
)
from ulna.shm.layouts import JOYSTICK, Field, Layout
from ulna.trajectory.behaviours.base import (
    AXES,
    BehaviourSpec,
    Distance,
    Turn,
    Unit,
    behaviour,
    part,
)
from ulna.trajectory.behaviours.state import (
    JOGGED,
    SWING,
    add_motion,
    angular,
    clip,
    floats,
    put_twist,
)

_LONGEST_RAMP = 0.5  # s from full speed to rest, however slowly the joints brake
_JOINT_ACCELERATION = 0.7  # of the limit
_ALONG_THE_TOOL = ((0, -1, 0), (0, 0, -1), (1, 0, 0))  # a camera that looks along z, with y down

# A client's stick, for an arm or a group. The master writes it.
REMOTE_STICK = Layout("remoteStick", tuple(Field(f.name, f.kind, f.shape) for f in JOYSTICK.fields))

PART = part(
    *((name, "i8") for name in ("in_tool", "in_joints", "dead_man", "reflects_error", "remote")),
    "timeout",
    ("camera_on", "S64"),
    ("camera_moves", "i8"),
    floats("operator", 3, 3),
    *("speed", "angular_speed", "arm_angle_speed", "dead_band", "ramp", "reflect_gain"),
    ("joint", "i8", len(AXES)),  # that each axis drives; -1 for none
    floats("joint_speed", len(AXES)),
)


class Teleoperation(BehaviourSpec, frozen=True, kw_only=True, tag="teleoperation"):
    needs: ClassVar[Layout | None] = JOYSTICK  # unless it is remote
    mode: Literal["world", "tool", "camera", "joint"] = "world"
    camera: Placement | None = None  # in the world: it looks along its x axis, and z is up
    camera_on: str | None = None  # the arm that holds it; `camera` is then in that tip's frame
    remote: bool = False  # a client sends the stick
    timeout: Annotated[float, Meta(ge=0.02, le=5)] = 0.3  # s of its silence that stop the arm
    joints: Annotated[tuple[Annotated[int, Meta(ge=0)], ...], Meta(max_length=7)] | None = None
    speed: Distance = 0.1  # at full deflection
    angular_speed: Turn = 0.3
    arm_angle_speed: Turn = 0.3
    dead_band: Annotated[float, Meta(ge=0, lt=1)] = 0.05
    ramp: Annotated[float, Meta(ge=0, le=1)] = 0.1  # s between rest and full deflection
    dead_man: bool = True  # nothing moves unless its button is held
    reflect: Literal["force", "error"] = "force"
    reflect_gain: NonNegative = 1.0

    def __post_init__(self) -> None:
        if (self.mode == "camera") != (self.camera is not None or self.camera_on is not None):
            cure = 'Give mode = "camera" with camera = { rpy = [...] } or camera_on, or none.'
            raise InputError("does not fit the mode", cure, key="camera")
        if self.remote and not self.dead_man:
            raise InputError("is needed by a remote operator", "Remove it.", key="dead_man")
        if self.joints is not None and self.mode != "joint":
            raise InputError("does not fit the mode", 'Add mode = "joint".', key="joints")

    def fill(self, part: Record, unit: Unit) -> None:
        if self.camera_on is not None and self.camera_on not in unit.cell:
            cure = choose_from(self.camera_on, unit.cell)
            raise InputError(f"no arm is {self.camera_on[:40]!r}", cure, key="camera_on")
        super().fill(part, unit)
        part["in_tool"], part["in_joints"] = self.mode == "tool", self.mode == "joint"
        part["operator"] = (self.camera or Placement()).matrix()[:3, :3]
        part["camera_moves"] = self.camera_on is not None
        if self.camera_on and not self.camera:
            part["operator"] = _ALONG_THE_TOOL
        part["reflects_error"], part["joint"] = self.reflect == "error", -1
        if self.mode != "joint":
            return
        if len(unit.arms) > 1:
            raise InputError("an object has no joints", "Choose another mode.", key="mode")
        model = unit.arms[0].model
        numbers = range(1, min(model.n, 7) + 1) if self.joints is None else self.joints
        for axis, number in enumerate(numbers):
            if number > model.n:
                cure = f"Give numbers from 1 to {model.n}, or 0 for an unused axis."
                raise InputError(f"there is no joint {number}", cure, key="joints")
            if number:
                joint = model.joints[number - 1]
                speed = self.speed if joint.prismatic else self.angular_speed
                part["joint"][axis] = number - 1
                part["joint_speed"][axis] = min(speed, joint.velocity)


@kernel
def take_stick(ms: Any, samples: Any) -> bool:
    m, sample = ms[0], samples[0]
    for i in range(7):
        if not math.isfinite(sample.stick[i]):
            return False
    for i in range(7):
        m.stick[i] = clip(sample.stick[i], 1.0)
    m.dead_man = sample.dead_man
    return True


@kernel
def take_camera(ms: Any, states: Any) -> None:
    """Take the `aState` of the arm that holds the camera."""
    hand = states[0].hand
    axes = from_quaternion(hand[3], hand[4], hand[5], hand[6]) if states[0].seq else IDENTITY
    for row in range(3):
        put(ms[0].camera[row], (axes[0][row], axes[1][row], axes[2][row]))


@inline
def _deflection(m: Record, p: Record, axis: int) -> float:
    """Rises from zero at the edge of the dead band, so nothing jumps there."""
    if p.dead_man and not m.dead_man:
        return 0.0
    return (m.stick[axis] - clip(m.stick[axis], p.dead_band)) / (1.0 - p.dead_band)


@inline
def follow_stick(m: Record, p: Record, braking: bool, least_ticks: float, dt: float) -> None:
    """Ramp the deflection. The arm would overshoot the jump of a key or a released dead-man.

    `dt` is the real period: letting go takes no longer under a speed override.
    """
    most, largest, present, rising = dt / max(p.ramp, dt), 0.0, 0.0, 0.0
    for axis in range(7):
        change = _deflection(m, p, axis) - m.deflection[axis]
        largest, present = max(largest, abs(change)), max(present, abs(m.deflection[axis]))
        rising += change * m.deflection[axis]
    if rising < 0.0 and least_ticks > 1.0 and not p.in_joints:
        most = min(most, max(present / least_ticks, dt / _LONGEST_RAMP))
    for axis in range(7):  # all arrive together, or a diagonal jog would set off at 45 deg
        change = (_deflection(m, p, axis) - m.deflection[axis]) * most / max(largest, most)
        m.deflection[axis] = m.deflection[axis] + change if p.on and not braking else 0.0


@inline
def _view(m: Record, p: Record) -> Rot:
    if p.camera_moves:
        return compose(rotation_of(m.camera), rotation_of(p.operator))
    return rotation_of(m.pose) if p.in_tool else rotation_of(p.operator)


@behaviour(Teleoperation, PART)
def teleoperate(m: Record, p: Record) -> None:
    if p.in_joints:  # see `jog_joints`
        return
    view, stick = _view(m, p), m.deflection
    linear = rotate(view, scale(vec(stick), p.speed))
    turn = rotate(view, scale(angular(stick), p.angular_speed))
    add_motion(m, p.axes, linear, turn, stick[SWING] * p.arm_angle_speed)


@inline
def jog_joints(m: Record, p: Record, arm: Record) -> None:
    """Step from where the joints are, so that a limit or an obstacle winds nothing up."""
    for j in range(arm.n):
        wanted = 0.0
        for axis in range(7):
            if p.joint[axis] == j:
                wanted += p.axes[axis] * p.joint_speed[axis] * m.deflection[axis]
        most = _JOINT_ACCELERATION * arm.max_change[j] / arm.dt
        speed = arm.qd[j] + clip(wanted * m.dt / arm.dt - arm.qd[j], most)
        m.joints[j] = arm.q[j] + speed * arm.dt
    m.coasting = JOGGED


@inline
def reflect(m: Record, p: Record, force: Record, out: Record) -> None:
    linear, turn = vec(m.wrench), angular(m.wrench)
    if p.reflects_error:
        linear, turn = add(linear, vec(force.force)), add(turn, vec(force.torque))
    axes, view = rotation_of(m.axes), _view(m, p)
    linear, turn = unrotate(view, rotate(axes, linear)), unrotate(view, rotate(axes, turn))
    put_twist(out, scale(linear, p.reflect_gain), scale(turn, p.reflect_gain))
