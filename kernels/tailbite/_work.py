"""What the stages share: a chunk of blocks, the control of a decode, and phase one's findings."""

import time
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._arrays import Array
from ._coding.plan import Plan
from ._errors import BackendError, TailbiteError
from ._jit.primitives import LANES
from ._result import Result, take

# Δ tables reach phase two in groups of about this size, whatever the batch.
_TABLE_BYTES = 4 << 20
# The margin, soft output and the list take blocks with this many values in all at a time.
_VALUES_AT_ONCE = 1 << 19

FORKED = 'CUDA does not survive a fork: start workers with "spawn", or fork before CUDA starts'


class Cancelled(TailbiteError):
    """The decode was told to stop."""


class NoDeviceMemory(BackendError):
    """Fewer blocks at a time may still fit."""


class BadKernel(BackendError):
    """A GPU's kernel did not compile, or failed its self-check."""


class Control:
    """Lets another thread stop a decode, and adds up the time spent in each of its phases."""

    def __init__(self) -> None:
        self.stop = np.zeros(1, np.uint8)  # kernels poll it
        self._is_cancelled = False
        self.laps: list[tuple[str, float]] = []

    def cancel(self) -> None:
        self._is_cancelled = True  # first, so that `check` fails after a kernel that has stopped
        self.stop[0] = 1

    def check(self) -> None:
        if self._is_cancelled:
            raise Cancelled("the decode was cancelled")

    def lap(self, phase: str, since: float) -> float:
        now = time.perf_counter()
        self.laps.append((phase, now - since))
        return now


class Chunk(NamedTuple):
    """Some blocks of a batch, and the place for their results."""

    received: Array  # [blocks, N]
    result: Result
    first_block: int = 0  # its place in the batch, for error messages
    threads: int = 1  # that may work on it, since they have no other chunk

    def part(self, blocks: range) -> "Chunk":
        if len(blocks) == len(self.received):
            return self
        rows, first_block = slice(blocks.start, blocks.stop), self.first_block + blocks.start
        return Chunk(self.received[rows], take(self.result, rows), first_block)


class OpenBlocks(NamedTuple):
    """Blocks that phase one could not settle. All is in the units of `prepare`'s integers."""

    blocks: NDArray[np.int64]  # their places in the chunk
    deltas: NDArray[Any]  # [block, step × state]: the last pass's Δ, negative for decision 1
    last_bounds: NDArray[np.int64]  # [block, state]: M − π of the last pass
    bounds: NDArray[np.int64]  # [block, state]: the largest M − π of any pass
    best: NDArray[np.int64]  # ρ, whose word is in the chunk's result; NO_PATH if there is none


def backend_of(names: Collection[str]) -> str:
    """`Result.backend`, for a batch whose parts were decoded on these back ends."""
    if len(set(names)) > 1:
        return "both"
    return next(iter(names), "cpu")


def tables_at_once(plan: Plan, dtype: np.dtype[Any]) -> int:
    """The blocks in one `OpenBlocks`. Each has its Δ table, and two int64 rows of states."""
    return max(1, _TABLE_BYTES // (plan.table_size * dtype.itemsize + 16 * plan.trellis.states))


def blocks_at_once(plan: Plan) -> int:
    """The blocks that the margin, soft output or the list takes at a time, to bound its memory.

    A pass takes as long with one lane in use as with all. So this is a multiple of the lanes,
    and long blocks may take four times the usual memory to fill them.
    """
    size = plan.values_or_states
    if groups := _VALUES_AT_ONCE // size // LANES:
        return groups * LANES
    return min(max(4 * _VALUES_AT_ONCE // size, 1), LANES)


def slices(count: int, step: int) -> Iterator[slice]:
    """Cut `count` items into runs of at most `step`."""
    return (slice(first, min(first + step, count)) for first in range(0, count, step))
