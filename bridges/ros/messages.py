"""The ROS 2 messages that only the bridge uses, as Humble and later distributions define them."""

from collections.abc import Sequence
from typing import Annotated

from cyclonedds.idl.types import array, float32, int32, sequence, uint8, uint32

from ulna.common.ros.messages import Duration, Floats, Header, Strings, Time, message

Bytes = Annotated[Sequence[int], sequence(uint8)]


@message("geometry_msgs")
class Vector3:
    x: float
    y: float
    z: float


@message("geometry_msgs")
class Point:
    x: float
    y: float
    z: float


@message("geometry_msgs")
class Quaternion:
    x: float
    y: float
    z: float
    w: float


@message("geometry_msgs")
class Pose:
    position: Point
    orientation: Quaternion


@message("geometry_msgs")
class PoseStamped:
    header: Header
    pose: Pose


@message("geometry_msgs")
class Twist:
    linear: Vector3
    angular: Vector3


@message("geometry_msgs")
class TwistStamped:
    header: Header
    twist: Twist


@message("geometry_msgs")
class Wrench:
    force: Vector3
    torque: Vector3


@message("geometry_msgs")
class WrenchStamped:
    header: Header
    wrench: Wrench


@message("geometry_msgs")
class Transform:
    translation: Vector3
    rotation: Quaternion


@message("geometry_msgs")
class TransformStamped:
    header: Header
    child_frame_id: str
    transform: Transform


@message("tf2_msgs")
class TFMessage:
    transforms: Annotated[Sequence[TransformStamped], sequence(TransformStamped)]


@message("trajectory_msgs")
class JointTrajectoryPoint:
    positions: Floats
    velocities: Floats
    accelerations: Floats
    effort: Floats
    time_from_start: Duration


@message("trajectory_msgs")
class JointTrajectory:
    header: Header
    joint_names: Strings
    points: Annotated[Sequence[JointTrajectoryPoint], sequence(JointTrajectoryPoint)]


@message("rcl_interfaces")
class Log:
    stamp: Time
    level: uint8
    name: str
    msg: str
    file: str
    function: str
    line: uint32


@message("rmw_dds_common")
class Gid:
    data: Annotated[bytes, array(uint8, 16)]  # 24 until Humble


@message("rmw_dds_common")
class NodeEntitiesInfo:
    node_namespace: str
    node_name: str
    reader_gid_seq: Annotated[Sequence[Gid], sequence(Gid)]
    writer_gid_seq: Annotated[Sequence[Gid], sequence(Gid)]


@message("rmw_dds_common")
class ParticipantEntitiesInfo:
    gid: Gid
    node_entities_info_seq: Annotated[Sequence[NodeEntitiesInfo], sequence(NodeEntitiesInfo)]


@message("std_msgs")
class ColorRGBA:
    r: float32
    g: float32
    b: float32
    a: float32


@message("sensor_msgs")
class CompressedImage:
    header: Header
    format: str
    data: Bytes


@message("visualization_msgs")
class UVCoordinate:
    u: float32
    v: float32


@message("visualization_msgs")
class MeshFile:
    filename: str
    data: Bytes


@message("visualization_msgs")
class Marker:
    header: Header
    ns: str
    id: int32
    type: int32
    action: int32
    pose: Pose
    scale: Vector3
    color: ColorRGBA
    lifetime: Duration
    frame_locked: bool
    points: Annotated[Sequence[Point], sequence(Point)]
    colors: Annotated[Sequence[ColorRGBA], sequence(ColorRGBA)]
    texture_resource: str
    texture: CompressedImage
    uv_coordinates: Annotated[Sequence[UVCoordinate], sequence(UVCoordinate)]
    text: str
    mesh_resource: str
    mesh_file: MeshFile
    mesh_use_embedded_materials: bool


@message("visualization_msgs")
class MarkerArray:
    markers: Annotated[Sequence[Marker], sequence(Marker)]
