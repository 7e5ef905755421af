"""The way of a batch: checked as a whole, then given to a back end."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arrays import Array, as_numbers, gpu_number, is_cupy, is_shapeless, may_be_large, scan
from .._coding import input_checks
from .._coding.plan import Plan, make_plan
from .._coding.scheme import Scheme
from .._errors import BackendError
from .._locks import cached
from .._result import Result
from .._work import Chunk, Control
from .selection import Engine
from .sharing import decode_job, share_on_gpus, share_on_host
from .small_batches import decode_small, is_small, kept_plan
from .stages import allocate


class Accepted(NamedTuple):
    """Values that have passed the checks on a whole batch, as rows."""

    received: Array
    leading: tuple[int, ...]
    plan: Plan | None  # None for an empty batch with no length
    warnings: Sequence[str] = ()


class Pipeline:
    """Decodes under one scheme.

    `accept` and `run` are apart so that a caller which merges or splits batches can still have
    each one checked as a whole.
    """

    def __init__(self, scheme: Scheme, engine: Engine) -> None:
        self.scheme = scheme
        self.engine = engine

    @cached
    def plan_for(self) -> Callable[[int], Plan]:
        """For rows of so many values."""
        return lru_cache(maxsize=8)(partial(make_plan, self.scheme))

    def accept(self, values: Any) -> Accepted:
        if type(values) is not np.ndarray and gpu_number(values) is not None:
            if cuda := self.engine.cuda:
                values = cuda.take(values)
            elif is_cupy(values):
                values = values.get()
        array = as_numbers(values, "LLRs")
        if is_shapeless(array):
            return Accepted(array.reshape(0, 0), (0,), None)
        is_plain = type(array) is np.ndarray and input_checks.are_plain_llrs(self.scheme, array)
        if not is_plain:
            input_checks.check_llr_type(self.scheme, array.dtype)
        width = array.shape[-1]
        plan = kept_plan(self.scheme, width, array.dtype) or self.plan_for(width)
        received = array if array.ndim == 2 else array.reshape(-1, plan.width)
        if is_plain or not len(received):
            return Accepted(received, array.shape[:-1], plan)
        return Accepted(received, array.shape[:-1], plan, self._judge(received))

    def warnings_for(self, rows: NDArray[Any]) -> list[str]:
        """Judge values in the host's memory as `accept` does, whatever the rows' length."""
        if input_checks.are_plain_llrs(self.scheme, rows):
            return []
        input_checks.check_llr_type(self.scheme, rows.dtype)
        return self._judge(rows) if rows.size else []

    def _judge(self, received: Array) -> list[str]:
        """Refuse the values, or return the warnings about them."""
        scheme, (count, width) = self.scheme, received.shape
        cuda = self.engine.cuda if is_cupy(received) else None
        is_ranged = scheme.form is not None and scheme.form.highest is not None
        until_negative = not (is_ranged or may_be_large(received.dtype, width))
        if scheme.form and until_negative:
            return []  # with a middle, any number has a meaning

        def first_rows(rows: int) -> Any:
            return cuda.fetch(received, np.arange(rows)) if cuda else received[:rows]

        if cuda:
            seen, may_be_lopsided = cuda.scan(received, until_negative)
        else:
            seen, may_be_lopsided = scan(received, until_negative), True
        if input_checks.has_stray(scheme, seen):
            raise input_checks.refuse_form(scheme, seen, first_rows(count))
        if not scheme.form and input_checks.are_bits(seen):
            raise input_checks.refuse_bits()
        sample = None
        if may_be_lopsided and not scheme.form:
            sample = first_rows(min(count, -(-input_checks.SAMPLE_VALUES // width)))
        return input_checks.value_warnings(scheme, seen, sample)

    def run(
        self,
        plan: Plan | None,
        received: Array,
        control: Control,
        first_block: int = 0,
        on_device: bool = False,
    ) -> Result:
        """Decode accepted rows into a flat result. Errors count blocks from `first_block`."""
        engine, count = self.engine, len(received)
        is_bound = on_device or (type(received) is not np.ndarray and is_cupy(received))
        cuda = engine.cuda if is_bound or not engine.may_fall_back else None
        if on_device and not cuda:
            raise BackendError(f"on_device=True needs the CUDA back end: {engine.obstacle}")
        if cuda and on_device:
            result = cuda.allocate(received, partial(allocate, self.scheme, plan, count, "cuda"))
        else:
            result = allocate(self.scheme, plan, count, "cuda" if cuda else "cpu")
        if plan is None or not count:
            return result
        chunk = Chunk(received, result, first_block)
        if cuda:
            share_on_gpus(cuda, plan, chunk, control, engine)
        elif is_small(plan, count):
            decode_small(plan, chunk, control)
        else:
            job = decode_job(engine, plan, chunk)
            result.backend = share_on_host(plan, chunk, control, engine.threads, job)
        return result
