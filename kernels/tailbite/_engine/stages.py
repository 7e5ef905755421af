"""The way of a chunk: prepare and phase one → phase two → CRC list, into its part of a Result."""

import time
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._coding.plan import Plan
from .._coding.scheme import Scheme
from .._phase_one.backend import Backend, Chunk, Control
from .._phase_two.search import phase_two
from .._result import Result
from .._rivals.verdict import check_ml_words, list_further

# The host takes up at most this many values at a time for the list.
_LIST_VALUES = 1 << 19


def allocate(scheme: Scheme, count: int, steps: int, backend: str) -> Result:
    extras: dict[str, NDArray[Any]] = {}
    if scheme.crc:
        extras["crc_ok"] = np.empty(count, bool)
        extras["crc_mask"] = np.empty(count, np.int64)
        extras["list_rank"] = np.zeros(count, np.int32)
    if scheme.margin:
        extras["margin"] = np.empty(count)
    if scheme.count_work:
        extras["f_evaluations"], extras["operations"] = np.zeros((2, count), np.int64)
    bits = np.empty((count, steps), np.uint8)
    return Result(bits, np.empty(count), np.zeros(count, bool), **extras, backend=backend)


def decode_chunk(
    backend: Backend, plan: Plan, chunk: Chunk, result: Result, control: Control
) -> None:
    clock = time.perf_counter()
    with closing(backend.phase_one(plan, chunk, control)) as left_open:
        for open_blocks in left_open:
            clock = control.lap("phase_one", clock)
            received = backend.fetch(chunk.received, open_blocks.blocks)
            phase_two(plan, open_blocks, received, result, control)
            clock = control.lap("phase_two", clock)
    clock = control.lap("phase_one", clock)

    if plan.scheme.crc or plan.scheme.margin:
        needed = check_ml_words(plan, result)
        step = max(1, _LIST_VALUES // max(plan.received, plan.placement.size))
        for start in range(0, len(needed), step):
            blocks = needed[start : start + step]
            list_further(plan, blocks, backend.fetch(chunk.received, blocks), result, control)
        control.lap("list", clock)
