"""Starts franky-sim for a test, and gives it the orders that franka_server.py takes."""

import json
import subprocess
import sys
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from support.runs import until

import ulna

SERVER = Path(__file__).with_name("franka_server.py")
FIRST_POSE = np.radians([0, -40, 0, -140, 0, 100, 45])

needs_franky_sim = pytest.mark.skipif(
    not (find_spec("pylibfranka") and find_spec("franky_sim")),
    reason="needs pylibfranka, which is built for Python 3.12 or earlier on x86-64",
)


class Server:
    def __init__(self):
        start = json.dumps((FIRST_POSE + 0.03).tolist())  # not where the scenario thinks it is
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        # Linux shares processors out by session, and in ours the server would starve the master.
        command = [sys.executable, "-P", SERVER, start]
        self.process = subprocess.Popen(command, start_new_session=True, **pipes)
        self.address = address = self.process.stdout.readline().strip()
        # On a busy machine the server falls behind real time, so its arm stalls and lags.
        self.settings = f'address = "{address}", timeout = 2, following_error = 30'

    def order(self, text):
        print(text, file=self.process.stdin, flush=True)

    def motions(self):
        return json.loads(self.process.communicate("quit\n", timeout=60)[0])


@contextmanager
def serving():
    server = Server()
    with server.process:
        try:
            yield server
        finally:
            server.process.kill()


def was_reset(cell):
    try:
        cell.reset()
    except ulna.UlnaError:
        return False
    return until(lambda: cell.status()["state"] == "idle")
