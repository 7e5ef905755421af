"""Floats ↔ fixed point: scaling a block to integers, and measuring a word on the original values.

A block is scaled by a power of two until its ordinary magnitudes sum to at least 2^17 per value,
and each magnitude is rounded up. That moves the difference between two words by less than one
unit a value, which is under 1e-5 of the sum. A known bit gets a weight above that whole sum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._coding.encoder import ANY_PACKED, encode_packed, room_for_packed
from .._coding.plan import ANY_PLACEMENT, Placement
from .._coding.trellis import Trellis, any_trellis
from .._coding.widths import find_reach
from .._jit.compiling import compiled, inlined, kernel, kernel_for
from .._jit.memory import Pointer, aligned, at, gather, largest, load, scratch, store, view
from .._jit.primitives import LANES
from .._jit.rows import Rows, load_first, prefetch_ahead, rows_of, store_first
from .._jit.vectors import (
    Vector,
    away_from_zero,
    convert,
    magnitude,
    maximum,
    maximum_of,
    negate_where,
    power_of_two_below,
    select,
    splat,
    sum_of,
    widen,
)

DONE, HOLDS_NAN, TOO_WIDE = range(3)

_HUGE = 1e18
_HUGE_GAP = 2.0**32
_MARKER_GAP = 1024.0
_EXACT_INTEGERS = 2.0**52
# int32 metrics have room for this much, so short blocks without known bits get it free.
_SPARE_PRECISION = 2.0**27
# The most blocks and values that are scaled together, and so stay in the first cache.
_RUN, _RUN_VALUES = 32, 2048


class Reals(NamedTuple):
    """Received float32 or float64 values, and room to put one block in order."""

    rows: Rows
    placement: Placement
    whole: bool  # they came as integers
    precision: float  # the least that a block's scaled magnitudes sum to
    sums: NDArray[np.float64]
    block: NDArray[np.float64]
    run: NDArray[np.float64]  # three numbers for each block of a run
    # For each block: what one of its integers stands for, and what a known bit does (0 if none).
    units: NDArray[np.float64]


def fixed_point_bits(size: int) -> int:
    return 17 + (size - 1).bit_length()


def reals_of(placement: Placement, values: NDArray[Any], whole: bool) -> Reals:
    return Reals(
        rows_of(values),
        placement,
        whole,
        2.0 ** fixed_point_bits(placement.size),
        scratch(placement.period + LANES, np.float64),
        scratch(0 if placement.in_order else placement.size, np.float64),
        np.empty(3 * _RUN),
        np.empty((len(values), 2)),
    )


def known_weight(size: int) -> int:
    """A known bit's integer. The block's other magnitudes sum to less."""
    return (2 << fixed_point_bits(size)) + size


def _any_reals() -> Reals:
    return reals_of(ANY_PLACEMENT, np.empty((0, 1)), False)


@inlined
def _load_reals(rows: Rows, offset: int, count: int) -> Vector:
    if rows.item_bytes == 4:
        return convert(load_first(view(rows.data, np.float32), offset, count), np.float64)
    return load_first(view(rows.data, np.float64), offset, count)


@inlined
def with_signs(placement: Placement, first: int, values: Vector) -> Vector:
    """Received values from place `first` on, made positive for a 0 from the generator."""
    if len(placement.inversions):
        values = values * convert(load(placement.inversions, first), values)
    return values * placement.sign


@inlined
def _arrange(reals: Reals, block: int) -> Pointer:
    """One block with its repeats added, in the order of the trellis, padded with zeros."""
    rows, placement = reals.rows, reals.placement
    period, sums = placement.period, aligned(reals.sums)
    for done in range(0, period, LANES):
        part = splat(0.0, sums)
        place = done
        while place < rows.length:
            count = min(period - done, rows.length - place)
            part = part + _load_reals(rows, block * rows.length + place, count)
            place += period
        store(sums, done, with_signs(placement, done, part))
    if placement.in_order:
        return sums
    sums[period] = 0.0
    values = aligned(reals.block)
    for done in range(0, placement.size, LANES):
        store(values, done, gather(sums, load(placement.sources, done)))
    return values


@inlined
def _is_plain(reals: Reals) -> bool:
    """Whether the rows are float32 values of the trellis as they stand: the usual case."""
    placement = reals.placement
    is_whole = placement.in_order and reals.rows.length == placement.size
    return reals.rows.item_bytes == 4 and is_whole and not len(placement.inversions)


@inlined
def _may_hold_known(top: float, total: float) -> bool:
    """Where the largest magnitude outweighs the rest, the sum is close to a multiple of it."""
    multiple = total / top
    return not (1e-250 < top < _HUGE and abs(multiple - np.rint(multiple)) >= 2 / _MARKER_GAP)


@compiled
def _quantise_plain(
    reals: Reals, placed: Pointer, reaches: Pointer, first: int, count: int
) -> None:
    """The same integers as below, in half as many registers; it may decline a block, and
    then leaves its reach as it was.

    Each stage takes a run of blocks, so that none has to wait for the stage before it.
    """
    size, rows = reals.placement.size, view(reals.rows.data, np.float32)
    tops, totals, scales = at(reals.run, 0), at(reals.run, _RUN), at(reals.run, 2 * _RUN)
    for place in range(count):
        prefetch_ahead(reals.rows, first + place)
        values, done = at(rows, (first + place) * size), 0
        most, sums = splat(0.0, np.float32), splat(0.0, np.float64)
        while done < size:
            part = magnitude(load_first(values, done, size - done))
            most, sums, done = maximum(part, most), sums + convert(part, sums), done + LANES
        tops[place], totals[place] = maximum_of(most), sum_of(sums)
    for place in range(count):
        top, total = tops[place], totals[place]
        scale = scales[place] = max(reals.precision, _SPARE_PRECISION) / power_of_two_below(total)
        # Only scaling up is always exact in float32.
        if not (1 <= scale < 1e38 and top * scale < largest(placed)) or _may_hold_known(top, total):
            scales[place] = 0
    for place in range(count):
        block, scale, done = first + place, scales[place], 0
        if not scale:
            continue
        values, target = at(rows, block * size), at(placed, block * size)
        reals.units[block, 0], reals.units[block, 1] = 1 / scale, 0.0
        while done < size:
            part = load_first(values, done, size - done) * (scale * reals.placement.sign)
            store_first(target, done, size - done, convert(away_from_zero(part), target))
            done += LANES
        peak, total = widen(tops[place] * scale) + 1, widen(totals[place] * scale) + size + 1
        reaches[block] = find_reach(target, size, reals.placement.span, peak, total)


@inlined
def _survey(values: Pointer, size: int, cut: float, gain: float) -> tuple[float, float]:
    """The largest magnitude below `cut`, and `gain` times their sum, which a NaN turns to NaN."""
    top = total = splat(0.0, values)
    for done in range(0, size, LANES):
        part = magnitude(load(values, done))
        part = select(part >= cut, 0.0, part)
        top = maximum(part, top)
        total = total + part * gain
    return maximum_of(top), sum_of(total)


@compiled
def _find_known(values: Pointer, size: int, top: float) -> tuple[float, bool]:
    """The magnitude from which a value is a known bit, and whether the block has any.

    Infinities always are. The scale of a block must not matter, so a finite value is one only
    if a wide gap parts it from the rest: either a group of huge values, or the largest
    magnitude where it outweighs all smaller ones together.
    """
    second, below_huge, least_huge, infinite = 0.0, 0.0, np.inf, False
    for place in range(size):
        value = abs(values[place])
        infinite |= value == np.inf
        if value < top:
            second = max(second, value)
        if value < _HUGE:
            below_huge = max(below_huge, value)
        else:
            least_huge = min(least_huge, value)
    if top >= _HUGE and 0 < below_huge * _HUGE_GAP <= least_huge:
        return least_huge, True
    if 0 < second * size * _MARKER_GAP < top and (top >= _HUGE or not infinite):
        return top, True
    return np.inf, infinite


@inlined
def _choose_scale(reals: Reals, values: Pointer) -> tuple[float, float, float, float]:
    """The cut for known bits, two factors for the values below it, and a known bit's weight.

    One factor would overflow for blocks at the ends of float64's range.
    """
    size = reals.placement.size
    top, total = _survey(values, size, np.nan, 1.0)
    if total != total:
        return np.nan, 0.0, 0.0, 0.0
    if total == 0 or (reals.whole and total < _EXACT_INTEGERS):
        return np.inf, 1.0, 1.0, 0.0
    cut, gain, known = np.inf, 1.0, False
    if _may_hold_known(top, total):
        top, _ = _survey(values, size, np.inf, 1.0)
        cut, known = _find_known(values, size, top)
        top, _ = _survey(values, size, cut, 1.0)
        gain = 2.0**-600 if top > 1e250 else 2.0**600 if top < 1e-250 else 1.0
        _, total = _survey(values, size, cut, gain)
    precision = reals.precision if known else max(reals.precision, _SPARE_PRECISION)
    scale = precision / power_of_two_below(total) if total > 0 else 1.0
    return cut, gain, scale, 2 * precision + size if known else 0.0


@kernel_for(
    (np.int32, np.int64), lambda t: (_any_reals(), np.empty((1, 1), t), np.empty(1, np.int64))
)
def quantise_rows(
    reals: Reals, placed: NDArray[Any], reaches: NDArray[np.int64]
) -> tuple[int, int]:
    """Fill `placed` and `reaches`; return DONE, or what stopped it and at which block."""
    size, count = reals.placement.size, len(reaches)
    for block in range(count):
        reaches[block] = -1
    if _is_plain(reals):
        run = min(_RUN, 1 + _RUN_VALUES // size)
        for first in range(0, count, run):
            _quantise_plain(reals, at(placed, 0), at(reaches, 0), first, min(run, count - first))
    for block in range(count):
        if reaches[block] >= 0:
            continue
        prefetch_ahead(reals.rows, block)
        target = at(placed, block * size)
        values = _arrange(reals, block)
        cut, gain, scale, weight = _choose_scale(reals, values)
        if cut != cut:
            return HOLDS_NAN, block
        reals.units[block, 0], reals.units[block, 1] = 1 / scale / gain, cut if weight else 0.0
        sums = tops = splat(0.0, values)
        for done in range(0, size, LANES):
            part = load(values, done)
            units = select(magnitude(part) >= cut, 0.0, away_from_zero(part * gain * scale))
            sums, tops = sums + magnitude(units), maximum(magnitude(units), tops)
            store_first(target, done, size - done, convert(units, target))
        peak, total = widen(max(maximum_of(tops), weight)), widen(sum_of(sums))
        if peak > largest(target):
            return TOO_WIDE, block
        if weight:
            for place in range(size):
                if abs(values[place]) >= cut:
                    target[place] = widen(weight) if values[place] > 0 else -widen(weight)
                    total += widen(weight)
        reaches[block] = find_reach(target, size, reals.placement.span, peak, total)
    return DONE, 0


@inlined
def _contradicted(values: Pointer, size: int, coded: Pointer, sign: int) -> float:
    total, done, zeros = splat(0.0, np.float64), 0, -1 if sign > 0 else 0
    while done < size:
        against = negate_where(load_first(values, done, size - done), coded[0] ^ zeros)
        total = total + convert(maximum(against, 0.0), total)
        done, coded = done + LANES, at(coded, 1)
    return sum_of(total)


def bind_measure(
    reals: Reals, trellis: Trellis, bits: NDArray[np.uint8], metrics: NDArray[np.float64]
) -> Callable[[], None]:
    return _measure_rows.bind(reals, trellis, bits, room_for_packed(trellis, bits), metrics)


def measure(
    reals: Reals, trellis: Trellis, bits: NDArray[np.uint8], metrics: NDArray[np.float64]
) -> None:
    """Write each word's metric, in the input's own units."""
    bind_measure(reals, trellis, bits, metrics)()


@kernel(lambda: (_any_reals(), any_trellis(), np.empty((1, 1), np.uint8), ANY_PACKED, np.empty(1)))
def _measure_rows(
    reals: Reals,
    trellis: Trellis,
    bits: NDArray[np.uint8],
    packed: NDArray[np.int32],
    metrics: NDArray[np.float64],
) -> None:
    encode_packed(trellis, bits, packed)
    size = reals.placement.size
    for block in range(len(metrics)):
        prefetch_ahead(reals.rows, block)
        coded = at(packed, block * packed.shape[1])
        if _is_plain(reals):
            row = at(view(reals.rows.data, np.float32), block * size)
            metrics[block] = _contradicted(row, size, coded, reals.placement.sign)
        else:
            metrics[block] = _contradicted(_arrange(reals, block), size, coded, 1)
