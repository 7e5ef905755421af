"""The CPU back end."""

import threading
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._arrays import Array, Seen, scan
from ..._coding.plan import Plan
from ..._coding.trellis import METRIC_CAPACITY, METRIC_TYPES, metric_type
from ..._jit.memory import scratch
from ..._jit.primitives import LANES
from ..._jit.rows import rows_of
from ..._prepare.fixed_point import measure
from ..._prepare.integers import is_ready, prepare
from ..backend import Chunk, Control, OpenBlocks, tables_at_once
from ..lone_pass import Pass, new_pass
from .across_blocks import new_group, suits
from .group_passes import Job
from .leaps import kept_vectors
from .ledger import Ledger, new_ledger
from .passes import replay, run_grouped, run_lone

# A chunk holds up to this many bytes of values, and its ledger up to this many states.
_CHUNK_SIZE = 1 << 23
# A group costs about as much as this many lone passes, however few of its lanes are in use.
_FEWEST_IN_GROUP = 6
# Branches of trellis below which a share of a batch is not worth starting a thread for.
_WORK_PER_THREAD = 1 << 22
_SMALL_TABLE = 1 << 16

_kept = threading.local()


class CpuBackend:
    name = "cpu"

    def split(self, plan: Plan, received: Array, threads: int) -> tuple[int, int]:
        if len(received) == 1:
            return 1, 1
        # Any other form is copied while it is prepared, as a rule to four bytes a value.
        width = 1 if is_ready(plan, received.dtype) else 4
        size = width * max(plan.received, plan.placement.size, plan.trellis.states, LANES)
        blocks = max(1, _CHUNK_SIZE // size)
        if suits(plan.trellis, plan.steps):
            blocks = -(-blocks // LANES) * LANES
        # Several chunks a thread, so that none is left to finish alone.
        pieces = 1 if threads == 1 else 4 * threads
        share = max(-(-len(received) // pieces), _WORK_PER_THREAD // plan.table_size)
        return min(blocks, max(share, 1)), threads

    def phase_one(
        self, plan: Plan, chunk: Chunk, control: Control
    ) -> Generator[OpenBlocks, None, None]:
        received = chunk.received
        if 128 * plan.received <= METRIC_CAPACITY[0] and is_ready(plan, received.dtype):
            # Whatever such a block holds, int16 metrics fit: there is nothing to prepare.
            values, reals = rows_of(np.ascontiguousarray(received)), None
            kinds = [(METRIC_TYPES[0], np.arange(len(received), dtype=np.int64))]
        else:
            (values, totals), reals = prepare(plan, received, chunk.first_block)
            kinds = _by_metric_type(totals)
        job = Job(plan.trellis, values, plan.passes, chunk.bits, chunk.metric, control.stop)
        for dtype, blocks in kinds:
            yield from _run(plan, job, dtype, blocks, control)
        if reals is not None:
            measure(reals, plan.trellis, chunk.bits, chunk.metric)

    def fetch(self, received: Array, blocks: NDArray[np.int64]) -> NDArray[Any]:
        return received[blocks]

    def scan(self, received: Array, until: int) -> Seen:
        return scan(received, until)


def _by_metric_type(totals: NDArray[np.int64]) -> list[tuple[np.dtype[Any], NDArray[np.int64]]]:
    """Group the blocks, so that one that needs wide metrics does not slow the rest."""
    widest = metric_type(int(totals[totals.argmax()]))
    if widest == metric_type(int(totals[totals.argmin()])):
        return [(widest, np.arange(len(totals), dtype=np.int64))]
    kinds = np.searchsorted(METRIC_CAPACITY, totals)
    return [(dtype, np.flatnonzero(kinds == kind)) for kind, dtype in enumerate(METRIC_TYPES)]


def _for_one_block(plan: Plan, dtype: np.dtype[Any]) -> tuple[Ledger, Pass]:
    """Making scratch memory outlasts a short block's passes, so a thread keeps its last."""
    trellis = plan.trellis
    shape = trellis.states, trellis.n, plan.steps, dtype
    if getattr(_kept, "shape", None) != shape:
        ledger = new_ledger(trellis.states, np.empty(1, np.int64), dtype)
        _kept.scratch = ledger, new_pass(trellis, plan.steps, dtype)
        _kept.shape = shape
    return _kept.scratch


def _run(
    plan: Plan, job: Job, dtype: np.dtype[Any], blocks: NDArray[np.int64], control: Control
) -> Iterator[OpenBlocks]:
    trellis, states = plan.trellis, plan.trellis.states
    remaining, passes_done = len(blocks), 0
    if remaining == 1 and plan.table_size <= _SMALL_TABLE:
        ledger, work = _for_one_block(plan, dtype)
        ledger.blocks[0] = blocks[0]
    else:
        ledger, work = new_ledger(states, blocks, dtype), new_pass(trellis, plan.steps, dtype)
    if remaining >= _FEWEST_IN_GROUP and dtype.itemsize < 8 and suits(trellis, plan.steps):
        group = new_group(trellis, plan.steps, dtype, kept_vectors(trellis, plan.steps))
        remaining, passes_done = run_grouped[dtype](job, ledger, group, _FEWEST_IN_GROUP)
    if remaining and passes_done < plan.passes:
        remaining = run_lone[dtype](job, ledger, work, remaining, passes_done)
    control.check()
    if not remaining:
        return

    step = tables_at_once(plan, dtype)
    for first in range(0, remaining, step):
        count = min(step, remaining - first)
        deltas = scratch(count * plan.table_size, dtype)
        floors, bounds = np.empty((2, count, states), np.int64)
        replay[dtype](job, ledger, work, first, deltas, floors, bounds)
        tables = deltas[: count * plan.table_size].reshape(count, -1)
        slots = slice(first, first + count)
        yield OpenBlocks(ledger.blocks[slots], tables, floors, bounds, ledger.best[slots])
