"""A large JSON array of numbers, of any shape, straight into a NumPy array.

Each piece of text ends at a comma. Its numbers are parsed with the brackets taken out, and the
brackets are checked apart: in a regular array, lists of each level end at regular intervals.
"""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json

from tailbite import InputError
from tailbite._hosting import quote

from . import PIECE

WHITE_SPACE = b" \t\r\n"
# How each character changes the depth.
STEPS = bytes(1 if code in b"[{" else 255 if code in b"]}" else 0 for code in range(256))

_NO_BRACKETS = bytes.maketrans(b"[]", b"  ")
_SKELETON = bytes(code if code in b"[]," else ord("x") for code in range(256))
_NOT_MARKS = bytes(set(range(256)) - set(b"[],"))


def count_of(mark: bytes, text: memoryview) -> int:
    return sum(bytes(text[at : at + PIECE]).count(mark) for at in range(0, len(text), PIECE))


class Malformed(ValueError):
    """The text is no JSON. The arguments are the fault, and roughly its place."""


def read_array(text: memoryview, field: str) -> NDArray[Any]:
    """It takes eight bytes a value."""
    values: NDArray[Any] = np.empty(count_of(b",", text) + 1, np.int64)
    shape, filled, are_flags = _Shape(field), 0, True
    for place, piece in _pieces(text):
        try:
            numbers = _numbers(piece, field)
            shape.take(piece, filled)
        except InputError:
            raise
        except ValueError as error:
            fault, _, where = str(error).partition(" at line ")
            line, column = map(int, re.findall("[0-9]+", where) or (1, 0))
            before = sum(len(above) + 1 for above in piece.split(b"\n")[: line - 1])
            raise Malformed(fault, place + before + column) from None
        if numbers.dtype.kind == "O":
            raise shape.refuse_null(filled + numbers.tolist().index(None))
        if numbers.dtype.kind in "fu" and values.dtype.kind == "i":
            for at in range(0, filled, PIECE):
                done = slice(at, min(at + PIECE, filled))
                values.view(np.float64)[done] = values[done].astype(np.float64)
            values = values.view(np.float64)
        values[filled : filled + len(numbers)] = numbers
        filled, are_flags = filled + len(numbers), are_flags and numbers.dtype.kind == "b"
    if not shape.is_whole(filled):
        raise Malformed("the brackets do not match", len(text))
    return (values.astype(bool) if are_flags else values).reshape(shape.dimensions)


def _pieces(text: memoryview) -> Iterator[tuple[int, bytes]]:
    """The text between some of its commas, with its place."""
    carried = b""
    for start in range(0, len(text), PIECE):
        place = start - len(carried)
        whole, comma, carried = (carried + text[start : start + PIECE]).rpartition(b",")
        if comma:
            yield place, whole
        elif len(carried := re.sub(rb"[ \t\r\n]+", b" ", carried)) > PIECE:
            break  # no number is that long, and the next step will say what this is
    yield len(text) - len(carried), carried


def _numbers(piece: bytes, field: str) -> NDArray[Any]:
    if b'"' in piece or b"{" in piece:
        text = re.search(rb'"([^"]{0,99})', piece.partition(b"{")[0])
        found = f"the text {quote(text[1].decode(errors='replace'))}" if text else "an object"
        raise InputError(f"{field} must be numbers, but they hold {found}")
    skeleton = piece.translate(_SKELETON, WHITE_SPACE)
    if b"[]" in skeleton:
        raise InputError(f"{field} hold an empty list, where a block's values should be")
    items = from_json(b"[" + piece.translate(_NO_BRACKETS) + b"]")
    if b"x[" in skeleton or b"]x" in skeleton or not items or len(piece) > 2 * PIECE:
        raise ValueError("expected a comma between lists, or a number")
    numbers = np.array(items)
    if numbers.dtype.kind == "O" and None not in items:
        try:
            return numbers.astype(np.float64)
        except OverflowError:
            raise InputError(f"{field} hold a number beyond the range of float64") from None
    return numbers


class _Shape:
    """Learns the array's shape from its first lists, and holds all others to it."""

    def __init__(self, field: str) -> None:
        self._field, self._depth = field, 0
        # For each level from the innermost: the values in a list, and where the last one ended.
        self._sizes: list[int] = []
        self._ends: list[int] = []

    def take(self, piece: bytes, first: int) -> None:
        """`first` is the number of values before the piece."""
        marks = piece.translate(None, _NOT_MARKS) + b","
        if not first:
            levels = len(marks) - len(marks.lstrip(b"["))
            self._sizes, self._ends = [0] * levels, [0] * levels
        elif self._depth < 1:
            raise ValueError("trailing characters")
        codes, levels = np.frombuffer(marks, np.uint8), len(self._sizes)
        depths = self._depth + np.frombuffer(marks.translate(STEPS), np.int8).cumsum()
        after = depths[codes == ord(",")]  # each value
        if not levels or (after[:-1] < 1).any():
            raise ValueError("expected one list")
        # A value lies as deep as the one before it ended, plus the lists that open before it.
        opened = np.cumsum(codes == ord("["))[codes == ord(",")]
        within = np.append(self._depth, after[:-1]) + np.diff(opened, prepend=0)
        if (within != levels).any():
            place = first + int((within != levels).argmax())
            raise InputError(
                f"{self._field} are ragged: value {place} is not nested as deeply as value 0"
            )
        for level in range(levels):
            self._end_lists(level, first + 1 + np.flatnonzero(after < levels - level))
        self._depth = int(after[-1])

    def _end_lists(self, level: int, ends: NDArray[np.intp]) -> None:
        if not len(ends):
            return
        sizes = np.diff(ends, prepend=self._ends[level])
        size = self._sizes[level] = self._sizes[level] or int(sizes[0])
        if (sizes != size).any():
            wrong = (sizes != size).argmax()
            raise InputError(
                f"{self._field} are ragged: row {(ends[wrong] - sizes[wrong]) // size} has "
                f"{sizes[wrong]} values, but row 0 has {size} values. "
                f"Blocks of different lengths go in separate batches"
            )
        self._ends[level] = int(ends[-1])

    def refuse_null(self, place: int) -> InputError:
        block, position = divmod(place, self._sizes[0] or place + 1)
        where = f"block {block}, position {position} of the {self._field}"
        return InputError(f"{where} is None, not a number", block)

    def is_whole(self, count: int) -> bool:
        return not self._depth and self._sizes[-1] == count

    @property
    def dimensions(self) -> list[int]:
        return [outer // inner for inner, outer in pairwise([1, *self._sizes])][::-1]
