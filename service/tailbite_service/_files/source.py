"""What every reader is told, and what it gives back."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from tailbite import InputError

# A chunk holds about this many values, whatever the size of the file.
CHUNK_VALUES = 1 << 22
CUT_SHORT = " If it was cut short, --drop-partial takes its whole blocks"


class Expectation(NamedTuple):
    field: str  # "llrs" or "bits"
    are_bits: bool
    length: int | None  # values in a block, where the options give it
    length_flag: str  # the flag that would give it
    is_valid_length: Callable[[int], bool]
    key: str | None
    transpose: bool | None
    skip_columns: int | None
    skip_values: int  # before the first block, with all rows laid end to end
    drop_partial: bool
    tell: Callable[[str], None]  # reports a choice that the reader made

    def refuse_key(self, what: str) -> None:
        if self.key is not None:
            raise InputError(f"--key chooses among named arrays, but this is {what}: leave it out")


class Source(NamedTuple):
    chunks: Iterator[NDArray[Any]]  # each `[blocks, N]`
    blocks: int | None
    lines: Sequence[int] = ()  # of a text file: the line on which each block starts


def chunk_blocks(length: int) -> int:
    return max(1, CHUNK_VALUES // max(length, 64))


def count_blocks(values: int, length: int, expected: Expectation) -> int:
    if values <= 0:
        raise InputError("--skip-values leaves no values")
    blocks, more = divmod(values, length)
    if more and blocks and expected.drop_partial:
        expected.tell(f"left out the last {more} values, which are no whole block")
    elif more:
        raise InputError(
            f"{values} values are {blocks} blocks of {length} and {more} more: is the file of "
            f"another type or block length?{CUT_SHORT * bool(blocks)}"
        )
    return blocks


def from_array(array: NDArray[Any], expected: Expectation, lines: Sequence[int] = ()) -> Source:
    """Blocks are rows. A vector is one block, or several where their length is known."""
    if not array.size:
        raise InputError("it holds no values")
    if expected.transpose:
        array, lines = array.T, ()
    is_vector = array.size == max(array.shape)
    if is_vector or expected.skip_values:
        values = array.ravel()[expected.skip_values :]
        length = (expected.length or len(values)) if is_vector else array.shape[-1]
        blocks = count_blocks(len(values), length, expected)
        rows = values[: blocks * length].reshape(blocks, length)
        lines = lines[::length] if len(lines) > 1 else [*lines] * len(rows)
        lines = () if expected.skip_values else lines
    else:
        rows = array.reshape(-1, array.shape[-1])
    step = chunk_blocks(rows.shape[1])
    return Source((rows[at : at + step] for at in range(0, len(rows), step)), len(rows), lines)
