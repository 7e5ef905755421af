"""JSON that holds a large array, read and written in pieces.

A parser keeps the interpreter's lock, and a Python object for every number, until it is done.
Pieces let other threads run and keep the memory near the array's own.
"""

import re
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray
from pydantic_core import from_json

_PIECE_BYTES = 1 << 17
_BETWEEN_ROWS = re.compile(rb"\]\s*,\s*\[")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")


def nests_deeper(text: bytes, limit: int) -> bool:
    """Brackets in strings count too; no field of ours has a use for them."""
    depth = 0
    for start in range(0, len(text), _PIECE_BYTES):
        steps = text[start : start + _PIECE_BYTES].translate(_STEPS, _NOT_BRACKETS)
        depths = depth + np.frombuffer(steps, np.int8).cumsum()
        if len(depths):
            if depths.max() > limit:
                return True
            depth = max(depths[-1], 0)
    return False


def loads(text: bytes, field: str) -> Any:
    """Parse a document, Infinity included. Where `field` is a large table, it is an array."""
    key = re.search(rb'"%b"\s*:\s*(?=\[)' % field.encode(), text)
    if key and len(text) > _PIECE_BYTES:
        ends = (text.find(mark, key.end()) for mark in (b'"', b"}"))
        end = text.rfind(b"]", 0, min((at for at in ends if at >= 0), default=0)) + 1
        try:
            rest = from_json(text[: key.end()] + b"[]" + text[max(end, key.end()) :])
            if isinstance(rest, dict) and rest.get(field) == [] and text.count(key[0]) == 1:
                return rest | {field: _table(text, key.end() + 1, end - 1)}
        except ValueError:
            pass  # Parsing it whole finds the place of the fault, or the other shape.
    return from_json(text)


def _table(text: bytes, start: int, end: int) -> NDArray[Any]:
    pieces = []
    while start < end:
        gap = _BETWEEN_ROWS.search(text, min(start + _PIECE_BYTES, end), end)
        stop, resume = (gap.start() + 1, gap.end() - 1) if gap else (end, end)
        pieces.append(np.array(from_json(b"[" + text[start:stop] + b"]")))
        if pieces[-1].dtype.kind not in "if":
            raise ValueError("not a table of numbers")
        start = resume
    return np.concatenate(pieces)


def dumps(fields: dict[str, Any]) -> bytes:
    """An object of NumPy arrays and plain values. Infinity becomes null."""
    parts: list[bytes] = []
    for name, value in fields.items():
        parts += [b"," if parts else b"{", orjson.dumps(name), b":"]
        if isinstance(value, np.ndarray) and value.size > _PIECE_BYTES:
            step = max(1, _PIECE_BYTES * len(value) // value.size)
            for start in range(0, len(value), step):
                parts += [b"," if start else b"[", _dump(value[start : start + step])[1:-1]]
            parts.append(b"]")
        else:
            parts.append(_dump(value))
    return b"".join([*parts, b"}"])


def _dump(value: Any) -> bytes:
    return orjson.dumps(value, lambda array: array.tolist(), orjson.OPT_SERIALIZE_NUMPY)
