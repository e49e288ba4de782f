"""A ring of records with one writer and any number of readers, none of whom ever waits.

The ring is an array of 64-bit words: a header, then the slots. Record k (from 1) goes to slot
k % slots, and its first word is k. The writer zeroes that word, fills the slot, sets it to k, and
only then announces k in the header. A reader copies a slot and keeps the copy if the word was k
both before and after. A writer killed in mid-write leaves the announced record whole.

A record may end in a long array whose length in use is its third word. Only that much is copied.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from ulna.common.jit import inline, kernel

VERSION, SLOTS, WIDTH, HEAD, ARRAY, ITEM = range(6)  # ARRAY: where that array starts, in words
HEADER = 8  # words: one cache line


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, args[0]).data,
                       [args[1]])  # fmt: skip


def _atomic_load(ordering: str) -> Any:
    @intrinsic
    def load(typing: Any, words: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load_atomic(_address(context, builder, signature, args), ordering, 8)

        return types.int64(words, types.intp), emit

    return load


def _atomic_store(ordering: str) -> Any:
    @intrinsic
    def store(typing: Any, words: Any, index: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            builder.store_atomic(args[2], _address(context, builder, signature, args), ordering, 8)
            return context.get_dummy_value()

        return types.none(words, types.intp, types.int64), emit

    return store


def _fence(ordering: str) -> Any:
    @intrinsic
    def fence(typing: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            builder.fence(ordering)
            return context.get_dummy_value()

        return types.none(), emit

    return fence


load_acquire, load_relaxed = _atomic_load("acquire"), _atomic_load("monotonic")
store_release, store_relaxed = _atomic_store("release"), _atomic_store("monotonic")
fence_acquire, fence_release = _fence("acquire"), _fence("release")


@inline
def _slot(ring: Any, seq: int) -> int:
    return HEADER + seq % ring[SLOTS] * ring[WIDTH]


@inline
def _used(ring: Any, words: Any, start: int) -> int:
    """The words in use in the record at `words[start]`."""
    if ring[ITEM] == 0:
        return ring[WIDTH]
    return min(ring[ARRAY] + ring[ITEM] * max(load_relaxed(words, start + 2), 0), ring[WIDTH])


@kernel
def publish(ring: Any, record: Any, stamp: int) -> None:
    """Number and stamp `record`, and append it."""
    seq = load_relaxed(ring, HEAD) + 1
    record[0], record[1] = seq, stamp
    slot = _slot(ring, seq)
    store_relaxed(ring, slot, 0)
    fence_release()
    for i in range(1, _used(ring, record, 0)):
        store_relaxed(ring, slot + i, record[i])
    store_release(ring, slot, seq)
    store_release(ring, HEAD, seq)


@inline
def _copy(ring: Any, seq: int, out: Any) -> bool:
    slot = _slot(ring, seq)
    if load_acquire(ring, slot) != seq:
        return False
    for i in range(min(_used(ring, ring, slot), len(out))):
        out[i] = load_relaxed(ring, slot + i)
    fence_acquire()
    return load_relaxed(ring, slot) == seq


@kernel
def read_latest(ring: Any, record: Any, scratch: Any) -> bool:
    """Replace `record` by the newest one, if there is a newer. A torn copy stays in `scratch`."""
    for _ in range(4):  # only a writer that laps the whole ring during one copy forces a retry
        head = load_acquire(ring, HEAD)
        if head == record[0]:
            return False
        if _copy(ring, head, scratch):
            for i in range(min(_used(ring, scratch, 0), len(record))):
                record[i] = scratch[i]
            return True
    return False


@kernel
def read_since(ring: Any, last: int, out: Any) -> tuple[int, int]:
    """Copy the records after number `last` to the rows of `out`, oldest first.

    Returns how many were copied, and the number to go on from. Overwritten ones are skipped.
    """
    head = load_acquire(ring, HEAD)
    seq, count = max(last, head - ring[SLOTS]), 0
    while seq < head and count < len(out):
        seq += 1
        if _copy(ring, seq, out[count]):
            count += 1
    return count, seq
