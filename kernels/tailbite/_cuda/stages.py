"""How a GPU runs each stage. The host gets only the blocks that need one of its searches, and
the stages that have no CUDA kernel."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._coding.plan import Plan
from .._list.crc_aided import list_further
from .._list.second_best import find_margins
from .._list.start_metrics import has_exact_start_metrics
from .._list.top import find_top, lists_at_once
from .._phase_two.search import phase_two
from .._prepare.integers import Prepared, measure_extra_tail, prepare
from .._result import Fields, Result, columns
from .._soft.log_map import find_log_map, find_probability
from .._work import Chunk, Control, OpenBlocks, blocks_at_once, slices, tables_at_once
from . import tasks

if TYPE_CHECKING:
    from .device import Gpu
    from .register_cache import RegisterKernels

_T = TypeVar("_T")
# Entered for each search: it keeps those under way to the decoder's threads.
Turn = AbstractContextManager[Any]


class GpuStages:
    """See `Stages` in `_engine/stages.py`."""

    def __init__(
        self,
        gpu: "Gpu",
        plan: Plan,
        chunk: Chunk,
        control: Control,
        turn: Turn,
        registers: "RegisterKernels | None",
    ) -> None:
        from .chunk import DeviceChunk

        self._gpu, self._plan, self._control, self._turn = gpu, plan, control, turn
        self._chunk = DeviceChunk(gpu, plan, chunk, control, registers)
        self._first_block = chunk.first_block

    def _call(self, task: Callable[..., _T], *arguments: Any) -> _T:
        return self._gpu.call(self._control, task, *arguments)

    def _fetch(self, blocks: NDArray[np.int64]) -> tuple[Prepared, Result]:
        """Some blocks for a search on the host, with their words and metrics so far.

        Received values are fewer bytes than the device's integers, so the host prepares its own.
        """
        received, part = self._fetch_received(blocks)
        return prepare(self._plan, received), part

    def _fetch_received(self, blocks: NDArray[np.int64]) -> tuple[NDArray[Any], Result]:
        rows = self._call(self._chunk.rows, blocks, "bits", "metric")
        # If the batch has ended without this chunk, the caller may have changed those values.
        self._control.check()
        return rows["received"], Result(rows["bits"], rows["metric"], np.empty(len(blocks), bool))

    def phase_one(self) -> Iterator[OpenBlocks]:
        still_open, dtype = self._call(self._chunk.run_passes)
        for slots in slices(still_open, tables_at_once(self._plan, dtype)):
            yield self._call(self._chunk.replay, slots, dtype)

    def phase_two(self, open_blocks: OpenBlocks) -> None:
        plan, blocks = self._plan, open_blocks.blocks
        prepared, part = self._fetch(blocks)
        if plan.scheme.count_work:
            part.f_evaluations, part.operations = np.empty((2, len(blocks)), np.int64)
        with self._turn:
            alone = open_blocks._replace(blocks=np.arange(len(blocks)))
            phase_two(plan, alone, prepared, part, self._control, plan.scheme.method)
        self._call(self._chunk.put, blocks, columns(part))

    def measure(self) -> None:
        if self._chunk.is_scaled and not self._chunk.is_finished:
            self._call(self._chunk.measure)

    def find_margins(self) -> None:
        left = self._call(tasks.find_margins, self._chunk)
        for part in slices(len(left), blocks_at_once(self._plan)):
            blocks = left[part]
            prepared, best = self._fetch(blocks)
            with self._turn:
                margins = find_margins(self._plan, prepared, best, self._control, 1)
            self._call(self._chunk.put, blocks, {"margin": margins})

    def find_soft(self) -> None:
        self._call(tasks.find_soft, self._chunk)

    def find_log_map(self) -> None:
        self._run_on_host(find_log_map, blocks_at_once(self._plan))

    def find_top(self) -> None:
        self._run_on_host(find_top, lists_at_once(self._plan))

    def find_probability(self) -> None:
        self._run_on_host(find_probability, blocks_at_once(self._plan))

    def _run_on_host(self, find: Callable[..., Fields], most: int) -> None:
        """A stage that has no CUDA kernel."""
        plan = self._plan
        for part in slices(self._chunk.count, most):
            blocks = np.arange(part.start, part.stop)
            received, words = self._fetch_received(blocks)
            with self._turn:
                found = find(plan, prepare(plan, received), words, self._control)
            if "top_metric" in found:  # the device rescales only the metrics that it has found
                of_tails = measure_extra_tail(plan, received, self._first_block + part.start)
                found["top_metric"] = (found["top_metric"] + of_tails[:, None]) * plan.scheme.unit
            self._call(self._chunk.put, blocks, found)

    def check_crc(self) -> None:
        failed = self._call(tasks.check_words, self._chunk)
        for slots in slices(failed, blocks_at_once(self._plan)):
            self._list(slots)

    def _list(self, slots: slice) -> None:
        blocks, start_metrics = self._call(self._chunk.listed_blocks, slots), None
        if has_exact_start_metrics(self._plan):
            start_metrics = self._call(tasks.find_start_metrics, self._chunk, slots)
        (prepared, part), count = self._fetch(blocks), len(blocks)
        part.crc_ok = passed = np.zeros(count, bool)
        part.crc_mask, part.list_rank = np.empty(count, np.int64), np.empty(count, np.int32)
        with self._turn:
            list_further(self._plan, np.arange(count), prepared, part, self._control, start_metrics)
        if passed.any():
            better = {name: a[passed] for name, a in columns(part).items() if name != "searched"}
            self._call(self._chunk.put, blocks[passed], better)

    def rescale(self) -> None:
        if not self._chunk.is_finished:
            self._call(self._chunk.rescale)

    def find_evidence(self) -> None:
        if not self._chunk.is_finished:
            self._call(self._chunk.find_evidence)

    def finish(self) -> None:
        if not self._chunk.is_finished:
            self._call(self._chunk.finish)

    def release(self) -> None:
        """Give back the chunk's device memory."""
        self._chunk.release()
