"""Received values → the integers that both phases work on, in the order of the trellis.

`cuda/prepare.cu` does the same on a device, to the same integers.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arrays import refuse_nan
from .._coding.plan import ANY_PLACEMENT, Placement, Plan
from .._jit.compiling import kernel, kernel_for
from .._jit.memory import aligned, gather, load, scratch, store, view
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
from .._jit.vectors import convert, magnitude, splat, sum_of
from .fixed_point import HOLDS_NAN, TOO_WIDE, Reals, fixed_point_bits, quantise_rows, reals_of

# Up to this many int16 repeats add up within int32.
_MAX_INTEGER_REPEATS = 1 << 15


class Soft(NamedTuple):
    """Blocks of n·L integers. Positive stands for 0; a value that was not sent is 0."""

    rows: Rows
    totals: NDArray[np.int64]  # Σ|value| of each block


ANY_SOFT = Soft(NO_ROWS, np.empty(0, np.int64))


def is_small_integer(plan: Plan, dtype: np.dtype[Any]) -> bool:
    """Whether the values need no scaling, so that integer metrics are in the input's units."""
    small = plan.scheme.input_format != "llr" or (dtype.kind == "i" and dtype.itemsize <= 2)
    return small and plan.repeats <= _MAX_INTEGER_REPEATS


def prepare(plan: Plan, received: NDArray[Any], first_block: int = 0) -> tuple[Soft, Reals | None]:
    """The integers for `received`, and, where they are scaled, the values to measure metrics on."""
    values = _signed(plan, received)
    totals = np.empty(len(values), np.int64)
    if is_small_integer(plan, received.dtype):
        return Soft(_place_integers(plan, values, totals), totals), None

    reals = reals_of(plan.placement, values)
    narrow = fixed_point_bits(plan.placement.size) < 30
    for dtype in (np.int32, np.int64) if narrow else (np.int64,):
        placed = np.empty((len(values), plan.placement.size), dtype)
        outcome, block = quantise_rows[placed.dtype](reals, placed, totals)
        if outcome == HOLDS_NAN:
            raise refuse_nan(received[block], first_block + block)
        if outcome != TOO_WIDE:
            break
    return Soft(rows_of(placed), totals), reals


def is_ready(plan: Plan, dtype: np.dtype[Any]) -> bool:
    """Whether received values are the trellis's integers as they stand."""
    placement = plan.placement
    plain = placement.in_order and placement.sign == 1 and plan.repeats == 1
    return plain and dtype == np.int8 and plan.scheme.input_format == "llr"


def _signed(plan: Plan, received: NDArray[Any]) -> NDArray[Any]:
    if plan.scheme.input_format == "hard":
        return 1 - 2 * received.astype(np.int8)
    if plan.scheme.input_format == "offset":
        return 128 - received.astype(np.int16)
    return received


def _place_integers(plan: Plan, values: NDArray[Any], totals: NDArray[np.int64]) -> Rows:
    placement = plan.placement
    rows = rows_of(np.ascontiguousarray(values, np.int8 if values.itemsize == 1 else np.int16))
    if is_ready(plan, values.dtype):
        _sum_magnitudes(rows, totals)
        return rows
    dtype = np.int16 if rows.item_bytes == 1 and plan.repeats < 256 else np.int32
    placed = np.empty((len(values), placement.size), dtype)
    sums = scratch(placement.period + LANES, np.int32)
    _combine_integers[placed.dtype](rows, placement, sums, placed, totals)
    return rows_of(placed)


@kernel(lambda: (NO_ROWS, ANY_SOFT.totals))
def _sum_magnitudes(rows: Rows, totals: NDArray[np.int64]) -> None:
    values = view(rows.data, np.int8)
    for block in range(len(totals)):
        total = splat(0, np.int32)  # 2^22 values of at most 2^7
        prefetch_ahead(rows, block)
        for done in range(0, rows.length, LANES):
            part = load_first(values, block * rows.length + done, rows.length - done)
            total = total + magnitude(convert(part, np.int32))
        totals[block] = sum_of(total)


@kernel_for(
    (np.int16, np.int32),
    lambda t: (NO_ROWS, ANY_PLACEMENT, scratch(0, np.int32), np.empty((1, 1), t), ANY_SOFT.totals),
)
def _combine_integers(
    rows: Rows,
    placement: Placement,
    room: NDArray[np.int32],
    placed: NDArray[Any],
    totals: NDArray[np.int64],
) -> None:
    """Add up each bit's repeats, then put the sums in the order of the trellis."""
    size, period, sums = placement.size, placement.period, aligned(room)
    for block in range(len(totals)):
        prefetch_ahead(rows, block)
        total = splat(0, np.int64)
        for done in range(0, period, LANES):
            part = splat(0, sums)
            place = done
            while place < rows.length:
                count = min(period - done, rows.length - place)
                part = part + load_integers(rows, block * rows.length + place, count, sums)
                place += period
            store(sums, done, part * placement.sign)
            total = total + convert(magnitude(part), np.int64)
        totals[block] = sum_of(total)
        sums[period] = 0
        for done in range(0, size, LANES):
            part = (
                load(sums, done)
                if placement.in_order
                else gather(sums, load(placement.sources, done))
            )
            store_first(placed, block * size + done, size - done, convert(part, placed))
