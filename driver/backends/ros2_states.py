"""An arm's joints, picked by name from a topic that others may share. No method waits."""

import math
import statistics
from collections.abc import Sequence
from typing import Any
from uuid import UUID

import numpy as np

from ulna.common.errors import UlnaError
from ulna.common.ros.messages import JointState, seconds
from ulna.common.ros.participant import Participant, quality, take
from ulna.common.ros.undecoded import undecoded
from ulna.kinematics.model import Joint

_DEPTH = 32  # messages that are kept, of all publishers together
_CLOCK_STEP = 1.0  # s: stamps that go on from further back than this come from a clock that was set
_GAPS = 15  # between states, from which their period is taken


class JointStates:
    def __init__(
        self, ros: Participant, topic: str, names: list[str], joints: Sequence[Joint], effort: bool
    ) -> None:
        self.position, self.velocity, self.effort = np.zeros((3, len(names)))
        self.process = UUID(int=0)  # the participant whose states these are
        self._topic, self._names, self._with_effort = topic, names, effort
        # Some arms wrap the readings of joints that can turn by more than a whole turn.
        self._wraps = np.array([not j.prismatic and j.upper - j.lower > math.tau for j in joints])
        self._turns = np.zeros(len(names))  # rad that are added to undo it
        self._unwrapping = False  # whether the next state goes on from `position`
        kind = undecoded("sensor_msgs::msg::dds_::JointState_", JointState.__annotations__)
        self._reader = ros.reader(topic, kind, quality(reliable=False, depth=_DEPTH))
        self._publisher = 0
        self._heard: set[str] = set()  # the joints in the states of the controller's process
        self._strangers = False  # whether other processes publish states
        self._gaps: list[float] = []
        self._newest = self._previous = -math.inf  # the stamps last accepted and last seen

    def find(self, processes: dict[int, UUID]) -> bool:
        """Choose the publisher that has the arm's joints, in one of the controller's `processes`.

        Any other, such as a joint_state_publisher, has old or invented positions. The first command
        is the position that was read, so believing one would throw the arm.
        """
        for sample in take(self._reader, _DEPTH):
            handle = sample.sample_info.publication_handle
            source = self._reader.get_matched_publication_data(handle)
            if not source or source.participant_key not in processes.values():
                self._strangers = True
                continue
            state = _decode(sample)
            self._heard.update(state.name)
            if self._accept(state, sample):
                if self._with_effort and not np.isfinite(self.effort).all():
                    raise UlnaError(f"{self._topic} has no efforts. Remove driver.effort.")
                self._publisher, self.process = handle, source.participant_key
                return True
        return False

    def why_not_found(self) -> str:
        cure = "Activate a joint_state_broadcaster beside it, or set driver.joint_states."
        if missing := self._heard and [name for name in self._names if name not in self._heard]:
            return f"{self._topic} lacks {', '.join(missing)}. Check the broadcaster's joints."
        if self._heard:
            return f"no message on {self._topic} has the positions of all of the arm's joints."
        who = "another process than the controller's" if self._strangers else "nothing"
        return f"{who} publishes on {self._topic}. {cure}"

    def measure_period(self) -> float | None:
        """The usual time between states in s, once enough have come."""
        for sample in take(self._reader, _DEPTH):
            before = self._newest
            if self._is_ours(sample) and self._accept(_decode(sample), sample):
                self._gaps.append(self._newest - before)
        return statistics.median(self._gaps) if len(self._gaps) >= _GAPS else None

    def update(self) -> bool:
        """Take the newest state. Returns False if none has come."""
        for sample in reversed(take(self._reader, _DEPTH)):
            if self._is_ours(sample) and self._accept(_decode(sample), sample):
                return True
        return False

    def forget_turns(self) -> None:
        """Take the arm's own readings again: during a silence, a real turn looks like a wrap."""
        self.position -= self._turns
        self._turns[:], self._unwrapping = 0, False

    def _is_ours(self, sample: Any) -> bool:
        return bool(sample.sample_info.publication_handle == self._publisher)

    def _accept(self, state: JointState, sample: Any) -> bool:
        try:
            places = [state.name.index(name) for name in self._names]
        except ValueError:
            return False

        def pick(values: Sequence[float]) -> Any:
            complete = len(values) == len(state.name)
            return np.array([values[place] if complete else math.nan for place in places])

        stamp = seconds(state.header.stamp) or sample.sample_info.source_timestamp * 1e-9
        previous, self._previous = self._previous, stamp
        clock_set = previous < stamp < self._newest - _CLOCK_STEP
        if len(state.position) != len(state.name) or not (stamp > self._newest or clock_set):
            return False
        position, velocity = pick(state.position), pick(state.velocity)
        if self._unwrapping:
            turns = math.tau * np.round((self.position - position) / math.tau)
            np.copyto(self._turns, turns, where=self._wraps & np.isfinite(turns))
            position += self._turns
        slope = (position - self.position) / (math.inf if clock_set else stamp - self._newest)
        self.velocity = np.where(np.isfinite(velocity), velocity, slope)
        self.position, self._newest = position, stamp
        self._unwrapping = bool(self._publisher and self._wraps.any())
        if self._with_effort:
            self.effort = pick(state.effort)
        return True


def _decode(sample: Any) -> Any:
    return JointState.deserialize(sample.data)  # type: ignore[attr-defined]
