"""The vector type, and the means to define an operation by the LLVM IR that it emits."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

# The same on every processor: LLVM splits a vector into the registers that there are.
LANES = 32

I32 = ir.IntType(32)


class VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"vector({dtype}, {lanes})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


MASK = VectorType(types.boolean)


class Operand(NamedTuple):
    value: Any
    type: Any


class Emitter:
    """An IR builder with the steps that most primitives share."""

    def __init__(self, context: Any, builder: Any, result: Any) -> None:
        self.context = context
        self.builder = builder
        self.result = result

    def llvm(self, numba_type: Any) -> Any:
        return self.context.get_value_type(numba_type)

    def scalar(self, operand: Operand, dtype: Any = types.intp) -> Any:
        return self.context.cast(self.builder, operand.value, operand.type, dtype)

    def vector(self, operand: Operand, vector_type: VectorType) -> Any:
        """A vector as it is; a scalar in every lane."""
        if isinstance(operand.type, VectorType):
            return operand.value
        empty = ir.Constant(self.llvm(vector_type), ir.Undefined)
        first = self.builder.insert_element(empty, self.scalar(operand, vector_type.dtype), I32(0))
        return self.shuffle(first, empty, [0] * vector_type.lanes)

    def shuffle(self, left: Any, right: Any, lanes: list[int]) -> Any:
        order = ir.Constant(ir.VectorType(I32, len(lanes)), lanes)
        return self.builder.shuffle_vector(left, right, order)

    def address(self, memory: Operand, offset: Operand | None = None) -> Any:
        """The address of an element, from a pointer or a contiguous array."""
        start = memory.value
        if isinstance(memory.type, types.Array):
            start = self.context.make_array(memory.type)(self.context, self.builder, start).data
        return start if offset is None else self.builder.gep(start, [self.scalar(offset)])

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        prototype = ir.FunctionType(result, [argument.type for argument in arguments])
        module = self.builder.module
        function = module.globals.get(name) or ir.Function(module, prototype, name)
        return self.builder.call(function, arguments)


def suffix(vector: VectorType) -> str:
    """How LLVM's intrinsics spell a type of vector in their names."""
    dtype = vector.dtype
    return f"v{vector.lanes}{'f' if isinstance(dtype, types.Float) else 'i'}{dtype.bitwidth}"


def define(key: Any, typer: Callable[..., Any], emit: Callable[..., Any], *pattern: Any) -> Any:
    """Teach Numba that calling `key` has the type `typer` gives and the code `emit` builds."""

    def result_type(*arguments: Any) -> Any:
        return typer(*arguments)

    # Numba would pack starred arguments into a tuple.
    operands = list(inspect.signature(emit).parameters.values())[1:]
    vars(result_type)["__signature__"] = inspect.Signature(operands)

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        value = emit(Emitter(context, builder, call.return_type), *map(Operand, values, call.args))
        return context.get_dummy_value() if call.return_type == types.void else value

    type_callable(key)(lambda _: result_type)
    lower_builtin(key, *(pattern or [types.VarArg(types.Any)]))(lower)
    return key


def primitive(typer: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Decorator form of `define`. Kernels call the function without its first parameter."""
    return lambda emit: define(emit, typer, emit)
