"""Decodes and carries out clients' requests. One client commands; any may watch, pause or stop."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import msgspec
import numpy as np

from ulna.common.endpoints import PROTOCOL
from ulna.common.errors import InputError, UlnaError, choose_from
from ulna.common.schema import Spec, decode
from ulna.master.endpoint.readings import Range, Readings, Stick
from ulna.master.endpoint.requests import Envelope, Submit, open_if_short, read_program
from ulna.master.endpoint.streams import Streams
from ulna.master.endpoint.targets import Chunk, Target
from ulna.master.endpoint.telemetry import Telemetry
from ulna.master.program.override import OPERATOR
from ulna.master.program.packing import Bytes, PackedStep, Program, obstacles_after, unpack_steps
from ulna.master.program.workers import Task
from ulna.master.scenario.loading import MAX_STEPS
from ulna.master.scenario.moves import Waypoint
from ulna.master.scenario.steps import Label, Parameters, Step
from ulna.master.supervision.cell import MASTER_PERIOD
from ulna.master.supervision.loop import Master
from ulna.shm.process import SECOND

LEASE = SECOND // 2  # a commanding client that is silent for this long is taken for dead
MAX_LEASE = 5 * SECOND  # the longest that it may ask for instead
WATCHER_LEASE = 3 * SECOND
MAX_WATCHERS = 64
_SHORT_PROGRAM = 512  # bytes, about one move: the master checks this much itself, without a worker
_FEW_SCENE_CHANGES = 16  # waiting; checking a program against more needs a worker
_MAX_SUBMISSIONS = 16
_MAX_LEASES = 1024


class _Nothing(Spec, frozen=True):
    pass


class _Number(Spec, frozen=True):
    number: int = 0


class _Unit(Spec, frozen=True):
    arm: str | None = None


class _Set(_Unit, frozen=True):
    parameters: Any = None


class _Stop(Spec, frozen=True):
    reason: Label = "stopped by an operator"


class _Who(Spec, frozen=True):
    operator: bool = False  # a person asks, and not a program


class _Speed(_Who, frozen=True, kw_only=True):
    speed: float


class _Attend(Spec, frozen=True):
    name: Label
    leaving: bool = False


class _Lease(Spec, frozen=True):
    seconds: Annotated[float, msgspec.Meta(ge=LEASE / SECOND, le=MAX_LEASE / SECOND)]


class _VisualTarget(_Unit, frozen=True, kw_only=True):
    pose: Waypoint


@dataclass
class _Submission:
    """A program that a worker is to check."""

    peer: bytes
    message: Bytes
    reply: Callable[[bytes], None]
    refusal: UlnaError | None = None
    task: Task[tuple[int, Program | UlnaError]] | None = None


def _refusal(number: int, error: UlnaError) -> bytes:
    bad_input = isinstance(error, InputError)
    return msgspec.msgpack.encode({"id": number, "error": str(error), "bad_input": bad_input})


def _reply(number: int, work: Callable[[], Any]) -> bytes:
    try:
        return msgspec.msgpack.encode({"id": number, "result": work()})
    except UlnaError as error:
        return _refusal(number, error)
    except Exception as error:  # no request may take the master down with the arms moving
        return _refusal(number, UlnaError(f"the request failed: {error!r:.300}"))


class Commands:
    def __init__(
        self,
        master: Master,
        telemetry: Telemetry,
        serving: bool,
        clock: Callable[[], int] | None = None,
    ) -> None:
        self._master, self._telemetry, self._serving = master, telemetry, serving
        self._scenario, self._sequencer = master.cell.scenario, master.sequencer
        self._commanding: bytes | None = None
        self._silence = 0
        self._streams, self._readings = Streams(master), Readings(master)
        self._clock = clock or (lambda: master.now)  # finer than the master's ticks
        self._leases: dict[bytes, int] = {}  # ns, of the peers that have asked for their own
        self._watchers: dict[bytes, tuple[str, int]] = {}  # each one's name, and its silence in ns
        self._peer = b""
        self._submissions: deque[_Submission] = deque()
        self._operations: dict[str, tuple[type, Any]] = {
            "ping": (_Nothing, lambda _: {"commanding": self._peer == self._commanding}),
            "describe": (_Nothing, lambda _: telemetry.description),
            "state": (_Nothing, lambda _: telemetry.state()),
            "status": (_Nothing, self._status),
            "events": (_Number, lambda request: telemetry.events(request.number)),
            "obstacles": (_Nothing, lambda _: telemetry.obstacles()),
            "plan": (_Nothing, lambda _: master.sequencer.plan),
            "step": (_Number, self._step),
            "attend": (_Attend, self._attend),
            "stop": (_Stop, self._stop),
            "reset": (_Nothing, self._reset),
            "pause": (_Who, self._pause),
            "resume": (_Who, self._resume),
            "speed": (_Speed, self._set_speed),
            "submit": (Submit, self._submit),
            "cancel": (_Unit, self._cancel),
            "set": (_Set, self._set),
            "stream": (Target, self._stream),
            "chunk": (Chunk, self._stream),
            "lease": (_Lease, self._lease),
            "target": (_VisualTarget, self._target),
            "stick": (Stick, self._stick),
            "range": (Range, lambda request: self._readings.take_range(self._clock(), request)),
            "release": (_Nothing, self._release),
        }

    def answer(
        self,
        peer: bytes,
        message: bytes | memoryview,
        later: Callable[[bytes], None] = lambda _: None,
    ) -> bytes | None:
        """The reply to any message. None if a worker has to read it: `later` gets that reply."""
        try:
            envelope = open_if_short(message)
        except InputError as error:
            return _refusal(0, error)
        if envelope and not self._needs_worker(peer, envelope, len(message)):
            return _reply(envelope.id, lambda: self._execute(peer, envelope))
        if len(self._submissions) >= _MAX_SUBMISSIONS:
            busy = UlnaError("the cell is still reading long programs. Try again.")
            return _refusal(envelope.id if envelope else 0, busy)
        self._peer, submission = peer, _Submission(peer, np.frombuffer(message, np.uint8), later)
        try:
            self._check_command()
        except UlnaError as error:
            submission.refusal = UlnaError(str(error))
        self._submissions.append(submission)
        self._check_submissions()
        return None

    def _needs_worker(self, peer: bytes, envelope: Envelope, size: int) -> bool:
        if envelope.op != "submit" or envelope.protocol != PROTOCOL:
            return False
        return (
            size > _SHORT_PROGRAM
            or any(submission.peer == peer for submission in self._submissions)
            or len(self._sequencer.coming_scene_changes()) > _FEW_SCENE_CHANGES
        )

    def _check_submissions(self) -> None:
        """Programs are read in turn, since each may name the obstacles of the one before."""
        while self._submissions:
            submission, sequencer = self._submissions[0], self._sequencer
            if submission.task is None:
                scene = sequencer.scene.at(0), sequencer.coming_scene_changes()
                given = submission.message, submission.refusal, *scene
                submission.task = sequencer.workers.start(read_program, *given)
            if not submission.task.done:
                return
            self._submissions.popleft()
            submission.reply(self._submission_reply(submission, submission.task))

    def _submission_reply(
        self, submission: _Submission, task: Task[tuple[int, Program | UlnaError]]
    ) -> bytes:
        try:
            number, steps = task.result()
        except UlnaError as error:
            return _refusal(0, error)
        if isinstance(steps, UlnaError):
            return _refusal(number, steps)
        if submission.refusal:
            return _refusal(number, submission.refusal)
        self._peer = submission.peer
        return _reply(number, lambda: self._queue(unpack_steps(steps)))

    def _withdraw(self, peer: bytes | None = None) -> None:
        for submission in self._submissions:
            if peer in (None, submission.peer):
                submission.refusal = UlnaError("stopped before it was read")
                if submission.task:  # begin again, to read only its id
                    submission.task.cancel()
                    submission.task = None

    def _execute(self, peer: bytes, envelope: Envelope) -> Any:
        if envelope.protocol != PROTOCOL and envelope.op != "stop":
            cure = "Use the same release of Ulna on both sides."
            raise InputError(f"the cell speaks protocol {PROTOCOL}, not {envelope.protocol}", cure)
        if envelope.op not in self._operations:
            cure = choose_from(envelope.op, self._operations)
            raise InputError(f"{envelope.op[:40]!r} is not known", cure, key="op")
        self._peer = peer
        if peer == self._commanding:
            self._silence = 0
        kind, operation = self._operations[envelope.op]
        return operation(decode(envelope.args, kind))

    def tick(self) -> None:
        self._check_submissions()
        self._streams.tick()
        self._readings.tick()
        awaited = any(submission.peer == self._commanding for submission in self._submissions)
        self._silence += MASTER_PERIOD // 10 if awaited else MASTER_PERIOD  # it may be blocked
        if self._commanding and self._silence > self._leases.get(self._commanding, LEASE):
            self._drop_client("the commanding client fell silent")
        for peer, (name, silence) in list(self._watchers.items()):
            self._watchers[peer] = name, silence + MASTER_PERIOD
            if silence > WATCHER_LEASE:
                del self._watchers[peer]
                self._master.log.warn(self._master.now, f"{name} was lost; the cell goes on")

    def _attend(self, request: _Attend) -> None:
        """Hear from a watcher, such as a console. The cell warns if one falls silent."""
        log, now = self._master.log, self._master.now
        if request.leaving:
            if self._watchers.pop(self._peer, None):
                log.info(now, f"{request.name} left")
        elif self._peer in self._watchers or len(self._watchers) < MAX_WATCHERS:
            if self._peer not in self._watchers:
                log.info(now, f"{request.name} is watching")
            self._watchers[self._peer] = request.name, 0

    def _lease(self, request: _Lease) -> None:
        self._leases[self._peer] = round(request.seconds * SECOND)
        if len(self._leases) > _MAX_LEASES:  # a client that has gone does not say so
            del self._leases[next(peer for peer in self._leases if peer != self._commanding)]

    def _drop_client(self, reason: str) -> None:
        peer, self._commanding = self._commanding, None
        if not self._sequencer.idle:
            self._master.log.warn(self._master.now, reason)
            self._sequencer.cancel(self._master.now, reason)
        if peer:  # its steps are gone, so nothing resumes
            self._sequencer.override.withdraw(self._master.now, peer)

    def _stop(self, request: _Stop) -> None:
        self._withdraw()
        self._master.stop("stopped", request.reason)

    def _who(self, request: _Who) -> bytes:
        return OPERATOR if request.operator else self._peer

    def _pause(self, request: _Who) -> None:
        self._sequencer.override.pause(self._master.now, self._who(request))

    def _resume(self, request: _Who) -> None:
        self._sequencer.override.resume(self._master.now, self._who(request))

    def _set_speed(self, request: _Speed) -> float:
        self._sequencer.override.set_speed(self._master.now, request.speed, self._who(request))
        return self._sequencer.override.speed

    def _check_command(self, to_move: bool = True) -> None:
        if not self._serving:
            raise UlnaError("this cell is running a scenario. Use `ulna serve` to command one.")
        if self._commanding not in (None, self._peer):
            raise UlnaError("another client is commanding this cell. Wait until it lets go.")
        if to_move and (halt := self._master.halt):
            raise UlnaError(f"the cell is stopped ({halt.reason}). Reset it first.")

    def _take_command(self, to_move: bool = True) -> None:
        self._check_command(to_move)
        self._commanding, self._silence = self._peer, 0

    def _release(self, _: _Nothing) -> None:
        self._withdraw(self._peer)
        if self._peer == self._commanding:
            self._drop_client("the commanding client left")
        self._streams.forget(self._peer)

    def _reset(self, _: _Nothing) -> None:
        if not self._serving:
            raise UlnaError("a scenario's run ends at a stop. Run it again.")
        self._master.reset()

    def _status(self, _: _Nothing) -> dict[str, Any]:
        master = self._master
        return {
            "t": master.now / SECOND,
            "state": master.state,
            "reason": master.halt.reason if master.halt else "",
            "paused": self._sequencer.override.paused,
            "speed": self._sequencer.override.speed,
            "at_rest": master.at_rest,
            "commanded": self._commanding is not None,
            "watchers": [name for name, _ in self._watchers.values()],
            "waiting": len(self._sequencer.waiting) + len(self._sequencer.starting),
            "running": [job.summary() for job in self._sequencer.running],
            "processes": self._telemetry.processes(),
            "faults": [e for e in self._telemetry.events(0) if e["level"] == "fault"][-10:],
            "black_box": str(master.black_box.absolute()) if master.black_box else None,
        }

    def _step(self, request: _Number) -> dict[str, Any]:
        if job := self._sequencer.job(request.number):
            return job.summary()
        raise InputError(f"step {request.number} is unknown, or long finished", "Ask sooner.")

    def _submit(self, request: Submit) -> list[int]:
        changes = self._sequencer.coming_scene_changes()
        obstacles = obstacles_after(self._sequencer.scene.at(0), changes)
        return self._queue(self._scenario.read_steps(request.steps, obstacles))

    def _queue(self, steps: Sequence[Step | PackedStep]) -> list[int]:
        if len(self._sequencer.waiting) + len(steps) > MAX_STEPS:
            raise UlnaError(f"{MAX_STEPS} steps are waiting. Let some finish first.")
        self._take_command()
        jobs = [self._sequencer.submit(step) for step in steps]
        self._sequencer.replace(self._master.now, jobs)
        self._streams.end_for_steps(self._master.now, jobs)
        if self._sequencer.override.paused:
            self._master.log.warn(self._master.now, f"{jobs[0].title} waits: the cell is paused")
        if self._master.ready:  # so that a short move is ready by the next tick
            self._sequencer.rehearse_due(self._master.now)
        return [job.number for job in jobs]

    def _cancel(self, request: _Unit) -> None:
        self._take_command(to_move=False)
        unit = request.arm and self._scenario.unit_named(request.arm)
        arms = self._sequencer.commanders[unit].arms if unit else None
        self._sequencer.cancel(self._master.now, "cancelled", arms)
        self._streams.acknowledge(arms)

    def _set(self, request: _Set) -> None:
        parameters: Parameters = decode(request.parameters, Parameters)
        unit = self._scenario.unit_named(request.arm) if parameters.concerns_arm else None
        if unit:
            units = self._scenario.units_of(unit)
            parameters = decode(request.parameters, Parameters, units)
            self._scenario.check_parameters(unit, parameters)
            jobs = (*self._sequencer.running, *self._sequencer.starting, *self._sequencer.streams)
            if not any(job.packed.arm == unit for job in jobs):
                cure = "Give the parameters with the next step or target."
                raise UlnaError(f"{unit} is not running a step. {cure}")
        self._take_command(to_move=False)
        self._sequencer.change(self._master.now, unit, parameters)
        if unit:
            self._streams.remember(unit, request.parameters)

    def _target(self, request: _VisualTarget) -> None:
        target = self._sequencer.commanders[self._scenario.unit_named(request.arm)].target
        request.pose.check_complete()
        self._take_command()
        target.data["pose"] = request.pose.after(np.eye(4))
        target.publish(self._master.now)

    def _stick(self, request: Stick) -> None:
        unit = self._scenario.unit_named(request.arm)
        self._take_command(to_move=False)
        self._readings.take_stick(self._clock(), self._peer, unit, request)

    def _stream(self, request: Target | Chunk) -> int:
        unit = self._scenario.unit_named(request.arm)
        self._take_command()
        return self._streams.forward(self._clock(), self._peer, unit, request)
