"""The CPU back end: the size of its chunks, and how it runs each stage."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._coding.plan import Plan
from .._coding.widths import MAX_SPREADS, METRIC_TYPES, by_metric_type, metric_type
from .._coding.words import read_words
from .._evidence.chernoff import log_words
from .._evidence.newton import find_evidence
from .._jit.primitives import LANES
from .._list.crc_aided import check_ml_words, list_further
from .._list.second_best import find_margins
from .._list.top import find_top, lists_at_once
from .._phase_one.schedule import fits_group, open_blocks
from .._phase_one.wrap_around import Job
from .._phase_two.search import phase_two
from .._prepare.integers import Prepared, is_ready, measure_extra_tail
from .._result import Fields, take
from .._soft.log_map import find_log_map, find_probability
from .._soft.output import find_soft
from .._work import Chunk, Control, OpenBlocks, blocks_at_once, slices
from .workspace import Workspace

# A chunk holds up to this many bytes of values, and keeps up to this many bounds between passes.
# Each stage then finds it in the cache. Several threads get chunks up to four times as large, since
# they take turns at the Python between kernels. So do values that are read once, where they lie.
_CHUNK_SIZE = 1 << 21
# The `usual_work` below which a share of a batch is not worth starting a thread for.
WORK_PER_THREAD = 1 << 22
# Up to so many blocks all take the widest one's type of metric: sorting them would cost more.
_FEW_BLOCKS = np.arange(2 * LANES, dtype=np.int64)


def chunk_size(plan: Plan, received: Array, threads: int) -> int:
    if len(received) == 1:
        return 1
    # Any other form is copied while it is prepared, as a rule to four bytes a value.
    is_read_once = is_ready(plan, received.dtype)
    width = 1 if is_read_once else 4
    size = width * max(plan.values_or_states, LANES)
    # Several chunks a thread, so that none is left to finish alone.
    pieces = 1 if threads == 1 else 4 * threads
    share = max(-(-len(received) // pieces), WORK_PER_THREAD // plan.usual_work)
    factor = 4 if is_read_once else min(threads, 4)
    blocks = max(1, min(factor * _CHUNK_SIZE // size, share))
    if len(received) >= LANES:
        blocks = -(-blocks // lanes_of(plan)) * lanes_of(plan)
    return blocks


def lanes_of(plan: Plan) -> int:
    """The blocks that a pass takes side by side."""
    return LANES if fits_group(plan) else 1


class CpuStages:
    """See `Stages`. They can run again, once the workspace holds other values."""

    def __init__(self, plan: Plan, chunk: Chunk, control: Control, workspace: Workspace) -> None:
        self._plan, self._chunk, self._control, self._workspace = plan, chunk, control, workspace
        self._count, self._words = len(chunk.received), chunk.result
        if not plan.words_are_bits:
            self._words = replace(chunk.result, bits=np.empty((self._count, plan.steps), np.uint8))
        self._has_few_blocks = self._count <= len(_FEW_BLOCKS)
        self._few_blocks = _FEW_BLOCKS[: self._count].data
        self._use(workspace.preparation.prepared)

    def _use(self, prepared: Prepared) -> None:
        """All the stages work on these integers. There may be rows beyond the chunk's blocks."""
        plan, words, stop = self._plan, self._words, self._control.stop
        self._prepared, values = prepared, prepared.values
        self._job = Job(
            plan.trellis, values, plan.start, plan.passes, words.bits, words.metric, stop
        )

    def phase_one(self) -> Iterable[OpenBlocks]:
        preparation = self._workspace.preparation
        widest = preparation.run(self._chunk.received, self._chunk.first_block)
        if preparation.prepared is not self._prepared:  # the values needed wider integers
            self._use(preparation.prepared)
        if self._has_few_blocks:
            return self._run_passes(metric_type(widest), self._few_blocks)
        if widest <= MAX_SPREADS[0]:
            by_type = [(METRIC_TYPES[0], np.arange(self._count, dtype=np.int64))]
        else:
            by_type = by_metric_type(self._prepared.spreads[: self._count])
        return (
            found for dtype, blocks in by_type for found in self._run_passes(dtype, blocks.data)
        )

    def _run_passes(self, dtype: np.dtype[Any], blocks: memoryview) -> Iterable[OpenBlocks]:
        passes, count = self._workspace.passes[dtype], len(blocks)
        passes.slots[:count] = blocks
        remaining = passes.run(self._job, count, 0, self._chunk.threads)
        self._control.check()
        return open_blocks(self._plan, self._job, passes.wrap, remaining) if remaining else ()

    def phase_two(self, open_blocks: OpenBlocks) -> None:
        plan, prepared = self._plan, self._prepared.take(open_blocks.blocks)
        phase_two(plan, open_blocks, prepared, self._words, self._control, plan.scheme.method)

    def measure(self) -> None:
        self._workspace.preparation.measure(self._words.bits, self._words.metric)

    def find_margins(self) -> None:
        plan, margins, threads = self._plan, self._words.margin, self._chunk.threads
        assert margins is not None
        for blocks in slices(self._count, blocks_at_once(plan)):
            prepared, best = self._prepared.take(blocks), take(self._words, blocks)
            margins[blocks] = find_margins(plan, prepared, best, self._control, threads)

    def find_soft(self) -> None:
        plan, soft, wants_coded = self._plan, self._words.soft, self._plan.scheme.soft == "coded"
        assert soft is not None
        for blocks in slices(self._count, blocks_at_once(plan)):
            find_soft(plan, self._prepared.take(blocks), wants_coded, soft[blocks], self._control)

    def find_log_map(self) -> None:
        self._run_in_parts(find_log_map, blocks_at_once(self._plan))

    def find_top(self) -> None:
        self._run_in_parts(find_top, lists_at_once(self._plan))

    def find_probability(self) -> None:
        self._run_in_parts(find_probability, blocks_at_once(self._plan))

    def _run_in_parts(self, find: Callable[..., Fields], most: int) -> None:
        for blocks in slices(self._count, most):
            prepared, words = self._prepared.take(blocks), take(self._words, blocks)
            for name, array in find(self._plan, prepared, words, self._control).items():
                getattr(words, name)[:] = array

    def check_crc(self) -> None:
        plan, words, failed = self._plan, self._words, self._workspace.failed
        given = plan.checker, self._prepared.values, plan.message_bits, words.bits
        count = self._workspace.calls[check_ml_words](*given, words.crc_mask, words.crc_ok, failed)
        if plan.scheme.list_size == 1:
            return
        for part in slices(count, blocks_at_once(plan)):
            blocks = failed[part]
            list_further(plan, blocks, self._prepared.take(blocks), words, self._control)

    def rescale(self) -> None:
        scheme, chunk, result = self._plan.scheme, self._chunk, self._chunk.result
        of_tails = measure_extra_tail(self._plan, chunk.received, chunk.first_block)
        result.metric[:] = (result.metric + of_tails) * scheme.unit
        if result.top_metric is not None:
            result.top_metric[:] = (result.top_metric + of_tails[:, None]) * scheme.unit
        if result.margin is not None:
            result.margin *= scheme.unit

    def find_evidence(self) -> None:
        plan, workspace, result = self._plan, self._workspace, self._chunk.result
        given = workspace.preparation.llrs, plan.placement.period, plan.scheme.unit, log_words(plan)
        workspace.calls[find_evidence](*given, result.metric, workspace.tilts, result.evidence)

    def finish(self) -> None:
        result = self._chunk.result
        if self._words is not result:
            read_words(self._plan.scheme, self._words.bits, self._plan.length, result.bits)

    def has_nothing_to_do(self, stage: Callable[[], None]) -> bool:
        """Whatever the values are, so that a repeated call may leave the stage out."""
        if stage == self.finish:
            return self._plan.words_are_bits
        return stage == self.measure and not self._prepared.is_scaled
