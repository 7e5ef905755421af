"""How host kernels are declared and compiled.

A kernel has a fixed set of signatures, so that no code or length can cause a compile.
"""

import threading
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import llvmlite.binding
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import cpu_target
from numba.extending import register_jitable

from .caching import enable_cache


class _HelperLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Left as IR until a kernel links it. Numba would optimise it and generate machine code at
    every level of the call tree."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        # Numba's last step gives the machine code a Python environment. There is no such code.
        return SimpleNamespace(set_env=lambda name, environment: None)


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Helpers become private to their kernel, so that LLVM may drop their unused arguments:
    a named tuple is passed as all of its fields."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvmlite.binding.Linkage.linkonce_odr:
                function.linkage = "internal"
        super()._optimize_final_module()


def _options(library: type) -> dict[str, Any]:
    class Pipeline(Compiler):  # type: ignore[misc]
        def compile_extra(self, function: Any) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    # Kernels allocate nothing, so they do without reference counts.
    return {
        "pipeline_class": Pipeline,
        "_nrt": False,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    }


_HELPER = _options(_HelperLibrary)
_KERNEL = _options(_KernelLibrary) | {"nogil": True}
_lock = threading.Lock()


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that becomes part of its caller."""
    return register_jitable(forceinline=True, **_HELPER)(function)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that is large enough to be worth a call."""
    return register_jitable(**_HELPER)(function)


class Kernel:
    """A function that Python calls, with the GIL released. Calling it loads it if need be."""

    def __init__(self, function: Callable[..., Any], examples: Callable[[], list[Any]]) -> None:
        self.function = function
        self._examples = examples
        self._dispatcher: Any = None

    def load(self) -> Any:
        """Compile every signature, or read it from the disk cache."""
        if self._dispatcher is None:
            with _lock:
                self._dispatcher = self._dispatcher or self._compile()
        return self._dispatcher

    def _compile(self) -> Any:
        dispatcher = numba.njit(**_KERNEL)(self.function)
        enable_cache(dispatcher)
        for arguments in self._examples():
            dispatcher.compile(tuple(numba.typeof(value) for value in arguments))
        dispatcher.disable_compile()
        return dispatcher

    def __call__(self, *arguments: Any) -> Any:
        return (self._dispatcher or self.load())(*arguments)


KERNELS: list[Kernel] = []


def kernel(examples: Callable[[], list[Any]]) -> Callable[[Callable[..., Any]], Kernel]:
    """Declare a kernel. `examples` gives one tuple of arguments for each of its signatures."""

    def declare(function: Callable[..., Any]) -> Kernel:
        KERNELS.append(Kernel(function, examples))
        return KERNELS[-1]

    return declare


def vector_bits() -> int:
    """The width of the integer vectors that the kernels are compiled for."""
    features = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    return 512 if "+avx512bw" in features else 256 if "+avx2" in features else 128
