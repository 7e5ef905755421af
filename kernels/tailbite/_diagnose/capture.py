"""A caller's values as one stream of small LLRs, from which blocks can be cut anywhere."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from .._arrays import as_numbers, is_cupy, refuse_nan
from .._coding.options import MAX_VALUES
from .._coding.scheme import resolve
from .._errors import InputError

_MOST_BLOCKS = 200
_MOST_VALUES = 1 << 17  # unless two blocks have more


class Capture(NamedTuple):
    values: NDArray[np.int8]  # positive where the format says 0
    width: int  # of the caller's rows
    is_flat: bool
    form: Mapping[str, Any]  # the options that say what the caller's values are

    def blocks(self, size: int, skip: int) -> NDArray[np.int8]:
        count = min((len(self.values) - skip) // size, _MOST_BLOCKS, max(_MOST_VALUES // size, 2))
        return self.values[skip : skip + count * size].reshape(count, size)

    def cuts(self, size: int, skips: NDArray[np.int64], most: int) -> NDArray[np.int8]:
        """`[skip, block, size]`. The last block wraps round, so that every skip is judged on the
        same values: otherwise their noise would outweigh the evidence for a start."""
        values = self.blocks(size, 0)[:most].ravel()
        windows = sliding_window_view(np.concatenate([values, values[:size]]), size)
        return windows[skips[:, None] + np.arange(0, len(values), size)]


def to_int8(values: NDArray[Any]) -> NDArray[np.int8]:
    """Each row at its own scale. The median sets it, so that known bits are merely clipped."""
    scaled = np.zeros(values.shape, np.int8)
    for row, target in zip(values, scaled, strict=True):
        sizes = np.abs(row[np.isfinite(row) & (row != 0)])
        with np.errstate(over="ignore"):
            target[:] = np.rint(row / (np.median(sizes) if len(sizes) else 1) * 28).clip(-127, 127)
    return scaled


def read_capture(llrs: Any, given: Mapping[str, Any]) -> Capture:
    array = as_numbers(llrs.get() if is_cupy(llrs) else llrs, "LLRs")
    if not array.size:
        raise InputError("there are no values to diagnose")
    is_flat = array.size == array.shape[-1]
    rows = array.reshape(-1, array.shape[-1])
    rows = rows[
        : min(_MOST_BLOCKS + 1, max(_MOST_VALUES // rows.shape[1], 2) + 1), : MAX_VALUES + 1
    ]
    rows = rows.astype(np.float64)
    if np.isnan(rows).any():
        block = int(np.isnan(rows).any(axis=1).argmax())
        raise refuse_nan(rows[block], block)
    form = _form_of(rows, given)
    scheme = resolve("5,7", form)
    if scheme.input_format != "llr":
        top = 1 if scheme.input_format == "hard" else 2**scheme.offset_bits - 1
        if not _are_levels(rows, top):
            raise InputError(
                f'input_format="{scheme.input_format}" takes whole numbers from 0 to {top} here, '
                f"but the values run from {rows.min():g} to {rows.max():g}"
            )
        rows = scheme.levels[0] * rows + scheme.levels[1]
    return Capture(to_int8(rows).ravel(), array.shape[-1], is_flat, form)


def _are_levels(rows: NDArray[np.float64], top: int) -> bool:
    return bool(rows.min() >= 0 and rows.max() <= top and (rows % 1 == 0).all())


def _form_of(rows: NDArray[np.float64], given: Mapping[str, Any]) -> dict[str, Any]:
    """Values with no sign are no LLRs, and the largest tells their width."""
    form = {name: given[name] for name in ("input_format", "offset_bits") if name in given}
    digits = max(int(rows.max()).bit_length(), 1) if _are_levels(rows, 255) else 0
    if "offset_bits" in form or digits > 1:
        form.setdefault("input_format", "offset")
    elif digits:
        form.setdefault("input_format", "hard")
    if form.get("input_format") == "offset" and 0 < digits < 8:
        form.setdefault("offset_bits", digits)
    return form
