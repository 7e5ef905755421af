"""A caller's values and options, in the forms that a request carries."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._errors import RequestError


def plain(value: Any) -> Any:
    """A value as JSON can carry it."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return list(value) if isinstance(value, Iterable) else str(value)


def as_text(name: str, value: Any) -> str:
    """An option as a query can carry it."""
    if name in ("feedback", "invert") and isinstance(value, int | np.integer):
        return hex(value)  # plain digits would be read as octal, or as flags
    if not _is_sequence(value):
        return str(value)
    if name not in ("puncture", "invert"):
        return ",".join(map(str, np.ravel(plain(value)).tolist()))
    items = plain(value)
    if all(map(_is_sequence, items)):
        return ";".join(as_text(name, row) for row in items)
    return "".join(str(int(item)) if item in (0, 1, "0", "1") else "?" for item in items)


def _is_sequence(value: Any) -> bool:
    is_scalar = isinstance(value, str) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Iterable) and not is_scalar


def as_rows(values: Any) -> tuple[NDArray[Any] | None, tuple[int, ...]]:
    """The values as a table and their leading shape; None for what the server must look at."""
    if np.ma.is_masked(values):
        raise RequestError("the values hold masked entries: use .filled(0) to mark them unknown")
    try:
        array = np.asarray(_on_host(values))
    except ValueError:
        return None, ()
    except (TypeError, RuntimeError) as error:
        remedy = "give one NumPy array or one dense tensor"
        raise RequestError(f"the values are not an array ({error}): {remedy}") from None
    if array.dtype.kind == "V" and "float" in array.dtype.name:
        array = array.astype(np.float32)
    if array.dtype.kind not in "biufc" or not array.ndim:
        return None, ()
    if array.shape == (0,):
        return array.reshape(0, 0), (0,)
    return array.reshape(math.prod(array.shape[:-1]), array.shape[-1]), array.shape[:-1]


def _on_host(values: Any) -> Any:
    if hasattr(values, "detach"):
        # PyTorch gives NumPy neither a tensor that needs a gradient, nor its narrow floats.
        values = values.detach().cpu()
        return values.float() if re.search("bfloat|float8", str(values.dtype)) else values
    return values.get() if type(values).__module__ == "cupy" else values
