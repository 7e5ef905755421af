"""Phase one's passes over a chunk: open blocks are packed into full groups between passes."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _viterbi as lone
from .._jit.compiling import compiled, kernel
from .._jit.memory import aligned, at, is_raised, load, store
from .._jit.primitives import LANES
from .._jit.rows import copy_row
from .._jit.vectors import equal, to_bits, widen
from .._prepare import ANY_SOFT, Soft
from .._trellis import METRIC_TYPES, Trellis, any_trellis
from . import _across_blocks as grouped
from ._ledger import (
    Ledger,
    admit,
    best_state,
    bounds_of,
    carry_on,
    new_ledger,
    start_after,
    starts_of,
    tighten,
)


class Job(NamedTuple):
    trellis: Trellis
    soft: Soft
    passes: int
    bits: NDArray[np.uint8]
    metrics: NDArray[np.float64]
    stop: NDArray[np.uint8]


def _any_job() -> Job:
    bits = np.empty((1, 1), np.uint8)
    return Job(any_trellis(), ANY_SOFT, 1, bits, np.empty(1), np.empty(1, np.uint8))


def _any_ledger(dtype: np.dtype[Any]) -> Ledger:
    return new_ledger(4, np.empty(0, np.int64), dtype)


@compiled
def _first_pass_of_group(
    job: Job, ledger: Ledger, group: grouped.Group, slot: int, count: int, kept: int
) -> int:
    states, blocks = ledger.states, at(ledger.blocks, slot)
    grouped.load_blocks(group, job.soft, blocks, count)
    grouped.start_level(group, states)
    finals, _ = grouped.forward(job.trellis, group, None)
    best = grouped.best_states(finals, states)
    biting = widen(to_bits(equal(grouped.trace_back(job.trellis, group, best), best)))
    grouped.write_bits(group, biting & ((1 << count) - 1), blocks, at(job.bits, 0))

    targets, rows = aligned(group.targets), aligned(group.final_rows)
    store(targets, 0, best)
    if biting != (1 << LANES) - 1:
        grouped.to_rows(finals, states, rows, ledger.row)
    for lane in range(count):
        job.metrics[blocks[lane]] = finals[targets[lane] * LANES + lane]
    for lane in range(count):
        if not biting >> lane & 1:
            row = at(rows, lane * ledger.row)
            admit(ledger, kept, blocks[lane], row, row[targets[lane]], job.passes == 1)
            kept += 1
    return kept


@compiled
def _later_pass_of_group(
    job: Job, ledger: Ledger, group: grouped.Group, span: tuple[int, int], kept: int, start: int
) -> int:
    slot, count = span
    states, row, blocks = ledger.states, ledger.row, at(ledger.blocks, slot)
    grouped.load_blocks(group, job.soft, blocks, count)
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
        grouped.trace_back(job.trellis, group, load(targets, 0))
        grouped.write_bits(group, improved, blocks, at(job.bits, 0))
    for lane in range(count):
        survivors = at(final_rows, lane * row), at(origin_rows, lane * row)
        kept += carry_on(ledger, slot + lane, kept, survivors, job.soft.totals[blocks[lane]], start)
    return kept


@kernel(
    lambda: [
        (_any_job(), _any_ledger(dtype), grouped.new_group(any_trellis(), 2, dtype), 0)
        for dtype in METRIC_TYPES[:2]
    ]
)
def run_grouped(job: Job, ledger: Ledger, group: grouped.Group, fewest: int) -> tuple[int, int]:
    """Run passes while at least `fewest` blocks are open; return that count and the next pass."""
    remaining, number = len(ledger.blocks), 0
    while number < job.passes and remaining >= fewest and not is_raised(job.stop):
        kept = 0
        for slot in range(0, remaining, LANES):
            count = min(LANES, remaining - slot)
            if number == 0:
                kept = _first_pass_of_group(job, ledger, group, slot, count, kept)
            else:
                start = start_after(number, job.passes)
                kept = _later_pass_of_group(job, ledger, group, (slot, count), kept, start)
        remaining, number = kept, number + 1
    return remaining, number


def _lone_examples(*more: Any) -> list[Any]:
    return [
        (_any_job(), _any_ledger(dtype), lone.new_pass(any_trellis(), 2, dtype), *more)
        for dtype in METRIC_TYPES
    ]


@kernel(lambda: _lone_examples(0, 0))
def run_lone(job: Job, ledger: Ledger, work: lone.Pass, remaining: int, first_pass: int) -> int:
    """Take each open block through the passes that are left; return how many stay open."""
    trellis, steps, decisions = job.trellis, work.steps, at(work.decisions, 0)
    kept = 0
    for slot in range(remaining):
        block = ledger.blocks[slot]
        bits = at(job.bits, block * steps)
        copy_row(job.soft.rows, block, aligned(work.values))
        if first_pass == 0:
            for state in range(0, trellis.states, LANES):
                store(aligned(work.starts), state, 0)
        place, is_open = slot, True
        for number in range(first_pass, job.passes):
            if is_raised(job.stop):
                return 0
            starts = starts_of(ledger, place) if number else aligned(work.starts)
            record = lone.ORIGINS if number else lone.NOTHING_MORE
            finals, origins = lone.forward(trellis, work, starts, record, starts)
            if number == 0:
                state = best_state(finals, trellis.states)
                job.metrics[block] = finals[state]
                is_open = lone.trace_back(trellis, decisions, steps, state, bits) != state
                admit(ledger, kept, block, finals, finals[state], job.passes == 1)
            else:
                state = tighten(ledger, place, finals, origins)
                if state >= 0:
                    job.metrics[block] = ledger.best[place]
                    lone.trace_back(trellis, decisions, steps, state, bits)
                total, start = job.soft.totals[block], start_after(number, job.passes)
                is_open = carry_on(ledger, place, kept, (finals, origins), total, start)
            if not is_open:
                break
            place = kept
        kept += is_open
    return kept


@kernel(
    lambda: [
        (*example, 0, example[2].values, np.empty((1, 1), np.int64), np.empty((1, 1), np.int64))
        for example in _lone_examples()
    ]
)
def replay(
    job: Job,
    ledger: Ledger,
    work: lone.Pass,
    first_slot: int,
    deltas: NDArray[Any],
    floors: NDArray[np.int64],
    bounds: NDArray[np.int64],
) -> None:
    """Run open blocks' last pass again, this time storing Δ. Settled blocks never pay for it."""
    states = ledger.states
    for place in range(len(floors)):
        slot = first_slot + place
        copy_row(job.soft.rows, ledger.blocks[slot], aligned(work.values))
        starts, table = starts_of(ledger, slot), at(deltas, place * work.steps * states)
        finals, _ = lone.forward(job.trellis, work, starts, lone.DELTAS, table)
        for state in range(states):
            floors[place, state] = finals[state] - starts[state]
            bounds[place, state] = bounds_of(ledger, slot)[state]
