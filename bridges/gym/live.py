"""What a live cell needs, and one in lockstep does not: time to start, and a way back."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ulna.client import CellError, Client, State
from ulna.common.errors import InputError, choose_from

_POLL = 0.01  # s
_PATIENCE = 10.0  # s for the devices' first readings
_RETURN_SPEED = 0.4  # rad/s or m/s: the mean speed of the joint that has farthest to go


def await_readings(cell: Client) -> None:
    """Until every gripper and force sensor has reported, since the observation's keys follow."""
    while cell.state().state == "starting":
        cell.sleep(_POLL)
    expected = [(arm, "gripper_width") for arm in cell.description["grippers"]]
    expected += [(arm, "wrench") for arm in cell.description["force_sensors"]]
    deadline = cell.time() + _PATIENCE
    for arm, field in expected:
        while field not in cell.state().arms[arm].values:
            if cell.time() > deadline:
                raise CellError(f"{arm}.{field} has no reading. See `ulna status` for its device.")
            cell.sleep(_POLL)


def return_to_start(cell: Client, units: Iterable[str], start: Mapping[str, Any]) -> None:
    """Move these arms and groups to the scenario's starts, and the arms in `start` to theirs."""
    starts, groups = cell.description["starts"], cell.description["groups"]
    for name in start.keys() - starts.keys():
        raise InputError(f"{name!r} is no arm", choose_from(name, starts), key="start")
    state, goals = _take_over(cell), {**starts, **start}
    steps, singly = [], dict.fromkeys(start)
    for unit in units:
        arms = groups.get(unit, [unit])
        if unit in groups and start.keys().isdisjoint(arms):  # apart, they would tear their load
            hand_T_object = np.linalg.inv(state.arms[arms[0]].pose) @ state.groups[unit]
            pose = cell.models[arms[0]].fk(goals[arms[0]]) @ hand_T_object
            steps.append(_move(unit, {"pose": pose}, state, {arm: goals[arm] for arm in arms}))
        else:
            singly |= dict.fromkeys(arms)
    steps += [_move(arm, {"joints": goals[arm]}, state, {arm: goals[arm]}) for arm in singly]
    # Only at the start is there surely room to open. What the fingers hold would fall.
    for arm, stroke in cell.description["grippers"].items():
        if arm in singly and not state.arms[arm]["gripper_holding"]:
            steps.append({"arm": arm, "gripper": {"width": stroke}, "parallel": True})
    cell.submit(steps)


def _take_over(cell: Client) -> State:
    """Brake the streams, and forget their parameters. It is refused if another client commands."""
    cell.cancel()
    # A release would end this client's own pause.
    while not (state := cell.state()).reason and (state.running or state.paused):
        cell.sleep(_POLL)
    cell.release()
    if state.reason:
        cure = "Look at the arms, then run `ulna reset`."
        raise CellError(f"the cell is stopped ({state.reason}). {cure}")
    return state


def _move(
    unit: str, goal: dict[str, Any], state: State, joints: Mapping[str, Sequence[float]]
) -> dict[str, Any]:
    pairs = (
        pair for arm, q in joints.items() for pair in zip(q, state.arms[arm].cmd, strict=False)
    )
    duration = 0.5 + max(abs(a - b) for a, b in pairs) / _RETURN_SPEED
    return {
        "arm": unit,
        "move": {**goal, "profile": "free"},
        "duration": duration,
        "parallel": True,
    }
