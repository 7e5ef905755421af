"""The Viterbi pass with a block in each vector lane: no lane ever needs another's data.

Metrics here are 2·cost − 2·Σ|value|, so that complementary branches cost b and −b.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._jit.compiling import compiled, inlined
from .._jit.memory import Pointer, aligned, at, gather, load, scratch, store, transpose, view
from .._jit.primitives import LANES
from .._jit.rows import load_integers, store_first
from .._jit.vectors import (
    Vector,
    convert,
    lane_numbers,
    lowest_bit,
    minimum,
    select,
    splat,
    to_bits,
    to_mask,
)
from .._prepare import Soft
from .._trellis import Trellis

_SQUARE = LANES * LANES


class Group(NamedTuple):
    """Scratch memory for LANES blocks. The lane is the last axis of each array but the rows."""

    steps: int
    square: NDArray[Any]  # on its way through a transpose
    values: NDArray[Any]  # [n·L]
    totals: NDArray[Any]
    branches: NDArray[Any]  # [label]: the costs of one step
    metrics: NDArray[Any]  # [2, state], used in turn
    origins: NDArray[Any]  # likewise
    decisions: NDArray[np.int32]  # [step, state], a bit a lane
    words: NDArray[np.int32]  # [L / 32]: traced bits
    targets: NDArray[np.int32]  # the state to trace from
    final_rows: NDArray[Any]  # [lane, state]
    origin_rows: NDArray[Any]  # [lane, state]


def suits(trellis: Trellis, steps: int) -> bool:
    """Whether a group's working set stays in the cache."""
    return trellis.states <= 512 and trellis.n <= 6 and trellis.states * steps <= 1 << 20


def new_group(trellis: Trellis, steps: int, dtype: DTypeLike) -> Group:
    table = max(trellis.states, LANES) * LANES
    return Group(
        steps,
        square=scratch(_SQUARE, dtype),
        values=scratch(steps * trellis.n * LANES + _SQUARE, dtype),
        totals=scratch(LANES, dtype),
        branches=scratch(LANES << trellis.n, dtype),
        metrics=scratch(2 * table, dtype),
        origins=scratch(2 * table, dtype),
        decisions=scratch(steps * trellis.states, np.int32),
        words=scratch(steps + LANES, np.int32),
        targets=scratch(LANES, np.int32),
        final_rows=scratch(table, dtype),
        origin_rows=scratch(table, dtype),
    )


@compiled
def _transpose(source: Pointer, source_stride: int, target: Pointer, target_stride: int) -> None:
    transpose(source, source_stride, target, target_stride)


@compiled
def load_blocks(group: Group, soft: Soft, blocks: Pointer, count: int) -> None:
    """Put a block in each of the first `count` lanes. The other lanes compute on leftovers."""
    square, size = aligned(group.square), soft.rows.length
    for done in range(0, size, LANES):
        for lane in range(count):
            part = load_integers(soft.rows, blocks[lane] * size + done, size - done, square)
            store(square, lane * LANES, part)
        _transpose(square, LANES, at(aligned(group.values), done * LANES), LANES)
    for lane in range(count):
        aligned(group.totals)[lane] = soft.totals[blocks[lane]]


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
    for first in range(0, states, LANES):
        _transpose(at(rows, first), row, at(metrics, first * LANES), LANES)
    totals = load(aligned(group.totals), 0)
    for state in range(states):
        start = load(metrics, state * LANES)
        store(metrics, state * LANES, start + start - totals)
        store(aligned(group.origins), state * LANES, state)


@inlined
def _fill_branches(branches: Pointer, values: Pointer, n: int) -> None:
    """The cost of every label: +value for each 1 in it, −value for each 0."""
    first, second = load(values, 0), load(values, LANES)
    store(branches, 0, splat(0, values) - first - second)
    store(branches, LANES, first - second)
    store(branches, 2 * LANES, second - first)
    store(branches, 3 * LANES, first + second)
    for generator in range(2, n):
        value, filled = load(values, generator * LANES), LANES << generator
        label = 0
        while label < filled:
            cost = load(branches, label)
            store(branches, label, cost - value)
            store(branches, filled + label, cost + value)
            label += LANES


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
        _fill_branches(branches, at(aligned(group.values), time * n * LANES), n)
        step = _Step(
            old, new, old_origins, new_origins, at(aligned(group.decisions), time * states)
        )
        if trellis.symmetric and states == 64:
            # The same as below, but with a constant count the compiler unrolls it.
            for low in range(32):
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
def trace_back(trellis: Trellis, group: Group, state: Vector) -> Vector:
    """Trace a survivor in every lane into `group.words`; return the states where they started."""
    word, lanes = splat(0, state), lane_numbers(state)
    for time in range(group.steps - 1, -1, -1):
        word = word + word + (state >> (trellis.memory - 1))
        store(aligned(group.words), time & -LANES, word)
        decisions = gather(at(aligned(group.decisions), time * trellis.states), state)
        state = ((state + state) & (trellis.states - 1)) | ((decisions >> lanes) & 1)
    return state


@compiled
def write_bits(group: Group, lanes: int, blocks: Pointer, bits: Pointer) -> None:
    """Unpack the traced words of the lanes whose bit is set in `lanes` into their blocks' rows."""
    steps, words = group.steps, view(aligned(group.words), np.uint32)
    while lanes:
        lane = lowest_bit(lanes)
        lanes &= lanes - 1
        for done in range(0, steps, LANES):
            unpacked = convert(to_mask(words[done + lane]), bits)
            store_first(bits, blocks[lane] * steps + done, steps - done, unpacked)
