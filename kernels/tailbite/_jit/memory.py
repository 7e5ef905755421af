"""Pointers, and moving vectors to and from memory. Offsets count elements; nothing is checked."""

from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import DTypeLike, NDArray

from .primitives import I32, LANES, Emitter, Operand, VectorType, primitive, suffix

Pointer: TypeAlias = Any

_CACHE_LINE = 64


def scratch(count: int, dtype: DTypeLike) -> NDArray[Any]:
    """Room for `count` elements after `aligned`, and for a vector that starts at the last."""
    return np.empty(count + _CACHE_LINE + LANES, dtype)


def _pointer_to(memory: Any, *_: Any) -> Any:
    return types.CPointer(memory.dtype)


def _vector_of(memory: Any, *_: Any) -> Any:
    return VectorType(memory.dtype)


def _nothing(*_: Any) -> Any:
    return types.void


@primitive(_pointer_to)
def at(emit: Emitter, memory: Operand, offset: Operand) -> Any:
    """A pointer `offset` elements into an array or beyond a pointer."""
    return emit.address(memory, offset)


@primitive(_pointer_to)
def aligned(emit: Emitter, memory: Operand) -> Any:
    """A pointer to the first cache line of a `scratch` array."""
    builder, start, word = emit.builder, emit.address(memory), emit.llvm(types.intp)
    gap = builder.and_(builder.neg(builder.ptrtoint(start, word)), word(_CACHE_LINE - 1))
    as_bytes = builder.bitcast(start, ir.IntType(8).as_pointer())
    return builder.bitcast(builder.gep(as_bytes, [gap]), start.type)


@primitive(lambda _, dtype: types.CPointer(dtype.instance_type))
def view(emit: Emitter, memory: Operand, _dtype: Operand) -> Any:
    """The same memory as elements of another type."""
    return emit.builder.bitcast(emit.address(memory), emit.llvm(emit.result))


@primitive(lambda memory: types.int64)
def largest(emit: Emitter, memory: Operand) -> Any:
    """The largest value that an element can hold."""
    return ir.IntType(64)(memory.type.dtype.maxval)


@primitive(lambda flag: types.boolean)
def is_raised(emit: Emitter, flag: Operand) -> Any:
    """Read a byte that another thread may set."""
    value = emit.builder.load_atomic(emit.address(flag), "monotonic", 1)
    return emit.builder.icmp_unsigned("!=", value, value.type(0))


@primitive(_nothing)
def prefetch(emit: Emitter, memory: Operand, offset: Operand) -> None:
    """Ask for a cache line that will be read soon. Any address is harmless."""
    line = emit.builder.bitcast(emit.address(memory, offset), ir.IntType(8).as_pointer())
    emit.call("llvm.prefetch.p0", ir.VoidType(), line, I32(0), I32(2), I32(1))


def _place(emit: Emitter, memory: Operand, offset: Operand) -> Any:
    vector = emit.llvm(VectorType(memory.type.dtype))
    return emit.builder.bitcast(emit.address(memory, offset), vector.as_pointer())


@primitive(_vector_of)
def load(emit: Emitter, memory: Operand, offset: Operand) -> Any:
    return emit.builder.load(_place(emit, memory, offset), align=1)


@primitive(_nothing)
def store(emit: Emitter, memory: Operand, offset: Operand, value: Operand) -> None:
    """Store a vector, or a scalar in every lane."""
    vector = emit.vector(value, VectorType(memory.type.dtype))
    emit.builder.store(vector, _place(emit, memory, offset), align=1)


@primitive(_vector_of)
def load_where(emit: Emitter, memory: Operand, offset: Operand, mask: Operand) -> Any:
    """Read only the lanes in `mask`; the others are zero."""
    vector = emit.llvm(emit.result)
    name = f"llvm.masked.load.{suffix(memory.type.dtype)}.p0"
    return emit.call(name, vector, _place(emit, memory, offset), I32(1), mask.value, vector(None))


@primitive(_nothing)
def store_where(
    emit: Emitter, memory: Operand, offset: Operand, value: Operand, mask: Operand
) -> None:
    name = f"llvm.masked.store.{suffix(memory.type.dtype)}.p0"
    emit.call(name, ir.VoidType(), value.value, _place(emit, memory, offset), I32(1), mask.value)


def _gather(emit: Emitter, memory: Operand, offsets: Operand) -> Any:
    start = emit.address(memory)
    addresses = emit.builder.gep(start, [offsets.value], source_etype=start.type.pointee)
    addresses.type = ir.VectorType(start.type, LANES)
    vector = emit.llvm(emit.result)
    everywhere = ir.VectorType(ir.IntType(1), LANES)([1] * LANES)
    name = f"llvm.masked.gather.{suffix(emit.result.dtype)}.v{LANES}p0"
    size = I32(memory.type.dtype.bitwidth // 8)
    return emit.call(name, vector, addresses, size, everywhere, vector(None))


@primitive(_vector_of)
def gather(emit: Emitter, memory: Operand, offsets: Operand) -> Any:
    """`memory[offsets]`, for a vector of offsets."""
    return _gather(emit, memory, offsets)


@primitive(lambda *_: VectorType(types.int32))
def gather_low(emit: Emitter, memory: Operand, offsets: Operand) -> Any:
    """32 bits from each offset. Processors gather nothing narrower, so above a 16-bit element
    comes its neighbour."""
    return _gather(emit, memory, offsets)


@primitive(_nothing)
def transpose(
    emit: Emitter, source: Operand, source_stride: Operand, target: Operand, target_stride: Operand
) -> None:
    """Transpose a square of LANES × LANES elements; a stride is the distance between rows."""
    builder = emit.builder

    def row(memory: Operand, stride: Operand, number: int) -> Any:
        distance = emit.scalar(stride)
        return _place(
            emit, memory, Operand(builder.mul(distance, distance.type(number)), types.intp)
        )

    def exchange(numbers: range, read: Any, sizes: tuple[int, ...]) -> None:
        """For each size, swap the off-diagonal squares of that size among these rows."""
        rows = {number: builder.load(read(number), align=1) for number in numbers}
        for size in sizes:
            upper = [LANES + lane - size if lane & size else lane for lane in range(LANES)]
            lower = [LANES + lane if lane & size else lane + size for lane in range(LANES)]
            for number in (number for number in numbers if not number & size):
                pair = rows[number], rows[number + size]
                rows[number] = emit.shuffle(*pair, upper)
                rows[number + size] = emit.shuffle(*pair, lower)
        for number, vector in rows.items():
            builder.store(vector, row(target, target_stride, number), align=1)

    # Two rounds of a few rows at a time, so that the rows stay in registers.
    for first in range(0, LANES, 4):
        exchange(range(first, first + 4), lambda n: row(source, source_stride, n), (1, 2))
    for first in range(4):
        exchange(range(first, LANES, 4), lambda n: row(target, target_stride, n), (4, 8, 16))
