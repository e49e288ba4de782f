"""The environment: each step streams one target to each arm, and waits one period."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from typing import Annotated, Any, Literal

import gymnasium
import numpy as np
from msgspec import Meta
from numpy.typing import ArrayLike

from ulna.bridges.gym.spaces import Actions, Observation, Observations, action_space
from ulna.client import CellError, Client, LockstepClient, State, connect, lockstep
from ulna.common.errors import InputError, choose_from
from ulna.common.schema import Positive, Spec, decode

_HALTED = ("fault", "stopped")
_LONGEST_TWIST_DELAY = 0.05  # s over which one velocity becomes the next
_POLL = 0.01  # s
_RETURN_SPEED = 0.4  # rad/s or m/s: the mean speed of the joint that has farthest to go


class _Settings(Spec, frozen=True):
    action: Literal["twist", "pose", "joints"]
    rate: Annotated[float, Meta(ge=1, le=400)]
    speed: Positive
    angular_speed: Positive
    arms: Annotated[tuple[str, ...], Meta(min_length=1)] | None
    observe: Annotated[tuple[str, ...], Meta(min_length=1)] | None


class _ResetOptions(Spec, frozen=True):
    start: dict[str, Annotated[tuple[float, ...], Meta(min_length=1)]] | None = None
    capture: str | None = None


class CellEnv(gymnasium.Env[Observation, Any]):
    """A scenario in lockstep, or else a live `cell`: its name, or a client of it.

    `action` is "twist", "pose" or "joints", for each of `arms` in turn, `rate` times a second.
    `speed` (m/s) and `angular_speed` (rad/s) cap the hands, and are what a twist of 1 stands for.
    `observe` names the observation's fields as a capture does. `stream` has further options for
    the client's streams, such as `touch` or `behaviours`.

    `reward(observation, action)` and `success(observation)` define the task. `setup(cell, random)`
    ends each reset. `action_names` names each number of the `action_space`, which is a Box. The
    `observation_space` is a Dict of Boxes.
    """

    def __init__(
        self,
        scenario: str | PathLike[str] | None = None,
        *,
        cell: str | Client | None = None,
        action: str = "twist",
        rate: float = 20.0,
        arms: Sequence[str] | None = None,
        steer_elbow: bool = False,
        speed: float = 0.25,
        angular_speed: float = 1.0,
        stream: Mapping[str, Any] | None = None,
        observe: Sequence[str] | None = None,
        reward: Callable[[Observation, Any], float] | None = None,
        success: Callable[[Observation], bool] | None = None,
        setup: Callable[[Client, np.random.Generator], None] | None = None,
    ) -> None:
        given = action, rate, speed, angular_speed, arms, observe
        settings = decode(dict(zip(_Settings.__struct_fields__, given, strict=True)), _Settings)
        if (scenario is None) == (cell is None):
            cure = 'Give one: scenario="FILE" to simulate in lockstep, or cell="NAME" to connect.'
            raise InputError("an environment needs a scenario or a live cell", cure)
        self._reward, self._success, self._setup = reward, success, setup
        self._period = 1 / settings.rate
        options = {
            "speed": speed,
            "angular_speed": angular_speed,
            "timeout": max(0.3, 2 * self._period),
            "delay": min(self._period, _LONGEST_TWIST_DELAY if settings.action == "twist" else 1),
            **(stream or {}),
        }
        with ExitStack() as stack:
            if isinstance(cell, Client):
                self.cell = cell
                stack.callback(cell.release)
            else:
                self.cell = stack.enter_context(lockstep(scenario) if scenario else connect(cell))
            self._parts = [
                Actions(self.cell, unit, settings.action, steer_elbow, options)
                for unit in settings.arms or self.cell.description["models"]
            ]
            moved = [arm for part in self._parts for arm in part.arms]
            for arm in {arm for arm in moved if moved.count(arm) > 1}:
                raise InputError(f"names {arm} twice", "Name it or its group, once.", key="arms")
            self._observations = Observations(self.cell.state(), settings.observe)
            self._stack = stack.pop_all()
        self.action_names = [name for part in self._parts for name in part.names]
        self.action_space = self._box = action_space(self._parts)
        self.observation_space = self._observations.space
        self._due: float | None = None  # when the next action is, on the client's clock

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Begin an episode. On a live cell, this moves the arms to their starts.

        `options` may have `start`, each arm's joints by its name, and in lockstep a `capture` file.
        """
        super().reset(seed=seed)
        wanted, self._due = decode(options or {}, _ResetOptions), None
        noise = int(self.np_random.integers(2**32))  # in either case, so `setup` draws the same
        if isinstance(self.cell, LockstepClient):
            self.cell.restart(seed=noise, start=wanted.start, capture=wanted.capture or False)
        elif wanted.capture:
            raise InputError("is for lockstep", "A live cell keeps its own.", key="capture")
        else:
            self._return_to_start(wanted.start or {})
        if self._setup:
            self._setup(self.cell, self.np_random)
        state, self._due = self.cell.state(), self.cell.time()
        return self._observations.of(state), _info(state)

    def _return_to_start(self, start: Mapping[str, Any]) -> None:
        cell, starts = self.cell, self.cell.description["starts"]
        for name in start.keys() - starts.keys():
            raise InputError(f"{name!r} is no arm", choose_from(name, starts), key="start")
        if (state := cell.state()).state in _HALTED:
            cure = "Look at the arms, then run `ulna reset`."
            raise CellError(f"the cell is stopped ({state.reason}). {cure}")
        cell.release()  # which ends the streams, and forgets their parameters
        while (state := cell.state()).running:
            cell.sleep(_POLL)
        steps = []
        for name, joints in {**starts, **start}.items():
            stroke = cell.description["grippers"].get(name)
            if stroke and not state.arms[name]["gripper_holding"]:  # what it holds would fall
                steps.append({"arm": name, "gripper": {"width": stroke}})
            farthest = max(abs(a - b) for a, b in zip(joints, state.arms[name].cmd, strict=False))
            move, duration = {"joints": joints, "profile": "free"}, 0.5 + farthest / _RETURN_SPEED
            steps.append({"arm": name, "move": move, "duration": duration, "parallel": True})
        cell.submit(steps)

    def step(self, action: ArrayLike) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Send the action, clipped to its space. A fault, a stop or a bound ends the episode."""
        if self._due is None:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        shares, refusal = self._split(action), ""
        if self.cell.time() - self._due > self._period / 2:  # a late policy does not catch up
            self._due = self.cell.time()
        try:
            for part, share in zip(self._parts, shares, strict=True):
                part.send(self.cell, share, self._due)
        except CellError as error:
            refusal = str(error)
        self._due += self._period
        self.cell.sleep(self._due - self.cell.time())
        state = self.cell.state()
        observation, info = self._observations.of(state), _info(state)
        info["reason"] = state.reason or refusal
        info["is_success"] = bool(self._success and self._success(observation))
        reward = float(self._reward(observation, action)) if self._reward else 0.0
        return observation, reward, info["is_success"] or bool(info["reason"]), False, info

    def _split(self, action: ArrayLike) -> list[list[float]]:
        """Each arm's share. All are checked before any is sent."""
        try:
            values = np.asarray(action, float)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape != self._box.shape or not np.isfinite(values).all():
            cure = f"Give {len(self.action_names)}: {', '.join(self.action_names)}."
            raise InputError("is not the right count of finite numbers", cure, key="action")
        numbers, shares = iter(values.tolist()), []
        for part in self._parts:
            shares.append(part.within([next(numbers) for _ in part.names]))
        return shares

    def close(self) -> None:
        """Brake the arms, and let go of the cell."""
        self._stack.close()


def _info(state: State) -> dict[str, Any]:
    return {"state": state.state, "reason": state.reason, "paused": state.paused}
