"""A client that streams chunks to a served cell, its death in mid-chunk, and what must follow."""

import signal
from collections.abc import Iterator

import numpy as np

import ulna
from benchmarks.faults import motion, scenarios
from benchmarks.faults.cases import Case
from benchmarks.faults.injecting import CELL, Injection
from benchmarks.faults.judging import Judge
from benchmarks.faults.outside import END_TIMEOUT, Run

_TIMES = np.arange(1, 41) / 10  # s: each chunk far outlasts the lease
_PRESS = [{"type": "force", "force": [0, 0, -10], "axes": ["z"]}]
_HICCUP = 0.015  # s
_NOTICED = 0.05  # s after the lease by which braking must have begun


def lease(case: Case) -> float:
    return 1.0 if case.number % 3 == 0 else 0.5


def send_chunks(case: Case) -> None:
    """Along a straight line, five times a second, until it is killed."""
    with ulna.connect(CELL, timeout=END_TIMEOUT, lease=lease(case)) as cell:
        arms, began = list(cell.state().arms.values()), cell.time()
        middle = ulna.pose(np.mean([arm.position for arm in arms], axis=0))
        unit, start = ("bar", middle) if case.move == "dual" else ("arm", arms[0].pose)
        velocity = np.array(scenarios.velocity(case)) / 2000 * case.pace
        while True:
            gone = np.minimum(cell.time() - began + _TIMES, 6.0)
            if case.move == "rail":
                cell.stream_chunk(_TIMES, joints=arms[0].cmd + 0.04 * gone[:, None])
            else:
                poses = [ulna.pose(velocity * t) @ start for t in gone]
                behaviours = _PRESS if case.move == "contact" else None
                cell.stream_chunk(_TIMES, poses, arm=unit, behaviours=behaviours)
            cell.sleep(0.2)


def lose_client(run: Run, case: Case) -> Injection:
    """Then end the cell, which must by then have stopped the arms and still be serving."""
    run.send("client", signal.Signals[case.how])
    fault = Injection(run.now())
    while not run.said("fell silent") and run.now() < fault.began + 3 and run.status is None:
        run.watch_until(run.now() + 0.05)
    run.watch_until(run.now() + 0.8)
    fault.ended = run.now()
    run.send("master", signal.SIGTERM)
    return fault


class ClientJudge(Judge):
    def _summary(self) -> dict:
        return {}  # `ulna serve` prints none

    def _lease_end(self) -> float:
        """The master counts the lease in its own ticks, from when it reads the last request."""
        woke = self.timeline.ticks("master")[1]
        return woke[woke > self.fault.began][: round(lease(self.case) / 0.01) + 2][-1]

    def _disturbed(self) -> str:
        """ZeroMQ's thread is an ordinary one, so a busy machine can hold a request back."""
        for process in ("rail", "emulator", "trajectory") if self.case.move == "rail" else ():
            # The arm holds its hand still while the carriage stops, and a late tick interrupts it.
            if any(end > self.fault.began for _, end in self.timeline.stalls(process, _HICCUP)):
                return f"the machine stalled {process} while the carriage was stopping"
        log = self.run.records("master.log")
        noticed = log["stamp"][np.char.find(log["text"], b"fell silent") >= 0] / 1e9
        late = len(noticed) and noticed[0] > self._lease_end() + _NOTICED / 2
        return super()._disturbed() or "the last request reached the master late" * bool(late)

    def _outcome(self) -> Iterator[str]:
        if self.run.status != 0:
            yield f"exit status {self.run.status}: {self.run.output('stderr')[-300:]}"
        if not self.run.said("the commanding client fell silent"):
            yield "the loss of the client was not reported"
        due = self._lease_end()
        for arm in self.models:
            t, speed = self._speed(arm)
            before_end = t < self.fault.ended
            if speed[before_end][-1] > motion.MOVING:
                yield f"{arm} went on with the chunk"
            elif (delay := motion.braking_delay(t, speed, due)) > _NOTICED:
                yield f"{arm} began to brake {delay * 1000:.0f} ms after the lease"
            if motion.moves_again(t, speed, due):
                yield f"{arm} moved again after the client was lost"
