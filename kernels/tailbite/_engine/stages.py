"""The way of a chunk: prepare and phase one → phase two → rivals, into its part of a Result."""

import time
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._coding.plan import Plan
from .._coding.scheme import Scheme
from .._coding.words import read_words
from .._jit.primitives import LANES
from .._phase_one.backend import Backend, Chunk, Control, chunk_of
from .._phase_one.cpu.single import settle_single
from .._phase_two.search import phase_two
from .._result import Result, take
from .._rivals.margin import find_margins
from .._rivals.soft import find_soft
from .._rivals.verdict import check_ml_words, list_further

# The host takes up at most this many values at a time for rivals, or so many times more.
_RIVAL_VALUES, _RIVAL_GROWTH = 1 << 19, 4


def allocate(scheme: Scheme, plan: Plan | None, count: int, backend: str) -> Result:
    """`plan` is None for an empty batch with no length."""
    extras: dict[str, NDArray[Any]] = {}
    if scheme.crc:
        extras["crc_ok"] = np.empty(count, bool)
        extras["crc_mask"] = np.empty(count, np.int64)
        extras["list_rank"] = np.zeros(count, np.int32)
    if scheme.margin:
        extras["margin"] = np.empty(count)
    if scheme.count_work:
        extras["f_evaluations"], extras["operations"] = np.zeros((2, count), np.int64)
    if scheme.soft:
        extras["soft"] = np.empty((count, plan.soft_length if plan else 0), np.float32)
    bits = np.empty((count, plan.length if plan else scheme.block_length or 0), np.uint8)
    return Result(bits, np.empty(count), np.zeros(count, bool), **extras, backend=backend)


def decode_chunk(
    backend: Backend, plan: Plan, chunk: Chunk, result: Result, control: Control
) -> None:
    clock, words = time.perf_counter(), _with_words(plan, result)
    chunk = chunk._replace(bits=words.bits)
    with closing(backend.phase_one(plan, chunk, control)) as left_open:
        for open_blocks in left_open:
            clock = control.lap("phase_one", clock)
            received = backend.fetch(chunk.received, open_blocks.blocks)
            phase_two(plan, open_blocks, received, words, control, plan.scheme.method)
            clock = control.lap("phase_two", clock)
    clock = control.lap("phase_one", clock)
    if plan.scheme.has_rivals:
        _find_rivals(backend, plan, chunk, words, control)
        control.lap("list", clock)
    _finish(plan, words, result)


def decode_single(
    cpu: Backend, plan: Plan, received: NDArray[Any], result: Result, control: Control
) -> bool:
    """The same for a batch of one block, on the CPU, with less ado. It may decline."""
    clock, words = time.perf_counter(), _with_words(plan, result)
    if not settle_single(plan, received, words):
        return False
    clock = control.lap("phase_one", clock)
    if plan.scheme.has_rivals:
        _find_rivals(cpu, plan, chunk_of(received, words), words, control)
        control.lap("list", clock)
    _finish(plan, words, result)
    return True


def _with_words(plan: Plan, result: Result) -> Result:
    """The result as the stages see it, with words for bits."""
    if plan.words_are_bits:
        return result
    return replace(result, bits=np.empty((len(result.bits), plan.steps), np.uint8))


def _finish(plan: Plan, words: Result, result: Result) -> None:
    if words is not result:
        read_words(plan.scheme, words.bits, result.bits)
    if plan.scheme.offset_bits < 8:
        for array in (result.metric, result.margin):
            if array is not None:
                array *= plan.scheme.unit


def _find_rivals(
    backend: Backend, plan: Plan, chunk: Chunk, result: Result, control: Control
) -> None:
    size = max(plan.received, plan.placement.size, plan.trellis.states)
    # Whole groups where they are not too large, since a group takes as long with one lane in use.
    step = _RIVAL_VALUES // size // LANES * LANES
    step = step or min(max(_RIVAL_GROWTH * _RIVAL_VALUES // size, 1), LANES)
    for start in range(0, len(result.bits) * bool(plan.scheme.margin or plan.scheme.soft), step):
        part = take(result, slice(start, start + step))
        received = backend.fetch(chunk.received, start + np.arange(len(part.bits), dtype=np.int64))
        if part.margin is not None:
            part.margin[:] = find_margins(plan, received, part, control, chunk.threads)
        if part.soft is not None:
            find_soft(plan, received, plan.scheme.soft == "coded", part.soft, control)
    if plan.scheme.crc:
        needed = check_ml_words(plan, result)
        for start in range(0, len(needed), step):
            blocks = needed[start : start + step]
            list_further(plan, blocks, backend.fetch(chunk.received, blocks), result, control)
