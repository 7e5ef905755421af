"""All that touches Numba's private parts. It only saves time, and only on the releases tested.

On any other release everything here falls back on the public API.
"""

from types import SimpleNamespace
from typing import Any

import llvmlite.binding
import numba

TESTED_RELEASES = ("0.66", "0.67", "0.68")
IS_TESTED = ".".join(numba.__version__.split(".")[:2]) in TESTED_RELEASES


def _compile_options() -> tuple[dict[str, Any], dict[str, Any]]:
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    class HelperLibrary(JITCodeLibrary):  # type: ignore[misc]
        """Left as IR until a kernel links it. Numba would optimise it and generate machine code
        at every level of the call tree."""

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

    class KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
        """Helpers become private to their kernel, so that LLVM may drop their unused arguments:
        a named tuple is passed as all of its fields."""

        def _optimize_final_module(self) -> None:
            for function in self._final_module.functions:
                if function.linkage == llvmlite.binding.Linkage.linkonce_odr:
                    function.linkage = "internal"
            super()._optimize_final_module()

    def options(library: type) -> dict[str, Any]:
        class Pipeline(Compiler):  # type: ignore[misc]
            def compile_extra(self, function: Any) -> Any:
                self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
                self.state.library.enable_object_caching()
                return super().compile_extra(function)

        # Kernels allocate nothing, so they do without reference counts.
        return {"pipeline_class": Pipeline, "_nrt": False, "no_cfunc_wrapper": True}

    return options(HelperLibrary), options(KernelLibrary)


HELPER_OPTIONS, KERNEL_OPTIONS = _compile_options() if IS_TESTED else ({}, {})


def load_quickly(dispatcher: Any) -> None:
    """Numba imports all its NumPy support before it reads its cache. Only a compile needs it."""
    if IS_TESTED:
        dispatcher._cache.load_overload = dispatcher._cache._load_overload


def without_type_check(dispatcher: Any) -> Any:
    """The only signature's machine code. Given other types it would misread them."""
    return dispatcher.get_overload(dispatcher.signatures[0]) if IS_TESTED else dispatcher
