"""Readers that we did not write."""

import numpy as np
import pytest
from mcap.reader import make_reader
from mcap.writer import Writer
from mcap_ros2.decoder import DecoderFactory
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from support.capture import Cell, joints_at

import ulna
from ulna.capture.reading.loading import load_capture
from ulna.kinematics.parts import Joint


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("ros") / "a.mcap"
    model = ulna.load_model("k1207").on_rail(Joint("rail", -2, 2, 1, 1, 10), (0.6, 0.8, 0))
    with Cell(path, names=("left", "right-2"), model=model, preview=False) as cell:
        cell.run(1.2).log.fault(cell.now, "stopped")
        cell.notes.post(cell.now, "summary", {})
    return path


def decoded(path, topic):
    with open(path, "rb") as stream:
        reader = make_reader(stream, validate_crcs=True, decoder_factories=[DecoderFactory()])
        return [m.decoded_message for m in reader.iter_decoded_messages(topics=[topic])]


def test_mcap_ros2_decodes_joint_states_poses_events_and_our_own_channels(path):
    c = load_capture(path)
    states = decoded(path, "/right_2/joint_states")
    assert states[0].name[0] == "rail"
    assert np.array_equal([m.position for m in states], joints_at(c.t, 8))
    stamps = [m.header.stamp.sec + m.header.stamp.nanosec / 1e9 for m in states]
    assert stamps == pytest.approx(c.t + 0.00205)
    hands = decoded(path, "/left/hand")
    assert [m.pose.orientation.w for m in hands] == c["left.hand_qw"].tolist()
    assert [m.cmd8 for m in decoded(path, "/left/aState")] == c["left.cmd8"].tolist()
    assert [(m.level, m.name, m.msg) for m in decoded(path, "/rosout")] == [
        (40, "driver-left", "stopped")
    ]


def test_the_transforms_compose_to_the_forward_kinematics(path):
    c = load_capture(path)
    messages = [m for m in decoded(path, "/tf") if m.transforms[-1].child_frame_id == "left/tip"]
    for message, q in zip(messages, c["left.q"], strict=True):
        pose, frame = np.eye(4), "world"
        for link in message.transforms:
            assert link.header.frame_id == frame
            p, r, step = link.transform.translation, link.transform.rotation, np.eye(4)
            cross = np.cross(np.eye(3), [r.x, r.y, r.z])
            step[:3, :3] += 2 * r.w * cross + 2 * cross @ cross
            step[:3, 3] = p.x, p.y, p.z
            pose, frame = pose @ step, link.child_frame_id
        assert pose == pytest.approx(c.models["left"].fk(q), abs=1e-12)


def test_rosbags_reads_every_message_and_our_standard_types_are_ros_s_own(path):
    jazzy = get_typestore(Stores.ROS2_JAZZY)
    with AnyReader([path]) as reader:
        for connection in reader.connections:
            if not connection.msgtype.startswith("ulna_msgs"):
                for name, ours in get_types_from_msg(
                    connection.msgdef.data, connection.msgtype
                ).items():
                    assert ours[1] == jazzy.fielddefs[name][1]
        times = []
        for connection, time, data in reader.messages():
            message = reader.deserialize(data, connection.msgtype)
            assert bytes(reader.typestore.serialize_cdr(message, connection.msgtype)) == data
            times.append(time)
        assert times == sorted(times) and len(times) == reader.message_count > 300


def test_a_capture_rewritten_by_the_mcap_library_reads_the_same(path, tmp_path):
    with open(path, "rb") as source, open(tmp_path / "b.mcap", "wb") as target:
        reader, writer = make_reader(source), Writer(target, chunk_size=9000)
        writer.start("ros2")
        ids = {}
        for schema, channel, m in reader.iter_messages():
            if channel.id not in ids:
                kind = writer.register_schema(schema.name, schema.encoding, schema.data)
                ids[channel.id] = writer.register_channel(channel.topic, "cdr", kind)
            writer.add_message(ids[channel.id], m.log_time, m.data, m.publish_time, m.sequence)
        for item in reader.iter_metadata():
            writer.add_metadata(item.name, item.metadata)
        for item in reader.iter_attachments():
            writer.add_attachment(0, 0, item.name, item.media_type, item.data)
        writer.finish()
    copy = load_capture(tmp_path / "b.mcap")
    assert copy.to_pandas().equals(load_capture(path).to_pandas())
    assert copy.scenario == "# the scenario\n"
