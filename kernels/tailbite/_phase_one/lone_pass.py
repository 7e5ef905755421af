"""One Viterbi pass over one block, with a butterfly in each vector lane.

It serves whatever cannot fill the lanes with blocks: a lone block, a long one, a large K, and
the passes that phase two and the list need.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._coding.trellis import Trellis
from .._jit.compiling import compiled, inlined
from .._jit.memory import Pointer, aligned, at, load, scratch, store
from .._jit.primitives import LANES
from .._jit.vectors import (
    Vector,
    deinterleave,
    lane_numbers,
    minimum,
    select,
    splat,
    to_bits,
    to_mask,
    widen,
)

# What a pass records besides its final metrics and its decisions.
NOTHING_MORE, ORIGINS, DELTAS = range(3)


class Pass(NamedTuple):
    """Scratch memory for passes over one block."""

    steps: int
    values: NDArray[Any]  # the block
    starts: NDArray[Any]  # free for the caller to build π in
    metrics: NDArray[Any]  # two rows of states, used in turn
    origins: NDArray[np.int16]  # likewise: the state in which each survivor started
    decisions: NDArray[np.uint32]  # [step, input bit, LANES butterflies]


def new_pass(trellis: Trellis, steps: int, dtype: DTypeLike) -> Pass:
    row = max(trellis.states, 2 * LANES)
    return Pass(
        steps,
        scratch(steps * trellis.n, dtype),
        scratch(row, dtype),
        scratch(2 * row, dtype),
        scratch(2 * row, np.int16),
        np.empty(steps * row // LANES, np.uint32),
    )


@inlined
def _add_where(metrics: Vector, outputs: int, value: Vector) -> Vector:
    return select(to_mask(outputs), metrics + value, metrics)


@compiled
def forward(
    trellis: Trellis, work: Pass, starts: Pointer, record: int, deltas: Pointer
) -> tuple[Pointer, Pointer]:
    """Run from the start metrics π; return the final metrics M and the survivors' origins.

    With `record=DELTAS`, `deltas[step, state]` becomes the metric through decision 1 minus the
    metric through decision 0: its magnitude is the paper's Δ and its sign the decision.
    """
    states, n = trellis.states, trellis.n
    half, row = states >> 1, max(states, 2 * LANES)
    groups = row // (2 * LANES)
    old, old_origins = aligned(work.metrics), aligned(work.origins)
    new, new_origins = at(old, row), at(old_origins, row)
    for state in range(0, states, LANES):
        store(old, state, load(starts, state))
        store(old_origins, state, lane_numbers(old_origins) + state)

    # A branch costs Σ value over its 1s, plus the step's negative magnitudes. The second part
    # is the same for every branch, so it is added once, at the end.
    values, negatives = aligned(work.values), 0
    for step in range(work.steps):
        outputs, decisions = at(trellis.lane_outputs, 0), at(work.decisions, 2 * groups * step)
        for group in range(groups):
            first = group * LANES
            low0, low1 = deinterleave(load(old, 2 * first), load(old, 2 * first + LANES))
            high0, high1 = low0, low1
            generator = 0
            while generator < n:
                value = splat(values[generator], values)
                low0 = _add_where(low0, outputs[0], value)
                low1 = _add_where(low1, outputs[1], value)
                high0 = _add_where(high0, outputs[2], value)
                high1 = _add_where(high1, outputs[3], value)
                outputs = at(outputs, 4)
                generator += 1
            # With fewer states than lanes, the second store covers the first one's excess.
            store(new, first, minimum(low0, low1))
            store(new, half + first, minimum(high0, high1))
            decisions[group] = to_bits(low1 < low0)
            decisions[groups + group] = to_bits(high1 < high0)
            if record == ORIGINS:
                even, odd = deinterleave(
                    load(old_origins, 2 * first), load(old_origins, 2 * first + LANES)
                )
                store(new_origins, first, select(low1 < low0, odd, even))
                store(new_origins, half + first, select(high1 < high0, odd, even))
            elif record == DELTAS:
                store(deltas, step * states + first, low1 - low0)
                store(deltas, step * states + half + first, high1 - high0)
        values = at(values, n)
        old, new, old_origins, new_origins = new, old, new_origins, old_origins

    values = aligned(work.values)
    for place in range(work.steps * n):
        negatives -= min(values[place], 0)
    for state in range(0, states, LANES):
        store(old, state, load(old, state) + negatives)
    return old, old_origins


@compiled
def trace_back(trellis: Trellis, decisions: Pointer, steps: int, state: int, bits: Pointer) -> int:
    """Write the input bits of the survivor that ends in `state`; return where it started."""
    states, newest = trellis.states, trellis.memory - 1
    groups = max(states // (2 * LANES), 1)
    for step in range(steps - 1, -1, -1):
        bit, butterfly = state >> newest, state & (states // 2 - 1)
        bits[step] = bit
        word = widen(decisions[(2 * step + bit) * groups + (butterfly >> 5)])
        state = 2 * butterfly + (word >> (butterfly & 31) & 1)
    return state


@inlined
def pin(starts: Pointer, states: int, state: int, total: int) -> None:
    """Start metrics under which every survivor begins in `state`: no path costs over `total`."""
    for first in range(0, states, LANES):
        store(starts, first, total + 1)
    starts[state] = 0
