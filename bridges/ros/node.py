"""What makes a DDS participant a ROS 2 node: a place in the node list, and a log."""

import socket
import struct
import time
from collections.abc import Callable
from typing import Any

from cyclonedds.pub import DataWriter
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic

from ulna.bridges.ros.messages import Gid, Log, NodeEntitiesInfo, ParticipantEntitiesInfo
from ulna.common.errors import printable
from ulna.common.ros.messages import stamp
from ulna.common.ros.participant import Participant, quality, sockets, take
from ulna.common.ros.setup import LOOPBACK, domain_id, full_name

_NAME = "bridge"
_LEVELS = {"info": 20, "warning": 30, "fault": 40}
_LONGEST_TEXT = 1000
_FIRST_DATA_PORT = 11  # of a domain's. From there on, data and discovery take turns.
_SO_MEMINFO, _DROPS = 55, struct.Struct("32xI")  # Linux's option, and the count in its answer


class Node(Participant):
    """`echo` gets each line of the log too."""

    def __init__(
        self, domain: int | None, interface: str, namespace: str, echo: Callable[[str], None]
    ) -> None:
        taken = {port for port, _ in sockets(domain_id(domain))}
        super().__init__(domain, interface, namespace)
        [self._data_socket] = (
            each.fileno()
            for port, each in sockets(self.domain)
            if port >= _FIRST_DATA_PORT and port % 2 and port not in taken
        )
        self.name, self._echo = full_name(_NAME, namespace), echo
        self.interface, self.local = interface, interface == LOOPBACK
        self._rosout = self.writer("/rosout", Log, quality(latched=True, depth=20))
        kind: Any = ParticipantEntitiesInfo
        graph = Topic(self.dds, "ros_discovery_info", kind)
        self._others = DataReader(self.dds, graph, quality(latched=True))
        self._ours = DataWriter(self.dds, graph, quality(latched=True, depth=1))
        self._listed = False

    def log(self, level: str, text: str) -> None:
        """Publish on /rosout. The levels are those of the cell's events."""
        text, logger = printable(text[:_LONGEST_TEXT]), self.name[1:].replace("/", ".")
        self._rosout.write(Log(stamp(time.time()), _LEVELS[level], logger, text, "", "", 0))
        self._echo(text if level == "info" else f"{level}: {text}")

    def drops(self) -> int:
        """How many packets of messages have been lost because the socket was full."""
        with socket.fromfd(self._data_socket, socket.AF_INET, socket.SOCK_DGRAM) as data:
            return _DROPS.unpack(data.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _DROPS.size))[0]

    def join_node_list(self) -> None:
        """Call this now and then, once all the topics are made.

        Humble's ids are 8 bytes longer, and it would misread ours. Those bytes are zero, so its own
        entries read here as having no nodes. Ours is written once an entry that has one is seen.
        """
        if self._listed or not any(each.node_entities_info_seq for each in take(self._others)):
            return
        ids = ([Gid(each.guid.bytes) for each in ends] for ends in (self.readers, self.writers))
        node = NodeEntitiesInfo(self.name.rpartition("/")[0] or "/", _NAME, *ids)
        self._ours.write(ParticipantEntitiesInfo(Gid(self.dds.guid.bytes), [node]))
        self._listed = True
