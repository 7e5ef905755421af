"""The passes over one group of blocks, and what each enters in the ledger."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._jit.compiling import compiled, inlined
from .._jit.memory import Pointer, aligned, at, load, store
from .._jit.primitives import LANES
from .._jit.rows import Rows
from .._jit.vectors import (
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
from .._trellis import Trellis
from . import _across_blocks as grouped
from . import _leaps as leaps
from ._across_blocks import Group
from ._ledger import Ledger, admit, bounds_of, carry_on, starts_of, tighten


class Job(NamedTuple):
    trellis: Trellis
    values: Rows
    passes: int
    bits: NDArray[np.uint8]
    metrics: NDArray[np.float64]
    stop: NDArray[np.uint8]


@compiled
def _settle_best(
    job: Job, group: Group, costs: Pointer, blocks: Pointer, count: int, leapt: bool
) -> int:
    """Write out each lane whose state of least cost has a tail-biting survivor.

    Return the other lanes, as bits. That state is left in `group.targets`.
    """
    targets = aligned(group.targets)
    best = grouped.best_states(costs, job.trellis.states)
    store(targets, 0, best)
    if leapt:
        leaps.trace_back(job.trellis, group, targets)
    else:
        grouped.trace_back(job.trellis, group, targets)
    biting, used = widen(to_bits(equal(load(targets, 0), best))), (1 << count) - 1
    store(targets, 0, best)
    span = leaps.BITS_PER_WORD if leapt else LANES
    grouped.write_bits(group, biting & used, blocks, at(job.bits, 0), span)
    for lane in range(count):
        job.metrics[blocks[lane]] = costs[targets[lane] * LANES + lane]
    return used & ~biting


@compiled
def first_pass(job: Job, ledger: Ledger, group: Group, slot: int, count: int, kept: int) -> int:
    states, blocks, rows = ledger.states, at(ledger.blocks, slot), aligned(group.final_rows)
    reach = grouped.load_blocks(job.trellis, group, job.values, blocks, count)
    leapt = leaps.has_room(group, reach)
    if leapt:
        store(rows, 0, 0)
        finals = leaps.forward(job.trellis, group, rows, 0)
    else:
        grouped.start_level(group, states)
        finals, _ = grouped.forward(job.trellis, group, None)
    still_open = _settle_best(job, group, finals, blocks, count, leapt)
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
    job: Job, ledger: Ledger, group: Group, slot: int, count: int, kept: int
) -> int:
    """Run the second pass by leaps, and trace only the state of least bound.

    If that survivor is tail-biting, the full pass would settle on the same word. The other
    blocks, a few in a hundred, stay in the ledger as they were.
    """
    states, blocks = ledger.states, at(ledger.blocks, slot)
    bounds, starts = aligned(group.final_rows), aligned(group.origin_rows)
    reach = grouped.load_blocks(job.trellis, group, job.values, blocks, count)
    grouped.from_rows(bounds_of(ledger, slot), ledger.row, states, bounds)
    still_open = (1 << count) - 1
    if leaps.has_room(group, reach + 2 * _wrapped_starts(bounds, starts, states, count)):
        finals = leaps.forward(job.trellis, group, starts, LANES)
        for place in range(0, states * LANES, LANES):
            floors = load(finals, place) - load(starts, place)
            store(bounds, place, maximum(load(bounds, place), floors))
        still_open = _settle_best(job, group, bounds, blocks, count, True)
    while still_open:
        lane = lowest_bit(still_open)
        still_open &= still_open - 1
        row = bounds_of(ledger, slot + lane)
        admit(ledger, kept, blocks[lane], row, row[0] - starts_of(ledger, slot + lane)[0], False)
        kept += 1
    return kept


@compiled
def later_pass(
    job: Job, ledger: Ledger, group: Group, span: tuple[int, int], kept: int, start: int
) -> int:
    slot, count = span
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
        state = tighten(
            ledger, slot + lane, at(final_rows, lane * row), at(origin_rows, lane * row)
        )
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
        kept += carry_on(ledger, slot + lane, kept, survivors, total, start)
    return kept
