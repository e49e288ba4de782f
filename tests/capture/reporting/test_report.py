import re
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from support.capture import Cell, record
from support.runs import K1207, cli, preview

from ulna.capture.reading.loading import Capture
from ulna.capture.reporting import drawing
from ulna.capture.reporting.figures import key_figures
from ulna.capture.reporting.panels import panels
from ulna.capture.reporting.plan_view import draw_plan_view
from ulna.capture.reporting.plans import plans
from ulna.capture.reporting.plot import plot
from ulna.capture.reporting.report import report
from ulna.common.errors import InputError
from ulna.shm.layouts import CONTACT, GRASP

NASTY = "</pre></title><script>alert(1)</script>$\\frac$"


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return record(tmp_path_factory.mktemp("plain") / "plain.mcap", 1)


@pytest.fixture(scope="module")
def rich(tmp_path_factory):
    path = tmp_path_factory.mktemp("rich") / "<img src=x>.mcap"
    channels = [("left", CONTACT), (NASTY.replace("/", ""), GRASP)]
    with Cell(path, name=NASTY, channels=channels, preview=False) as cell:
        contact, grasp = (cell.bus.writer(*channel) for channel in channels)
        contact.data["wrench"][:3], grasp.data["stretch"] = (3, 0, 4), 0.0004
        cell.run(1, lambda cell: (contact.publish(cell.now), grasp.publish(cell.now)))
        cell.log.fault(cell.now, NASTY)
        cell.notes.post(cell.now, "summary", {"status": "fault", "reason": NASTY})
    return path


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key.endswith(("href", "src"))]

    def handle_data(self, data):
        self.text += data


def test_only_what_applies_is_shown(plain, rich):
    basic = {"Hand", "Tracking error", "Joints", "Joint rates", "Redundancy"}
    assert {panel.section for panel in panels(Capture(plain))} == basic
    more = {"Forces in the motion frame", "Dual-arm error", "Worst tick lateness"}
    assert {panel.section for panel in panels(Capture(rich))} == basic | more


def test_key_figures(rich):
    figures = key_figures(Capture(rich))
    assert figures["left: worst position error"] == "2.02 mm"  # 2 mm aside; at t = 0 0.25 mm behind
    assert (figures["left: greatest force"], figures["Status"]) == ("5 N", "fault")


def test_a_comparison_is_self_contained_and_users_text_stays_text(plain, rich, tmp_path):
    result = cli("report", plain, rich, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    page = Page(tmp_path / "comparison.html")
    assert not page.tags & {"script", "img", "link", "iframe"} and "svg" in page.tags
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert page.text.count(NASTY) >= 4 and "limits -68.75 to 68.75" in page.text
    joints = re.search(
        r"<h2>Joints</h2>.*?</svg>", (tmp_path / "comparison.html").read_text(), re.S
    )
    assert [joints[0].count(colour) for colour in drawing.COLOURS[:3]] == [14, 14, 0]


def test_the_plan_view_shows_the_scene_and_where_a_loose_object_ended(tmp_path):
    scene = """
    [[object]]
    name = "ramp"
    center = [1, 0, 0]
    size = [0.4, 0.2, 0.02]
    rpy = [0, 30, 0]
    [[object]]
    name = "ball"
    center = [1, 0, 0.05]
    radius = 0.03
    mass = 0.1
    [[step]]
    wait = 0.1
    """
    _, capture = preview(K1207 + scene, tmp_path, 50)
    draw_plan_view(axes := Figure().subplots(), [capture])
    ramp, ball, rolled = (patch.get_xy() for patch in axes.patches)
    assert np.ptp(ramp, axis=0) == pytest.approx([400 * np.cos(np.pi / 6) + 20 / 2, 200])
    assert ball.min(axis=0) == pytest.approx([970, -30], abs=0.1)
    assert rolled[:, 0].min() == pytest.approx(capture["ball.pose"][-1, 0] * 1000 - 30, abs=0.1)
    assert key_figures(capture)["Contacts"].startswith("ball on ramp, ")


def test_a_plans_map_is_drawn_with_the_route_that_the_arm_took(tmp_path):
    step = "[[step]]\nmove = { position = [0.2, -0.1, 0.2], relative = true }\nplan = true\n"
    _, capture = preview(K1207 + step, tmp_path, rate=20)
    (plan,) = plans(capture)
    (planned,) = plan.map.legs
    wanted = np.interp(plan.executed.progress, planned.progress, planned.arm_angle)
    assert plan.executed.progress[-1] > 0.99
    assert plan.executed.arm_angle == pytest.approx(wanted, abs=0.02)

    capture.notes.append(capture.notes[0]._replace(kind="plan", value={"step": 1}))
    report([capture], tmp_path / "a.html")
    text = Page(tmp_path / "a.html").text
    assert "step 1, arm" in text and "executed" in text and "cannot be read" in text


def test_plots(rich, tmp_path):
    plot(rich, tmp_path / "a.png")
    assert imread(tmp_path / "a.png").std() > 0.05
    plot(rich, tmp_path / "a.svg", ["left.torque", "left.q2"])
    assert "left.torque7" in (tmp_path / "a.svg").read_text()
    with pytest.raises(InputError, match="png"):
        plot(rich, tmp_path / "a.gif")


def test_thinning_keeps_a_single_spike():
    values = np.zeros(100_003)
    values[[5, 77_777, -2]] = np.nan, 9, -4
    t, kept = drawing.thinned(np.arange(len(values)), values)
    assert len(t) <= drawing.MAX_POINTS + 2 and {9, -4} <= set(kept) and t[-1] == 100_002


def test_the_path_the_speed_and_the_force_setpoint_are_shown(tmp_path):
    steps = """force_sensor = { type = "ft300" }
[[step]]
move = { position = [0.03, 0.04, 0], relative = true }
duration = 0.8
[[step]]
duration = 0.3
behaviours = [{ type = "force", force = [0, 0, -2], axes = ["z"] }]
"""
    _, capture = preview(K1207 + steps, tmp_path, rate=50)
    shown = {panel.name: panel for panel in panels(capture)}
    peak = 2 * 50 / 0.8  # a cycloid's, in mm/s
    assert shown["speed"].values.max() == pytest.approx(peak, rel=0.03)
    assert shown["speed"].asked[1].max() == pytest.approx(peak, rel=0.01)
    t, setpoint = shown["force z"].asked
    assert np.isnan(setpoint[t < 0.8]).all() and np.nanmax(setpoint) == np.nanmin(setpoint) == 2
    assert shown["force x"].asked is None

    axes = Figure().subplots()
    draw_plan_view(axes, [capture])
    for line in axes.lines[:2]:
        assert line.get_xydata()[-1] - line.get_xydata()[0] == pytest.approx([30, 40], abs=0.5)
