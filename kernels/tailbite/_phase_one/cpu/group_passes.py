"""Passes with a block in each lane. Open blocks are packed into full groups between passes.

Each pass takes the `count` open blocks from `slot` on, moves those that stay open down to slot
`kept`, and returns the next free slot.
"""

from ..._coding.widths import METRIC_TYPES
from ..._jit.compiling import compiled, inlined, kernel_for
from ..._jit.memory import at, is_raised, load, store
from ..._jit.primitives import LANES
from ..._jit.vectors import equal, lowest_bit, to_bits, widen
from . import leaps
from .group import Group, Room, from_rows, group_in, new_room, seat_blocks, to_rows
from .ledger import (
    Job,
    Ledger,
    admit,
    any_job,
    any_ledger,
    best_state,
    carry_on,
    is_pinned,
    starts_of,
    tighten,
)
from .survivors import best_states, find_origins, trace_back, write_bits


@compiled
def _settle_first(job: Job, ledger: Ledger, group: Group, slot: int, count: int, kept: int) -> int:
    trellis, steps, blocks = job.trellis, job.bits.shape[1], at(ledger.blocks, slot)
    ends = best_states(group, trellis.states)
    store(group.targets, 0, ends)
    trace_back(trellis, group, steps)
    still_open = ~widen(to_bits(equal(load(group.targets, 0), ends))) & (1 << count) - 1
    for lane in range(count):
        write_bits(group, lane, steps, at(job.bits, blocks[lane] * steps))
        job.metrics[blocks[lane]] = group.leasts[lane]
    if still_open:
        to_rows(group.finals, trellis.states, group.final_rows, ledger.row)
    while still_open:
        lane = lowest_bit(still_open)
        still_open &= still_open - 1
        finals = at(group.final_rows, lane * ledger.row)
        admit(ledger, kept, blocks[lane], finals, group.leasts[lane], job.passes == 1)
        kept += 1
    return kept


@inlined
def _enter_pass(
    job: Job, ledger: Ledger, group: Group, slots: tuple[int, int, int], number: int
) -> tuple[int, int]:
    """Return the next free slot, and a bit for each lane whose ρ fell."""
    (slot, count, kept), row, improved = slots, ledger.row, 0
    for lane in range(count):
        survivors = at(group.final_rows, lane * row), at(group.origin_rows, lane * row)
        if is_pinned(number):
            pinned = best_state(starts_of(ledger, slot + lane), ledger.states)
            for first in range(0, ledger.states, LANES):
                store(survivors[1], first, pinned)
        state = tighten(job, ledger, slot + lane, survivors, group.leasts[lane], number)
        group.targets[lane] = max(state, 0)
        improved |= (state >= 0) << lane
    for lane in range(count):
        survivors = at(group.final_rows, lane * row), at(group.origin_rows, lane * row)
        kept += carry_on(job, ledger, slot + lane, kept, survivors, number)
    return kept, improved


@compiled
def _settle_later(
    job: Job, ledger: Ledger, group: Group, slot: int, count: int, kept: int, number: int
) -> int:
    trellis, steps = job.trellis, job.bits.shape[1]
    to_rows(group.finals, trellis.states, group.final_rows, ledger.row)
    if not is_pinned(number):
        find_origins(trellis, group, steps)
        to_rows(group.origins, trellis.states, group.origin_rows, ledger.row)
    store(group.targets, 0, 0)
    # With a constant count of states, the ledger's loops vanish.
    if trellis.states == 64:
        kept, improved = _enter_pass(
            job, Ledger(64, 64, *ledger[2:]), group, (slot, count, kept), number
        )
    else:
        kept, improved = _enter_pass(job, ledger, group, (slot, count, kept), number)
    if improved:
        trace_back(trellis, group, steps)
    while improved:
        lane = lowest_bit(improved)
        improved &= improved - 1
        write_bits(group, lane, steps, at(job.bits, group.blocks[lane] * steps))
    return kept


@kernel_for(
    METRIC_TYPES, lambda t: (any_job(), any_ledger(t), new_room(any_job().trellis, 1, t), 0, 0, 0)
)
def run_grouped(
    job: Job, ledger: Ledger, room: Room, remaining: int, number: int, fewest: int
) -> tuple[int, int]:
    """Run passes while at least `fewest` blocks are open; return that count and the next pass."""
    trellis, group = job.trellis, group_in(room, 0)
    while number < job.passes and remaining >= fewest:
        kept = 0
        for slot in range(0, remaining, LANES):
            if is_raised(job.stop):
                return 0, number
            count = min(remaining - slot, LANES)
            seat_blocks(group, job.values, at(ledger.blocks, slot), remaining - slot)
            if number:
                from_rows(starts_of(ledger, slot), ledger.row, trellis.states, group.finals)
            else:
                store(group.finals, 0, 0)
            leaps.begin(trellis, group, group.finals, LANES if number else 0)
            leaps.forward(trellis, group, job.values, room.steps)
            if number:
                kept = _settle_later(job, ledger, group, slot, count, kept, number)
            else:
                kept = _settle_first(job, ledger, group, slot, count, kept)
        remaining, number = kept, number + 1
    return remaining, number
