"""The Gymnasium environment's cost, beside bare MuJoCo stepping the same world.

    python -m benchmarks.gym

A scripted policy runs one episode at 20 Hz, with twists and the default observation. In
`pick-and-place` it grasps the block, carries it and sets it down; elsewhere the hands circle.
A first episode records MuJoCo's state and applied forces before each step of the environment.
Bare MuJoCo then takes the same model from each of those states through as many physics steps, in
one call of `mj_step`, so it meets the same contacts. Only those calls are timed; the environment's
time is that of its `step`. The two take turns, and each side's best of five counts.
A reset's time is the mean of a hundred. The rates are the controller's; physics runs at 400 Hz.
"""

import copy
import math
import tempfile
import time
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from ulna import examples
from ulna.bridges.gym import CellEnv

RATE, STEPS, ROUNDS, RESETS = 20, 200, 5, 100
clock = time.thread_time


def pick(k: int, seen: dict[str, Any], size: int) -> Any:
    """Above the block, down, close, up, round, down, and open."""
    phase = sum(k >= first for first in (45, 70, 90, 165, 190))
    sway = 0.05 * math.sin((k - 90) * 2 * math.pi / 75) if phase == 3 else 0.0
    goal = 0.5 + sway, -0.25, (0.15, 0.03, 0.03, 0.15, 0.031, 0.031)[phase]
    return [*(16 * (goal - seen["arm.hand"][:3])), 0, 0, 0, -1 if 2 <= phase <= 4 else 1]


def circle(k: int, seen: dict[str, Any], size: int) -> Any:
    return np.resize([0.2 * math.cos(k / 8), 0.2 * math.sin(k / 8), 0, 0, 0, 0], size)


def simulator(env: CellEnv) -> Any:
    return env.cell._connection.cell._loops.loops["sim"]


def episode(env: CellEnv, policy: Any, record: list[Any] | None = None) -> float:
    """Seconds in `step`."""
    seen, spent = env.reset(seed=0)[0], 0.0
    for k in range(STEPS):
        action = np.array(policy(k, seen, len(env.action_names)), np.float32)
        if record is not None:
            record.append((copy.copy(simulator(env).physics), copy.copy(simulator(env).data)))
        began = clock()
        seen, _, terminated, _, info = env.step(action)
        spent += clock() - began
        assert not terminated, info
        assert policy is not pick or k != 130 or seen["block.pose"][2] > 0.1, "it was not lifted"
    return spent


def bare(record: list[Any]) -> float:
    data, spent = mujoco.MjData(record[0][0]), 0.0
    for physics, before in record:
        mujoco.mj_copyData(data, physics, before)
        steps = round(1 / RATE / physics.opt.timestep)
        began = clock()
        mujoco.mj_step(physics, data, steps)
        spent += clock() - began
    return spent


def measure(name: str, scenario: Any, policy: Any) -> None:
    with CellEnv(scenario, rate=RATE) as env:
        episode(env, policy, record := [])
        rounds = [(episode(env, policy), bare(record)) for _ in range(ROUNDS)]
        ours, theirs = np.min(rounds, axis=0)
        began = clock()
        for _ in range(RESETS):
            env.reset()
        reset = (clock() - began) / RESETS
    figures = f"{STEPS / ours:8.0f} {STEPS / theirs:8.0f} {ours / theirs:6.1f} {1e3 * reset:9.1f}"
    print(f"{name:32} {figures}")


def main() -> None:
    table, arm = (examples.find(name).read_text() for name in ("pick-and-place", "triangle"))
    block = '{{ name = "b{}", center = [{}, -450, 25], size = [40, 40, 50], mass = 0.2 }},\n'
    blocks = "".join(block.format(k, 70 * k) for k in range(11))
    worlds = {
        "triangle": (arm, circle),
        "pick-and-place": (table, pick),
        "with twelve blocks": (table.replace("object = [\n", "object = [\n" + blocks), pick),
    }
    print(f"{'world':32} {'steps/s':>8} {'MuJoCo':>8} {'ratio':>6} {'reset, ms':>9}")
    with tempfile.TemporaryDirectory() as folder:
        for name, (text, policy) in worlds.items():
            for rate in (400, 100):
                (file := Path(folder, "world.toml")).write_text(f"{text}[control]\nrate = {rate}")
                measure(f"{name}, at {rate} Hz", file, policy)


if __name__ == "__main__":
    main()
