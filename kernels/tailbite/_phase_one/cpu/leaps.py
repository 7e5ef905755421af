"""A quicker pass across blocks, without origins: three steps at a time, and no comparisons.

Eight neighbouring states lead to eight states three steps on, and to no others, so a *leap* of
twelve butterflies stays in registers. Metrics are multiplied by 8 and tagged, in the three bits
that this frees, with their place among the eight. A minimum then carries the decisions along,
and of equal metrics it takes the lowest place: decision 0, as everywhere else. The last one or
two steps of a block go singly, with a tag of one bit.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._coding.trellis import Trellis
from ..._jit.compiling import compiled, inlined
from ..._jit.memory import Pointer, aligned, at, gather_low, largest, load, prefetch, store
from ..._jit.primitives import LANES
from ..._jit.vectors import Vector, lane_numbers, minimum, splat
from .across_blocks import Group, fill_branches

# Traced bits are packed ten leaps to a word.
BITS_PER_WORD = 30
# The metrics after every leap are kept for the traceback; this many stay in the second cache.
_MOST_KEPT = 4096


class Ahead(NamedTuple):
    """The next group's blocks, whose memory a pass asks for while it computes."""

    blocks: Pointer
    block_count: int
    values: Pointer
    row_bytes: int
    bits: Pointer


@inlined
def _prefetch_block(ahead: Ahead, block: int, steps: int) -> None:
    place, end = block * ahead.row_bytes, (block + 1) * ahead.row_bytes
    while place < end:
        prefetch(ahead.values, place)
        place += 64
    prefetch(ahead.values, end - 1)
    prefetch(ahead.bits, block * steps)


def kept_vectors(trellis: Trellis, steps: int) -> int:
    """The vectors that a pass keeps; 0 if leaps do not suit this trellis."""
    count = (1 + steps // 3 + steps % 3) * trellis.states
    return count if len(trellis.leap_offsets) and count <= _MOST_KEPT else 0


@inlined
def has_room(group: Group, reach: int) -> bool:
    """Whether tagged metrics fit, where `reach` is Σ|value| + the dearest branch + 2·max π.

    A metric falls by at most Σ|value|. Of the two branches into a state, one costs no more than
    zero, so it never exceeds the highest start by more than one branch.
    """
    return group.may_leap and reach <= largest(group.totals) >> 2


@inlined
def _butterfly(cost: Vector, even: Vector, odd: Vector) -> tuple[Vector, Vector]:
    return minimum(even + cost, odd - cost), minimum(even - cost, odd + cost)


@inlined
def _step(costs: Pointer, offsets: Pointer, metrics: Any) -> Any:
    low0, high0 = _butterfly(load(costs, offsets[0]), metrics[0], metrics[1])
    low1, high1 = _butterfly(load(costs, offsets[1]), metrics[2], metrics[3])
    low2, high2 = _butterfly(load(costs, offsets[2]), metrics[4], metrics[5])
    low3, high3 = _butterfly(load(costs, offsets[3]), metrics[6], metrics[7])
    return low0, low1, low2, low3, high0, high1, high2, high3


@inlined
def _tagged(old: Pointer, place: int) -> Vector:
    return load(old, place * LANES) & -8 | place


@inlined
def _leap(costs: Pointer, offsets: Pointer, old: Pointer, states: int) -> None:
    new, stride = at(old, states * LANES), states // 8 * LANES
    for first in range(0, stride, LANES):
        eight = at(old, 8 * first)
        low = _tagged(eight, 0), _tagged(eight, 1), _tagged(eight, 2), _tagged(eight, 3)
        high = _tagged(eight, 4), _tagged(eight, 5), _tagged(eight, 6), _tagged(eight, 7)
        metrics = _step(costs, offsets, low + high)
        metrics = _step(costs, at(offsets, 8), _step(costs, at(offsets, 4), metrics))
        for place in range(8):
            store(new, first + place * stride, metrics[place])
        offsets = at(offsets, 12)


@inlined
def _single_step(costs: Pointer, labels: Pointer, old: Pointer, states: int) -> None:
    for state in range(states // 2):
        pair, cost = at(old, 2 * state * LANES), load(costs, labels[2 * state] * LANES)
        low, high = _butterfly(cost, _tagged(pair, 0), _tagged(pair, 1))
        store(old, (states + state) * LANES, low)
        store(old, (states + states // 2 + state) * LANES, high)


@compiled
def forward(
    trellis: Trellis, group: Group, starts: Pointer, start_stride: int, ahead: Ahead
) -> Pointer:
    """Run a pass from π; return the final metrics, in the paper's units.

    A `start_stride` of 0 gives every state the same π.
    """
    states, n, steps = trellis.states, trellis.n, group.steps
    old, finals, costs = aligned(group.kept), aligned(group.metrics), aligned(group.branches)
    floor, offsets, values = -1 - largest(old), at(trellis.leap_offsets, 0), aligned(group.values)
    level = (load(aligned(group.totals), 0) << 3) + floor
    for state in range(states):
        store(old, state * LANES, level + (load(starts, state * start_stride) << 4))
    lane, share = 0, 3 * LANES // steps + 1
    for time in range(0, steps - 2, 3):
        # A few blocks at each leap: asking for all at once would stall until most had come.
        for _ in range(min(share, ahead.block_count - lane)):
            _prefetch_block(ahead, ahead.blocks[lane], steps)
            lane += 1
        for step in range(3):
            fill_branches(at(costs, step * LANES << n), at(values, (time + step) * n * LANES), n, 3)
        # With a constant count of states, the stores need no registers for their addresses.
        if states == 64:
            _leap(costs, offsets, old, 64)
        else:
            _leap(costs, offsets, old, states)
        old = at(old, states * LANES)
    for time in range(steps - steps % 3, steps):
        fill_branches(costs, at(values, time * n * LANES), n, 3)
        _single_step(costs, at(trellis.labels, 0), old, states)
        old = at(old, states * LANES)
    for state in range(states):
        store(finals, state * LANES, (load(old, state * LANES) >> 4) - (floor >> 4))
    return finals


@compiled
def trace_back(trellis: Trellis, group: Group, targets: Pointer) -> None:
    """Trace the survivor into each lane's target, and put its start state there instead."""
    states, time, leaps = trellis.states, group.steps, group.steps // 3
    # `path` is a state, with the input bits that follow it above.
    path, word, lanes = load(targets, 0), splat(0, np.int32), lane_numbers(np.int32)
    for row in range(leaps + time % 3, 0, -1):
        width = 3 if row <= leaps else 1
        metrics = at(aligned(group.kept), row * states * LANES)
        path = path << width | gather_low(metrics, (path & states - 1) * LANES + lanes) & 7
        word = word << width | path >> trellis.memory & (1 << width) - 1
        time -= width
        store(aligned(group.words), time // BITS_PER_WORD * LANES, word)
    store(targets, 0, path & states - 1)
