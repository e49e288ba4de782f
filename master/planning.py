"""What a scenario's planned step will ask of the planner, found without running that step."""

from dataclasses import replace

from ulna.common.errors import InputError, UlnaError
from ulna.master.program.routes import Request, request_for
from ulna.master.running import Observer, run
from ulna.master.scenario.loading import Scenario
from ulna.master.scenario.steps import Step
from ulna.master.supervision.loop import Master


class _AtLastStep(Observer):
    def __init__(self, step: Step, number: int) -> None:
        self._step, self._number = step, number
        self.request: Request | None = None

    def tick(self, master: Master) -> None:
        sequencer, step = master.sequencer, self._step
        due = any(job.number == self._number for job in sequencer.running)
        if due and step.arm and step.planning:
            obstacles = sequencer.scene.avoided(master.now)
            state = sequencer.commanders[step.arm].start_state(step)
            self.request = request_for(master.cell.scenario, step, state, obstacles)


def request_of(scenario: Scenario, number: int | None = None) -> Request:
    """The request of that step, or of the first planned one, after previewing those before it."""
    steps = dict(enumerate(scenario.steps, start=1))
    planned = [i for i, s in steps.items() if s.planning and not s.free and s.arm in scenario.arms]
    asked = steps.get(number or 0) or next((s for s in scenario.steps if s.planning), None)
    if asked and asked.planning and (number not in planned if number else not planned):
        problem = "plans only one arm's hand path, not a free move or a group's path"
        raise InputError(problem, "Try those with `ulna run --preview`.", key="ulna plan")
    if not planned:
        cure = "Give a step a `path` or `plan = true`, or plan a CSV file with --scenario."
        raise InputError("has no planned step", cure, file=scenario.file)
    if number is not None and number not in planned:
        cure = f"Choose from: {', '.join(map(str, planned[:40]))}."
        raise InputError(f"step {number} is not a planned step", cure, file=scenario.file)
    *before, step = scenario.steps[: number or planned[0]]
    observer, pause = _AtLastStep(step, len(before) + 1), Step(arm=step.arm, wait=0.05)
    summary = run(replace(scenario, steps=(*before, pause)), preview=True, observer=observer)
    if observer.request is None:
        raise UlnaError(f"the steps before it do not finish: {summary.reason}")
    return observer.request
