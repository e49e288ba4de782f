"""Stands in for ros2_control: rclpy nodes with its topics and qualities, around lagging arms.

Each controller is a real rclpy node, so ROS's own code answers for its parameters. The manager's
message types are not on PyPI, so its list is served as rmw_cyclonedds would serve it.
"""

import json
import random
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from typing import Annotated, Any

import numpy as np

LAG = 0.04  # s
LOSS = 0.05  # of the states, and of the commands
WATCHDOG = 0.1  # s


@contextmanager
def ros2_control(**arms):
    """Starts the arms, each in the namespace of its name. Yields a function that changes the
    attributes of one, and returns its joints, their speeds and its number of commands."""
    command = [sys.executable, "-P", __file__, json.dumps(arms)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:

        def tell(arm, **changes):
            process.stdin.write(json.dumps([arm, changes]).encode() + b"\n")
            process.stdin.flush()
            return json.loads(process.stdout.readline())

        try:
            tell(next(iter(arms)))
            yield tell
        finally:
            process.kill()


class Arm:
    def __init__(self, loop, namespace, joints, start, mode="position", rate=100, **quirks):
        import rclpy
        from rclpy.qos import qos_profile_system_default as default
        from sensor_msgs.msg import JointState
        from std_msgs.msg import Float64MultiArray

        self.joints, self.mode, self.period = joints, mode, 1 / rate
        self.q, self.qd, self.command = np.array(start), np.zeros(len(start)), None
        self.state, self.silent, self.rival, self.gone = "active", False, False, False
        self.speeds, self.parameters, self.broadcasts, self.managed = True, True, True, True
        self.name, self.commands, self.idle = f"forward_{mode}_controller", 0, 0.0
        self.humble = self.impostor = False
        self.edited = False  # `joints` was set after the controller was configured
        vars(self).update(quirks)
        self.random, self.time, self.updated = random.Random(0), 1000.0, 0.0
        self.order = [*range(2, len(joints)), 1, 0]
        self.node = node = rclpy.create_node(
            self.name, namespace=namespace, start_parameter_services=self.parameters,
            enable_rosout=False,
        )  # fmt: skip
        node.declare_parameter("joints", joints if self.edited else [joints[j] for j in self.order])
        node.declare_parameter("interface_name", mode)
        self.loop, self.types = loop, (Float64MultiArray, JointState)
        self.topic = f"/{namespace}/{self.name}/commands"
        self.subscription = self.loop.create_subscription(self.types[0], self.topic, print, default)
        self.publisher, self.fingers = (
            loop.create_publisher(JointState, f"/{namespace}/joint_states", default) for _ in "ab"
        )
        self.other = None

    def update(self):
        self.meddle()
        self.idle, self.time = self.idle + self.period, self.time + self.period
        # After a stall only the last of the repeated commands is left, so that one is not lost.
        last, self.updated = self.updated, time.monotonic()
        loss = LOSS if self.updated - last < 2 * self.period else 0.0
        while not self.gone and (taken := self.subscription.handle.take_message(self.types[0], 0)):
            self.commands += 1
            if self.random.random() >= loss and self.state == "active":
                self.command, self.idle = np.empty(len(self.q)), 0.0
                self.command[self.order] = taken[0].data
        share = 1 - np.exp(-self.period / LAG)
        if self.command is not None and self.mode == "position":
            self.qd = share * (self.command - self.q) / self.period
        elif self.command is not None:
            self.qd += share * (self.command * (self.idle < WATCHDOG) - self.qd)
        self.q += self.qd * self.period
        if self.broadcasts and not self.silent and self.random.random() > LOSS:
            self.broadcast()

    def meddle(self):
        if self.rival and not self.other:
            self.other = self.loop.create_publisher(self.types[0], self.topic, 1)
        if self.other and not self.rival:
            self.other = self.loop.destroy_publisher(self.other) and None
        if self.gone and self.subscription:
            self.subscription = self.loop.destroy_subscription(self.subscription) and None

    def broadcast(self):
        rows = [*zip(self.joints, self.q, self.qd, strict=True), ("finger", 0.02, 0.0)]
        self.random.shuffle(rows)
        state = self.types[1]()
        state.header.stamp.sec, state.header.stamp.nanosec = divmod(round(self.time * 1e9), 10**9)
        state.name, state.position, speeds = map(list, zip(*rows, strict=True))
        state.velocity = speeds if self.speeds else [np.nan] * len(rows)
        self.publisher.publish(state)
        if self.random.random() < 0.1:
            self.fingers.publish(self.types[1](name=["finger"], position=[0.02]))


class Manager:
    """Answers list_controllers, with the fields of ROS 2 Humble, or of Jazzy and Kilted."""

    def __init__(self, ros, namespace, arm):
        from cyclonedds.idl import make_idl_struct
        from cyclonedds.idl.types import int64, sequence, uint8, uint16, uint64
        from cyclonedds.pub import DataWriter
        from cyclonedds.sub import DataReader
        from cyclonedds.topic import Topic

        from ulna.common.ros.participant import quality
        from ulna.common.ros.undecoded import undecoded

        def many(kind):
            return Annotated[Any, sequence(kind)]

        texts = many(str)
        chain = make_idl_struct("Chain", "Chain", {"name": str, "reference_interfaces": texts})
        fields = {"name": str, "state": str, "type": str, "is_async": bool, "update_rate": uint16}
        fields |= {"claimed": texts, "commands": texts, "states": texts}
        fields |= {"is_chainable": bool, "is_chained": bool, "exported": texts, "references": texts}
        fields |= {"chain": many(chain)}
        for newer in ("is_async", "update_rate", "exported") if arm.humble else ():
            del fields[newer]
        self.blank = {key: 1 if kind in (bool, uint16) else [] for key, kind in fields.items()}
        self.entry = make_idl_struct("Entry", "Entry", fields)
        header, self.arm = {"guid": uint64, "seq": int64}, arm
        self.request = make_idl_struct("Request", "Request", header | {"nothing": uint8})
        self.response = make_idl_struct("Response", "Response", header | {"list": many(self.entry)})
        # Like rmw_cyclonedds, it does not tell DDS of those fields.
        kind = "controller_manager_msgs::srv::dds_::ListControllers_"
        request, self.reply = undecoded(kind + "Request_"), undecoded(kind + "Response_")
        service = f"/{namespace}/controller_manager/list_controllers"
        self.reader = DataReader(ros.dds, Topic(ros.dds, f"rq{service}Request", request), quality())
        replies = Topic(ros.dds, f"rr{service}Reply", self.reply)
        self.writer = DataWriter(ros.dds, replies, quality())

    def describe(self, name, state, joints):
        needed = [f"{joint}/{self.arm.mode}" for joint in joints]
        fields = {"name": name, "state": state, "type": "forward/Forward", "commands": needed}
        return self.entry(**self.blank | fields | {"claimed": needed * (state == "active")})

    def answer(self):
        arm = self.arm
        for sample in self.reader.take(10):
            if sample.sample_info.valid_data:
                call = self.request.deserialize(sample.data)
                entries = [
                    self.describe("old_" + arm.name, "inactive", arm.joints),
                    self.describe(arm.name, arm.state, [arm.joints[j] for j in arm.order]),
                    self.describe(arm.name + "2", "active", ["finger"]),
                ]
                response = self.response(call.guid, call.seq, entries)
                self.writer.write(self.reply(response.serialize()))


def main(settings):
    import rclpy
    from rclpy.executors import SingleThreadedExecutor

    from ulna.common.ros.messages import Header, JointState, stamp
    from ulna.common.ros.participant import Participant

    rclpy.init()
    # No executor spins this node: the control loop takes the commands itself.
    loop = rclpy.create_node("loop", start_parameter_services=False, enable_rosout=False)
    arms = {name: Arm(loop, name, **each) for name, each in settings.items()}
    ros = Participant()
    managers = [Manager(ros, name, arm) for name, arm in arms.items() if arm.managed]
    doubled = {f"/{name}/joint_states": arm for name, arm in arms.items() if arm.impostor}
    impostors = [(ros.writer(topic, JointState), arm) for topic, arm in doubled.items()]
    executor = SingleThreadedExecutor()
    for arm in arms.values():
        executor.add_node(arm.node)

    def control():
        due = dict.fromkeys(arms.values(), time.monotonic())
        while True:
            arm = min(due, key=due.get)
            time.sleep(max(0.0, due[arm] - time.monotonic()))
            due[arm] = max(due[arm] + arm.period, time.monotonic())
            arm.update()

    def manage():
        while True:
            time.sleep(0.05)
            for manager in managers:
                manager.answer()
            for writer, arm in impostors:  # as a joint_state_publisher that was left running
                zeros = [0.0] * len(arm.joints)
                writer.write(JointState(Header(stamp(time.time()), ""), arm.joints, zeros, [], []))

    for job in (executor.spin, control, manage):
        threading.Thread(target=job, daemon=True).start()
    for line in sys.stdin:
        name, changes = json.loads(line)
        vars(arm := arms[name]).update(changes)
        print(json.dumps([arm.q.tolist(), arm.qd.tolist(), arm.commands]), flush=True)


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
