"""Starts franky-sim for a test, and gives it the orders that franka_server.py takes."""

import functools
import json
import subprocess
import sys
import threading
import time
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


def again_after_a_stall(test):
    """libfranka drops a link after 1 s by the clock, so a pause of the whole machine ends a run.

    A test that fails is run once more, if the machine did pause meanwhile.
    """

    def watch(over, gaps):
        while before := not over.is_set() and time.monotonic():
            time.sleep(0.05)
            gaps.append(time.monotonic() - before)

    @functools.wraps(test)
    def run(**fixtures):
        over, gaps = threading.Event(), [0.0]
        (watcher := threading.Thread(target=watch, args=(over, gaps))).start()
        try:
            return test(**fixtures)
        except Exception:
            if max(gaps) < 0.5:
                raise
        finally:
            over.set()
            watcher.join()
        if "tmp_path" in fixtures:
            (folder := fixtures["tmp_path"] / "again").mkdir()
            fixtures["tmp_path"] = folder
        return test(**fixtures)

    return run


def was_reset(cell):
    try:
        cell.reset()
    except ulna.UlnaError:
        return False
    return until(lambda: cell.status()["state"] == "idle")
