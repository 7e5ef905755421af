"""The way of a chunk: prepare and phase one → phase two → rivals, into its part of a Result."""

import time
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._coding.plan import Plan
from .._coding.scheme import Scheme
from .._phase_one.backend import Backend, Chunk, Control, chunk_of
from .._phase_one.cpu.single import settle_single
from .._phase_two.search import phase_two
from .._result import Result, take
from .._rivals.margin import find_margins
from .._rivals.verdict import check_ml_words, list_further

# The host takes up at most this many values at a time for the list or the margin.
_RIVAL_VALUES = 1 << 19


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
            phase_two(plan, open_blocks, received, result, control, plan.scheme.method)
            clock = control.lap("phase_two", clock)
    clock = control.lap("phase_one", clock)
    if plan.scheme.crc or plan.scheme.margin:
        _find_rivals(backend, plan, chunk, result, control)
        control.lap("list", clock)
    if plan.scheme.offset_bits < 8:
        _to_input_units(plan, result)


def decode_single(
    cpu: Backend, plan: Plan, received: NDArray[Any], result: Result, control: Control
) -> bool:
    """The same for a batch of one block, on the CPU, with less ado. It may decline."""
    clock = time.perf_counter()
    if not settle_single(plan, received, result):
        return False
    clock = control.lap("phase_one", clock)
    if plan.scheme.crc or plan.scheme.margin:
        _find_rivals(cpu, plan, chunk_of(received, result), result, control)
        control.lap("list", clock)
    if plan.scheme.offset_bits < 8:
        _to_input_units(plan, result)
    return True


def _to_input_units(plan: Plan, result: Result) -> None:
    for array in (result.metric, result.margin):
        if array is not None:
            array *= plan.scheme.unit


def _find_rivals(
    backend: Backend, plan: Plan, chunk: Chunk, result: Result, control: Control
) -> None:
    step = max(1, _RIVAL_VALUES // max(plan.received, plan.placement.size, plan.trellis.states))
    if result.margin is not None:
        for start in range(0, len(result.bits), step):
            part = take(result, slice(start, start + step))
            received = backend.fetch(
                chunk.received, start + np.arange(len(part.bits), dtype=np.int64)
            )
            result.margin[start : start + step] = find_margins(
                plan, received, part, control, chunk.threads
            )
    if plan.scheme.crc:
        needed = check_ml_words(plan, result)
        for start in range(0, len(needed), step):
            blocks = needed[start : start + step]
            list_further(plan, blocks, backend.fetch(chunk.received, blocks), result, control)
