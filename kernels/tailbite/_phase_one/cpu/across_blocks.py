"""The Viterbi pass with a block in each vector lane: no lane ever needs another's data.

Metrics here are 2·cost − 2·Σ|value|, so that complementary branches cost b and −b.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..._coding.trellis import Trellis
from ..._jit.compiling import compiled, inlined
from ..._jit.memory import Pointer, aligned, at, gather, load, scratch, store, transpose, view
from ..._jit.primitives import LANES
from ..._jit.rows import Rows, load_integers, store_first
from ..._jit.vectors import (
    Vector,
    convert,
    lane_numbers,
    lowest_bit,
    magnitude,
    maximum,
    maximum_of,
    minimum,
    select,
    splat,
    to_bits,
    to_mask,
)

_SQUARE = LANES * LANES


class Group(NamedTuple):
    """Scratch memory for LANES blocks. The lane is the last axis of each array but the rows."""

    steps: int
    may_leap: bool
    square: NDArray[Any]  # on its way through a transpose
    values: NDArray[Any]  # [n·L]
    totals: NDArray[Any]
    branches: NDArray[Any]  # [3 steps, label]
    metrics: NDArray[Any]  # [2, state], used in turn
    origins: NDArray[Any]  # likewise
    kept: NDArray[Any]  # [leap, state]
    decisions: NDArray[np.int32]  # [step, state], a bit a lane
    words: NDArray[np.int32]  # [L / 32]: traced bits
    targets: NDArray[np.int32]  # the state to trace from
    final_rows: NDArray[Any]  # [lane, state]
    origin_rows: NDArray[Any]  # [lane, state]


def suits(trellis: Trellis, steps: int) -> bool:
    """Whether a group's working set stays in the cache."""
    return trellis.states <= 512 and trellis.n <= 6 and trellis.states * steps <= 1 << 20


def new_group(trellis: Trellis, steps: int, dtype: DTypeLike, kept: int = 0) -> Group:
    table = max(trellis.states, LANES) * LANES
    return Group(
        steps,
        may_leap=kept > 0,
        square=scratch(_SQUARE, dtype),
        values=scratch(steps * trellis.n * LANES + _SQUARE, dtype),
        totals=scratch(LANES, dtype),
        branches=scratch(3 * LANES << trellis.n, dtype),
        metrics=scratch(2 * table, dtype),
        origins=scratch(2 * table, dtype),
        kept=scratch(kept * LANES, dtype),
        decisions=scratch(steps * trellis.states, np.int32),
        words=scratch(2 * (steps + LANES), np.int32),
        targets=scratch(LANES, np.int32),
        final_rows=scratch(table, dtype),
        origin_rows=scratch(table, dtype),
    )


@compiled
def _transpose(source: Pointer, source_stride: int, target: Pointer, target_stride: int) -> None:
    transpose(source, source_stride, target, target_stride)


@compiled
def load_blocks(trellis: Trellis, group: Group, rows: Rows, blocks: Pointer, count: int) -> int:
    """Put a block in each of the first `count` lanes; the others compute on leftovers.

    Return a bound on Σ|value| plus the dearest branch, over those blocks.
    """
    square, values, size = aligned(group.square), aligned(group.values), rows.length
    for done in range(0, size, LANES):
        for lane in range(count):
            part = load_integers(rows, blocks[lane] * size + done, size - done, square)
            store(square, lane * LANES, part)
        _transpose(square, LANES, at(values, done * LANES), LANES)
    totals = peaks = splat(0, values)
    for place in range(size):
        part = magnitude(load(values, place * LANES))
        totals, peaks = totals + part, maximum(peaks, part)
    store(aligned(group.totals), 0, totals)
    used = lane_numbers(values) < count
    return maximum_of(select(used, totals, 0)) + trellis.n * maximum_of(select(used, peaks, 0))


@inlined
def start_level(group: Group, states: int) -> None:
    """π = 0."""
    metrics = aligned(group.metrics)
    for state in range(states):
        store(metrics, state * LANES, splat(0, metrics) - load(aligned(group.totals), 0))


@inlined
def start_from(group: Group, states: int, rows: Pointer, row: int) -> None:
    """π from a row for each lane."""
    metrics = aligned(group.metrics)
    from_rows(rows, row, states, metrics)
    totals = load(aligned(group.totals), 0)
    for state in range(states):
        start = load(metrics, state * LANES)
        store(metrics, state * LANES, start + start - totals)
        store(aligned(group.origins), state * LANES, state)


@inlined
def fill_branches(branches: Pointer, values: Pointer, n: int, shift: int) -> None:
    """The cost of every label: +value for each 1 in it, −value for each 0, shifted up."""
    first, second = load(values, 0) << shift, load(values, LANES) << shift
    store(branches, 0, splat(0, values) - first - second)
    store(branches, LANES, first - second)
    store(branches, 2 * LANES, second - first)
    store(branches, 3 * LANES, first + second)
    generator = 2
    while generator < n:
        value, filled = load(values, generator * LANES) << shift, LANES << generator
        label = 0
        while label < filled:
            cost = load(branches, label)
            store(branches, label, cost - value)
            store(branches, filled + label, cost + value)
            label += LANES
        generator += 1


class _Step(NamedTuple):
    old: Pointer
    new: Pointer
    old_origins: Pointer
    new_origins: Pointer
    decisions: Pointer


@inlined
def _compare_select(step: _Step, state: int, metrics: tuple[Vector, Vector], origins: Any) -> None:
    through0, through1 = metrics
    store(step.new, state * LANES, minimum(through0, through1))
    step.decisions[state] = to_bits(through1 < through0)
    if origins is not None:
        store(step.new_origins, state * LANES, select(through1 < through0, origins[1], origins[0]))


@inlined
def _butterfly(
    step: _Step, low: int, high: int, costs: tuple[Vector, ...], tracking: bool | None
) -> None:
    """From states 2·low and 2·low + 1 to states `low` and `high`."""
    even, odd = load(step.old, 2 * low * LANES), load(step.old, (2 * low + 1) * LANES)
    into_low, into_high = (even + costs[0], odd - costs[1]), (even - costs[2], odd + costs[3])
    if tracking is None:
        _compare_select(step, low, into_low, None)
        _compare_select(step, high, into_high, None)
    else:
        origins = (
            load(step.old_origins, 2 * low * LANES),
            load(step.old_origins, (2 * low + 1) * LANES),
        )
        _compare_select(step, low, into_low, origins)
        _compare_select(step, high, into_high, origins)


@compiled
def forward(trellis: Trellis, group: Group, tracking: bool | None) -> tuple[Pointer, Pointer]:
    """Run one pass; return the final metrics, in the paper's units, and the origins.

    `tracking=None` compiles a version that does without origins.
    """
    states, n = trellis.states, trellis.n
    half, table = states >> 1, max(states, LANES) * LANES
    labels, branches = at(trellis.labels, 0), aligned(group.branches)
    old, old_origins = aligned(group.metrics), aligned(group.origins)
    new, new_origins = at(old, table), at(old_origins, table)
    complement = (1 << n) - 1
    for time in range(group.steps):
        fill_branches(branches, at(aligned(group.values), time * n * LANES), n, 0)
        step = _Step(
            old, new, old_origins, new_origins, at(aligned(group.decisions), time * states)
        )
        if trellis.symmetric and states == 64:
            # The same as below, but with constant counts the compiler unrolls it.
            for first in range(0, 32, 8):
                for low in range(first, first + 8):
                    cost = load(branches, labels[2 * low] * LANES)
                    _butterfly(step, low, 32 + low, (cost, cost, cost, cost), tracking)
        elif trellis.symmetric:
            for low in range(half):
                cost = load(branches, labels[2 * low] * LANES)
                _butterfly(step, low, half + low, (cost, cost, cost, cost), tracking)
        else:
            for low in range(half):
                costs = (
                    load(branches, labels[2 * low] * LANES),
                    load(branches, (labels[2 * low + 1] ^ complement) * LANES),
                    load(branches, (labels[states + 2 * low] ^ complement) * LANES),
                    load(branches, labels[states + 2 * low + 1] * LANES),
                )
                _butterfly(step, low, half + low, costs, tracking)
        old, new, old_origins, new_origins = new, old, new_origins, old_origins

    totals = load(aligned(group.totals), 0)
    for state in range(states):
        store(old, state * LANES, (load(old, state * LANES) >> 1) + totals)
    return old, old_origins


@inlined
def best_states(finals: Pointer, states: int) -> Vector:
    """Each lane's state of least metric; of equals, the lowest."""
    least, best = load(finals, 0), splat(0, finals)
    for state in range(1, states):
        metrics = load(finals, state * LANES)
        best = select(metrics < least, state, best)
        least = minimum(metrics, least)
    return convert(best, np.int32)


@inlined
def to_rows(by_state: Pointer, states: int, rows: Pointer, row: int) -> None:
    for first in range(0, states, LANES):
        _transpose(at(by_state, first * LANES), LANES, at(rows, first), row)


@inlined
def from_rows(rows: Pointer, row: int, states: int, by_state: Pointer) -> None:
    for first in range(0, states, LANES):
        _transpose(at(rows, first), row, at(by_state, first * LANES), LANES)


@compiled
def trace_back(trellis: Trellis, group: Group, targets: Pointer) -> None:
    """Trace the survivor into each lane's target, and put its start state there instead."""
    state, word, lanes = load(targets, 0), splat(0, targets), lane_numbers(targets)
    for time in range(group.steps - 1, -1, -1):
        word = word + word + (state >> (trellis.memory - 1))
        store(aligned(group.words), time & -LANES, word)
        decisions = gather(at(aligned(group.decisions), time * trellis.states), state)
        state = ((state + state) & (trellis.states - 1)) | ((decisions >> lanes) & 1)
    store(targets, 0, state)


@compiled
def write_bits(group: Group, lanes: int, blocks: Pointer, bits: Pointer, span: int) -> None:
    """Unpack traced words, of `span` bits each, for the lanes whose bit is set in `lanes`."""
    steps, words = group.steps, view(aligned(group.words), np.uint32)
    while lanes:
        lane = lowest_bit(lanes)
        lanes &= lanes - 1
        row, word, done = at(bits, blocks[lane] * steps), at(words, lane), 0
        while done < steps:
            store_first(row, done, steps - done, convert(to_mask(word[0]), bits))
            word, done = at(word, LANES), done + span
