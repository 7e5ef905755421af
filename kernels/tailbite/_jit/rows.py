"""A table of numbers whose element type is data, so that one compiled kernel reads any of them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .compiling import compiled, inlined
from .memory import Pointer, load, load_where, prefetch, store, store_where, view
from .primitives import LANES
from .vectors import Vector, convert, magnitude, splat, sum_of, to_mask

_AHEAD = 4096


class Rows(NamedTuple):
    data: NDArray[np.uint8]
    item_bytes: int
    length: int  # elements in a row


def rows_of(array: NDArray[Any]) -> Rows:
    """View a C-contiguous array of two dimensions."""
    data = array.reshape(-1).view(np.uint8)
    # Numba types writable arrays apart; always saying read-only keeps to one signature.
    data.setflags(write=False)
    return Rows(data, array.itemsize, array.shape[1])


NO_ROWS = rows_of(np.empty((0, 1), np.int8))


@inlined
def load_first(memory: Pointer, offset: int, count: int) -> Vector:
    """Load a vector without touching memory beyond `count` elements; missing lanes are zero."""
    if count >= LANES:
        return load(memory, offset)
    return load_where(memory, offset, to_mask((1 << count) - 1))


@inlined
def store_first(memory: Pointer, offset: int, count: int, vector: Vector) -> None:
    if count >= LANES:
        store(memory, offset, vector)
    else:
        store_where(memory, offset, vector, to_mask((1 << count) - 1))


@inlined
def load_integers(rows: Rows, offset: int, count: int, like: Any) -> Vector:
    """`load_first` from rows of signed integers, converted to the elements of `like`."""
    if rows.item_bytes == 1:
        return convert(load_first(view(rows.data, np.int8), offset, count), like)
    if rows.item_bytes == 2:
        return convert(load_first(view(rows.data, np.int16), offset, count), like)
    if rows.item_bytes == 4:
        return convert(load_first(view(rows.data, np.int32), offset, count), like)
    return convert(load_first(view(rows.data, np.int64), offset, count), like)


@inlined
def prefetch_ahead(rows: Rows, row: int) -> None:
    """Ask for a row's worth of memory, some way on. Processors do not look past a page's end."""
    size = rows.length * rows.item_bytes
    for place in range(row * size, row * size + min(size, _AHEAD), 64):
        prefetch(rows.data, place + _AHEAD)


@compiled
def copy_row(rows: Rows, row: int, target: Pointer) -> int:
    """Copy a row of integers into scratch memory; return Σ|value|, which must fit its type."""
    total = splat(0, target)
    for done in range(0, rows.length, LANES):
        values = load_integers(rows, row * rows.length + done, rows.length - done, target)
        store(target, done, values)
        total = total + magnitude(values)
    return sum_of(total)


@inlined
def read_integer(rows: Rows, offset: int) -> int:
    if rows.item_bytes == 1:
        return view(rows.data, np.int8)[offset]
    if rows.item_bytes == 2:
        return view(rows.data, np.int16)[offset]
    if rows.item_bytes == 4:
        return view(rows.data, np.int32)[offset]
    return view(rows.data, np.int64)[offset]
