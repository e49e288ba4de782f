"""A capture in the console."""

from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from support.console import Operator, console
from support.models import ROBOTS
from support.runs import K1207, cli, preview, until

from ulna.console.replay import Recording
from ulna.console.view.layout import Page
from ulna.console.web.server import WebServer

STEPS = """
[[step]]
obstacle = { name = "cart", center = [-1.5, 0, 0], radius = 0.1, velocity = [0, 0.1, 0] }
[[step]]
name = "<b>bold</b>"
move = { position = [0.1, 0.8, 0.2] }
duration = 2
[[step]]
remove_obstacle = "cart"
[[step]]
move = { position = [-0.1, 0.8, 0.2] }
plan = true
duration = 2
"""


def test_the_slider_shows_each_moment(tmp_path):
    summary, capture = preview(K1207 + STEPS, tmp_path, 20)
    assert summary.ok

    def shown(node):
        return operator.nodes.get(node, {}).get("position", np.inf)

    with console(capture.path, cwd=tmp_path) as (_, url), closing(Operator(url)) as operator:
        for t in (1.0, 3.5, 0.5):
            operator.set("Time, s", t + 0.02)
            hand = capture["arm.hand"][np.searchsorted(capture.t, t + 0.02) - 1, :3]
            until(lambda hand=hand: np.allclose(shown("/arm0/tip"), hand, atol=1e-4))
            if t < 2:
                until(lambda t=t: np.allclose(shown("/obstacle0"), [-1.5, t / 10, 0], atol=4e-3))
            else:
                operator.sees("The planner's map")
                assert "/obstacle0" not in operator.nodes
        operator.sees("&lt;b&gt;bold")
        assert "<b>" not in operator.text and not operator.control("Execute")
        operator.set("Play", True)
        until(lambda: operator.control("Time, s")["value"] > 1)


def test_the_force_is_shown_without_the_tools_weight(tmp_path):
    _, capture = preview("polish", tmp_path, 20)
    recording = Recording(capture)
    with WebServer(0) as web, closing(Operator(web.url)) as operator:
        free, pressing = recording.state(0.0), recording.state(4.0)
        view = Page(web.server, capture.models, [], capture.scenario, pressing).view
        until(lambda: operator.nodes.get("/force0", {}).get("visible"))
        assert np.linalg.norm(view.force("arm", free.arm)) < 2
        assert view.force("arm", pressing.arm)[2] == pytest.approx(15, abs=2)  # its setpoint


def test_what_cannot_be_shown_is_a_clear_error(tmp_path):
    (tmp_path / "bad.mcap").write_text("not a capture")
    released = Path(__file__).parents[1] / "released/0.1/capture.mcap"
    other_arm = [released, "--visuals", ROBOTS / "kinova_description/robots/kinova.urdf"]
    cases = ([], 3, "ulna serve"), (["bad.mcap"], 2, "bad.mcap"), (other_arm, 2, "the same arm")
    for args, status, words in cases:
        result = cli("console", *args, cwd=tmp_path)
        assert result.returncode == status and words in result.stderr
        assert "Traceback" not in result.stderr
