"""The topics on which commands come, and the thread that listens for a stop."""

import time
from collections.abc import Iterator
from threading import Event, Thread
from typing import Any

from cyclonedds.core import InstanceState, ReadCondition, SampleState, ViewState, WaitSet

from ulna.bridges.ros.commands import Command
from ulna.bridges.ros.frames import Frames
from ulna.bridges.ros.messages import JointTrajectory, PoseStamped, TwistStamped
from ulna.bridges.ros.node import Node
from ulna.client import CellError, Client
from ulna.common.ros.messages import Empty
from ulna.common.ros.participant import quality, take

_ANY = SampleState.Any | ViewState.Any | InstanceState.Any


class Subscriber:
    """A stop goes straight to the cell, so it never waits for a long trajectory to be read.

    A packet that finds the socket full counts as a stop. DDS would resend a real one seconds later,
    and never if it was its publisher's first message.
    """

    def __init__(self, node: Node, client: Client, frames: Frames) -> None:
        self._node, self._client, self._readers = node, client, []
        # A reliable reader in Cyclone drops a Fast DDS publisher's first message if that is over
        # 64 kB: it takes the first fragment's heartbeat as history. Loopback needs no resending.
        reliable = not node.local
        for unit, name in frames.topics.items():
            topics: dict[str, type] = {"target_pose": PoseStamped, "target_twist": TwistStamped}
            if unit in frames.trees:
                topics["joint_trajectory"] = JointTrajectory
            for topic, kind in topics.items():
                newest = quality(reliable=reliable and kind is not TwistStamped, depth=1)
                self._readers.append((unit, node.reader(f"{name}/{topic}", kind, newest)))
        self._arrival = self._wait_set([reader for _, reader in self._readers])
        # A reliable reader would not hear a best-effort publisher, and the other may lose a stop.
        self._stops = [node.reader("stop", Empty, quality(reliable=r)) for r in (True, False)]
        self._closed = Event()
        self._thread = Thread(target=self._await_stops, daemon=True)
        self._thread.start()

    def wait(self, seconds: float) -> Iterator[tuple[str, Command, float]]:
        """Each topic's newest command, between its arm and its age in s. Waits for the first."""
        if self._arrival.wait(max(round(seconds * 1e9), 0)):
            taken = [(unit, each) for unit, reader in self._readers for each in take(reader)]
            for unit, command in sorted(taken, key=lambda pair: _sent(pair[1])):
                yield unit, command, time.time() - _sent(command)

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    def _wait_set(self, readers: list[Any]) -> Any:
        wait_set = WaitSet(self._node.dds)
        for reader in readers:
            wait_set.attach(ReadCondition(reader, _ANY))
        return wait_set

    def _await_stops(self) -> None:
        arrival, drops = self._wait_set(self._stops), self._node.drops()
        while not self._closed.is_set():
            if arrival.wait(50_000_000) and sum(len(take(reader)) for reader in self._stops):
                self._stop("stopped from ROS")
            before, drops = drops, self._node.drops()
            if drops != before:
                self._stop("ROS messages were lost, and one may have been a stop")
                cure = "Send less at once, or raise net.core.rmem_max."
                self._node.log("warning", f"messages came faster than they were read. {cure}")

    def _stop(self, reason: str) -> None:
        try:
            self._client.stop(reason)
        except CellError as error:
            self._node.log("fault", f"a stop did not reach the cell: {error}")


def _sent(message: Any) -> float:
    """When it was published, in s since 1970 on its publisher's clock."""
    return message.sample_info.source_timestamp / 1e9
