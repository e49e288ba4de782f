"""What must hold after every fault."""

import json
import re
import signal
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.faults import motion
from benchmarks.faults.cases import FOR_GOOD, MASTER_PATIENCE, OPTIONAL, Case
from benchmarks.faults.injecting import Injection
from benchmarks.faults.motion import MOVING, SETTLING, TICK
from benchmarks.faults.outside import Run
from benchmarks.faults.timeline import Timeline
from ulna.capture.format.files import black_boxes
from ulna.capture.reading.loading import Capture
from ulna.common.errors import InputError
from ulna.master.scenario.loading import load_scenario
from ulna.shm.layouts import Level

BRAKING_DELAY = 0.010 + 1e-6
BLACK_BOX = 5.0
_NOTICED = {"rail": 0.2}  # s in which a device must see that its hardware fails; otherwise 0.05
_TOUCHING = 2.0  # N
_FALL = 0.01  # m


@dataclass
class Verdict:
    problems: list[str] = field(default_factory=list)
    spoiled: str = ""  # why this was not the case that was meant, so that it is to be run again
    stopped: bool = False
    delays: list[float] = field(default_factory=list)  # s from stale data to braking
    stretch: float = 0.0  # m that two hands on one object ended from their relative position
    earlier: list[str] = field(default_factory=list)  # what spoiled each earlier attempt


class Judge:
    def __init__(self, case: Case, run: Run, fault: Injection, path: Path) -> None:
        self.case, self.run, self.fault, self.path = case, run, fault, path
        self.timeline = Timeline(case, run)
        members = load_scenario(run.folder / "scenario.toml").arms
        self.models = {name: member.arm.model for name, member in members.items()}
        self.states = {arm: run.records(f"{arm}.aState") for arm in self.models}
        logs = [self._in_time(name, name[:-4]) for name in run.readers if name.endswith(".log")]
        self.faults = sorted(
            (record["stamp"] / 1e9, record["text"].decode())
            for log in logs
            for record in log[log["level"] == Level.FAULT]
        )
        self.orphaned = run.status == -signal.SIGKILL
        self.stopped = run.status != 0
        self.summary = self._summary()
        self.delays: list[float] = []

    def _summary(self) -> dict[str, Any]:
        return json.loads(self.run.output("stdout") or "{}")

    def verdict(self) -> Verdict:
        """Safety is judged whatever happened. The outcome is only if the case went as meant."""
        checks = [self._latch, self._commands, self._braking, self._records, self._leftovers]
        checks += [self._torques] * self.case.torque_mode
        problems = [problem for check in checks for problem in check()]
        wrong = list(self._outcome())
        missed = "" if self.case.kind == "none" else self._missed()
        spoiled = missed or (self._disturbed() if wrong else "")
        if spoiled:
            spoiled, wrong = "; ".join([spoiled, *wrong]), []
        problems += wrong
        return Verdict(problems, spoiled, self.stopped, self.delays, self._stretch())

    def _in_time(self, channel: str, writer: str) -> Any:
        """Less what a process that was frozen in mid-tick wrote as the run was being ended."""
        records = self.run.records(channel)
        held = (self.case.kind, self.case.target, self.case.duration) == (
            "freeze",
            writer,
            FOR_GOOD,
        )
        return records[records["stamp"] / 1e9 < self.fault.began - 2 * TICK] if held else records

    def _missed(self) -> str:
        for arm in self.models:
            t, speed = self._speed(arm)
            if speed[t <= self.fault.began][-1:].sum() <= MOVING:
                return f"{arm} was not moving when the fault came"
        if self.case.move == "contact":
            world = self.run.records("arm.simState")
            wrench = world["wrench"][world["stamp"] / 1e9 < self.fault.began][-40:]
            if np.linalg.norm(wrench[:, :3], axis=1).mean() < _TOUCHING:
                return "the tool was not touching when the fault came"
        return self.fault.spoiled

    def _disturbed(self) -> str:
        """A stall that the machine added, which may be what decided the outcome."""
        case, fault = self.case, self.fault
        if case.kind in ("freeze", "non-finite", "jump") and not case.scripted:
            excess = min(fault.ended - fault.began, case.duration + 1) - case.duration
            if excess > 0.02 and fault.ended != FOR_GOOD:
                return f"the fault lasted {excess * 1000:.0f} ms too long"
        for process in set(self.run.pids) - {*OPTIONAL, "worker", "client"}:  # those do not tick
            allowed = MASTER_PATIENCE / 4 if process == "master" else 0.0
            for start, end in self.timeline.stalls(process):
                meant = process == fault.held and start < fault.began + TICK < end
                if end - start > allowed and not meant:
                    return f"the machine stalled {process} for {(end - start) * 1000:.0f} ms"
        for gap in self.timeline.serial_silences():
            if not case.target.startswith(("emulator", gap.channel.partition(".")[2])):
                return f"the kernel held up {gap.channel} for {(gap.over - gap.due) * 1000:.0f} ms"
        return ""

    def _stretch(self) -> float:
        if self.case.move != "dual":
            return 0.0
        hands = [
            [model.fk(q[: model.n]) for q in self.run.records(f"{arm}.simState")["q"][[0, -1]]]
            for arm, model in self.models.items()
        ]
        before, after = (np.linalg.solve(a, b)[:3, 3] for a, b in zip(*hands, strict=True))
        return float(np.linalg.norm(after - before))

    def _speed(self, arm: str) -> tuple[Any, Any]:
        model = self.models[arm]
        speed = motion.time_to_stop(model, motion.unbroken(self.states[arm], model.n))
        return self.timeline.times(f"{arm}.aState")[0], speed

    def _outcome(self) -> Iterator[str]:
        case, status, errors = self.case, self.run.status, self.run.output("stderr")
        reason = errors if self.orphaned else self.summary.get("reason", "")
        allowed = {"finish": (0,), "stop": (3,), "either": (0, 3)}[case.expect]
        if (case.kind, case.target) == ("kill", "master"):
            allowed = (-signal.SIGKILL,)
        if status not in allowed:
            yield f"exit status {status}: {reason or errors[-300:]}"
        elif self.stopped and not re.search(case.names, reason):
            yield f"the reason does not name the cause: {reason}"
        elif self.stopped and case.kind != "interrupt" and not self.faults:
            yield f"it stopped, but not on a fault: {reason}"
        lost = case.target if case.kind == "kill" or case.duration == FOR_GOOD else ""
        lost = "capture" if case.kind == "full-disk" else lost
        if lost in OPTIONAL and not self.stopped and lost not in " ".join(self.summary["warnings"]):
            yield f"the loss of the {lost} was not reported"
        if case.kind == "stale":
            noticed = self.fault.began + _NOTICED.get(case.target, 0.05)
            gaps = (gap for arm in self.models for gap in self.timeline.gaps(arm))
            if case.expect == "stop" and not any(gap.due < noticed < gap.over for gap in gaps):
                yield "stale data was passed on as good"

    def _latch(self) -> Iterator[str]:
        errors = self.run.output("stderr")
        if "Traceback" in errors or "failed with" in errors:
            yield f"a process crashed: {errors[-400:]}"
        if self.faults and not self.stopped:
            yield f"a fault was not latched: {self.faults[0][1]}"

    def _commands(self) -> Iterator[str]:
        for arm, model in self.models.items():
            state = self.states[arm]
            if (np.diff(state["seq"]) != 1).any():
                yield f"{arm}: some commands were not seen"
            for problem in motion.beyond_limits(model, motion.unbroken(state, model.n)):
                yield f"{arm}: {problem}"
            t, speed = self._speed(arm)
            driver = self.timeline.writer(f"{arm}.aState")
            if speed[-1] > MOVING and self.case.target != driver:
                yield f"{arm} was still commanded to move at the end"
            if self.faults and motion.moves_again(t, speed, self.faults[0][0]):
                yield f"{arm} moved again after the fault"
            if self._simulated_to_the_end() and not self._ends_at_rest(arm):
                yield f"{arm} was still moving at the end"

    def _torques(self) -> Iterator[str]:
        """A soft arm's torques are finite, and it neither falls nor lunges."""
        for arm, model in self.models.items():
            if not np.isfinite(self.run.records(f"{arm}.deflection")["cmd_torque"]).all():
                yield f"{arm}: a torque is not finite"
            world = self.run.records(f"{arm}.simState")
            if self.case.target == "encoder":  # the campaign has written over some of the states
                world = world[world["stamp"] / 1e9 > self.fault.ended + 2 * TICK]
            if not len(world):
                continue
            if (abs(world["qd"][:, 1 : model.n]) > model.max_velocity[1:]).any():
                yield f"{arm} moved faster than its limit"
            ends = world["q"][-1, : model.n], self.states[arm]["cmd"][-1, : model.n]
            if (fall := -np.diff(model.fk(np.array(ends[::-1]))[:, 2, 3])[0]) > _FALL:
                yield f"{arm} ended {fall * 1000:.0f} mm below its command"

    def _ends_at_rest(self, arm: str) -> bool:
        world, t = self.run.records(f"{arm}.simState"), self.timeline.times(f"{arm}.simState")[1]
        stalls = self.timeline.stalls("emulator") if self.case.move == "rail" else []
        return motion.ends_at_rest(t, world["qd"], [until for _, until in stalls])

    def _simulated_to_the_end(self) -> bool:
        """A world that stood still keeps the speeds that it had."""
        end = self.run.records("master.heartbeat")["stamp"][-1] / 1e9
        stalled = any(until > end - SETTLING for _, until in self.timeline.stalls("sim"))
        return self.case.target != "sim" and not stalled

    def _braking(self) -> Iterator[str]:
        for arm in self.models:
            t, speed = self._speed(arm)
            for gap in self.timeline.gaps(arm):
                during = (t > gap.due) & (t < gap.over)
                if during.sum() < 10 or speed[during][0] <= MOVING:
                    continue
                # Silence is counted in ticks, so those lost before a record was due put it off.
                ticks = t[t > gap.began][: round((gap.due - gap.began) / TICK)]
                delay = motion.braking_delay(t, speed, max(gap.due, ticks[-1]))
                self.delays.append(delay)
                if delay > BRAKING_DELAY:
                    yield f"{arm} began to brake {delay * 1000:.1f} ms after {gap.channel} was due"
            yield from self._braking_unattended(arm)

    def _braking_unattended(self, arm: str) -> Iterator[str]:
        """The simulated arm, without its driver. Control time is the simulator's ticks."""
        world = self.run.records(f"{arm}.simState")
        began, ended = self.timeline.times(f"{arm}.simState")
        for gap in self.timeline.gaps_in(f"{arm}.aState"):
            ticks = (world["stamp"] > gap.stamp) & (began > gap.due) & (ended < gap.over)
            during = world["braked"][ticks & (ended > began)]  # not those that the campaign wrote
            if not during[round(BRAKING_DELAY / TICK) :].all():
                late = (np.flatnonzero(~during)[-1] + 1) * TICK
                yield f"{arm} did not brake by itself {late * 1000:.1f} ms after a command was due"

    def _records(self) -> Iterator[str]:
        try:
            capture = Capture(self.path)
            boxes = [Capture(path) for path in black_boxes(self.path)]
        except InputError as error:
            yield f"a capture does not open: {error}"
            return
        cut = self.case.kind == "full-disk" or self.case.target == "capture"
        stamps = np.concatenate([state["stamp"] for state in self.states.values()])
        over = np.inf if self.orphaned else self.run.records("master.heartbeat")["stamp"][-1]
        end = stamps[stamps <= over].max() / 1e9
        needed = self.fault.first - 1.0 if cut else end - 0.1
        if not len(capture.t) or capture.t[-1] < needed:
            yield f"the capture ends at {capture.t[-1:]} s, and should reach {needed:.2f} s"
        if capture.warnings and not cut:
            yield f"the capture is not whole: {capture.warnings[0]}"
        if not self.faults:
            return
        if not boxes:
            yield "no black box was saved"
            return
        when, text = self.faults[0]
        for record in (boxes[0], *([] if cut else [capture])):
            if not any(event.text == text for event in record.events):
                yield f"{record.path.name} does not name the fault"
        for arm in self.models:
            state = self._in_time(f"{arm}.aState", self.timeline.writer(f"{arm}.aState"))
            t = state["stamp"] / 1e9
            wanted = state[(t >= when - BLACK_BOX) & (t <= when)]
            saved = boxes[0].channels[f"{arm}.aState"]
            kept = saved[f"{arm}.cmd"][np.isin(saved.seq, wanted["seq"])]
            if boxes[0].warnings or not np.array_equal(kept, wanted["cmd"][:, : kept.shape[1]]):
                yield f"the black box lacks some of the last {BLACK_BOX:g} s of {arm}"

    def _leftovers(self) -> Iterator[str]:
        if segments := self.run.segments():
            yield f"{len(segments)} segments are left, such as {segments[0]}"
