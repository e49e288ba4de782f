"""Runs PlaCo, Pink and mink beside a benchmark, on the same arm and path as Ulna.

PlaCo and Pink cannot share a Python environment, so each peer is a child process with one of its
own: `.venv-placo` and `.venv-pink` in the checkout, made on first use, or the folders that
`$ULNA_VENV_PLACO` and `$ULNA_VENV_PINK` name. A peer sleeps between rounds, so interleave them:

    with Peer("placo") as placo:
        for _ in range(rounds):
            theirs.append(placo.round())
            ours.append(step_time(...))
"""

import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import ulna
from benchmarks.peer_steps import step_time
from ulna.kinematics.export import to_urdf

__all__ = ["Peer", "Task", "placo_step", "standard_task", "step_time"]

_CHECKOUT = Path(__file__).absolute().parents[1]
_PACKAGES = {
    "placo": ["placo>=0.10"],
    "pink": ["pin-pink", "mink", "daqp"],
    "tracik": ["pytracik"],
    "roboplan": ["roboplan==0.7.0"],
}
_ENVIRONMENT = {"mink": "pink"}  # the others are named for their peer


@dataclass(frozen=True)
class Task:
    """A closed path, as the joints that trace it and as what they give."""

    model: ulna.Model
    dt: float
    q: np.ndarray
    poses: np.ndarray
    arm_angles: np.ndarray


def standard_task(model_name="iiwa14", seconds=5.0, dt=0.0025):
    """From home and back, every joint swinging at up to half of its speed limit."""
    model = ulna.load_model(model_name)
    phase = np.arange(1, round(seconds / dt) + 1)[:, None] * dt / seconds
    turn = 2 * np.pi * phase - np.sin(2 * np.pi * phase)
    q = model.home + 0.2 * np.sin(turn + np.arange(model.n)) - 0.2 * np.sin(np.arange(model.n))
    poses, angles = (np.array([*map(each, q)]) for each in (model.fk, model.arm_angle))
    return Task(model, dt, q, poses, angles)


def interpreter(peer):
    """The Python of a peer's environment, which is made if there is none."""
    name = _ENVIRONMENT.get(peer, peer)
    variable = f"ULNA_VENV_{name.upper()}"
    folder = Path(os.environ.get(variable) or _CHECKOUT / f".venv-{name}")
    python, ready = folder / "bin" / "python", folder / ".ready"
    if os.environ.get(variable):
        if not python.exists():
            sys.exit(f"${variable} is {folder}, which holds no bin/python.")
    elif not ready.exists():
        print(f"Installing {', '.join(_PACKAGES[name])} into {folder}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *_PACKAGES[name]], check=True)
        ready.touch()
    return python


class Peer:
    """`placo`, `pink` or `mink`, with a pose task, a posture task and limits."""

    def __init__(self, name, task=None):
        self.name, task = name, task or standard_task()
        self._temporary = tempfile.TemporaryDirectory(prefix="ulna-peer-")
        self._folder = folder = Path(self._temporary.name)
        (folder / "robot.urdf").write_text(to_urdf(task.model))
        names = [joint.name for joint in task.model.joints]
        np.savez(
            folder / "task.npz",
            joints=names,
            start=task.q[-1],
            poses=task.poses,
            dt=task.dt,
            velocity=task.model.max_velocity,
        )
        command = [interpreter(name), "-I", Path(__file__).with_name("peer_steps.py"), name, folder]
        self._child = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        self.version = self._answer()
        self.q = np.load(folder / "q.npy")  # its joints along the path

    def round(self):
        """Go once round the path. Returns the seconds that a step took."""
        print(file=self._child.stdin, flush=True)
        return float(self._answer())

    def _answer(self):
        for line in self._child.stdout:
            if line.startswith("answer "):  # the libraries print too
                return line.split()[1]
        sys.exit(f"{self.name} failed: see above.")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._child.communicate()
        self._temporary.cleanup()


def placo_step(rounds=9):
    """PlaCo's plain step on the standard task, in seconds."""
    with Peer("placo") as placo:
        return float(np.median([placo.round() for _ in range(rounds)]))
