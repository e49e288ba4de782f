"""The figures of benchmarks/streams.py. They are in simulated time."""

import numpy as np
import pytest

from benchmarks import streams as bench


@pytest.mark.parametrize(
    ("path", "rate", "stamped", "most"),
    [
        (bench.circle, 10, False, 0.13),
        (bench.circle, 100, False, 0.025),
        (bench.swing, 10, True, 0.13),
        (bench.swing, 100, True, 0.025),
    ],
)
def test_single_targets_lag_little(path, rate, stamped, most):
    trace = bench.follow("fr3", path, bench.steady(rate, 3), 3, stamped=stamped)
    assert 1 / rate < bench.lag_and_error(trace, trace.measured)[0] <= most


@pytest.mark.parametrize("sampled_late", [False, True])
def test_a_senders_jitter_costs_little_lag_and_does_not_shake_the_hand(sampled_late):
    trace = bench.follow("fr3", bench.circle, bench.jittery(100, 3, sampled_late), 3)
    assert bench.lag_and_error(trace, trace.measured)[0] <= 0.025
    accelerations = np.diff(trace.commanded[trace.t > 2], 2, axis=0) * 400**2
    assert np.linalg.norm(accelerations, axis=1).max() < 1.5  # the target's is 0.18 m/s^2


@pytest.mark.parametrize(
    ("model", "path", "spacing"), [("fr3", bench.circle, 0.02), ("k1207", bench.swing, 0.1)]
)
def test_chunks_are_followed_on_time(model, path, spacing):
    trace = bench.follow(model, path, bench.steady(10, 3), 3, spacing * np.arange(1, 17))
    lag, error = bench.lag_and_error(trace, trace.measured)
    assert abs(lag) <= 0.005 and error <= 0.0005


@pytest.mark.parametrize("rate", [10, 100])
@pytest.mark.parametrize("path", [bench.ramp(0.06, 0.5), bench.step], ids=["stop", "step"])
def test_the_hand_does_not_pass_a_target_that_stops(path, rate):
    trace = bench.follow("fr3", path, bench.steady(rate, 1.4), 1.4)
    assert bench.overshoot(trace, trace.commanded) < 1e-5


@pytest.mark.parametrize(("seed", "delay"), [(1, 0.35), (2, None), (3, None)])
def test_stamped_bursts_give_a_steady_speed(seed, delay):
    sendings = bench.bursts(5, seed)
    trace = bench.follow("fr3", bench.ramp(0.06, 5), sendings, 5, stamped=True, delay=delay)
    assert bench.unsteadiness(trace, trace.measured) <= 0.05


def test_a_backlog_at_the_start_is_worked_off_without_a_lunge():
    sendings = [(max(arrival, 1.5), t) for arrival, t in bench.bursts(4)]
    trace = bench.follow("fr3", bench.ramp(0.06, 4), sendings, 4, stamped=True)
    assert np.gradient(trace.commanded[:, 1], trace.t).max() < 0.06 * 2.5
    assert trace.commanded[-1, 1] - trace.commanded[0, 1] > 0.06 * (4 - 1.2)


def test_delay_and_smoothing_steady_bursts_without_stamps():
    options = {"delay": 0.35, "smoothing": 0.2, "timeout": 0.6}
    trace = bench.follow("fr3", bench.ramp(0.06, 5), bench.bursts(5), 5, **options)
    assert bench.unsteadiness(trace, trace.measured) <= 0.05
