"""Turning what a caller passes into rows of numbers, or into a clear refusal."""

import re
from collections.abc import Sequence
from enum import IntFlag
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ._errors import InputError, quote

# A NumPy array, or a CuPy array that stays on its device.
Array: TypeAlias = Any

_SCAN_VALUES = 1 << 18
_DLPACK_CUDA = 2, 13  # device memory, and managed memory
_TO_HOST: dict[str, Any] = {"device": "cpu"}


class Seen(IntFlag):
    """The kinds of value in a batch. `cuda/prepare.cu` reports the same flags."""

    ZERO = 1
    ONE = 2
    # Bit w stands for a whole number of w binary digits. Only the largest w is sure to be set.
    BYTE = 0x1FC
    OTHER = 0x200  # no whole number from 0 to 255
    NEGATIVE = 0x400  # or NaN
    VARIED = 0x800  # not all values are equal


def beyond(digits: int) -> int:
    """The kinds of value that are no whole number of up to so many binary digits."""
    return int(Seen.ONE | Seen.BYTE | Seen.OTHER) & -2 << digits


def is_cupy(values: object) -> bool:
    return type(values).__module__.startswith("cupy")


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


def plain_tensor(tensor: Any) -> Any:
    """Neither NumPy nor CuPy is given a tensor that needs a gradient, or narrow floats."""
    tensor = tensor.detach() if hasattr(tensor, "detach") else tensor
    if not re.search("bfloat|float8", str(getattr(tensor, "dtype", ""))):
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


def scan(rows: NDArray[Any], until: int) -> Seen:
    """The kinds of value in `rows`, stopping once a kind in `until` has turned up."""
    seen, first = Seen(0), rows.item(0)
    step = max(1, _SCAN_VALUES // rows.shape[1])
    for start in range(0, len(rows), step):
        part = rows[start : start + step]
        low, high = part.min().item(), part.max().item()
        seen |= Seen.VARIED * (not low == high == first) | Seen.NEGATIVE * (not low >= 0)
        is_open = low >= 0 and high <= 255 and not seen & Seen.OTHER
        if not is_open or (part.dtype.kind == "f" and (np.rint(part) != part).any()):
            seen |= Seen.OTHER
        else:
            seen |= (low == 0) * Seen.ZERO | 1 << int(high).bit_length()
        if seen & until:
            break
    return seen


def starts_signed(values: NDArray[Any]) -> bool:
    """Whether one of the first few values is negative. Ordinary LLRs then need no scan."""
    for place in range(min(values.size, 16)):  # noqa: SIM110 (a generator takes twice as long)
        if values.item(place) < 0:
            return True
    return False


def check_llr_type(dtype: np.dtype[Any]) -> None:
    if dtype.kind in "bu":
        raise InputError(
            f"{dtype.name} values have no sign, so as LLRs they would decode to zeros: set "
            f'input_format="hard" for bits or input_format="offset" for 0 to 255 '
            f"(with offset_bits for fewer levels), or pass signed values"
        )


def check_not_bits(seen: Seen) -> None:
    if seen == Seen.ZERO | Seen.ONE | Seen.VARIED:
        raise InputError(
            "the values are all 0 or 1, so as LLRs they would decode to zeros: "
            'set input_format="hard" for bits'
        )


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
