"""The keys of a scenario's `[arm.driver]` table, as a back end sees them."""

from typing import Annotated, Literal

from msgspec import Meta

from ulna.common.schema import POSITIVE, Angle, EachJoint, Length, Positive, Spec
from ulna.kinematics.dynamics import ROTOR_INERTIA

Text = Annotated[str, Meta(max_length=255)]
_Limit = Positive | Annotated[tuple[Positive, ...], "per joint"]


class CollisionThresholds(Spec, frozen=True):
    """The external loads at which the arm's control unit stops it by itself."""

    joint_torque: Positive | Annotated[tuple[Positive, ...], Meta(min_length=7, max_length=7)]
    force: Positive | tuple[Positive, Positive, Positive]  # on the hand
    torque: Positive | tuple[Positive, Positive, Positive]


class Settings(Spec, frozen=True):
    backend: Text = "sim"  # a shipped one's name, or "package.module:Class"
    address: Text | None = None  # where the back end finds its arm
    mode: Literal["position", "velocity", "torque"] = "position"
    timeout: Annotated[float, Meta(ge=0.01, le=10)] = 0.1  # s without data before a fault latches
    following_error: Annotated[Angle, POSITIVE] = 0.1  # between command and measurement
    prismatic_following_error: Annotated[Length, POSITIVE] = 0.03
    rail_following_error: Annotated[Length, POSITIVE] = 0.15
    lag: Annotated[float, Meta(ge=0, le=0.5)] | None = None  # s that the following error allows for
    closed_loop: bool = False  # on the sensed joints, around the arm's own position servos
    loop_gain: Annotated[float, Meta(ge=0.1, le=30)] = 10.0  # 1/s
    collision_thresholds: CollisionThresholds | None = None  # for an FR3
    # The ros2 back end
    controller: Text | None = None  # forward_position_controller, or forward_velocity_controller
    namespace: Text = ""
    joint_states: Text = "joint_states"
    joint_prefix: Text = ""
    joint_names: tuple[Text, ...] = ()  # ROS's names for the model's joints, in the model's order
    controller_joints: tuple[Text, ...] = ()  # its `joints` parameter, if it cannot be asked
    effort: bool = False  # the states' efforts are the torques on the links
    watchdog: bool = False  # something stops the arm when velocity commands cease
    domain: int | None = None
    interface: Text = "lo"
    # Torque mode. The limits' defaults depend on the arm's size.
    soft_following_error: Annotated[Angle, POSITIVE] = 0.6
    friction: EachJoint = 0.0  # N m, dry, to be compensated
    viscous_friction: EachJoint = 0.0  # N m s/rad
    rotor_inertia: EachJoint = ROTOR_INERTIA
    torque_limit: _Limit | None = None  # N m, beyond what holds the arm up
    torque_rate_limit: _Limit | None = None  # N m/s
    integral_limit: _Limit | None = None  # N m
