"""The environment: each step streams one target to each arm, and waits one period."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from os import PathLike
from typing import Annotated, Any, Literal

import gymnasium
import numpy as np
from msgspec import Meta
from numpy.typing import ArrayLike

from ulna.bridges.gym.live import await_readings, return_to_start
from ulna.bridges.gym.spaces import Actions, Observation, Observations, action_space
from ulna.client import CellError, Client, LockstepClient, State, connect, lockstep
from ulna.client.link import NoAnswer
from ulna.common.errors import InputError
from ulna.common.schema import Positive, Spec, decode

_LONGEST_TWIST_DELAY = 0.05  # s over which one velocity becomes the next
_NOT_OPTIONS = {"arm", "arm_angle", "arm_angle_rate", "stamp", "speed", "angular_speed"}


class _Settings(Spec, frozen=True):
    action: Literal["twist", "pose", "joints"]
    rate: Annotated[float, Meta(ge=1, le=400)]
    speed: Positive
    angular_speed: Positive
    arms: Annotated[tuple[str, ...], Meta(min_length=1)] | None
    observe: Annotated[tuple[str, ...], Meta(min_length=1)] | None
    stream: dict[str, Any]

    def __post_init__(self) -> None:
        for key in self.stream.keys() & _NOT_OPTIONS:
            cure = "Use its own arguments: arms, steer_elbow, speed and angular_speed."
            raise InputError("is set by the environment", cure, key=f"stream.{key}")
        if not isinstance(grip := self.stream.get("gripper", {}), Mapping) or "width" in grip:
            cure = 'Give only its speed and force, such as {"force": 20}.'
            raise InputError("takes its width from the action", cure, key="stream.gripper")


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
    `observation_space` is a Dict of Boxes. Nothing is rendered, whatever the `render_mode`.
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
        render_mode: str | None = None,
    ) -> None:
        given = action, rate, speed, angular_speed, arms, observe, stream or {}
        settings = decode(dict(zip(_Settings.__struct_fields__, given, strict=True)), _Settings)
        if bool(scenario) == bool(cell):  # an empty name must not find the only live cell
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
                stack.callback(_if_possible, cell.release)
            else:
                self.cell = stack.enter_context(lockstep(scenario) if scenario else connect(cell))
            self._units = settings.arms or tuple(self.cell.description["models"])
            self._parts = [
                Actions(self.cell, unit, settings.action, steer_elbow, options)
                for unit in self._units
            ]
            moved = [arm for part in self._parts for arm in part.arms]
            for arm in {arm for arm in moved if moved.count(arm) > 1}:
                raise InputError(f"names {arm} twice", "Name it or its group, once.", key="arms")
            if not isinstance(self.cell, LockstepClient):
                await_readings(self.cell)
            self._observations = Observations(self.cell.state(), settings.observe)
            self._stack = stack.pop_all()
        self.action_names = [name for part in self._parts for name in part.names]
        self.action_space = self._box = action_space(self._parts)
        self.observation_space = self._observations.space
        self._due: float | None = None  # when the next action is, on the client's clock
        self._reason = ""  # why the episode has failed

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Begin an episode. On a live cell, this moves the steered arms to their starts.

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
            return_to_start(self.cell, self._units, wanted.start or {})
        if self._setup:
            self._setup(self.cell, self.np_random)
        state, self._due, self._reason = self.cell.state(), self.cell.time(), ""
        return self._observations.first(state), _info(state)

    def step(self, action: ArrayLike) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Send the action, clipped to its space. A fault, a stop or a bound ends the episode.

        The arms brake as it ends. Unless that was for success, they stand until the next reset.
        """
        if self._due is None:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        shares = self._split(action)
        if self.cell.time() - self._due > self._period / 2:  # a late policy does not catch up
            self._due = self.cell.time()
        try:
            for part, share in zip(self._parts, shares, strict=True):
                if not self._reason:
                    part.send(self.cell, share, self._due)
        except NoAnswer:
            raise
        except CellError as error:
            self._reason = str(error).removesuffix(" Call cancel() to stream again.")
        self._due += self._period
        self.cell.sleep(self._due - self.cell.time())
        state = self.cell.state()
        observation, info = self._observations.of(state), _info(state)
        info["reason"] = self._reason = state.reason or self._reason
        info["is_success"] = bool(self._success and self._success(observation))
        terminated = info["is_success"] or bool(self._reason)
        if terminated and state.running:  # or the last twist would go on until its timeout
            _if_possible(self.cell.cancel)
        reward = float(self._reward(observation, action)) if self._reward else 0.0
        return observation, reward, terminated, False, info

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


def _if_possible(brake: Callable[[], None]) -> None:
    """A cell that has gone, or that another client commands, has nothing of ours to brake."""
    with suppress(CellError):
        brake()


def _info(state: State) -> dict[str, Any]:
    return {"state": state.state, "reason": state.reason, "paused": state.paused}
