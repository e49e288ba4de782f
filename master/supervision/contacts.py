"""The contacts that the simulator reports: kept for the summary, and refused if not allowed."""

import math
from typing import Any

from ulna.master.scenario.loading import Scenario
from ulna.shm.bus import Bus, Log
from ulna.shm.process import SECOND
from ulna.sim.layouts import CONTACT, Verdict
from ulna.trajectory.behaviours.spec import BEHAVIOURS

GENTLE = 50.0  # N up to which a plain move may press on a `[[sim.surface]]`, with a warning
_CRUSHING = 500.0  # N at which even a contact that is allowed is worth a warning
_HARDER = 20.0  # N more than at a reset, which make a contact that goes on a fault again
_BRAKING = SECOND // 5  # for which a step's bounds still cover its arm
_MOST = 1000


class Contacts:
    def __init__(self, bus: Bus, scenario: Scenario, log: Log) -> None:
        self._log, self._several = log, len(scenario.arms) > 1
        self._reader = bus.reader("sim", CONTACT) if bus.has("sim", CONTACT) else None
        units = (*scenario.arms, *scenario.groups) if scenario.sim.surface else ()
        self._behaviours = [(bus.reader(u, BEHAVIOURS), scenario.arms_of(u)) for u in units]
        self._guarded: dict[str, int] = {}  # when each arm last had behaviours or bounds
        self._began: dict[Any, tuple[int, Verdict]] = {}  # of each pair's latest contact
        self._limits: dict[Any, float] = {}  # the force at which each is a fault again
        self.listed: dict[Any, dict[str, Any]] = {}

    def tick(self, now: int, halted: bool) -> None:
        for reader, members in self._behaviours:
            parameters = reader.latest()["parameters"]
            if parameters["moves"] or parameters["bound_count"]:
                self._guarded.update((member.arm.name, now) for member in members)
        for record in self._reader.drain() if self._reader and self._reader.pending() else ():
            names = [record[key].decode(errors="ignore") for key in ("arm", "part", "other")]
            self._take(now, tuple(names), record, halted)

    def remarks(self) -> list[str]:
        return [self._words(each) for each in self.listed.values() if not each["allowed"]]

    def _take(self, now: int, pair: tuple[str, ...], record: Any, halted: bool) -> None:
        began, force = int(record["began"]), float(record["force"])
        if self._began.get(pair, (None,))[0] != began:
            verdict = Verdict(record["verdict"])
            expected = self._guarded.get(pair[0], -math.inf) >= began - _BRAKING
            on_purpose = verdict is Verdict.ON_SURFACE and expected
            self._began[pair] = began, Verdict.ALLOWED if on_purpose else verdict
            if not (halted and pair in self._limits):
                self._limits.pop(pair, None)
        verdict = self._began[pair][1]
        key = *pair, verdict is Verdict.ALLOWED
        entry = dict(zip(("arm", "part", "other", "allowed"), key, strict=True))
        entry |= {"t": began / SECOND, "force": force}
        if verdict is Verdict.FORBIDDEN or (verdict is Verdict.ON_SURFACE and force > GENTLE):
            if pair not in self._limits or (force > self._limits[pair] and not halted):
                self._log.fault(now, self._words(entry))
                halted = True
            if halted:
                self._limits[pair] = force + _HARDER
        elif verdict is Verdict.ON_SURFACE and key not in self.listed:
            self._log.warn(now, f"{self._words(entry)}, in a step with no force control or bound")
        elif entry["arm"] and force > _CRUSHING >= self.listed.get(key, {}).get("force", 0.0):
            self._log.warn(now, f"{self._words(entry)}: they may touch, but that would do damage")
        if key in self.listed or len(self.listed) < _MOST:
            kept = self.listed.setdefault(key, entry)
            kept["force"] = max(kept["force"], force)

    def _words(self, entry: dict[str, Any]) -> str:
        whose = f"{entry['arm']}'s " if self._several and entry["arm"] else ""
        force = f"{entry['force']:.0f}" if entry["force"] >= 1 else f"{entry['force']:.1g}"
        return f"{whose}{entry['part']} hit {entry['other']} at {force} N"
