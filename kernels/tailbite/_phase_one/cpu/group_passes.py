"""The passes over one group of blocks, and what each enters in the ledger.

Each takes the `remaining` open blocks from `slot` on, as far as the lanes go, moves those that
stay open down to slot `kept`, and returns the next free slot.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._coding.trellis import Trellis
from ..._jit.compiling import compiled, inlined
from ..._jit.memory import Pointer, aligned, at, gather, largest, load, store
from ..._jit.primitives import LANES
from ..._jit.rows import Rows
from ..._jit.vectors import (
    equal,
    lane_numbers,
    lowest_bit,
    maximum,
    maximum_of,
    minimum,
    select,
    splat,
    to_bits,
    widen,
)
from . import across_blocks as grouped
from . import leaps
from .across_blocks import Group
from .ledger import Ledger, admit, bounds_of, carry_on, start_after, starts_of, tighten


class Job(NamedTuple):
    trellis: Trellis
    values: Rows
    passes: int
    bits: NDArray[np.uint8]
    metrics: NDArray[np.float64]
    stop: NDArray[np.uint8]


@inlined
def _ahead(job: Job, ledger: Ledger, slot: int, remaining: int) -> leaps.Ahead:
    values, blocks = job.values, at(ledger.blocks, slot + LANES)
    count, row_bytes = min(remaining - LANES, LANES), values.length * values.item_bytes
    return leaps.Ahead(blocks, count, at(values.data, 0), row_bytes, at(job.bits, 0))


@compiled
def _settle(
    job: Job, group: Group, costs: Pointer, blocks: Pointer, lanes: int, leapt: bool
) -> int:
    """Of the lanes whose bit is set, write out those whose target's survivor is tail-biting.

    Return them, as bits.
    """
    targets = aligned(group.targets)
    ends = load(targets, 0)
    if leapt:
        leaps.trace_back(job.trellis, group, targets)
    else:
        grouped.trace_back(job.trellis, group, targets)
    biting = rest = widen(to_bits(equal(load(targets, 0), ends))) & lanes
    store(targets, 0, ends)
    span = leaps.BITS_PER_WORD if leapt else LANES
    grouped.write_bits(group, biting, blocks, at(job.bits, 0), span)
    while rest:
        lane = lowest_bit(rest)
        rest &= rest - 1
        job.metrics[blocks[lane]] = costs[targets[lane] * LANES + lane]
    return biting


@compiled
def first_pass(job: Job, ledger: Ledger, group: Group, slot: int, remaining: int, kept: int) -> int:
    states, blocks, rows = ledger.states, at(ledger.blocks, slot), aligned(group.final_rows)
    count = min(remaining, LANES)
    reach = grouped.load_blocks(job.trellis, group, job.values, blocks, count)
    leapt = leaps.has_room(group, reach)
    if leapt:
        store(rows, 0, 0)
        finals = leaps.forward(job.trellis, group, rows, 0, _ahead(job, ledger, slot, remaining))
    else:
        grouped.start_level(group, states)
        finals, _ = grouped.forward(job.trellis, group, None)
    store(aligned(group.targets), 0, grouped.best_states(finals, states))
    still_open = (1 << count) - 1
    still_open ^= _settle(job, group, finals, blocks, still_open, leapt)
    if still_open:
        grouped.to_rows(finals, states, rows, ledger.row)
    while still_open:
        lane = lowest_bit(still_open)
        still_open &= still_open - 1
        row = at(rows, lane * ledger.row)
        admit(ledger, kept, blocks[lane], row, row[aligned(group.targets)[lane]], job.passes == 1)
        kept += 1
    return kept


@inlined
def _wrapped_starts(bounds: Pointer, starts: Pointer, states: int, count: int) -> int:
    """π of the second pass, from the bounds of the first; return its largest value."""
    least, most = load(bounds, 0), splat(0, bounds)
    for state in range(states):
        least = minimum(least, load(bounds, state * LANES))
    for state in range(states):
        store(starts, state * LANES, load(bounds, state * LANES) - least)
        most = maximum(most, load(starts, state * LANES))
    return maximum_of(select(lane_numbers(most) < count, most, 0))


@compiled
def preview_second_pass(
    job: Job, ledger: Ledger, group: Group, slot: int, remaining: int, kept: int
) -> int:
    """Run the second pass by leaps, and trace only its favourite state (see `tighten`).

    If that survivor is tail-biting and no bound is lower, the full pass would settle on the same
    word. The other blocks stay in the ledger as they were.
    """
    states, blocks = ledger.states, at(ledger.blocks, slot)
    bounds, starts = aligned(group.final_rows), aligned(group.origin_rows)
    count = min(remaining, LANES)
    reach = grouped.load_blocks(job.trellis, group, job.values, blocks, count)
    grouped.from_rows(bounds_of(ledger, slot), ledger.row, states, bounds)
    still_open = (1 << count) - 1
    if leaps.has_room(group, reach + 2 * _wrapped_starts(bounds, starts, states, count)):
        finals = leaps.forward(
            job.trellis, group, starts, LANES, _ahead(job, ledger, slot, remaining)
        )
        targets, least = aligned(group.targets), splat(largest(finals), finals)
        store(targets, 0, grouped.best_states(starts, states))
        leaps.trace_back(job.trellis, group, targets)
        for place in range(0, states * LANES, LANES):
            bound = maximum(load(bounds, place), load(finals, place) - load(starts, place))
            store(bounds, place, bound)
            least = minimum(least, bound)
        favourites = gather(bounds, load(targets, 0) * LANES + lane_numbers(targets))
        unbeaten = widen(to_bits(equal(favourites, least))) & still_open
        still_open ^= _settle(job, group, bounds, blocks, unbeaten, True)
    while still_open:
        lane = lowest_bit(still_open)
        still_open &= still_open - 1
        row = bounds_of(ledger, slot + lane)
        admit(ledger, kept, blocks[lane], row, row[0] - starts_of(ledger, slot + lane)[0], False)
        kept += 1
    return kept


@compiled
def later_pass(
    job: Job, ledger: Ledger, group: Group, slot: int, remaining: int, kept: int, number: int
) -> int:
    count = min(remaining, LANES)
    states, row, blocks = ledger.states, ledger.row, at(ledger.blocks, slot)
    grouped.load_blocks(job.trellis, group, job.values, blocks, count)
    grouped.start_from(group, states, starts_of(ledger, slot), row)
    finals, origins = grouped.forward(job.trellis, group, True)
    final_rows, origin_rows = aligned(group.final_rows), aligned(group.origin_rows)
    grouped.to_rows(finals, states, final_rows, row)
    grouped.to_rows(origins, states, origin_rows, row)

    targets, improved = aligned(group.targets), 0
    store(targets, 0, 0)
    for lane in range(count):
        survivors = at(final_rows, lane * row), at(origin_rows, lane * row)
        state = tighten(ledger, slot + lane, *survivors, number)
        if state >= 0:
            targets[lane] = state
            improved |= 1 << lane
            job.metrics[blocks[lane]] = ledger.best[slot + lane]
    if improved:
        grouped.trace_back(job.trellis, group, targets)
        grouped.write_bits(group, improved, blocks, at(job.bits, 0), LANES)
    for lane in range(count):
        survivors = at(final_rows, lane * row), at(origin_rows, lane * row)
        total = widen(aligned(group.totals)[lane])
        kept += carry_on(
            ledger, slot + lane, kept, survivors, total, start_after(number, job.passes)
        )
    return kept
