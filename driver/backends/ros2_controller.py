"""A forward command controller of ros2_control, as seen over DDS. No method waits."""

import re
import struct
from typing import Any
from uuid import UUID

from cyclonedds.qos import Policy, Qos

from ulna.common.errors import UlnaError
from ulna.common.poses import Array
from ulna.common.ros.messages import Empty, Float64MultiArray, MultiArrayLayout
from ulna.common.ros.participant import Participant, quality
from ulna.common.ros.services import Client, GetParametersRequest, GetParametersResponse

_QUESTION = GetParametersRequest(["joints", "interface_name"])
_NOTHING = Empty(0)
_INTERFACE = re.compile(rb"([!-~]+/(?:position|velocity|acceleration|effort))\0")


class Controller:
    def __init__(self, ros: Participant, node: str) -> None:
        self.node = node
        self.order: list[int] = []  # for each place in a command, the arm's joint that it is for
        namespace, _, name = node.rpartition("/")
        # The controller subscribes reliably on Cyclone DDS, and best-effort on Fast DDS.
        sending, hearing = (
            Qos(Policy.IgnoreLocal.Participant, base=quality(reliable=reliable, depth=1))
            for reliable in (True, False)
        )
        self._writer = ros.writer(f"{node}/commands", Float64MultiArray, sending)
        self._rivals = ros.reader(f"{node}/commands", Float64MultiArray, hearing)
        self._command = Float64MultiArray(MultiArrayLayout([], 0), [])
        self._parameters = Client(ros, f"{node}/get_parameters", "rcl_interfaces/GetParameters")
        # A controller has no lifecycle services of its own, so its manager is asked for its state.
        service = f"{namespace}/controller_manager/list_controllers"
        self._manager = Client(ros, service, "controller_manager_msgs/ListControllers")
        self._entry, self._state = _entry_pattern(name), ""
        self._details = b""  # what follows the state in the manager's list
        self._subscriptions: set[int] = set()

    def subscribers(self) -> dict[int, UUID]:
        """The subscriptions to the commands, each with its process's participant."""
        describe = self._writer.get_matched_subscription_data
        found = {handle: describe(handle) for handle in self._writer.get_matched_subscriptions()}
        return {handle: each.participant_key for handle, each in found.items() if each}

    def bind(self, process: UUID) -> None:
        """Take the subscription in that process for the controller's. Others only listen in."""
        self._subscriptions = {h for h, each in self.subscribers().items() if each == process}

    def ask_parameters(self) -> tuple[list[str], str] | None:
        """Its joints and its command interface, once it has answered."""
        for reply in self._parameters.replies():
            values = GetParametersResponse.deserialize(reply).values  # type: ignore[attr-defined]
            if len(values) == 2 and values[0].string_array_value and values[1].string_value:
                return list(values[0].string_array_value), values[1].string_value
        self._parameters.ask(_QUESTION)
        return None

    def ask_state(self) -> str:
        """What the manager last said of it, such as "active"; or "" if it never has."""
        for reply in self._manager.replies():
            if entry := self._entry.search(reply):
                self._state, self._details = entry[1].decode(), reply[entry.end() :]
        self._manager.ask(_NOTHING)
        return self._state

    def claims(self, count: int) -> list[str]:
        """The first interfaces that an active controller holds, in the order of its commands."""
        return [text.decode() for text in _INTERFACE.findall(self._details)[:count]]

    def watch(self) -> None:
        """Raise UlnaError unless the controller is there and active, and only we command it."""
        # Listing the matches leaves garbage that only the collector frees, so count them first.
        matches = self._writer.get_publication_matched_status()
        if matches.total_count_change or matches.current_count_change:
            self._subscriptions &= set(self._writer.get_matched_subscriptions())
        if not self._subscriptions:
            # Its successor may have another order of joints.
            raise UlnaError(f"{self.node} has gone. Start it, and then start Ulna again.")
        if self.ask_state() not in ("active", ""):
            name = self.node.rpartition("/")[2]
            raise UlnaError(
                f"{self.node} is {self._state}. Activate it in the place of the arm's other "
                f"controller: ros2 control switch_controllers --activate {name} --deactivate OTHER"
            )
        if self._rivals.get_subscription_matched_status().current_count:
            raise UlnaError(f"another node publishes on {self.node}/commands. Stop it.")

    def send(self, values: Array) -> None:
        """Command the joints, which are given in the model's order."""
        if self._subscriptions:
            self._command.data = values.take(self.order).tolist()
            self._writer.write(self._command)


def _entry_pattern(name: str) -> Any:
    """Finds a controller's state in the manager's list, whose fields differ between ROS releases.

    In all of them an entry begins with two strings, the name and the state. In CDR a string is its
    length, its text and a zero, padded to a multiple of four bytes.
    """
    text = name.encode() + b"\0"
    start = re.escape(struct.pack("<I", len(text)) + text) + b"." * (-len(text) % 4)
    return re.compile(start + b".\0\0\0(active|inactive|unconfigured|finalized)\0", re.DOTALL)
