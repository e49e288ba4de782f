"""Blending steps, and replacing a running one."""

from contextlib import suppress

import numpy as np
import pytest
from support.runs import commanded_hand, distance_from_polyline, lockstep, recorded

import ulna
from ulna.common.text import read_text
from ulna.examples import find
from ulna.master.program.workers import Task
from ulna.master.scenario.loading import parse_scenario
from ulna.trajectory.transition import quintic

FR3 = '[[arm]]\nmodel = "fr3"\n'
DT = 0.0025


def by(*position, **keys):
    return {"move": {"position": list(position), "relative": True}, **keys}


def turn(*joints, **keys):
    return {"move": {"joints": [*joints, *[0] * (7 - len(joints))], "relative": True}, **keys}


ACROSS, OUT = by(0, 0.25, 0), by(0.2, 0, 0)


def summaries(cell, *motions):
    return [cell.request("step", number=n) for motion in motions for n in motion.numbers]


def speed_between_peaks(run, arm="arm"):
    """The hand's least speed from the first step's peak to the last's, by the slower of those."""
    speeds, steps = (
        np.linalg.norm(np.diff(commanded_hand(run, arm), axis=0), axis=1),
        run[f"{arm}.step"],
    )
    first, last = (np.argmax(speeds * (steps[1:] == step)) for step in (1, steps[-1]))
    return speeds[first : last + 1].min() / speeds[[first, last]].min()


def test_the_quintic_meets_both_states():
    start, end = np.random.default_rng(0).normal(size=(2, 3, 1))
    curve = np.polynomial.Polynomial(quintic(start, end, 0.7)[:, 0], [0, 0.7], [0, 1])
    found = [[curve.deriv(order)(t) for order in range(3)] for t in (0, 0.7)]
    assert np.array(found) == pytest.approx(np.array([start, end])[..., 0])


@pytest.mark.parametrize(
    ("first", "second", "least_speed"),
    [
        (ACROSS, OUT, 0.25),
        (by(0, 0.08, 0, speed=0.1), by(0.08, 0, 0, speed=0.1), 0.9),
        (turn(0.8), turn(0, 0.5, 0, 0.5), 0.25),
        (ACROSS, turn(0, 0.5, 0, 0.5), 0.25),
        (turn(0.5, 0, 0.3), by(0, 0, -0.2), 0.15),
    ],
)
def test_a_blend_leaves_the_path_only_within_its_radius(first, second, least_speed, tmp_path):
    def script(cell):
        results = summaries(cell, cell.submit([{**first, "blend_radius": 0.03}, second]))
        assert [(each["status"], each["reason"]) for each in results] == [("done", "")] * 2

    plain = recorded(FR3, tmp_path, lambda cell: cell.submit([first, second]))
    run = recorded(FR3, tmp_path, script)
    path, hand = commanded_hand(plain), commanded_hand(run)
    cut = hand[distance_from_polyline(hand, path[::2]) > 5e-5]
    corner = path[np.argmax(plain["arm.step"] == 2)]
    assert len(cut) and np.linalg.norm(cut - corner, axis=1).max() <= 0.03
    assert hand[-1] == pytest.approx(path[-1], abs=1e-5)
    assert speed_between_peaks(run) > least_speed and run["arm.time_scale"].min() == 1


@pytest.mark.parametrize(
    ("steps", "why"),
    [
        ([], "no step was ready to follow it"),
        ([{"wait": 0.01}], "step 2 is not a move or a path for arm"),
        ([{"move": {**OUT["move"], "profile": "direct"}}], "step 2 has no path to blend into"),
        ([{"move": {"self_motion": 0.05}}], "a self-motion begins and ends at rest"),
    ],
)
def test_a_step_that_cannot_blend_says_why(steps, why):
    with lockstep(FR3) as cell:
        first = summaries(cell, cell.submit([by(0, 0.03, 0, blend_radius=0.02), *steps]))[0]
        assert first["status"] == "done"
        assert first["reason"] == f"stopped instead of blending, because {why}"
        cell.sleep(0.02)
        assert any(why in event["text"] for event in cell.events() if event["level"] == "warning")


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ("wait = 1\nblend_radius = 0.01", r"step\[1\].blend_radius"),
        ("move = { position = [0.3, 0, 0.5] }\nblend_radius = 0", r"step\[1\].blend_radius"),
        ("move = { position = [0.3, 0, 0.5] }\nreplace = true", r"step\[1\].replace.*for clients"),
    ],
)
def test_bad_keys_are_refused(keys, said):
    with pytest.raises(ulna.InputError, match=said):
        parse_scenario(f"{FR3}[[step]]\n{keys}\n")


@pytest.mark.parametrize("latency", [0.0, 0.1])
@pytest.mark.parametrize(
    "goal", [{"position": [0.5, 0.2, 0.5]}, {"joints": [0.8, 0, 0, -2, 0, 2, 1]}]
)
def test_a_replacement_takes_over_without_a_stop(goal, latency, tmp_path, monkeypatch):
    def script(cell):
        old = cell.submit([by(0, 0.3, 0, duration=2), OUT], block=False)
        cell.sleep(0.8)
        with monkeypatch.context() as slow:  # the worker takes that long, and the arm moves on
            slow.setattr(Task, "done", False)
            new = cell.move(**goal, replace=True, block=False)
            cell.sleep(latency)
        assert new.wait()["reason"] == ""
        assert [(each["status"], each["reason"]) for each in summaries(cell, old)] == [
            ("replaced", "replaced by step 3"),
            ("skipped", "replaced by step 3"),
        ]
        with pytest.raises(ulna.MotionError, match="step 1 replaced"):
            old.wait()

    run = recorded(FR3, tmp_path, script)
    q, model = run["arm.cmd"], run.models["arm"]
    if "joints" in goal:
        assert q[-1] == pytest.approx(goal["joints"], abs=1e-6)
    else:
        assert model.fk(q[-1])[:3] == pytest.approx(
            np.column_stack([model.fk(q[0])[:3, :3], goal["position"]]), abs=1e-5
        )
    assert speed_between_peaks(run) > 0.5 and run["arm.time_scale"].min() == 1
    at = np.argmax(run["arm.step"] == 3)
    assert np.abs(np.diff(q[at - 4 : at + 4], 2, axis=0)).max() / DT**2 < 1.5  # of 10 rad/s^2


def test_a_replacement_that_is_late_or_planned_brakes_first_and_says_so(monkeypatch):
    with lockstep(FR3) as cell:
        old = cell.step(**ACROSS, duration=3, block=False)
        cell.sleep(0.8)
        with monkeypatch.context() as slow:
            slow.setattr(Task, "done", False)
            late = cell.step(**OUT, duration=3, replace=True, block=False)
            cell.sleep(0.25)
        cell.sleep(0.8)
        assert cell.step(**by(0, 0, 0.02), plan=True, replace=True).wait()["status"] == "done"
        first, second = summaries(cell, old, late)
        assert first["status"] == second["status"] == "replaced"
        assert first["reason"].endswith("after a stop, because the next move was not ready in time")
        assert second["reason"].endswith("because a path or a planned move begins at rest")


@pytest.mark.parametrize("plan", [False, True])  # it takes over, or brakes first
@pytest.mark.parametrize("delay", [0.815, 0.835])
def test_a_replacement_cannot_hide_a_bound_that_has_just_fired(plan, delay):
    with lockstep(FR3) as cell:
        cell.step(**ACROSS, duration=3, bounds=[{"time": 0.8}], block=False)
        cell.sleep(delay)
        with suppress(ulna.CellError):
            cell.step(**OUT, plan=plan, replace=True)
        assert cell.state().state == "fault" and "time bound fired" in cell.state().reason


def test_a_move_takes_over_from_a_stream(tmp_path):
    def script(cell):
        for _ in range(30):
            cell.stream_twist([0, 0.1, 0, 0, 0, 0])
            cell.sleep(0.02)
        cell.step(**by(0.1, 0, 0), replace=True)
        assert cell.request("step", number=1)["reason"] == "replaced by step 2"

    assert speed_between_peaks(recorded(FR3, tmp_path, script)) > 0.5


def test_a_transition_does_not_carry_the_hand_into_an_obstacle(tmp_path):
    def script(cell):
        cell.step(**by(0, 0.4, 0, speed=0.3), block=False)
        cell.sleep(0.5)  # the old motion would die away inside the sphere
        cell.move(position=[0.307, 0.15, 0.4], replace=True, block=False)
        cell.sleep(0.8)
        assert cell.request("step", number=1)["reason"] == "replaced by step 2"

    run = recorded(
        FR3 + "[[obstacle]]\ncenter = [0.307, 0.27, 0.6]\nradius = 0.04\n", tmp_path, script
    )
    assert 0 < np.nanmin(run["arm.clearance"]) < 0.02


def test_a_group_blends_and_is_redirected_without_stretching_its_bar(tmp_path):
    def script(cell):
        steps = [by(0, 0, -0.1, blend_radius=0.03), by(0.2, 0, 0, duration=2)]
        old = cell.submit([{"arm": "bar", **step} for step in steps], block=False)
        cell.sleep(1.6)
        cell.step(**by(0, -0.08, 0), arm="bar", replace=True)
        assert [each["reason"] for each in summaries(cell, old)] == ["", "replaced by step 3"]

    run = recorded(read_text(find("dual-bar")), tmp_path, script)
    assert np.nanmax(run["bar.stretch_cmd"]) < 1e-5
    speeds = np.abs(run["left.cmd_qd"]).max(axis=1)
    moving = np.flatnonzero(speeds > 0.02)
    assert speeds[moving[0] : moving[-1]].min() > 0.005


@pytest.mark.parametrize(
    ("seed", "cell_text"),
    list(enumerate([FR3, read_text(find("rail-reach"))])),
    ids=["arm", "rail"],
)
def test_any_mix_stays_inside_the_limits_and_silence_stops_the_arm(seed, cell_text, tmp_path):
    rng = np.random.default_rng(seed)

    def script(cell):
        home, model = cell.state().arm, cell.models["arm"]

        def move():
            joints = (home.cmd + rng.uniform(-0.3, 0.3, model.n)).clip(model.lower, model.upper)
            position = home.position + rng.uniform(-0.1, 0.1, 3)
            goal = {"joints": joints} if rng.random() < 0.3 else {"position": position}
            timing = rng.choice([{}, {"duration": 1.0}, {"speed": 0.2}, {"blend_radius": 0.04}])
            return cell.move(**goal, **timing, replace=bool(rng.random() < 0.7), block=False)

        def set_speed():
            cell.set_speed(rng.choice([0.01, 0.4, 1.0, 1.0]))

        for _ in range(50):
            rng.choice([move, move, move, cell.pause, cell.resume, cell.resume, set_speed])()
            cell.sleep(rng.choice([0.0, 0.01, 0.1, 0.3]))
        cell.resume()
        cell.set_speed(1)
        cell.move(position=home.position, replace=True)
        assert model.fk(cell.state().arm.cmd)[:3, 3] == pytest.approx(home.position, abs=3e-4)

        cell.step(**by(0, 0.1, 0, duration=5), block=False)
        cell.sleep(0.3)
        last = cell.step(**by(0, 0, -0.1, duration=5), replace=True, block=False)
        cell._connection.cell.advance(1_200_000_000)  # ns with no heartbeat
        assert summaries(cell, last)[0]["reason"] == "the commanding client fell silent"
        assert np.abs(cell.state().arm["cmd_qd"]).max() < 1e-3

    run = recorded(cell_text, tmp_path, script)
    assert run["cell.override"].min() == 0
    assert not [event for event in run.events if event.level == "fault"]
