"""How closely an arm follows a stream of targets.

    python -m benchmarks.streams [--model fr3] [--plot FOLDER]

Each case runs in lockstep, so its figures are the same on any machine. The hand is sampled at every
tick, as commanded and as measured in the simulator.

- The smooth target is a circle of 80 mm at 120 mm/s, or a swing of every joint by 0.2 rad at up to
  0.3 rad/s. Lag is the time shift that fits the hand to the target best, after the first 2 s. Error
  is the greatest distance between them, with no shift.
- With jitter, each target is sent up to 3 ms late, at random, with no stamp. It is either the
  target for its own tick, or is sampled as late as it is sent.
- A chunk has 16 targets 1/30 s apart, and a new one is sent every 0.1 s.
- Overshoot is how far the hand passes a target that stops dead from 60 mm/s (a fast stop:
  from 200 mm/s), or steps by 50 mm.
- In a burst, 72 Hz targets of a steady 60 mm/s are held back for 80 to 300 ms. The figure is the
  speed's greatest departure from 60 mm/s, after the first second.
"""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import ulna
from ulna.master.scenario.loading import parse_scenario

STARTS = {
    "fr3": [0, -0.52, 0, -2.27, 0, 1.75, 0.78],
    "k1207": np.radians([-90, -43.3, 0, -101, -180, -54.3, -90]).tolist(),
}


@dataclass
class Trace:
    t: np.ndarray  # s since the first target
    q: np.ndarray  # commanded
    commanded: np.ndarray  # the hand's position
    measured: np.ndarray
    target: object  # the position that it should have, as a function of time


def circle(t):
    angle = 1.5 * (t - np.tanh(t))
    return 0.08 * np.array([np.sin(angle), 0.0, 1 - np.cos(angle)])


def ramp(speed, until):
    return lambda t: np.array([0, speed * np.clip(t, 0, until), 0])


def step(t):
    return np.array([0, 0.05 * (t > 0.55), 0])


def swing(t):
    return 0.2 * np.sin(1.5 * (t - np.tanh(t))) * np.array([1, -1, 1, 1, -1, 1, 1])


def follow(model_name, path, sendings, seconds, chunk=None, stamped=False, **options):
    """Send `path` at each (arrival, sampling time). It gives the hand's shift, or the joints'."""
    start, model = np.array(STARTS[model_name]), ulna.load_model(model_name)
    home, in_joints = model.fk(start), len(path(0.0)) > 3
    text = f'capture.rate = 400\n[[arm]]\nmodel = "{model_name}"\nstart = {start.tolist()}'

    def target(t):
        return start + path(t) if in_joints else ulna.pose(path(t)) @ home

    with tempfile.TemporaryDirectory() as folder:
        with ulna.lockstep(parse_scenario(text), capture=f"{folder}/run.mcap") as cell:
            began = cell.time()
            for arrival, t in sendings:
                cell.sleep(began + arrival - cell.time())
                options["stamp"] = 1e6 + t if stamped else None
                if chunk is None:
                    (cell.stream_joints if in_joints else cell.stream_pose)(target(t), **options)
                else:
                    rows = {"joints" if in_joints else "poses": [target(t + s) for s in chunk]}
                    cell.stream_chunk(chunk, **rows, **options)
            cell.sleep(began + seconds - cell.time())
        states = ulna.load_capture(f"{folder}/run.mcap").channels["arm.aState"]
    kept = (states["t"] >= began) & (states["t"] <= began + seconds)
    cmd, q = states["arm.cmd"][kept], states["arm.q"][kept]
    hands = (np.array([model.fk(row)[:3, 3] for row in rows]) for rows in (cmd, q))
    return Trace(
        states["t"][kept] - began, cmd, *hands,
        lambda t: (model.fk(target(t)) if in_joints else target(t))[:3, 3],
    )  # fmt: skip


def steady(rate, seconds):
    return [(t, t) for t in np.arange(0, seconds, 1 / rate)]


def jittery(rate, seconds, sampled_late):
    ticks = np.arange(0, seconds, 1 / rate)
    sent = ticks + np.random.default_rng(0).uniform(0, 0.003, len(ticks))
    return list(zip(sent, sent if sampled_late else ticks, strict=True))


def bursts(seconds, seed=0):
    arrivals = np.cumsum(np.random.default_rng(seed).uniform(0.08, 0.3, 20 * seconds))
    return [(arrivals[np.searchsorted(arrivals, t)], t) for t in np.arange(0, seconds, 1 / 72)]


def lag_and_error(trace, hand):
    kept = trace.t > 2
    t, hand = trace.t[kept][::8], hand[kept][::8]
    grid = np.arange(1.5, t[-1] + 0.1, 0.01)
    wanted = np.array([trace.target(each) for each in grid])

    def misses(lag):
        shifted = np.transpose([np.interp(t - lag, grid, axis) for axis in wanted.T])
        return np.linalg.norm(hand - shifted, axis=1)

    return min(np.arange(-0.02, 0.4, 0.0005), key=lambda lag: misses(lag).mean()), misses(0).max()


def overshoot(trace, hand):
    """Past where the hand comes to rest, since the simulated one sags a little."""
    assert abs(hand[-1, 1] - trace.target(trace.t[-1])[1]) < 2e-4
    return hand[:, 1].max() - hand[-1, 1]


def unsteadiness(trace, hand):
    speed = np.gradient(hand[:, 1], trace.t)
    return np.abs(speed[(trace.t > 1) & (trace.t < 4.9)] / 0.06 - 1).max()


def plot(trace, file):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(4, sharex=True, figsize=(10, 10), layout="constrained")
    t, wanted = trace.t, np.array([trace.target(each) for each in trace.t])
    axes[0].plot(t, 1e3 * (wanted - wanted[0]), "k:", t, 1e3 * (trace.commanded - wanted[0]))
    axes[1].plot(t, 1e3 * np.linalg.norm(np.gradient(trace.commanded, t, axis=0), axis=1))
    axes[2].plot(t, speeds := np.gradient(trace.q, t, axis=0))
    axes[3].plot(t, np.gradient(speeds, t, axis=0))
    for axis, label in zip(axes, ("hand, mm", "mm/s", "joints, rad/s", "rad/s²"), strict=True):
        axis.set_ylabel(label)
    figure.savefig(file)
    plt.close(figure)


def cases(model):
    """Each case's name, its trace, and the function that words its figure."""

    def lag(trace, hand):
        lag, error = lag_and_error(trace, hand)
        return f"lag {1e3 * lag:.1f} ms, error {1e3 * error:.2f} mm"

    def past(trace, hand):
        return f"overshoot {1e3 * overshoot(trace, hand):.3f} mm"

    def speed(trace, hand):
        return f"speed within {unsteadiness(trace, hand):.1%}"

    for kind, path in (("poses", circle), ("joints", swing)):
        for rate in (10, 30, 100):
            yield f"{kind} at {rate} Hz", follow(model, path, steady(rate, 5), 5), lag
        yield f"chunks of {kind}", follow(model, path, steady(10, 5), 5, np.arange(16) / 30), lag
    for name, late in (("sent", False), ("sampled", True)):
        sendings = jittery(100, 5, late)
        yield f"100 Hz, {name} with jitter", follow(model, circle, sendings, 5), lag
    for kind, path in (("stop", ramp(0.06, 1)), ("fast stop", ramp(0.2, 0.5)), ("step", step)):
        for rate in (10, 100):
            yield f"{kind} at {rate} Hz", follow(model, path, steady(rate, 2), 2), past
    for name, options in {
        "stamped bursts, delay 0.35": {"stamped": True, "delay": 0.35},
        "stamped bursts": {"stamped": True},
        "bursts, delay 0.35, smoothing 0.2": {"delay": 0.35, "smoothing": 0.2, "timeout": 0.6},
        "bursts": {"timeout": 0.6},
    }.items():
        yield name, follow(model, ramp(0.06, 5), bursts(5), 6, **options), speed


def main():
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--model", choices=STARTS, default="fr3")
    parser.add_argument("--plot", type=Path, help="a folder for a picture of each case")
    arguments = parser.parse_args()
    print(f"{'':36}{'commanded':36}measured")
    for name, trace, figure in cases(arguments.model):
        print(f"{name:36}{figure(trace, trace.commanded):36}{figure(trace, trace.measured)}")
        if arguments.plot:
            plot(trace, arguments.plot / f"{name.replace(',', '').replace(' ', '-')}.png")


if __name__ == "__main__":
    main()
