"""Calls to ROS 2 services that never wait, and the one service that every node has."""

from typing import Annotated, Any

from cyclonedds.idl.types import int64, sequence, uint8
from cyclonedds.pub import DataWriter
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic

from ulna.common.ros.messages import Floats, Strings, message
from ulna.common.ros.participant import Participant, quality, take
from ulna.common.ros.undecoded import ENCODING, undecoded

_CYCLONE = b"\x01\x10"  # the vendor's number, with which its GUIDs begin
_CALL_HEADER = 16  # bytes that name the client and the call


@message("rcl_interfaces")
class ParameterValue:
    type: uint8
    bool_value: bool
    integer_value: int64
    double_value: float
    string_value: str
    byte_array_value: Annotated[Any, sequence(uint8)]
    bool_array_value: Annotated[Any, sequence(bool)]
    integer_array_value: Annotated[Any, sequence(int64)]
    double_array_value: Floats
    string_array_value: Strings


@message("rcl_interfaces")
class GetParametersRequest:
    names: Strings


@message("rcl_interfaces")
class GetParametersResponse:
    values: Annotated[Any, sequence(ParameterValue)]


class Client:
    """A client of the service `name`, whose type is `kind`, such as "rcl_interfaces/GetParameters".

    It is for questions that may be asked twice. A request is lost if the two sides have not yet
    found each other, so ask until a reply comes. Replies to the service's other clients come too.
    """

    def __init__(self, ros: Participant, name: str, kind: str) -> None:
        package, service = kind.split("/")
        self._request, response = (
            undecoded(f"{package}::srv::dds_::{service}_{part}_")
            for part in ("Request", "Response")
        )
        requests = Topic(ros.dds, f"rq{name}Request", self._request)
        self._writer: Any = DataWriter(ros.dds, requests, quality(depth=1))
        self._reader: Any = DataReader(
            ros.dds, Topic(ros.dds, f"rr{name}Reply", response), quality()
        )
        # rmw_cyclonedds puts a header before each request and reply. Fast DDS sends that apart.
        self._header: bytes | None = None

    def ask(self, request: Any) -> None:
        """Send a request, if the service has been found."""
        if self._header is None:
            for handle in self._writer.get_matched_subscriptions():
                if server := self._writer.get_matched_subscription_data(handle):
                    cyclone = server.key.bytes.startswith(_CYCLONE)
                    self._header = self._writer.guid.bytes[:_CALL_HEADER] if cyclone else b""
        if self._header is not None:
            data = request.serialize()
            self._writer.write(self._request(data[:ENCODING] + self._header + data[ENCODING:]))

    def replies(self) -> list[bytes]:
        """The replies that have arrived, oldest first, each as the CDR of the response."""
        start = ENCODING + len(self._header or b"")
        return [reply.data[:ENCODING] + reply.data[start:] for reply in take(self._reader, 10)]
