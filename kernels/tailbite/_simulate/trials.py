"""Batches of random blocks, each seeded by its place, so that anyone may count any of them."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._coding.plan import Plan
from .._engine.chunk_queue import ChunkQueue, GpuJob, Loan
from .._engine.paces import kind_of
from .._engine.pipeline import Pipeline
from .._engine.selection import Engine
from .._engine.sharing import can_gpus_help
from .._engine.workers import run_chunks
from .._work import Cancelled, Control
from .channel import Link, NumpySource, RandomSource, transmit
from .counting import BLOCKS, ERRORS, Counts, errors_in
from .philox import PhiloxSource, key_for

if TYPE_CHECKING:
    from .._cuda.device import Gpu

RNGS = ("default", "fast")

_FIRST_BATCH_WORK, _BATCH_VALUES = 1 << 20, 1 << 19
# Where GPUs work alone: one task is at work while the host queues the other.
_TASKS_PER_GPU = 2
# About four million (96,48) blocks, beside which the Python for a GPU's task is small.
_MOST_GPU_BATCHES = 768

# Consecutive batches, each as its first block and its size.
Share = list[tuple[int, int]]


def largest_batch(plan: Plan) -> int:
    return max(1, _BATCH_VALUES // max(plan.received, plan.scheme.code.states))


def batches(plan: Plan, max_blocks: int) -> Iterator[tuple[int, int]]:
    """First block and size. Sizes double, so that a point with many errors ends soon."""
    largest = largest_batch(plan)
    first, size = 0, max(1, _FIRST_BATCH_WORK // plan.table_size)
    while first < max_blocks:
        size = min(size, largest, max_blocks - first)
        yield first, size
        first, size = first + size, 2 * size


class _Point(NamedTuple):
    ebn0: float  # for each bit of a block
    entropy: list[int]  # that seeds its batches
    key: tuple[int, int]  # the same for the counter-based generator


class Trials:
    """Sends, decodes and counts the blocks of one simulation."""

    def __init__(self, plan: Plan, engine: Engine, seed: int, rng: str, link: Link) -> None:
        self.plan, self._seed, self.rng, self._link = plan, seed, rng, link
        self._engine = engine
        # Making the noise is much of the work, so the host's threads take whole batches.
        self._on_one_thread = Pipeline(plan.scheme, engine.for_taker(1))
        self._can_stay_on_gpu = rng == "fast" and not link.fades

    def count(self, ebn0: float, share: Share, enough_errors: float = math.inf) -> Counts:
        """`[batch, count]`. Batches after the one that reaches `enough_errors` are left out."""
        engine, control = self._engine, Control()
        entropy = [self._seed, round((ebn0 + 100) * 1e6)]
        point = _Point(self._link.ebn0_per_block_bit(self.plan, ebn0), entropy, key_for(entropy))
        counts, lock = np.zeros((len(share), 5), np.int64), threading.Lock()
        errors, end = 0, len(share)

        def record(items: range, rows: Counts) -> None:
            nonlocal errors, end
            with lock:
                counts[items.start : items.stop] = rows
                errors += int(rows[:, ERRORS].sum())
                if errors >= enough_errors:
                    # Batches that have yet to finish can only bring the end forward.
                    end = int(np.searchsorted(counts[:, ERRORS].cumsum(), enough_errors)) + 1
                    queue.cut(end)
                    if counts[:end, BLOCKS].all():
                        control.cancel()

        def count_chunk(items: range) -> None:
            some = share[items.start : items.stop]
            if cuda:
                with cuda.least_busy(cuda.gpus_for()) as gpu:
                    record(items, self._count_on_gpu(gpu, engine, point, some, control))
            else:
                record(items, self._count_on_host(self._on_one_thread, point, some, control))

        def count_loan(loan: Loan) -> None:
            some, taker = share[loan.lent.start : loan.lent.stop], engine.for_taker(1, loan.gpu)
            if self._can_stay_on_gpu:
                rows = self._count_on_gpu(loan.gpu, taker, point, some, loan.control)
            else:
                pipeline = Pipeline(self.plan.scheme, taker)
                rows = self._count_on_host(pipeline, point, some, loan.control)
            with loan.delivering() as items:
                record(items, rows[: len(items)])

        cuda = engine.cuda if self._can_stay_on_gpu and not engine.may_fall_back else None
        step, workers = 1, engine.threads
        if cuda:
            workers = _TASKS_PER_GPU * len(cuda.gpus)
            # Tasks grow with the blocks so far, so that little is done beyond a point's last error.
            so_far = max(share[0][0] // share[0][1], 1)
            step = min(-(-len(share) // workers), so_far, _MOST_GPU_BATCHES)
        queue = ChunkQueue(len(share), self._job(share, count_loan))
        # A decode watches for Ctrl-C by itself.
        with suppress(Cancelled):
            run_chunks(count_chunk, queue, step, workers, control, is_long=False)
        return counts[:end]

    def _job(self, share: Share, work: Callable[[Loan], None]) -> GpuJob | None:
        plan, engine, blocks = self.plan, self._engine, sum(share[-1]) - share[0][0]
        if not can_gpus_help(engine, plan, blocks):
            return None
        kind = kind_of(plan, np.dtype(np.float32)), plan.scheme.input_format, self.rng, self._link
        return GpuJob(engine, engine.threads, kind, work, lambda *_: _MOST_GPU_BATCHES)

    def _count_on_gpu(
        self, gpu: "Gpu", engine: Engine, point: _Point, share: Share, control: Control
    ) -> Counts:
        from .on_gpu import count_on_gpu

        source = PhiloxSource(point.key, share[0][0])
        pipeline, sizes = Pipeline(self.plan.scheme, engine), [size for _, size in share]
        return count_on_gpu(gpu, pipeline, self.plan, point.ebn0, source, sizes, control)

    def _count_on_host(
        self, pipeline: Pipeline, point: _Point, share: Share, control: Control
    ) -> Counts:
        """The host makes the values and counts the errors, wherever the pipeline decodes."""
        plan, fades, counts = self.plan, self._link.fades, []
        for first, size in share:
            source: RandomSource
            if self.rng == "fast":
                source = PhiloxSource(point.key, first)
            else:
                source = NumpySource(np.random.default_rng([*point.entropy, first]))
            words, received = transmit(plan.scheme, plan.length, point.ebn0, size, source, fades)
            result = pipeline.run(plan, received, control)
            control.laps.clear()
            counts.append(errors_in(plan, words, result))
        return np.array(counts)
