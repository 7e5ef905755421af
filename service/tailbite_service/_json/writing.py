"""Arrays → JSON, as a list of pieces."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import orjson

from . import PIECE


def dumps(fields: dict[str, Any]) -> list[bytes]:
    """An object of NumPy arrays and plain values. Infinity becomes null."""
    if not any(map(_is_large, fields.values())):
        return [_dump(fields)]
    pieces: list[bytes] = []
    for name, value in fields.items():
        pieces += [(b"," if pieces else b"{") + _dump(name) + b":", *_pieces(value)]
    return [*pieces, b"}"]


def _is_large(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size > PIECE


def _pieces(value: Any) -> Iterator[bytes]:
    if not _is_large(value):
        yield _dump(value)
        return
    step = PIECE * len(value) // value.size
    for start in range(0, len(value), step or 1):
        yield b"," if start else b"["
        yield from [_dump(value[start : start + step])[1:-1]] if step else _pieces(value[start])
    yield b"]"


def _dump(value: Any) -> bytes:
    return orjson.dumps(value, lambda array: array.tolist(), orjson.OPT_SERIALIZE_NUMPY)
