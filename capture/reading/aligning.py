"""Joins channels, each stamped by its own process, into one table with a row for each sample."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ulna.capture.format.manifest import STATE, Manifest
from ulna.capture.reading.scanning import Records

_MAX_LAG = 3_000_000_000  # ns: how far one channel may trail the others in the file
_WARM_UP = 100_000_000  # ns: a first record this early also fills the rows before it
MAX_VALUES = 1 << 18  # in one piece of the table


def column_names(manifest: Manifest) -> list[str]:
    """Each arm's measured and commanded joints first, and the processes' heartbeats last."""
    states = {info.owner: info for info in manifest.channels if info.layout == STATE}
    first = [
        f"{arm}.{column}"
        for arm in manifest.arms
        if arm in states
        for field in ("q", "cmd")
        for column in states[arm].fields.get(field, ())
    ]
    rank = {arm: i for i, arm in enumerate(manifest.arms)}
    ordered = sorted(
        manifest.channels,
        key=lambda c: (c.layout == "heartbeat", rank.get(c.owner, len(rank)), c.layout != STATE),
    )
    return list(dict.fromkeys(first + [name for info in ordered for name in info.columns]))


def _rows(manifest: Manifest, clocks: Sequence[Any], first: bool) -> tuple[Any, Any]:
    """Each row's stamp, and the newest stamp that it may take values from."""
    stamps = np.unique(np.concatenate([np.empty(0, np.int64), *clocks]))
    if not len(stamps):
        return stamps, stamps
    tick_ends = stamps - stamps % manifest.servo_period + manifest.servo_period - 1
    if manifest.lossless:  # an arm that keeps its own time may have two records in a tick
        return stamps, np.minimum(tick_ends, np.append(stamps[1:] - 1, tick_ends[-1]))
    samples = manifest.sample_of(stamps)
    last = np.append(samples[1:] != samples[:-1], True)
    limits = np.where(last, manifest.end_of(samples), stamps)
    last[0] |= first
    return stamps[last], limits[last]


def _ordered(records: Records) -> Records:
    if (records.stamps[1:] >= records.stamps[:-1]).all():
        return records
    return records.cut(np.argsort(records.stamps, kind="stable"))


def align(
    manifest: Manifest, blocks: Iterable[list[Records]], names: Sequence[str]
) -> Iterator[tuple[Any, Any]]:
    """The times and the columns `names` of the table, a bounded piece at a time."""
    place = {name: i for i, name in enumerate(names)}
    picks = [
        [(i, place[name]) for i, name in enumerate(info.columns) if name in place]
        for info in manifest.channels
    ]
    clocks = [i for i, info in enumerate(manifest.channels) if info.layout == STATE]
    step = max(MAX_VALUES // max(len(names), 1), 1)
    held: list[Records] = []
    done = -1

    def emit(final: bool) -> Iterator[tuple[Any, Any]]:
        nonlocal done, held
        fresh = [held[i].stamps[held[i].stamps > done] for i in clocks]
        stamps, limits = _rows(manifest, fresh, first=done < 0)
        if len(stamps) and not final:
            ready = limits < stamps[-1] - _MAX_LAG - manifest.sample_period
            stamps, limits = stamps[ready], limits[ready]
        for at in range(0, len(stamps), step):
            piece = limits[at : at + step]
            table = np.full((len(piece), len(names)), np.nan)
            for records, pick in zip(held, picks, strict=True):
                if pick and len(records.stamps):
                    index = np.searchsorted(records.stamps, piece, "right") - 1
                    if records.stamps[0] <= _WARM_UP:
                        index = np.maximum(index, 0)
                    known = np.searchsorted(index, 0)
                    source, target = map(list, zip(*pick, strict=True))
                    table[known:, target] = records.rows[index[known:]][:, source]
            yield manifest.seconds(stamps[at : at + step]), table
        if len(stamps):
            done = int(limits[-1])
            starts = [max(int(np.searchsorted(r.stamps, done, "right")) - 1, 0) for r in held]
            held = [r.cut(slice(start, None)) for r, start in zip(held, starts, strict=True)]

    for block in blocks:
        if held:
            yield from emit(final=False)
            block = [Records.join([old, new]) for old, new in zip(held, block, strict=True)]
        held = [_ordered(records) for records in block]
    yield from emit(final=True)
