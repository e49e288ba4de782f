"""Clients' streams of targets, and the jobs that follow them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta

from ulna.common.errors import InputError, UlnaError, choose_from
from ulna.common.schema import Positive, Spec, table
from ulna.master.program.job import Job
from ulna.master.program.sequencer import Sequencer
from ulna.master.scenario.loading import Scenario
from ulna.master.scenario.moves import Waypoint
from ulna.master.scenario.steps import Step
from ulna.shm.process import SECOND

_PARAMETERS = ("redundancy", "behaviours", "impedance", "bounds")


class Target(Spec, frozen=True):
    arm: str | None = None
    pose: Waypoint | None = None
    twist: tuple[float, float, float, float, float, float] | None = None
    axes: Literal["world", "tool"] = "world"
    arm_angle: float | None = None
    timeout: Annotated[float, Meta(ge=0.01, le=5)] = 0.3
    speed: Positive = 0.5
    angular_speed: Positive = 1.5
    parameters: Any = None

    def __post_init__(self) -> None:
        if (self.pose is None) == (self.twist is None):
            raise InputError("a target is a pose or a twist", "Give one of the two.")
        if self.pose:
            self.pose.check_complete()
        if unknown := set(table(self.parameters or {})) - set(_PARAMETERS):
            raise InputError("unknown key", choose_from("", _PARAMETERS), key=unknown.pop())


@dataclass
class _Stream:
    """One unit's stream. It outlasts its job, so that its bounds survive a pause in the targets."""

    parameters: dict[str, Any] = field(default_factory=dict)
    given: dict[str, Any] = field(default_factory=dict)  # by the last target; repeats are ignored
    peer: bytes = b""
    job: Job | None = None
    last: int = 0  # when the last target came


def _parameters_in(given: Any) -> dict[str, Any]:
    return {k: v for k, v in table(given or {}).items() if k in _PARAMETERS and v is not None}


class Streams:
    def __init__(self, scenario: Scenario, sequencer: Sequencer) -> None:
        self._scenario, self._sequencer = scenario, sequencer
        self._streams: dict[str, _Stream] = {}

    def forward(self, now: int, peer: bytes, unit: str, request: Target) -> int:
        """Pass on a target, and return the number of the job that follows it."""
        if unit not in self._streams or self._streams[unit].peer != peer:
            self._streams[unit] = _Stream(peer=peer)
        stream, writer = self._streams[unit], self._sequencer.commanders[unit].stream
        job, target = stream.job, writer.data
        given = _parameters_in(request.parameters)
        parameters = stream.parameters | {
            k: v for k, v in given.items() if v != stream.given.get(k)
        }
        if job and job.status == "ended":
            raise UlnaError(f"the stream has ended: {job.reason}. Call cancel() to stream again.")
        if job is None or job.status not in ("waiting", "running"):
            job, target["interval"] = self._begin(unit, parameters), 0.1
        else:
            if parameters != stream.parameters:
                step = self._read(unit, parameters)
                if job.status == "running":
                    self._sequencer.change(now, unit, step)
                job.step = step
            interval = max(now - stream.last, 1) / SECOND
            target["interval"] += 0.2 * (interval - target["interval"])
        stream.parameters, stream.job, stream.last = parameters, job, now
        stream.given = given
        target["is_twist"], target["tool_axes"] = request.pose is None, request.axes == "tool"
        if request.pose:
            target["pose"] = request.pose.after(np.eye(4))
        else:
            target["twist"] = request.twist
        target["arm_angle"] = math.nan if request.arm_angle is None else request.arm_angle
        for key in ("timeout", "speed", "angular_speed"):
            target[key] = getattr(request, key)
        writer.publish(now)
        return job.number

    def _read(self, unit: str, parameters: dict[str, Any]) -> Step:
        step = {**parameters, "arm": unit, "parallel": True, "duration": 1}
        read = self._scenario.read_step(step)
        self._scenario.check_parameters(unit, read, "stream")
        return read

    def _begin(self, unit: str, parameters: dict[str, Any]) -> Job:
        arms = self._sequencer.commanders[unit].arms
        if any(job.arms & arms and not job.streaming for job in self._sequencer.unfinished):
            raise UlnaError(f"{unit} is busy with a step. Wait for it, or cancel it.")
        return self._sequencer.submit(self._read(unit, parameters), streaming=True)

    def remember(self, unit: str, given: Any) -> None:
        """Keep what a client has set, if it was for a stream."""
        stream = self._streams.get(unit)
        if stream and stream.job and stream.job.status == "running":
            stream.parameters |= _parameters_in(given)

    def end_for_steps(self, now: int, jobs: Sequence[Job]) -> None:
        """End every stream that would keep these jobs from starting."""
        arms = frozenset().union(*(job.arms for job in jobs))
        needed = arms if all(job.packed.parallel for job in jobs) else None
        for job in self._sequencer.streams:
            if needed is None or job.arms & needed:
                self._sequencer.drop(now, job, "replaced by a step")
        self.acknowledge(needed)

    def acknowledge(self, arms: frozenset[str] | None) -> None:
        """Let those arms (None: all) stream again after a bound has ended their streams."""
        for stream in self._streams.values():
            if stream.job and (arms is None or stream.job.arms & arms):
                stream.job = None

    def forget(self, peer: bytes) -> None:
        self._streams = {u: stream for u, stream in self._streams.items() if stream.peer != peer}
