"""The way of a batch: checked as a whole, then cut into chunks that threads decode."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._arrays import (
    Array,
    Seen,
    as_numbers,
    beyond,
    check_llr_type,
    check_not_bits,
    is_shapeless,
    on_device,
    refuse_stray,
    starts_signed,
)
from .._coding.doubts import doubt_values
from .._coding.plan import Plan, make_plan
from .._coding.scheme import Scheme
from .._errors import BackendError
from .._phase_one.backend import Backend, Chunk, Control, chunk_of
from .._result import Result, take
from .cost import may_take_long
from .selection import Engine
from .stages import allocate, decode_chunk, decode_single
from .workers import run_chunks


class Batch(NamedTuple):
    """Values that have passed the checks on a whole batch, as rows."""

    received: Array
    leading: tuple[int, ...]
    plan: Plan | None  # None for an empty batch with no length
    doubts: Sequence[str] = ()


class Pipeline:
    """Decodes under one scheme.

    `accept` and `run` are apart so that a caller which merges or splits batches can still have
    each one checked as a whole.
    """

    def __init__(self, scheme: Scheme, engine: Engine) -> None:
        self.scheme = scheme
        self.engine = engine
        self.plan_for = lru_cache(maxsize=8)(lambda received: make_plan(scheme, received))

    def is_plain(self, array: Array) -> bool:
        """Whether `accept` can pass a host array on its first values, without reading the rest."""
        is_llr = self.scheme.input_format == "llr" and array.flags.c_contiguous
        return is_llr and starts_signed(array)

    def accept(self, values: Any) -> Batch:
        array = as_numbers(values, "LLRs")
        backend = self.engine.backend
        if backend.name == "cpu" and on_device(array):
            array = array.get()
        if is_shapeless(array):
            return Batch(array.reshape(0, 0), (0,), None)
        is_llr = self.scheme.input_format == "llr"
        if is_llr:
            check_llr_type(array.dtype)
        plan = self.plan_for(array.shape[-1])
        received = array if array.ndim == 2 else array.reshape(-1, plan.received)
        if not len(received) or (is_llr and type(array) is np.ndarray and starts_signed(array)):
            return Batch(received, array.shape[:-1], plan)
        doubts = doubt_values(self.scheme, self._scan(received))
        return Batch(received, array.shape[:-1], plan, doubts)

    def _scan(self, received: Array) -> Seen:
        scheme, scan = self.scheme, self.engine.backend.scan
        if scheme.input_format == "llr":
            check_not_bits(seen := scan(received, Seen.NEGATIVE))
            return seen
        digits = 1 if scheme.input_format == "hard" else scheme.offset_bits
        seen = scan(received, beyond(digits))
        if seen & beyond(digits):
            rule = 'input_format="hard" takes only 0 and 1'
            if scheme.input_format == "offset":
                width = f" with offset_bits={digits}" * (digits < 8)
                rule = f'input_format="offset"{width} takes whole numbers from 0 to {2**digits - 1}'
            rows = received.get() if on_device(received) else received
            raise refuse_stray(rows, 2**digits - 1, rule)
        return seen

    def run(
        self, plan: Plan | None, received: Array, control: Control, first_block: int = 0
    ) -> Result:
        """Decode accepted rows into a flat result. Errors count blocks from `first_block`."""
        backend = self.engine.backend
        result = allocate(self.scheme, plan, len(received), backend.name)
        if plan is None or not len(received):
            return result
        is_single = len(received) == 1 and backend is self.engine.cpu and not may_take_long(plan, 1)
        if is_single and decode_single(backend, plan, received, result, control):
            return result
        chunk = chunk_of(received, result, first_block)
        stayed = self._share(backend, plan, chunk, result, control, self.engine.threads)
        return result if stayed else replace(result, backend="cpu")

    def _share(
        self,
        backend: Backend,
        plan: Plan,
        whole: Chunk,
        result: Result,
        control: Control,
        threads: int,
    ) -> bool:
        """Decode `whole` in chunks; return whether `backend` managed all of them."""
        count, stayed = len(whole.received), True

        def fall_back(error: BackendError, chunk: Chunk, part: Result, threads: int) -> None:
            nonlocal stayed
            if not self.engine.may_fall_back or on_device(chunk.received):
                raise error
            stayed = False
            self._share(self.engine.cpu, plan, chunk, part, control, threads)

        def work(start: int) -> None:
            control.check()
            chunk, part = whole, result
            if step < count:
                chunk, part = whole.part(start, step), take(result, slice(start, start + step))
            if 2 * -(-count // step) <= threads:
                chunk = chunk._replace(threads=threads // -(-count // step))
            try:
                decode_chunk(backend, plan, chunk, part, control)
            except BackendError as error:
                fall_back(error, chunk, part, 1)

        try:
            step, workers = backend.split(plan, whole.received, threads)
        except BackendError as error:
            fall_back(error, whole, result, threads)
        else:
            is_long = may_take_long(plan, min(step, count))
            run_chunks(work, range(0, count, step), workers, control, is_long)
        return stayed
