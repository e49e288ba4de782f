import numpy as np
from support.runs import cell_of, distance_from_polyline, preview
from support.torque import hand, hand_speed, step


def test_the_hand_is_led_on_its_free_axes_stays_there_and_is_replayed(tmp_path):
    summary, run = preview("hand-guide", tmp_path, rate=20)
    assert summary.status == "done" and not summary.warnings
    start, led, end = (hand(run, time) for time in (0, 4.1, 9))
    assert (led - start)[:2].min() > 0.06 and abs(led - start)[2] < 0.015
    assert run["arm.arm_angle"][-1] ** 2 > 0.3**2
    assert end[2] < led[2] - 0.06
    assert np.abs(hand(run)[run.t > 4.1] - led)[:, :2].max() < 0.005
    assert np.abs(run["arm.hand"][:, 3:] @ run["arm.hand"][0, 3:]).min() > np.cos(0.01 / 2)
    assert hand_speed(run)[-1] < 0.005

    replay = step(f'trajectory = {{ file = "{run.path}" }}')
    summary, again = preview(cell_of("hand-guide").split("[arm.sim]")[0] + replay, tmp_path, 20)
    assert summary.status == "done"
    assert distance_from_polyline(hand(again), hand(run)).max() < 0.005
    assert np.linalg.norm(hand(again, 99) - end) < 0.005
