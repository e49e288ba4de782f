"""Clients' streams of targets, and the jobs that follow them."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from msgspec.structs import replace

from ulna.common.errors import UlnaError
from ulna.common.schema import table
from ulna.master.endpoint.playout import Playout, Schedule, playout_for
from ulna.master.endpoint.targets import PARAMETERS, Chunk, Target, Targets
from ulna.master.program.job import Job
from ulna.master.scenario.steps import Grip, Parameters, Step
from ulna.master.supervision.loop import Master
from ulna.shm.goals import JOINT_TARGETS, POSE_TARGETS
from ulna.shm.process import SECOND, Phase

_LOOK = SECOND // 25
_NOTICED = 0.001  # m
_SINGULAR = (
    "the arm is at a singular posture, such as full stretch, where a small move of the hand can "
    "swing joints by half a turn. Bend it with a joint move, or keep the targets further in"
)


@dataclass
class _Grips:
    coming: deque[tuple[float, Grip]] = field(default_factory=deque)  # each with when it is due
    due: Grip | None = None
    asked: Grip | None = None  # the last that was acted on,
    width: float = 0.0  # and the width that the gripper was given for it
    next_look: float = 0  # at the room that the fingers have, since the hand moves

    def drop_after(self, t: float) -> None:
        while self.coming and self.coming[-1][0] > t:
            self.coming.pop()

    def add(self, grips: list[Grip], schedule: Schedule) -> None:
        times = (time + schedule.smoothing for time in schedule.times)
        self.coming += zip(times, grips, strict=False)


@dataclass
class _Stream:
    """One unit's stream. It outlasts its job, so that its bounds survive a gap in the targets."""

    peer: bytes
    parameters: dict[str, Any] = field(default_factory=dict)
    given: dict[str, Any] = field(default_factory=dict)  # by the last target; repeats are ignored
    job: Job | None = None
    # The rest belongs to the job. Times are in s on the cell's clock.
    playout: Playout | None = None
    expires: float = 0.0
    grips: _Grips = field(default_factory=_Grips)
    warnings: set[str] = field(default_factory=set)  # each is given once


def _parameters_in(given: Any) -> dict[str, Any]:
    return {k: v for k, v in table(given or {}).items() if k in PARAMETERS and v is not None}


class Streams:
    def __init__(self, master: Master) -> None:
        self._master, self._scenario = master, master.cell.scenario
        self._sequencer = master.sequencer
        timing = master.cell.timing
        self._lead = (timing.trajectory - timing.offset(Phase.TRAJECTORY)) / SECOND
        self._streams: dict[str, _Stream] = {}

    def forward(self, now: int, peer: bytes, unit: str, request: Target | Chunk) -> int:
        """Pass on targets that arrived at `now`, and return the number of the job that follows."""
        targets, t = request.read(self._scenario, unit), now / SECOND
        if unit not in self._streams or self._streams[unit].peer != peer:
            self._streams[unit] = _Stream(peer)
        stream, commander = self._streams[unit], self._sequencer.commanders[unit]
        job, header = self._job_for(t, unit, stream, request.parameters), commander.stream.data
        if (header["step"], header["kind"]) != (job.number, targets.kind):
            header["step"], header["kind"] = job.number, targets.kind
            header["first"], stream.playout = commander.stream_knots.data["seq"] + 1, None
        if not isinstance(stream.playout, kind := playout_for(request)):
            stream.playout = kind(targets.kind not in (POSE_TARGETS, JOINT_TARGETS), self._lead)
        if schedule := stream.playout.schedule(t, request, targets.values):
            stream.expires = schedule.silent_from + request.timeout
            header["valid_for"], header["smoothing"] = stream.expires - t, schedule.smoothing
            header["speed"], header["angular_speed"] = request.speed, request.angular_speed
            if header["chunk"] or isinstance(request, Chunk):
                stream.grips.drop_after(t)
            header["chunk"] = isinstance(request, Chunk)
            self._publish(now, unit, targets, schedule)
            stream.grips.add(targets.grips, schedule)
        else:
            self._warn(stream, "targets whose stamps repeat or go back are dropped")
        if targets.kind == POSE_TARGETS and commander.singular:
            self._warn(stream, _SINGULAR)
        return job.number

    def _warn(self, stream: _Stream, text: str) -> None:
        if stream.job and text not in stream.warnings:
            stream.warnings.add(text)
            self._master.log.warn(self._master.now, f"{stream.job.title}: {text}")

    def _job_for(self, t: float, unit: str, stream: _Stream, asked: Any) -> Job:
        """The stream's job, with these parameters in force. It is begun if need be."""
        job, given = stream.job, _parameters_in(asked)
        changed = {key: value for key, value in given.items() if value != stream.given.get(key)}
        parameters = stream.parameters | changed
        if "touch" in changed:
            self._sequencer.scene.check(self._read(unit, parameters))
        if job and job.status == "ended":
            raise UlnaError(f"the stream has ended: {job.reason}. Call cancel() to stream again.")
        # An arm that has begun to brake for silence would never see these targets.
        if not job or not (
            job.status == "waiting" or (job.status == "running" and t < stream.expires)
        ):
            job = self._begin(unit, parameters)
            stream.grips, stream.warnings = _Grips(), set()
        elif parameters != stream.parameters:
            step = self._read(unit, parameters)
            if job.status == "running":
                self._sequencer.change(self._master.now, unit, step)
            job.step = step
        stream.parameters, stream.given, stream.job = parameters, given, job
        return job

    def _publish(self, now: int, unit: str, targets: Targets, schedule: Schedule) -> None:
        commander = self._sequencer.commanders[unit]
        knot, header = commander.stream_knots.data, commander.stream.data
        poses, knot["time"] = targets.kind == POSE_TARGETS, schedule.keep
        for time, value, angle in zip(
            schedule.times, targets.values, targets.arm_angles, strict=True
        ):
            knot["keep"], knot["time"], knot["arm_angle"] = knot["time"], time, angle
            if poses:
                knot["pose"] = value[:3]
            else:
                knot["values"][: len(value)] = value
            commander.stream_knots.publish(now)
        header["steers_elbow"] = not np.isnan(angle) and (poses or angle != 0)
        header["last"] = knot["seq"]
        commander.stream.publish(now)

    def tick(self) -> None:
        """Send each gripper the newest width that is due, or as much of it as there is room for."""
        now, paused = self._master.now, self._sequencer.override.paused
        for unit, stream in self._streams.items():
            grips, running = stream.grips, stream.job and stream.job.status == "running"
            while grips.coming and grips.coming[0][0] <= now / SECOND:
                grips.due = grips.coming.popleft()[1]
            if grips.due and running and not paused:
                self._grip(now, unit, stream, grips.due)

    def _grip(self, now: int, unit: str, stream: _Stream, due: Grip) -> None:
        grips = stream.grips
        if due == grips.asked and now < grips.next_look:
            return
        width, problem = self._sequencer.executor.clear_width(now, unit, due.width)
        if problem:
            self._warn(stream, "the fingers open only as far as the obstacles allow")
        if due != grips.asked or abs(width - grips.width) > _NOTICED:
            grips.asked, grips.width = due, width
            self._sequencer.change(now, unit, Parameters(gripper=replace(due, width=width)))
        grips.next_look = now + _LOOK

    def _read(self, unit: str, parameters: dict[str, Any]) -> Step:
        step = {**parameters, "arm": unit, "parallel": True, "duration": 1}
        read = self._scenario.read_step(step)
        self._scenario.check_parameters(unit, read, "stream")
        return read

    def _begin(self, unit: str, parameters: dict[str, Any]) -> Job:
        arms = self._sequencer.commanders[unit].arms
        if any(job.arms & arms and not job.streaming for job in self._sequencer.unfinished):
            raise UlnaError(f"{unit} is busy with a step. Wait for it, or cancel it.")
        job = self._sequencer.submit(self._read(unit, parameters), streaming=True)
        if self._master.ready:  # so that a `set` that follows at once finds it
            self._sequencer.rehearse_due(self._master.now)
        return job

    def remember(self, unit: str, given: Any) -> None:
        """Keep what a client has set, if it was for a stream."""
        stream = self._streams.get(unit)
        if stream and stream.job and stream.job.status in ("waiting", "running"):
            stream.parameters |= _parameters_in(given)
            stream.job.step = self._read(unit, stream.parameters)
            if table(given or {}).get("gripper"):  # it stands until a target has another width
                stream.grips.next_look = math.inf

    def end_for_steps(self, now: int, jobs: Sequence[Job]) -> None:
        """End every stream that would keep these jobs from starting."""
        arms = frozenset().union(*(job.arms for job in jobs))
        needed = arms if all(job.packed.parallel for job in jobs) else None
        for job in self._sequencer.streams:
            if (needed is None or job.arms & needed) and not job.replacement:
                self._sequencer.drop(now, job, "replaced by a step")
        self.acknowledge(needed)

    def acknowledge(self, arms: frozenset[str] | None) -> None:
        """Let those arms (None: all) stream again after a bound has ended their streams."""
        for stream in self._streams.values():
            if stream.job and (arms is None or stream.job.arms & arms):
                stream.job = None

    def forget(self, peer: bytes) -> None:
        self._streams = {u: stream for u, stream in self._streams.items() if stream.peer != peer}
