"""Decides when a free move, and the motion of an arm within its reach, may begin.

A free move is planned round arms that stand still. So it never runs beside a neighbour's motion,
unless that is a free move too and the two are planned as one. Whichever step comes later waits.
"""

from collections.abc import Iterable
from itertools import permutations, product

from ulna.common.sizes import MAX_JOINTS
from ulna.master.program.job import Job
from ulna.master.scenario.loading import Scenario
from ulna.planning.options import MAX_TEAM
from ulna.shm.bus import Log


class Turns:
    def __init__(self, scenario: Scenario, log: Log) -> None:
        self._arms, self._log = scenario.arms, log
        pairs = permutations(self._arms, 2)
        self._neighbours = {(a, b) for a, b in pairs if self._arms[a].can_meet(self._arms[b])}

    def admit(self, now: int, job: Job, under_way: Iterable[Job]) -> bool:
        """Whether `job` may begin. If it is a free move, it is given its team."""
        rivals = [other for other in under_way if self._clash(job, other)]
        team = [*dict.fromkeys(each for other in rivals for each in other.team or [other]), job]
        if rivals and not self._can_be_one(team):
            if not job.yielded:
                other, job.yielded = rivals[0], True
                why = f"{other.packed.arm} is within reach, and a free move needs it to stand still"
                if not job.step.free:
                    why = f"{other.packed.arm} is within reach, and on a free move"
                self._log.warn(now, f"{job.title}: waits for {other.title}, since {why}")
            return False
        if _moves(job) and job.step.free:
            for each in team:
                each.team = team
        return True

    def _clash(self, job: Job, other: Job) -> bool:
        near = not self._neighbours.isdisjoint(product(job.arms, other.arms))
        return near and _moves(job) and _moves(other) and (job.step.free or other.step.free)

    def _can_be_one(self, team: list[Job]) -> bool:
        """A carried object and a tool's speed each need a clock of their own."""
        arms = [self._arms[name].arm for job in team for name in job.arms]
        if not len(team) == len(arms) <= MAX_TEAM or sum(a.model.n for a in arms) > MAX_JOINTS:
            return False
        if len({arm.model.floor for arm in arms}) > 1:  # one search has one floor
            return False
        early = all(job.planning is None and job.status != "stopping" for job in team)
        return early and all(job.step.free and job.step.speed is None for job in team)


def _moves(job: Job) -> bool:
    return job.streaming or job.packed.action in ("move", "path", "trajectory")
