"""Cells for the streams' tests, in lockstep."""

from contextlib import contextmanager

import numpy as np
from support.runs import assert_within_limits, lockstep

from ulna.shm.layouts import A_STATE

FR3 = '[[arm]]\nmodel = "fr3"\nstart = [0, -0.52, 0, -2.27, 0, 1.75, 0.78]\n'


def inner(cell):
    """The `LockstepCell` behind a client."""
    return cell._connection.cell


def commands(cell, arm="arm"):
    """The driver's commands of the last 10 s, one for each tick."""
    return inner(cell).master.cell.bus.reader(arm, A_STATE).drain()["cmd"][:, : cell.models[arm].n]


def hand(cell, arm="arm"):
    return cell.models[arm].fk(commands(cell, arm))[:, :3, 3]


@contextmanager
def checked(source):
    """A client, whose every command must have kept the limits, without a fault."""
    with lockstep(source) as cell:
        yield cell
        assert not cell.status()["faults"]
        for arm, model in cell.models.items():
            assert_within_limits(commands(cell, arm), model)


def repeat(cell, seconds, send, rate=10):
    """Call `send(t)` at that rate."""
    for t in np.arange(0, seconds - 1e-9, 1 / rate):
        send(t)
        cell.sleep(1 / rate)
