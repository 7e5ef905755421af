"""How host kernels are declared and compiled.

A kernel has a fixed set of variants, so codes and lengths are data and never cause a compile.
Each variant is compiled, or read from the disk cache, when it is first called.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import DTypeLike

from .._background import stop_if_exiting
from .._locks import cached, process_lock
from .caching import load_or_compile
from .internals import HELPER_OPTIONS, KERNEL_OPTIONS, without_type_check

_HELPER = {"error_model": "numpy", **HELPER_OPTIONS}
_KERNEL = {"error_model": "numpy", "nogil": True, **KERNEL_OPTIONS}
_lock = process_lock()


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that becomes part of its caller."""
    return register_jitable(forceinline=True, **_HELPER)(function)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that is large enough to be worth a call."""
    # Left unsaid, it would be inherited from the caller.
    return register_jitable(forceinline=False, **_HELPER)(function)


class Kernel:
    """A function that Python calls, with the GIL released. Calling it loads it if need be."""

    loaded = 0  # how many are, so that a timing can tell that it includes a load

    def __init__(
        self, function: Callable[..., Any], example: Callable[[], Any], variant: str = "only"
    ) -> None:
        self.name = f"{function.__module__}.{function.__name__}[{variant}]"
        self._function, self._example, self._variant = function, example, variant
        self.dispatcher: Any = None
        KERNELS[self.name] = self

    def load(self, before_compiling: Callable[[], None] = lambda: None) -> Any:
        with _lock:
            if self.dispatcher is None:
                stop_if_exiting()
                signature = tuple(map(numba.typeof, self._example()))
                self.dispatcher = load_or_compile(
                    self._function, self._variant, signature, _KERNEL, before_compiling
                )
                Kernel.loaded += 1
        return self.dispatcher

    def __call__(self, *arguments: Any) -> Any:
        return (self.dispatcher or self.load())(*arguments)

    @cached
    def unchecked(self) -> Callable[..., Any]:
        """The call with no check of its arguments' types. It is slow to look up."""
        return without_type_check(self.load())


class CheckedOnce(dict[Kernel, Callable[..., Any]]):
    """`calls[kernel](...)` calls a kernel, and checks its arguments' types only the first time.

    The check takes longer than a short block's passes. Its owner must always give a kernel arrays
    of the same types and numbers of dimensions, all contiguous.
    """

    def __missing__(self, kernel: Kernel) -> Callable[..., Any]:
        def first_call(*arguments: Any) -> Any:
            result = kernel(*arguments)
            self[kernel] = kernel.unchecked
            return result

        return first_call


KERNELS: dict[str, Kernel] = {}


def kernel(example: Callable[[], Any]) -> Callable[[Callable[..., Any]], Kernel]:
    """Declare a kernel. `example` gives a tuple of arguments that have its types."""
    return lambda function: Kernel(function, example)


def kernel_for(
    dtypes: Iterable[DTypeLike], example: Callable[[np.dtype[Any]], Any]
) -> Callable[[Callable[..., Any]], dict[np.dtype[Any], Kernel]]:
    """Declare a kernel with a variant for each type, to be called as `name[dtype](...)`."""
    return lambda function: {
        dtype: Kernel(function, partial(example, dtype), dtype.name)
        for dtype in (np.dtype(like) for like in dtypes)
    }
