"""Launching the kernels that run passes: the right one, on enough memory, and never for long."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._coding.plan import Plan
from .._work import Control
from .device import STREAMS_PER_GPU, Gpu
from .sources import WARP_RATES
from .stream import GpuStream, warps_launched
from .structs import CAPACITIES, SCRATCH, SEGMENT, WARP, changed, filled, warp_shared_bytes

# What a thread block gets with no opt-in, less the general kernels' own static arrays.
_SHARED_BYTES = 42 * 1024
# A warp that took more would leave a multiprocessor too few others to run.
_SHORT_BYTES = 6 * 1024
_MAX_THREADS = 256
_BLOCKS_PER_MULTIPROCESSOR = 32
# Every kernel's registers leave room for so many warps on a multiprocessor, four to a scheduler.
_WARPS_THAT_FILL = 16
# States × steps × passes in one launch on a small GPU: an estimated 50 ms. That is soon enough for
# a cancel, and far from a display's watchdog. A larger GPU takes more in proportion.
MOST_WORK, _MULTIPROCESSORS_OF_A_SMALL_GPU = 1 << 33, 16


def _team_threads(plan: Plan) -> int:
    """The threads that work on one block: one for each butterfly, in whole warps."""
    return min(max(plan.trellis.states // 2, WARP), _MAX_THREADS)


def blocks_that_fill(gpu: Gpu, plan: Plan) -> int:
    """So many blocks run side by side, and fewer would end hardly any sooner."""
    return gpu.multiprocessors * _WARPS_THAT_FILL * WARP // _team_threads(plan)


def decision_bytes(plan: Plan) -> int:
    return -(-plan.steps // 16) * 16 * max(plan.trellis.states // 8, 8)


class _PassKernel(NamedTuple):
    name: str
    bits: int  # of a path metric
    # It takes the blocks whose Σ|value| is in this range.
    least_total: int
    most_total: int


class Launcher:
    def __init__(
        self, gpu: Gpu, plan: Plan, may_be_small: bool, most_total: int, control: Control
    ) -> None:
        """No block of the chunk has a larger Σ|value| than `most_total`."""
        self._gpu, self._plan, self._most_total, self._control = gpu, plan, most_total, control
        self.pass_kernels = list(self._choose_kernels(may_be_small))

    def _choose_kernels(self, may_be_small: bool) -> Iterator[_PassKernel]:
        """One for each width of metric that a block could need."""
        trellis, least = self._plan.trellis, 0
        in_warps = trellis.states == 64 and trellis.n in WARP_RATES
        is_short = in_warps and warp_shared_bytes(self._plan) <= _SHORT_BYTES
        for bits, capacity in zip((16, 32, 64), CAPACITIES, strict=True):
            if bits == 16 and not (is_short and may_be_small):
                continue
            if in_warps:
                name = f"warp{'' if is_short and bits < 64 else '_long'}_n{trellis.n}"
            else:
                name = "general_large" if bits == 32 and not self._shared_bytes(4) else "general"
            yield _PassKernel(f"{name}_int{bits}", bits, least, capacity)
            if self._most_total <= capacity:
                break
            least = capacity + 1

    def items_in_a_launch(self, passes: int, teams: int | None = None) -> int:
        """As many as the limit on work allows, but never too few to fill the card. `teams` is the
        number that share them, where memory limits that."""
        gpu, filling = self._gpu, blocks_that_fill(self._gpu, self._plan)
        work = MOST_WORK * max(gpu.multiprocessors // _MULTIPROCESSORS_OF_A_SMALL_GPU, 1)
        allowed = work // (passes * self._plan.table_size)
        if teams is not None and teams < filling:
            # Part of the card is idle, and each team takes more items in turn.
            return max(allowed * teams // filling, teams)
        return max(allowed, filling)

    def warps_for(self, job: NDArray[np.void], count: int) -> int:
        """For at most `count` blocks. Pending ones are usually few, and only the device knows."""
        if job["pending"][0]:
            return min(count, self._gpu.multiprocessors * _BLOCKS_PER_MULTIPROCESSOR)
        return count

    def _slices(
        self, stream: GpuStream, job: Any, items: range, step: int
    ) -> Iterator[tuple[Any, int]]:
        """Jobs for a share each of the items, and the number in that share."""
        for first in items[::step]:
            if first > items.start:
                stream.synchronize()
            self._control.check()
            end = min(first + step, items.stop)
            yield changed(job, first=first, end=end), end - first

    def passes(self, stream: GpuStream, job: NDArray[np.void], items: range) -> None:
        """Run each kernel over the job's blocks, or over these places in its pending list."""
        for name, bits, least_total, most_total in self.pass_kernels:
            share = changed(job, least_total=least_total, most_total=most_total)
            if name.startswith("warp"):
                self._in_warps(stream, name, share, items, bits)
            else:
                self.teams(stream, name, share, items, width=bits // 8)

    def _in_warps(self, stream: GpuStream, name: str, job: Any, items: range, bits: int) -> None:
        plan, histories = self._plan, np.uint64(0)
        shared, step = warp_shared_bytes(plan), self.items_in_a_launch(plan.passes)
        if name.startswith("warp_long"):
            shared = SEGMENT * plan.trellis.n * bits // 8
            most = self.warps_for(job, min(len(items), step))
            # Where the items are fewer than the warps, the last warps have nothing to write.
            rows = min(warps_launched(most), len(items))
            histories = stream.empty((rows, decision_bytes(plan)), "u1")
        for share, size in self._slices(stream, job, items, step):
            stream.launch_warps(name, self.warps_for(job, size), share, histories, shared=shared)

    def _shared_bytes(self, width: int) -> int:
        """For two rows of metrics and of origins; 0 if they do not fit."""
        size = 2 * self._plan.trellis.states * (width + 2)
        return size if size <= _SHARED_BYTES else 0

    def grid(self, count: int, scratch_bytes: int) -> int:
        """The thread blocks that share `count` items, where each needs so much memory."""
        fitting = self._gpu.budget // (2 * STREAMS_PER_GPU * scratch_bytes)
        return max(1, min(count, fitting, self._gpu.multiprocessors * _BLOCKS_PER_MULTIPROCESSOR))

    def teams(
        self, stream: GpuStream, name: str, job: Any, items: range, *more: Any, width: int = 0
    ) -> None:
        """A kernel whose thread blocks are `BlockTeam`s, with metrics of at most `width` bytes."""
        states, size = self._plan.trellis.states, decision_bytes(self._plan)
        grid = self.grid(len(items), 40 * states + size)
        shared = self._shared_bytes(width or (4 if self._most_total <= CAPACITIES[1] else 8))
        rows, decisions = stream.empty((grid, 5, states), "i8"), stream.empty((grid, size), "u1")
        scratch = filled(SCRATCH, rows=rows, decisions=decisions, in_shared=shared > 0)
        self.blocks(stream, name, job, items, grid, scratch, *more, shared=shared)

    def blocks(
        self,
        stream: GpuStream,
        name: str,
        job: Any,
        items: range,
        grid: int,
        *more: Any,
        shared: int = 0,
    ) -> None:
        """A kernel with a thread for each butterfly. An item takes at most the job's passes."""
        threads = _team_threads(self._plan)
        step = self.items_in_a_launch(int(job["passes"][0]), grid)
        for share, size in self._slices(stream, job, items, step):
            kernel = stream.kernels[name]
            stream.launch(kernel, min(grid, size), threads, share, *more, shared=shared)
