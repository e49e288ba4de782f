"""A client's stream as the behaviours' reference, and its live changes, on the preview's clock."""

import msgspec
import numpy as np
import pytest
from support.behaviours import DOWN, QUIET_SENSOR, during, rate_at

import ulna
from ulna.master.endpoint.commands import Commands
from ulna.master.endpoint.telemetry import Telemetry
from ulna.master.running import Observer
from ulna.master.scenario.loading import parse_scenario
from ulna.shm.process import SECOND

CELL = """
[capture]
rate = 100
[[sim.surface]]
position = [0, 0.8584, 0.155]
rpy = [0, 1, 0]
[[step]]
wait = 0.01
"""


def pressing(force):
    return {"behaviours": [{"type": "force", "force": [0, 0, -force], "axes": ["z"]}]}


class Wiper(Observer):
    def started(self, master, name):
        self._commands = Commands(master, Telemetry(master, None, "wipe"), serving=True)

    def send(self, op, **args):
        request = msgspec.msgpack.encode({"op": op, "args": args})
        assert "error" not in msgspec.msgpack.decode(self._commands.answer(b"me", request))

    def tick(self, master):
        t = master.now / SECOND
        if 0.1 < t < 3:
            self.send("stream", twist=[0.03, 0, 0, 0, 0, 0], parameters=pressing(10))
        if 1.5 <= t < 1.51:
            self.send("set", parameters=pressing(25))


def test_a_streamed_twist_wipes_a_slope_at_a_force_that_the_client_changes(tmp_path):
    scenario = parse_scenario(DOWN + QUIET_SENSOR + CELL)
    ulna.run(scenario, preview=True, capture=tmp_path / "wipe.mcap", observer=Wiper())
    capture = ulna.load_capture(tmp_path / "wipe.mcap")
    force, sinking = capture["arm.wrench_fz"], 800 * 0.03 * np.tan(np.radians(1))
    assert force[during(capture, 1.2, 1.5)] == pytest.approx(10 - sinking, abs=0.1)
    assert force[during(capture, 2.3, 3)] == pytest.approx(25 - sinking, abs=0.1)
    assert rate_at(capture, capture["arm.hand_x"], 2.5) == pytest.approx(0.03, rel=0.01)
