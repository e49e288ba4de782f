"""Previews steps for a cell that is already running, from where its arms are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ulna.collision.obstacles import Obstacle
from ulna.common.poses import Array
from ulna.common.schema import decode
from ulna.kinematics.model import Model
from ulna.master.running import Observer, run
from ulna.master.scenario.loading import parse_scenario
from ulna.master.supervision.loop import Master
from ulna.master.supervision.summary import Summary
from ulna.shm.process import SECOND

_LONGEST = 600 * SECOND  # a step that waits for an operator would never end


@dataclass(frozen=True)
class Preview:
    """What steps would do, from `Client.preview`."""

    summary: Summary  # how they would end
    t: Array  # s, every 10 ms
    q: Mapping[str, Array]  # each arm's simulated joints, len(t) x n
    plans: Sequence[Mapping[str, Any]] = ()  # the `step`, `arm` and `map` of each planned step


class _Trace(Observer):
    def __init__(self, models: Mapping[str, Model]) -> None:
        self._models = models
        self.t: list[float] = []
        self.plans: dict[int, Any] = {}
        self.q: dict[str, list[Array]] = {name: [] for name in models}

    def tick(self, master: Master) -> None:
        if master.now > _LONGEST:
            master.stop("stopped", f"the preview ends after {_LONGEST // SECOND} s")
        if plan := master.sequencer.plan:
            self.plans[plan["step"]] = plan
        if master.ready:
            self.t.append(master.now / SECOND)
            for name, model in self._models.items():
                self.q[name].append(master.states[name].latest()["q"][: model.n].copy())


def preview(
    description: Mapping[str, Any],
    models: Mapping[str, Model],
    starts: Mapping[str, Array],
    obstacles: Sequence[Any],
    steps: Sequence[Any],
) -> Preview:
    scenario = parse_scenario(description["scenario"], description["scenario_file"], models)
    arms = {
        name: replace(member, arm=replace(member.arm, start=np.array(starts[name])))
        for name, member in scenario.arms.items()
    }
    scenario = replace(scenario, arms=arms, obstacles=decode(obstacles, tuple[Obstacle, ...]))
    scenario = replace(scenario, steps=scenario.read_steps(steps, scenario.obstacles))
    trace = _Trace(models)
    summary = run(scenario, preview=True, observer=trace)
    joints = {name: np.array(q) for name, q in trace.q.items()}
    return Preview(summary, np.array(trace.t), joints, list(trace.plans.values()))
