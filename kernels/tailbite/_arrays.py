"""Turning what a caller passes into rows of numbers, or into a clear refusal."""

import re
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ._errors import InputError, quote

# A NumPy array, or a CuPy array that stays on its device.
Array: TypeAlias = Any

_SCAN_VALUES = 1 << 18
_DLPACK_CUDA = 2, 13  # device memory, and managed memory
_TO_HOST: dict[str, Any] = {"device": "cpu"}


# The most levels that an input can have.
NOT_LEVELS = 1 << 16
# Integers that sum to less are exact in float64. From the second on, one may be a known bit.
EXACT_SUM, HUGE = 2**52, 10**18
# Statistics of received values leave out those from this magnitude on, as known bits.
NEARLY_HUGE = 1e17


class Seen(NamedTuple):
    """What a batch holds. `scan` in `_cuda/src/arrays.cu` reports the same."""

    has_negative: bool = False  # or NaN
    has_zero: bool = False  # sure to be found only where `highest` is a level
    is_varied: bool = False
    highest: int = 0  # NOT_LEVELS unless all values are whole numbers from 0 to below that
    has_large: bool = False  # an integer so large that a row's sum may not be exact

    def __or__(self, other: "Seen") -> "Seen":
        return Seen(*map(max, self, other))  # type: ignore[arg-type]


def is_cupy(values: object) -> bool:
    return type(values).__module__.startswith("cupy")


def to_host(values: Any) -> Any:
    """A CuPy array as NumPy's. `as_numbers` fetches other libraries' arrays by itself."""
    return values.get() if type(values) is not np.ndarray and is_cupy(values) else values


def gpu_number(values: Any) -> int | None:
    """The CUDA device that holds an array of any library, if one does."""
    if is_cupy(values):
        return int(values.device.id)
    try:
        kind, number = values.__dlpack_device__()
    except (AttributeError, BufferError, ValueError):
        return None
    return int(number) if kind in _DLPACK_CUDA else None


def is_shapeless(values: Array) -> bool:
    """Whether this is an empty batch that does not even give a block length."""
    return values.shape in ((0,), (0, 0))


def as_numbers(values: Any, what: str) -> Array:
    """`values` as a real array of at least one dimension, without copying an array."""
    if type(values) is not np.ndarray and not is_cupy(values):
        values = _convert(values, what)
    if values.dtype.kind == "c":
        raise InputError(f"{what} are complex: demodulate first, to one real value per coded bit")
    if values.dtype.kind == "V" and "float" in values.dtype.name:
        values = values.astype(np.float32)  # bfloat16 and its kin, as JAX and TensorFlow give them
    if values.dtype.kind == "O":
        values = _from_objects(values, what)
    if values.dtype.kind not in "biuf":
        found = "text" if values.dtype.kind in "US" else f"of type {quote(str(values.dtype))}"
        raise InputError(f"{what} must be numbers, but they are {found}")
    if values.ndim == 0:
        raise InputError(f"{what} must be a block or a batch of blocks, not a single number")
    return values


def _convert(values: Any, what: str) -> NDArray[Any]:
    if hasattr(values, "mask") and np.ma.is_masked(values):
        raise InputError(f"{what} hold masked entries: use .filled(0) to mark them as unknown")
    try:
        if hasattr(values, "detach"):
            return np.asarray(plain_tensor(values).cpu())
        if hasattr(values, "__dlpack__") and not hasattr(values, "__array__"):
            return np.from_dlpack(values, **({} if gpu_number(values) is None else _TO_HOST))
        return np.asarray(values)
    except (ValueError, TypeError) as error:
        raise InputError(_ragged(values, what) or _not_an_array(what, error)) from None
    except (RuntimeError, BufferError) as error:
        raise InputError(_not_an_array(what, error)) from None


def is_narrow_float(tensor: Any) -> bool:
    """Whether it holds bfloat16 or 8-bit floats, in any library's spelling."""
    dtype = getattr(tensor, "dtype", "")
    if isinstance(dtype, np.dtype) and dtype.isbuiltin == 1:
        return False
    return re.search("bfloat|float8", str(dtype)) is not None


def plain_tensor(tensor: Any) -> Any:
    """Neither NumPy nor CuPy is given a tensor that needs a gradient, or narrow floats."""
    tensor = tensor.detach() if hasattr(tensor, "detach") else tensor
    if hasattr(tensor, "resolve_neg"):
        # PyTorch may keep a negation as a flag, as for `z.conj().imag`. DLPack would drop the flag.
        tensor = tensor.resolve_neg()
    if not is_narrow_float(tensor):
        return tensor
    return tensor.float() if hasattr(tensor, "float") else tensor.astype("float32")


def _not_an_array(what: str, cause: Exception) -> str:
    return f"{what} are not an array ({cause}): give one NumPy array or one dense tensor"


def _ragged(rows: Any, what: str, path: str = "") -> str | None:
    """Name the first row whose shape differs from its first sibling's."""
    if not isinstance(rows, Sequence | np.ndarray) or path.count("[") > 32:
        return None
    first = None
    for number, row in enumerate(rows):
        try:
            shape = np.shape(row)
        except ValueError:
            return _ragged(row, what, f"{path}[{number}]")
        except TypeError:
            return None
        first = shape if first is None else first
        if shape != first:
            sizes = [
                "×".join(map(str, s)) + " values" if s else "a bare value" for s in (shape, first)
            ]
            where = f" of {what}{path}" if path else ""
            return (
                f"{what} are ragged: row {number}{where} has {sizes[0]}, but row 0 has "
                f"{sizes[1]}. Blocks of different lengths go in separate batches"
            )
    return None


def _from_objects(values: NDArray[Any], what: str) -> NDArray[Any]:
    if values.ndim and (ragged := _ragged(values, what)):
        raise InputError(ragged)
    for place, value in enumerate(values.flat):
        if not isinstance(value, Real):
            block, position = divmod(place, values.shape[-1] if values.ndim else 1)
            raise InputError(
                f"block {block}, position {position} of the {what} is {quote(value)}, not a number",
                block,
            )
    try:
        return values.astype(np.float64)
    except OverflowError:
        raise InputError(f"{what} hold a number beyond the range of float64") from None


def may_be_large(dtype: np.dtype[Any], length: int) -> bool:
    return dtype.kind in "iu" and length << 8 * dtype.itemsize > EXACT_SUM


def scan(rows: NDArray[Any], until_negative: bool = False) -> Seen:
    seen, first, least_large = Seen(), rows.item(0), EXACT_SUM // rows.shape[1]
    step = max(1, _SCAN_VALUES // rows.shape[1])
    for start in range(0, len(rows), step):
        part = rows[start : start + step]
        low, high = part.min().item(), part.max().item()
        are_levels = low >= 0 and high < NOT_LEVELS and seen.highest < NOT_LEVELS
        if are_levels and part.dtype.kind == "f":
            are_levels = bool((np.rint(part) == part).all())
        has_large = False
        if part.dtype.kind in "iu" and max(-low, high) >= least_large:
            magnitudes = np.abs(part.astype(np.float64))
            has_large = bool(((magnitudes >= least_large) & (magnitudes < HUGE)).any())
        highest = int(high) if are_levels else NOT_LEVELS
        seen |= Seen(not low >= 0, low == 0, not low == high == first, highest, has_large)
        if until_negative and seen.has_negative:
            break
    return seen


def refuse_stray(rows: NDArray[Any], highest: int, rule: str) -> InputError:
    """The error for the first value that is not a whole number from 0 to `highest`."""
    with np.errstate(invalid="ignore"):
        stray = ~((rows >= 0) & (rows <= highest) & (rows % 1 == 0))
    block, position = divmod(int(stray.argmax()), rows.shape[1])
    return InputError(
        f"block {block}, position {position} is {rows[block, position]}, but {rule}",
        block,
    )


def refuse_nan(row: NDArray[Any], block: int) -> InputError:
    """The error for a block that holds a NaN, or whose repeats add up to one."""
    missing = np.isnan(row)
    if missing.any():
        return InputError(
            f"block {block}, position {missing.argmax()} is NaN; use 0 for an unknown value", block
        )
    return InputError(f"block {block} gives repeats of one coded bit as both +inf and -inf", block)
