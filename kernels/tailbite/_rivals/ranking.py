"""The best-first search continued past the ML word: all tail-biting words, in order of metric.

Start states enter the queue in the order of their prices (`starts.py`). When one comes to the top,
a pass pinned to that state gives its best word and the Δ table of its subtrellis alone.
Any other word there is the best one with some *detours*: steps at which, traced backwards, it
takes the branch that lost, each at the price of its Δ. A word's parent is the word without its
earliest detour, so the words form a tree in which each occurs once. Taking a word from the queue
adds only its cheapest child and its next sibling.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._coding.crc import ANY_CHECKER, Checker, implied_mask, is_accepted
from .._coding.plan import Plan
from .._coding.trellis import Trellis, any_trellis
from .._coding.widths import METRIC_TYPES, NO_PATH
from .._jit.compiling import compiled, inlined, kernel_for
from .._jit.memory import Pointer, aligned, at, is_raised, scratch
from .._jit.primitives import LANES
from .._jit.rows import NO_ROWS, Rows, copy_row
from .._jit.vectors import either, widen
from .._phase_one.backend import Control
from .._phase_one.lone_pass import DELTAS, Pass, forward, new_pass, pin
from .._phase_two.queue import new_queue, pop, push
from .starts import price_starts

_WORD = np.dtype(
    [
        ("metric", np.int64),
        ("parent", np.int32),
        ("time", np.int32),  # of its earliest detour; before it, the word follows survivors
        ("start", np.int32),
        ("state", np.int32),  # at `time`
    ],
    align=True,
)
_ROOT, _UNOPENED = -1, -2
# Subtrellises' Δ tables are kept up to this size, and computed again when pushed out.
_KEPT_TABLE_BYTES = 32 << 20


class Listing(NamedTuple):
    """The blocks to list, with their ML word and its verdict, which a better find replaces."""

    values: Rows
    checker: Checker
    list_size: int
    bits: NDArray[np.uint8]
    metric: NDArray[np.float64]
    passed: NDArray[np.bool_]
    mask: NDArray[np.int64]
    rank: NDArray[np.int32]


class Memory(NamedTuple):
    work: Pass
    tables: NDArray[Any]
    owners: NDArray[np.int32]  # the start state whose table is in each place
    words: NDArray[Any]
    queue: NDArray[np.int64]
    bits: NDArray[np.uint8]


def new_memory(trellis: Trellis, steps: int, list_size: int, dtype: DTypeLike) -> Memory:
    stride = steps * trellis.states + LANES
    kept = min(max(_KEPT_TABLE_BYTES // (stride * np.dtype(dtype).itemsize), 1), trellis.states)
    kept = 1 << kept.bit_length() - 1
    capacity = trellis.states + 2 * list_size + 4
    return Memory(
        new_pass(trellis, steps, dtype),
        scratch(kept * stride, dtype),
        np.empty(kept, np.int32),
        np.empty(capacity, _WORD),
        new_queue(capacity),
        np.empty(steps, np.uint8),
    )


@compiled
def _queue_next_start(trellis: Trellis, memory: Memory, prices: Pointer, queued: int) -> int:
    """Queue the cheapest start state that has not been, if any; of equals, the highest."""
    least, start = NO_PATH, 0
    for state in range(trellis.states):
        least = min(least, prices[state])
    for state in range(trellis.states):
        start = either(prices[state] == least, state, start)
    if least == NO_PATH:
        return queued
    word, prices[start] = memory.words[start], NO_PATH
    word.parent, word.time, word.start, word.state = _UNOPENED, memory.work.steps, start, start
    return push(at(memory.queue, 0), queued, least, start)


@compiled
def _table_of(trellis: Trellis, memory: Memory, start: int) -> Pointer:
    """The Δ table of one subtrellis. Computing it also gives its best word's metric."""
    place = start & len(memory.owners) - 1
    table = at(aligned(memory.tables), place * (memory.work.steps * trellis.states + LANES))
    if memory.owners[place] != start:
        memory.owners[place] = start
        starts = aligned(memory.work.starts)
        pin(starts, trellis.states, start)
        finals, _, level = forward(trellis, memory.work, starts, DELTAS, table)
        memory.words[start].metric = level + finals[start]
    return table


@compiled
def _spell(trellis: Trellis, memory: Memory, table: Pointer, node: int) -> None:
    """Write a word's bits: each ancestor gives the stretch between its detour and its child's."""
    since = 0
    while node >= 0:
        word = memory.words[node]
        state = widen(word.state)
        for step in range(word.time - 1, since - 1, -1):
            memory.bits[step] = state >> (trellis.memory - 1)
            state = (2 * state + (table[step * trellis.states + state] < 0)) & (trellis.states - 1)
        since, node = word.time, word.parent


@compiled
def _next_child(
    trellis: Trellis, memory: Memory, table: Pointer, parent: int, after: tuple[int, int], node: int
) -> bool:
    """Make `node` the parent's cheapest child beyond `after`, in the order of (metric, time)."""
    word, child = memory.words[parent], memory.words[node]
    state, least, time, detour = widen(word.state), NO_PATH, 0, 0
    # The decisions of the first K−1 steps spell the start state, so they allow no detour.
    for step in range(word.time - 1, trellis.memory - 1, -1):
        delta = widen(table[step * trellis.states + state])
        state = (2 * state + (delta < 0)) & (trellis.states - 1)
        metric = word.metric + abs(delta)
        wins = (metric <= least) & (metric + (step > after[1]) > after[0])
        least, time = either(wins, metric, least), either(wins, step, time)
        detour = either(wins, state ^ 1, detour)
    child.metric, child.parent, child.start = least, parent, word.start
    child.time, child.state = time, detour
    return least != NO_PATH


@inlined
def _differs(bits: Pointer, other: Pointer, steps: int) -> bool:
    step = 0
    while step < steps and bits[step] == other[step]:
        step += 1
    return step < steps


@inlined
def _copy(source: Pointer, target: Pointer, steps: int) -> None:
    for step in range(steps):
        target[step] = source[step]


@compiled
def _list_block(
    trellis: Trellis, listing: Listing, memory: Memory, block: int, prices: Pointer, stop: Pointer
) -> None:
    steps, queue, bits = memory.work.steps, at(memory.queue, 0), at(memory.bits, 0)
    answer = at(listing.bits, block * steps)
    copy_row(listing.values, block, aligned(memory.work.values))
    for place in range(len(memory.owners)):
        memory.owners[place] = -1
    queued, made, rank = _queue_next_start(trellis, memory, prices, 0), trellis.states, 0
    while queued and not is_raised(stop):
        _, node, queued = pop(queue, queued)
        word = memory.words[node]
        table = _table_of(trellis, memory, widen(word.start))
        if word.parent == _UNOPENED:
            word.parent = _ROOT
            queued = push(queue, queued, word.metric, node)
            queued = _queue_next_start(trellis, memory, prices, queued)
            continue

        # The ML word holds rank 0 even where others tie with it.
        _spell(trellis, memory, table, node)
        if _differs(bits, answer, steps):
            rank += 1
            mask = implied_mask(listing.checker, bits)
            if is_accepted(listing.checker, mask):
                _copy(bits, answer, steps)
                listing.metric[block], listing.passed[block] = word.metric, True
                listing.mask[block], listing.rank[block] = mask, rank
                return
            if rank >= listing.list_size - 1:
                return

        for parent, after in (
            (node, (-1, 0)),
            (widen(word.parent), (word.metric, widen(word.time))),
        ):
            if parent >= 0 and _next_child(trellis, memory, table, parent, after, made):
                queued = push(queue, queued, memory.words[made].metric, made)
                made += 1


def _example(dtype: np.dtype[Any]) -> tuple[Any, ...]:
    bits, reals, trellis = np.empty((1, 1), np.uint8), np.empty(1), any_trellis()
    verdict = np.empty(1, bool), np.empty(1, np.int64), np.empty(1, np.int32)
    listing = Listing(NO_ROWS, ANY_CHECKER, 1, bits, reals, *verdict)
    blocks, prices, stop = np.empty(1, np.int64), np.empty((1, 1), np.int64), np.empty(1, np.uint8)
    return trellis, listing, new_memory(trellis, 2, 1, dtype), blocks, prices, stop


@kernel_for(METRIC_TYPES, _example)
def _list_blocks(
    trellis: Trellis,
    listing: Listing,
    memory: Memory,
    blocks: NDArray[np.int64],
    prices: NDArray[np.int64],
    stop: NDArray[np.uint8],
) -> None:
    for place in range(len(blocks)):
        own = at(prices, place * trellis.states)
        _list_block(trellis, listing, memory, blocks[place], own, at(stop, 0))


def list_words(
    plan: Plan, listing: Listing, blocks: NDArray[np.int64], dtype: np.dtype[Any], control: Control
) -> None:
    """Try these blocks' words after the ML one, until one passes or the list is spent."""
    prices = price_starts(plan, listing.values, blocks, dtype, control)
    control.check()
    memory = new_memory(plan.trellis, plan.steps, listing.list_size, dtype)
    _list_blocks[dtype](plan.trellis, listing, memory, blocks, prices, control.stop)
    control.check()
