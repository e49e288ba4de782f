"""`python -m franka_sim.run_server`, in lockstep with its client. It runs in its own environment.

Its checks are untouched, but a busy machine must not trip them. A robot drops a late command, where
franka-sim reports it lost, applies it, and blames the next for the difference: so each state waits
for its answer. And the physics takes one step for each state, or the arm would race after a stall.
"""

import time

from franka_sim import FrankaSimServer, run_server
from franka_sim.limits.checker import MotionLimitChecker
from franka_sim.mujoco_franka_sim import MujocoFrankaSim

PATIENCE = 1.0  # s

drain, absorb = FrankaSimServer._drain_gate, MotionLimitChecker.absorb_command


def note_answer(checker, command, *args, **keys):
    outcome = absorb(checker, command, *args, **keys)
    checker.answered = command["message_id"]
    return outcome


def await_answer(server, **keys):
    began, checker = time.perf_counter(), server.motion_limits
    while checker.active and server._motion_has_commands:
        answered = checker.answered >= server._last_published_message_id
        if answered or time.perf_counter() > began + PATIENCE:
            break
        time.sleep(1e-4)
    waited = time.perf_counter() - began + drain(server, **keys)
    server.physics_sim.step()
    return waited


def stand_by(physics):
    while physics.running:
        time.sleep(0.1)


MotionLimitChecker.answered, MotionLimitChecker.absorb_command = 0, note_answer
FrankaSimServer._drain_gate = await_answer
MujocoFrankaSim.run_simulation = stand_by
run_server.main()
