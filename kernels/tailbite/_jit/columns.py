"""Turning columns of LANES rows into vectors, a few at a time."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from .primitives import LANES, Emitter, Operand, primitive
from .target import vector_bits

# Processors shuffle cheaply only within this many bits.
_TILE_BITS = 128


@primitive(lambda target: types.int64)
def tile_columns(emit: Emitter, target: Operand) -> Any:
    """How many columns one call below moves."""
    return ir.IntType(64)(_TILE_BITS // target.type.dtype.bitwidth)


@primitive(lambda *_: types.void)
def transpose_tile(
    emit: Emitter, source: Operand, source_stride: Operand, target: Operand, target_stride: Operand
) -> None:
    """A stride is the distance between rows, or between the vectors that the columns become."""
    _move(emit, source, lambda row: _times(emit, source_stride, row), target, target_stride)


@primitive(lambda *_: types.void)
def gather_tile(
    emit: Emitter, source: Operand, places: Operand, target: Operand, target_stride: Operand
) -> None:
    """The same for rows that begin at `places`, whose integers may be of another width."""

    def place(row: int) -> Any:
        return emit.builder.load(emit.builder.gep(emit.address(places), [ir.IntType(64)(row)]))

    _move(emit, source, place, target, target_stride)


def _times(emit: Emitter, stride: Operand, count: int) -> Any:
    distance = emit.scalar(stride)
    return emit.builder.mul(distance, distance.type(count))


def _move(
    emit: Emitter, source: Operand, place: Callable[[int], Any], target: Operand, stride: Operand
) -> None:
    builder, old, new = emit.builder, source.type.dtype, target.type.dtype
    size, lanes = _TILE_BITS // new.bitwidth, vector_bits() // new.bitwidth
    piece, part = ir.VectorType(emit.llvm(old), size), ir.VectorType(emit.llvm(new), lanes)

    def side_by_side(rows: range) -> Any:
        if len(rows) == 1:
            address = builder.gep(emit.address(source), [place(rows[0])])
            return builder.load(builder.bitcast(address, piece.as_pointer()), align=1)
        left, right = side_by_side(rows[: len(rows) // 2]), side_by_side(rows[len(rows) // 2 :])
        return emit.shuffle(left, right, list(range(len(rows) * size)))

    def interleaved(left: Any, right: Any, half: int) -> Any:
        firsts = (lane - lane % size + half + lane % size // 2 for lane in range(lanes))
        return emit.shuffle(left, right, [at + lane % 2 * lanes for lane, at in enumerate(firsts)])

    for first in range(0, LANES, lanes):
        # A register holds several square tiles, and the same shuffles transpose them all.
        vectors = [side_by_side(range(first + row, first + lanes, size)) for row in range(size)]
        if old.bitwidth != new.bitwidth:
            change = builder.sext if old.bitwidth < new.bitwidth else builder.trunc
            vectors = [change(vector, part) for vector in vectors]
        for _ in range(size.bit_length() - 1):
            pairs = zip(vectors[: size // 2], vectors[size // 2 :], strict=True)
            vectors = [interleaved(*pair, half) for pair in pairs for half in (0, size // 2)]
        for column, vector in enumerate(vectors):
            offset = builder.add(_times(emit, stride, column), ir.IntType(64)(first))
            address = builder.gep(emit.address(target), [offset])
            builder.store(vector, builder.bitcast(address, part.as_pointer()), align=1)
