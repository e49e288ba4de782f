"""What must hold after every fault."""

import json
import re
import signal
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.faults import motion
from benchmarks.faults.cases import FOR_GOOD, Case
from benchmarks.faults.injecting import Injection
from benchmarks.faults.motion import MOVING, TICK
from benchmarks.faults.outside import Run
from benchmarks.faults.scenarios import ARMS_APART
from ulna.capture.files import black_boxes
from ulna.capture.reading import Capture
from ulna.common.errors import InputError
from ulna.kinematics.model import Model
from ulna.shm.layouts import Level

BRAKING_DELAY = 0.010 + 1e-6
BLACK_BOX = 5.0


class Judge:
    def __init__(self, case: Case, run: Run, fault: Injection, model: Model, path: Path) -> None:
        self.case, self.run, self.fault, self.model, self.path = case, run, fault, model, path
        self.arms = [name.split(".")[0] for name in run.readers if name.endswith(".aState")]
        self.states = {arm: run.records(f"{arm}.aState") for arm in self.arms}
        logs = [run.records(name) for name in run.readers if name.endswith(".log")]
        self.faults = sorted(
            (record["stamp"] / 1e9, record["text"].decode())
            for log in logs
            for record in log[log["level"] == Level.FAULT]
        )
        self.orphaned = run.status == -signal.SIGKILL
        self.stopped = run.status != 0
        self.summary: dict[str, Any] = json.loads(run.output("stdout") or "{}")
        self.delays: list[float] = []
        self.moving = False  # the fault met an arm in motion

    def problems(self) -> Iterator[str]:
        for check in (self._outcome, self._commands, self._braking, self._capture, self._leftovers):
            yield from check()

    def stretch(self) -> float:
        """How far, in m, two hands on one object ended from their relative position."""
        if self.case.move != "dual":
            return 0.0
        worlds = [self.run.records(f"{arm}.simState")["q"][[0, -1]] for arm in self.arms]
        hands = [[self.model.fk(q[: self.model.n]) for q in world] for world in worlds]
        for pose in hands[self.arms.index("right")]:
            pose[0, 3] += ARMS_APART / 1000
        before, after = (np.linalg.solve(a, b)[:3, 3] for a, b in zip(*hands, strict=True))
        return float(np.linalg.norm(after - before))

    def _speed(self, arm: str) -> tuple[Any, Any]:
        state = self.states[arm]
        commands = state["cmd"][:, : self.model.n]
        return state["stamp"] / 1e9, motion.time_to_stop(self.model, commands)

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
        if "Traceback" in errors or "failed with" in errors:
            yield f"a process crashed: {errors[-400:]}"
        if not self.stopped and self.faults:
            yield f"a fault was not latched: {self.faults[0][1]}"
        lost = case.kind == "full-disk" or (case.kind, case.target) == ("kill", "capture")
        if lost and not self.stopped and "capture" not in " ".join(self.summary["warnings"]):
            yield "the loss of the capture was not reported"

    def _driver_gone(self, arm: str) -> bool:
        return self.case.target in ("driver", f"driver-{arm}")

    def _commands(self) -> Iterator[str]:
        for arm, state in self.states.items():
            if (np.diff(state["seq"]) != 1).any():
                yield f"{arm}: some commands were not seen"
            for problem in motion.beyond_limits(self.model, state["cmd"][:, : self.model.n]):
                yield f"{arm}: {problem}"
            t, speed = self._speed(arm)
            self.moving |= bool(speed[t <= self.fault.began][-1:].sum() > MOVING)
            if speed[-1] > MOVING and not self._driver_gone(arm):
                yield f"{arm} was still commanded to move at the end"
            if self.faults and motion.moves_again(t, speed, self.faults[0][0]):
                yield f"{arm} moved again after the fault"
            if self.case.target != "sim" and self.case.kind != "starve":
                world = self.run.records(f"{arm}.simState")
                if abs(world["qd"][-1]).max() > 0.02:
                    yield f"{arm} was still moving at the end"

    def _overdue(self, arm: str) -> tuple[float, float] | None:
        """When data that the arm needs was first missing or unusable, and until when."""
        case, began = self.case, self.fault.began
        if self.fault.arm not in ("", arm):
            return None
        if case.target == "trajectory":
            stamps = self.run.records(f"{arm}.rrGoal")["stamp"] / 1e9
            return max(stamps[stamps <= began][-1], began - TICK) + TICK, self.fault.ended
        if case.target == "sim" or (case.target, case.kind) == ("encoder", "non-finite"):
            return began + (TICK / 2 if case.target == "encoder" else TICK), self.fault.ended
        if case.target in ("force", "emulator") and case.how != "frozen":
            force = self.run.records(f"{arm}.force")
            stamps = force["stamp"][np.isfinite(force["sensor"]).all(axis=1)] / 1e9
            stamps = np.append(stamps[stamps > began - 0.03], FOR_GOOD)
            period = 0.01 if case.sensor == "ft300" else TICK
            gap = np.flatnonzero((np.diff(stamps) > period + 0.012) & (stamps[1:] > began))[0]
            if stamps[gap] < began + 0.05:
                return stamps[gap] + period, stamps[gap + 1]
        return None

    def _braking(self) -> Iterator[str]:
        for arm in self.arms:
            t, speed = self._speed(arm)
            if self._driver_gone(arm):
                yield from self._braking_unattended(arm, t[t <= self.fault.began][-1] + TICK)
            elif span := self._overdue(arm):
                overdue, until = span
                if until - overdue > 0.02 and speed[t <= overdue][-1] > MOVING:
                    self.delays.append(delay := motion.braking_delay(t, speed, overdue))
                    if delay > BRAKING_DELAY:
                        yield f"{arm} began to brake {delay * 1000:.1f} ms after its data was due"

    def _braking_unattended(self, arm: str, overdue: float) -> Iterator[str]:
        world = self.run.records(f"{arm}.simState")
        t = world["stamp"] / 1e9
        unguided = (t > overdue + BRAKING_DELAY) & (t < self.fault.ended - TICK)
        if not world["braked"][unguided].all():
            late = t[unguided & ~world["braked"]][-1] - overdue
            yield f"{arm} was not braking by itself {late * 1000:.1f} ms after its command was due"

    def _capture(self) -> Iterator[str]:
        case = self.case
        end = max(state["stamp"][-1] for state in self.states.values()) / 1e9
        cut = case.kind == "full-disk" or case.target == "capture"
        try:
            capture = Capture(self.path)
            boxes = [Capture(path) for path in black_boxes(self.path)]
        except InputError as error:
            yield f"a capture does not open: {error}"
            return
        needed = min(self.fault.began - 0.9 * bool(case.target), end) - 1.0 if cut else end - 0.1
        if case.target == "capture":
            needed = self.fault.began - 1.0
        if not len(capture.t) or capture.t[-1] < needed:
            yield f"the capture ends at {capture.t[-1:]} s, and should reach {needed:.2f} s"
        if capture.warnings and not cut:
            yield f"the capture is not whole: {capture.warnings[0]}"
        if not self.stopped or case.kind == "interrupt":
            return
        if not boxes:
            yield "no black box was saved"
        for record in (*boxes[:1], *([] if cut else [capture])):
            if not any(e.level == "fault" and re.search(case.names, e.text) for e in record.events):
                yield f"{record.path.name} does not name the fault"
        for arm in self.arms if boxes and self.faults else ():
            state, when = self.states[arm], self.faults[0][0]
            t = state["stamp"] / 1e9
            wanted = state[(t >= when - BLACK_BOX) & (t <= when)]
            saved = boxes[0].channels[f"{arm}.aState"]
            kept = saved[f"{arm}.cmd"][np.isin(saved.seq, wanted["seq"])]
            if boxes[0].warnings or not np.array_equal(kept, wanted["cmd"][:, : self.model.n]):
                yield f"the black box lacks some of the last {BLACK_BOX:g} s of {arm}"

    def _leftovers(self) -> Iterator[str]:
        if segments := self.run.segments():
            yield f"{len(segments)} segments are left, such as {segments[0]}"
