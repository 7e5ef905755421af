"""Phase one's passes over a chunk: open blocks are packed into full groups between passes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._coding.trellis import METRIC_TYPES, any_trellis
from ..._jit.compiling import kernel_for
from ..._jit.memory import aligned, at, is_raised, scratch, store
from ..._jit.primitives import LANES
from ..._jit.rows import NO_ROWS, copy_row
from .. import lone_pass as lone
from . import across_blocks as grouped
from .group_passes import Job, first_pass, later_pass, preview_second_pass
from .ledger import (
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


def _any_job() -> Job:
    bits = np.empty((1, 1), np.uint8)
    return Job(any_trellis(), NO_ROWS, 1, bits, np.empty(1), np.empty(1, np.uint8))


def _any_ledger(dtype: np.dtype[Any]) -> Ledger:
    return new_ledger(4, np.empty(0, np.int64), dtype)


@kernel_for(
    METRIC_TYPES[:2],
    lambda t: (_any_job(), _any_ledger(t), grouped.new_group(any_trellis(), 2, t), 0),
)
def run_grouped(job: Job, ledger: Ledger, group: grouped.Group, fewest: int) -> tuple[int, int]:
    """Run passes while at least `fewest` blocks are open; return that count and the next pass."""
    remaining, number, previewed = len(ledger.blocks), 0, not group.may_leap
    while number < job.passes and remaining >= fewest and not is_raised(job.stop):
        # Where most blocks are open, as on noise, the preview would settle too few.
        previewing = number == 1 and not previewed and 2 * remaining < len(ledger.blocks)
        kept = 0
        for slot in range(0, remaining, LANES):
            if number == 0:
                kept = first_pass(job, ledger, group, slot, remaining - slot, kept)
            elif previewing:
                kept = preview_second_pass(job, ledger, group, slot, remaining - slot, kept)
            else:
                kept = later_pass(job, ledger, group, slot, remaining - slot, kept, number)
        remaining, number, previewed = kept, number + (not previewing), previewed or previewing
    return remaining, number


def _lone_example(dtype: np.dtype[Any], *more: Any) -> tuple[Any, ...]:
    return _any_job(), _any_ledger(dtype), lone.new_pass(any_trellis(), 2, dtype), *more


@kernel_for(METRIC_TYPES, lambda t: _lone_example(t, 0, 0))
def run_lone(job: Job, ledger: Ledger, work: lone.Pass, remaining: int, passes_done: int) -> int:
    """Take each open block through the passes that are left; return how many stay open."""
    trellis, steps, decisions = job.trellis, work.steps, at(work.decisions, 0)
    kept = 0
    for slot in range(remaining):
        block = ledger.blocks[slot]
        bits = at(job.bits, block * steps)
        total = copy_row(job.values, block, aligned(work.values))
        if passes_done == 0:
            for state in range(0, trellis.states, LANES):
                store(aligned(work.starts), state, 0)
        place, is_open = slot, True
        for number in range(passes_done, job.passes):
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
                state = tighten(ledger, place, finals, origins, number)
                if state >= 0:
                    job.metrics[block] = ledger.best[place]
                    lone.trace_back(trellis, decisions, steps, state, bits)
                start = start_after(number, job.passes)
                is_open = carry_on(ledger, place, kept, (finals, origins), total, start)
            if not is_open:
                break
            place = kept
        kept += is_open
    return kept


@kernel_for(
    METRIC_TYPES, lambda t: _lone_example(t, 0, scratch(0, t), *np.empty((2, 1, 1), np.int64))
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
        copy_row(job.values, ledger.blocks[slot], aligned(work.values))
        starts, table = starts_of(ledger, slot), at(deltas, place * work.steps * states)
        finals, _ = lone.forward(job.trellis, work, starts, lone.DELTAS, table)
        for state in range(states):
            floors[place, state] = finals[state] - starts[state]
            bounds[place, state] = bounds_of(ledger, slot)[state]
