"""A DDS participant that ROS 2 nodes can talk to, under ROS's topic names and qualities."""

import os
import socket
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Self
from xml.sax.saxutils import quoteattr

from cyclonedds.core import DDSException
from cyclonedds.domain import Domain, DomainParticipant
from cyclonedds.pub import DataWriter
from cyclonedds.qos import Policy, Qos
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic

from ulna.common.errors import UlnaError
from ulna.common.ros.setup import LOOPBACK, check_interface, domain_id, full_name

_FIRST_PORT, _PORTS_IN_A_DOMAIN = 7400, 250
# Cyclone cannot match the type descriptions of Fast DDS (vendor 1.15), so their names decide.
# Nodes on this machine are also called at their own ports, since some hear no multicast.
# Without a key hash, Fast DDS overlooks the news that a reader or writer has gone.
_CONFIG = """
<General>
  <Interfaces><NetworkInterface name={interface} multicast="true"/></Interfaces>
  <AllowMulticast>spdp</AllowMulticast>
</General>
<Compatibility><IgnoreTypeInformation>1.15</IgnoreTypeInformation></Compatibility>
<Discovery>
  <ParticipantIndex>auto</ParticipantIndex>
  <SPDPInterval>2s</SPDPInterval>
  <Peers><Peer Address="127.0.0.1" PruneDelay="inf"/></Peers>
</Discovery>
<Internal>
  <GenerateKeyhash>true</GenerateKeyhash>
  <MaxSampleSize>16MiB</MaxSampleSize>
  <SocketReceiveBufferSize max="8MiB"/>
</Internal>
"""


def quality(*, reliable: bool = True, latched: bool = False, depth: int = 10) -> Qos:
    """ROS's default quality of service, or a variant. `latched` is transient local.

    A reliable writer serves any reader, and a best-effort reader hears any writer. Only the last
    `depth` messages are kept, so writing never waits for a reader.
    """
    history = Policy.History.KeepLast(depth)
    return Qos(
        Policy.Reliability.Reliable(0) if reliable else Policy.Reliability.BestEffort,
        Policy.Durability.TransientLocal if latched else Policy.Durability.Volatile,
        history,
        Policy.DurabilityService(0, history, -1, -1, -1),
        Policy.DataRepresentation(use_cdrv0_representation=True),
    )


class Participant:
    """This process's place in a ROS domain. A process can have one in each domain.

    `domain` defaults to ROS_DOMAIN_ID. It hears only this machine, unless `interface` names
    another network interface. Topics whose names do not start with / are in `namespace`.
    """

    def __init__(
        self, domain: int | None = None, interface: str = LOOPBACK, namespace: str = ""
    ) -> None:
        self.domain, self.namespace = domain_id(domain), namespace
        check_interface(interface)
        self.readers: list[Any] = []
        self.writers: list[Any] = []
        try:
            self._domain = Domain(self.domain, _CONFIG.format(interface=quoteattr(interface)))
            if interface == LOOPBACK:
                _keep_to_loopback(self.domain)
            self.dds = DomainParticipant(self.domain)
        except (DDSException, OSError) as error:
            raise UlnaError(
                f"cannot join ROS domain {self.domain} on the interface '{interface}' ({error}). "
                "Check that it is up and has an IPv4 address."
            ) from None

    def writer(self, name: str, kind: type, qos: Qos | None = None) -> Any:
        """A publisher of messages of a `kind`. Send one with its `write`."""
        self.writers.append(DataWriter(self.dds, self._topic(name, kind), qos or quality()))
        return self.writers[-1]

    def reader(self, name: str, kind: type, qos: Qos | None = None) -> Any:
        """A subscription to messages of a `kind`. Pass it to `take`."""
        self.readers.append(DataReader(self.dds, self._topic(name, kind), qos or quality()))
        return self.readers[-1]

    def close(self) -> None:
        """Leave the domain, and tell the others."""
        self._domain.__del__()  # cyclonedds has no other way to delete an entity

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _topic(self, name: str, kind: Any) -> Any:
        return Topic(self.dds, "rt" + full_name(name, self.namespace), kind)


def take(reader: Any, most: int = 100) -> list[Any]:
    """The messages that have arrived, oldest first. Never waits, and drops any that is garbled."""
    with suppress(ValueError, DDSException):
        return [sample for sample in reader.take(most) if sample.sample_info.valid_data]
    return []


def _keep_to_loopback(domain: int) -> None:
    """Cyclone sends on its one interface, but would accept packets from any."""
    for _, each in sockets(domain):
        each.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, LOOPBACK.encode())


def sockets(domain: int) -> Iterator[tuple[int, socket.socket]]:
    """Lends each socket that this process has in a domain, with its port less the first."""
    first = _FIRST_PORT + _PORTS_IN_A_DOMAIN * domain
    for descriptor in map(int, os.listdir("/proc/self/fd")):
        try:
            each = socket.socket(fileno=descriptor)
        except OSError:  # not a socket
            continue
        try:
            udp = (each.family, each.type) == (socket.AF_INET, socket.SOCK_DGRAM)
            if udp and first <= each.getsockname()[1] < first + _PORTS_IN_A_DOMAIN:
                yield each.getsockname()[1] - first, each
        finally:
            each.detach()
