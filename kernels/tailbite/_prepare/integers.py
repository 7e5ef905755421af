"""Received values → the integers that both phases work on, in the order of the trellis.

`cuda/prepare.cu` does the same on a device, to the same integers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._arrays import refuse_nan
from .._coding.plan import ANY_PLACEMENT, Placement, Plan
from .._coding.widths import NO_PATH, REACHES, find_reach
from .._jit.compiling import kernel, kernel_for
from .._jit.memory import aligned, at, gather, load, scratch, store, view
from .._jit.primitives import LANES
from .._jit.rows import (
    NO_ROWS,
    Rows,
    load_first,
    load_integers,
    prefetch_ahead,
    rows_of,
    store_first,
)
from .._jit.vectors import (
    convert,
    count_bits,
    equal,
    magnitude,
    maximum,
    maximum_of,
    splat,
    to_bits,
)
from .fixed_point import DONE, HOLDS_NAN, TOO_WIDE, Reals, quantise_rows, reals_of, with_signs

# Up to this many int16 repeats add up within int32.
_MAX_INTEGER_REPEATS = 1 << 15


class Integers(NamedTuple):
    """Blocks of n integers a step. Positive stands for 0; a value that was not sent is 0."""

    rows: Rows
    reaches: NDArray[np.int64]  # see `_coding/widths.py`


ANY_INTEGERS = Integers(NO_ROWS, np.empty(0, np.int64))


def is_small_integer(plan: Plan, dtype: np.dtype[Any]) -> bool:
    """Whether the values need no scaling, so that integer metrics are in the input's units."""
    small = plan.scheme.input_format != "llr" or (dtype.kind == "i" and dtype.itemsize <= 2)
    return small and plan.repeats <= _MAX_INTEGER_REPEATS


class Preparation:
    """The memory and the kernel that prepare some blocks.

    `run` returns DONE, or what stopped it and at which block.
    """

    def __init__(self, plan: Plan, received: NDArray[Any], scaled_to: DTypeLike = np.int32) -> None:
        placement, signed, self._plan = plan.placement, _signed(plan, received), plan
        reaches, shape = np.empty(len(signed), np.int64), (len(signed), placement.size)
        self.reals: Reals | None = None  # where the integers are scaled: to measure metrics on
        self.run: Callable[[], tuple[int, int]]
        if not is_small_integer(plan, received.dtype):
            whole = signed.dtype.kind != "f"
            dtype = np.float64 if whole or signed.itemsize > 4 else np.float32
            self._values, placed = np.ascontiguousarray(signed, dtype), np.empty(shape, scaled_to)
            self.reals = reals_of(placement, self._values, whole)
            self.run = quantise_rows[placed.dtype].bind(self.reals, placed, reaches)
        elif not is_ready(plan, received.dtype):
            self._values = np.ascontiguousarray(
                signed, np.int8 if signed.itemsize == 1 else np.int16
            )
            is_narrow = signed.itemsize == 1 and plan.repeats < 256
            placed = np.empty(shape, np.int16 if is_narrow else np.int32)
            rows, sums = rows_of(self._values), scratch(placement.period + LANES, np.int32)
            self.run = _combine_integers[placed.dtype].bind(rows, placement, sums, placed, reaches)
        else:
            self._values = placed = np.ascontiguousarray(signed)
            if 128 * placement.span <= REACHES[0]:
                reaches.fill(128 * placement.span)  # whatever the blocks hold
                self.run = lambda: (DONE, 0)
            else:
                self.run = _find_reaches.bind(rows_of(placed), placement.span, reaches)
        self.integers = Integers(rows_of(placed), reaches)

    def refill(self, received: NDArray[Any]) -> None:
        """Overwrite the array that it was made for, with other blocks of that shape and type."""
        self._values[:] = _signed(self._plan, received)


def prepare(
    plan: Plan, received: NDArray[Any], first_block: int = 0
) -> tuple[Integers, Reals | None]:
    """The integers for `received`, and, where they are scaled, the values to measure metrics on."""
    for dtype in (np.int32, np.int64):
        preparation = Preparation(plan, received, dtype)
        outcome, block = preparation.run()
        if outcome == HOLDS_NAN:
            raise refuse_nan(received[block], first_block + block)
        if outcome != TOO_WIDE:
            break
    return preparation.integers, preparation.reals


def is_ready(plan: Plan, dtype: np.dtype[Any]) -> bool:
    """Whether received values are the trellis's integers as they stand."""
    placement = plan.placement
    plain = placement.in_order and placement.sign == 1 and plan.repeats == 1
    plain = plain and not plan.scheme.invert
    return plain and dtype == np.int8 and plan.scheme.input_format == "llr"


def _signed(plan: Plan, received: NDArray[Any]) -> NDArray[Any]:
    if plan.scheme.input_format == "llr":
        return received
    gain, bias = plan.scheme.levels
    return bias + gain * received.astype(np.int8 if bias < 128 else np.int16)


@kernel(lambda: (NO_ROWS, 1, ANY_INTEGERS.reaches))
def _find_reaches(rows: Rows, span: int, reaches: NDArray[np.int64]) -> tuple[int, int]:
    for block in range(len(reaches)):
        values, peaks = at(view(rows.data, np.int8), block * rows.length), splat(0, np.int16)
        prefetch_ahead(rows, block)
        for done in range(0, rows.length, LANES):
            part = load_first(values, done, rows.length - done)
            peaks = maximum(peaks, magnitude(convert(part, peaks)))
        reaches[block] = find_reach(values, rows.length, span, maximum_of(peaks), NO_PATH)
    return DONE, 0


@kernel_for(
    (np.int16, np.int32),
    lambda t: (
        NO_ROWS,
        ANY_PLACEMENT,
        scratch(0, np.int32),
        np.empty((1, 1), t),
        ANY_INTEGERS.reaches,
    ),
)
def _combine_integers(
    rows: Rows,
    placement: Placement,
    room: NDArray[np.int32],
    placed: NDArray[Any],
    reaches: NDArray[np.int64],
) -> tuple[int, int]:
    """Add up each bit's repeats, then put the sums in the order of the trellis."""
    size, period, sums = placement.size, placement.period, aligned(room)
    for block in range(len(reaches)):
        prefetch_ahead(rows, block)
        peaks = splat(0, sums)
        for done in range(0, period, LANES):
            part = splat(0, sums)
            place = done
            while place < rows.length:
                count = min(period - done, rows.length - place)
                part = part + load_integers(rows, block * rows.length + place, count, sums)
                place += period
            store(sums, done, with_signs(placement, done, part))
            peaks = maximum(peaks, magnitude(part))
        sums[period] = 0
        for done in range(0, size, LANES):
            part = (
                load(sums, done)
                if placement.in_order
                else gather(sums, load(placement.sources, done))
            )
            store_first(placed, block * size + done, size - done, convert(part, placed))
        row = at(placed, block * size)
        reaches[block] = find_reach(row, size, placement.span, maximum_of(peaks), NO_PATH)
    return DONE, 0


@kernel(lambda: (NO_ROWS, 1, np.empty(1, bool)))
def find_informed(rows: Rows, least: int, informed: NDArray[np.bool_]) -> None:
    """Which blocks have at least so many values that are not zero."""
    for block in range(len(informed)):
        prefetch_ahead(rows, block)
        count = done = 0
        while count < least and done < rows.length:
            place, left = block * rows.length + done, rows.length - done
            if rows.item_bytes == 1:
                zeros = equal(load_first(view(rows.data, np.int8), place, left), 0)
            else:
                zeros = equal(load_integers(rows, place, left, np.int64), 0)
            count, done = count + LANES - count_bits(to_bits(zeros)), done + LANES
        informed[block] = count >= least
