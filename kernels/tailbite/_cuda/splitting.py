"""How many blocks a GPU's chunk holds. The host pays for each chunk, whatever its size."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import is_cupy
from .._coding.plan import Plan
from .._prepare.integers import is_small_integer
from .._result import columns
from .._work import Chunk
from . import launches
from .device import PINNED_BYTES, STREAMS_PER_GPU, Gpu
from .register_code import fewest_blocks, register_code

# In the units of `Plan.usual_work`.
_LEAST_WORK = 1 << 22
# What a chunk copies to the device and back, unless so few blocks would leave the card idle. Beside
# that, the Python for a chunk is small.
_COPIED_BYTES = 64 << 20
# A kernel counts its items in 32 bits. Soft output has one for each block and start state.
_MOST_ITEMS = 1 << 30
# A block's total, units, flags and places in lists.
_BYTES_OF_SMALL_FIELDS = 56


def value_bytes(plan: Plan, dtype: np.dtype[Any]) -> int:
    """The room for a block's prepared values. Before those are written, it holds the path metrics
    that the first register kernel leaves to the second."""
    prepared = plan.placement.size * (4 if is_small_integer(plan, dtype) else 8)
    return max(prepared, 4 * plan.trellis.states) if register_code(plan, dtype) else prepared


def device_bytes(plan: Plan, dtype: np.dtype[Any]) -> int:
    """About the device memory that one block of a chunk needs, without a copy of its input."""
    total = value_bytes(plan, dtype) + _BYTES_OF_SMALL_FIELDS
    if plan.scheme.form:
        total += plan.received * plan.scheme.llr_type(dtype).itemsize
    if not plan.words_are_bits:
        total += plan.steps
    if plan.scheme.margin:
        total += plan.steps
    has_long_warps = plan.steps > 256 or not is_small_integer(plan, dtype)
    if has_long_warps and not register_code(plan, dtype):
        total += launches.decision_bytes(plan)
    if plan.scheme.evidence:
        total += 4 * plan.received
    if plan.scheme.soft:
        total += 4 * plan.soft_length + 16 * plan.placement.size
    return total


def _copied_bytes(whole: Chunk) -> int:
    """For one block, to the device and back."""
    arrays = whole.received, *columns(whole.result).values()
    return sum(array.nbytes for array in arrays if not is_cupy(array)) // len(whole.received)


def most_blocks(plan: Plan, whole: Chunk, gpu: Gpu, at_once: int) -> int:
    """In a chunk of this batch, where the GPU has so many chunks under way."""
    dtype, copied = whole.received.dtype, _copied_bytes(whole)
    fitting = gpu.budget // (at_once * (device_bytes(plan, dtype) + copied))
    most = min(fitting, _MOST_ITEMS // plan.subtrellises)
    if copied:
        wanted = max(_COPIED_BYTES // copied, launches.blocks_that_fill(gpu, plan))
        most = min(most, wanted, PINNED_BYTES // (at_once * copied))
    if register_code(plan, dtype):
        most = min(most, launches.MOST_WORK // plan.table_size)
    return max(most, 1)


def split(plan: Plan, whole: Chunk, gpus: Sequence[Gpu], threads: int) -> tuple[int, int]:
    """The blocks that a chunk should hold, and how many chunks may be under way at once."""
    count, copied, streams = len(whole.received), _copied_bytes(whole), STREAMS_PER_GPU * len(gpus)
    least = _LEAST_WORK // plan.usual_work
    if plan.has_host_searches:
        # Each of the host's threads gets several chunks.
        workers = max(streams, threads)
        wanted = max(-(-count // (4 * workers)), least)
    elif copied:
        # Any thread may be staging while each stream has a chunk. With long blocks, the pinned
        # memory goes to fewer chunks, so that those on the streams fill the card between them.
        filling = launches.blocks_that_fill(gpus[0], plan) * copied // STREAMS_PER_GPU
        workers = min(streams + threads, max(PINNED_BYTES // filling, 1) * len(gpus))
        workers = max(workers, streams + len(gpus))
        if register_code(plan, whole.received.dtype):
            least = max(least, 4 * fewest_blocks(gpus[0].multiprocessors))
        wanted = max(-(-count // streams), least)
    else:
        # There are no copies to overlap. A second thread would halve the chunks, and with its
        # turns at the GIL more than triple the host's time.
        workers, wanted = 1, count

    at_once = -(-workers // len(gpus))
    most = min(wanted, *(most_blocks(plan, whole, gpu, at_once) for gpu in gpus))
    # Of equal sizes, so that the last is not too small for the register kernels.
    chunks = -(-count // most)
    return -(-count // chunks), workers
