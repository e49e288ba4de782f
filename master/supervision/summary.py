"""How a run went."""

from dataclasses import asdict, dataclass, field
from typing import Any

from ulna.master.supervision.loop import Master
from ulna.shm.layouts import HEARTBEAT
from ulna.shm.process import SECOND


@dataclass
class Summary:
    """How a run went. `ulna run --json` prints the same."""

    status: str  # done, unreachable, bound, fault, stopped or interrupted
    reason: str  # the same in a sentence
    scenario: str  # its name
    preview: bool  # whether it ran in lockstep
    duration: float  # s of control time
    # Each one's `step` number, `name`, `arm`, `action`, `status`, `reason`, `start` and `duration`
    steps: list[dict[str, Any]]
    # Where each ended: `q`, `cmd`, `position`, `quaternion_xyzw` and `arm_angle`
    arms: dict[str, dict[str, Any]]
    warnings: list[str]  # their texts
    capture: str | None  # its file's path
    black_box: str | None  # the path of the record of a fault
    # Each one's `ticks`, those `missed`, and its `worst_lateness` in s; empty in a preview
    processes: dict[str, dict[str, Any]] = field(default_factory=dict)
    startup: float = 0.0  # s of wall time until the first tick
    elapsed: float = 0.0  # s of wall time from then on
    # In the simulator: `arm`, `part`, `other`, `allowed`, the first `t`, and the greatest `force`
    contacts: list[dict[str, Any]] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether every step ended as planned."""
        return self.status == "done"

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data, for JSON."""
        return asdict(self)


def summarise(master: Master) -> Summary:
    cell, sequencer = master.cell, master.sequencer
    jobs = sorted(sequencer.finished, key=lambda job: job.number)
    if master.halt:
        status, reason = master.halt.status, master.halt.reason
    elif failure := sequencer.failure:
        status, reason = failure.status, f"{failure.title}: {failure.reason}"
    else:
        remarks = [f"{job.title}: {job.reason}" for job in jobs if job.reason]
        remarks = [*master.contacts.remarks(), *remarks]
        done = f"{len(jobs)} step{'' if len(jobs) == 1 else 's'} done"
        status, reason = "done", "; ".join([done, *remarks[:10]])
    arms = {}
    for name, reader in master.states.items():
        state, n = reader.latest(), cell.scenario.arms[name].arm.model.n
        arms[name] = {
            "q": state["q"][:n].tolist(),
            "cmd": state["cmd"][:n].tolist(),
            "position": state["hand"][:3].tolist(),
            "quaternion_xyzw": state["hand"][3:].tolist(),
            "arm_angle": float(state["arm_angle"]),
        }
    processes = {}
    for process in () if cell.timing.preview else cell.processes:
        beat = cell.bus.reader(process.name, HEARTBEAT).latest()
        processes[process.name] = {
            "ticks": int(beat["ticks"]),
            "missed": int(beat["missed"]),
            "worst_lateness": float(beat["worst"]),
        }
    return Summary(
        status=status,
        reason=reason,
        scenario=cell.scenario.name,
        preview=cell.timing.preview,
        duration=master.now / SECOND,
        steps=[job.summary() for job in jobs],
        arms=arms,
        warnings=[event.text for event in master.events if event.level == "warning"],
        capture=str(cell.recording.path) if cell.recording else None,
        black_box=str(master.black_box) if master.black_box else None,
        processes=processes,
        contacts=list(master.contacts.listed.values()),
    )
