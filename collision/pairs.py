"""Chooses the pairs of a robot's parts that are watched for self-collision."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ulna.collision.geometry import pair_gaps, set_pairs
from ulna.common.jit import Record


def choose_pairs(geometry: Record, samples: Sequence[Any], home_first: bool) -> None:
    """Watch every pair but neighbours, and those that overlap by design.

    `samples` are the links' poses in random postures. A pair overlaps by design if it touches in
    most of them, or at home (if that is sample 0).
    """
    links = geometry["part"]["link"][: geometry["parts"]]
    pairs = np.argwhere(links[:, None] > links + 1)
    set_pairs(geometry, pairs)
    gaps = np.empty((len(samples), len(pairs)))
    for base_T_link, row in zip(samples, gaps, strict=True):
        pair_gaps(geometry, base_T_link, row)
    apart_at_home = gaps[0] > 0.0 if home_first else True
    set_pairs(geometry, pairs[((gaps > 0.0).mean(axis=0) > 0.5) & apart_at_home])
