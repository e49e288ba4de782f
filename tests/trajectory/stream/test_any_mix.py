"""Random mixes of targets, chunks, overrides, pauses and new goals, late or out of order."""

from contextlib import suppress
from functools import partial

import numpy as np
import pytest
from support.runs import K1207
from support.streams import FR3, checked, commands

import ulna

CELLS = {"fr3": FR3, "k1207": K1207, "rail": "rail-reach", "group": "dual-bar"}


class Sender:
    """Makes calls whose targets lie about the start, and now and then far from it."""

    def __init__(self, cell, random):
        self.cell, self.random, arms = cell, random, cell.state().arms
        self.unit = next(iter(cell.description["groups"] or arms))
        self.model = cell.models.get(self.unit)
        middle = np.mean([arm.position for arm in arms.values()], axis=0)
        self.home = arms[self.unit].pose if self.model else ulna.pose(middle)
        self.q = arms[self.unit].cmd if self.model else None

    def _walk(self, count, width):
        size = self.random.choice([0.003, 0.03, 0.5 if self.model else 0.03])
        return np.cumsum(self.random.normal(0, size, (count, width)), axis=0) / np.sqrt(count)

    def _poses(self, count):
        return [self.home @ ulna.pose(row[:3], 3 * row[3:]) for row in self._walk(count, 6)]

    def _joints(self, count):
        return np.clip(
            self.q + 3 * self._walk(count, len(self.q)), self.model.lower, self.model.upper
        )

    def target(self):
        cell, random = self.cell, self.random
        options = {"arm": self.unit, "speed": random.choice([0.1, 0.5, 50])}
        if random.random() < 0.5:
            options["stamp"] = cell.time() - random.exponential(0.05)
        if random.random() < 0.2:
            options |= {"delay": random.uniform(0, 0.3), "smoothing": random.uniform(0.005, 0.2)}
        count = random.integers(1, 30)
        times = random.uniform(-0.4, 0.2) + np.cumsum(random.uniform(0.001, 0.04, count))
        axes = random.choice(["world", "tool"])
        calls = [
            lambda: partial(cell.stream_pose, self._poses(1)[0], random.choice([None, 0.3])),
            lambda: partial(cell.stream_twist, 3 * self._walk(1, 6)[0], axes=str(axes)),
            lambda: partial(cell.stream_chunk, times, self._poses(count)),
            lambda: partial(cell.stream_joints, self._joints(1)[0]),
            lambda: partial(cell.stream_chunk, times, joints=self._joints(count)),
        ]
        return partial(calls[random.integers(5 if self.model else 3)](), **options)

    def interruption(self):
        cell, random = self.cell, self.random
        replace = bool(random.random() < 0.7)
        move = partial(cell.move, self._poses(1)[0], arm=self.unit, block=False, replace=replace)
        speed = partial(cell.set_speed, random.choice([0.01, 0.3, 1, 1]))
        return random.choice(
            [cell.pause, cell.resume, cell.resume, speed, speed, cell.cancel, move, move]
        )


def mix(name, seed, seconds=4):
    random, sent = np.random.default_rng(seed), []
    with checked(CELLS[name]) as cell:
        sender, began = Sender(cell, random), cell.time()
        while cell.time() - began < seconds:
            sent.append(sender.target())
            call = sent[-1] if random.random() < 0.7 else random.choice(sent[-5:])
            if random.random() < 0.15:
                with suppress(ulna.InputError):  # a move that is out of reach
                    sender.interruption()()
            try:
                call()
            except ulna.CellError as error:
                assert "busy with a step" in str(error)
                cell.sleep(0.2)
                cell.cancel()
            cell.sleep(random.choice([0, 0.003, 0.02, 0.1, 0.25]))
        cell.resume()
        cell.set_speed(1)
        cell.sleep(2.5)  # the longest chunk with its delay, the timeout, and braking
        assert cell.state().state == "idle"
        for arm in cell.models:
            q = commands(cell, arm)
            assert np.ptp(q, axis=0).max() > 0.01 and np.ptp(q[-40:], axis=0).max() < 1e-4


@pytest.mark.parametrize(("seed", "name"), list(enumerate([*CELLS, "fr3"])))
def test_every_command_keeps_the_limits_and_silence_stops_the_arm(name, seed):
    mix(name, seed)
