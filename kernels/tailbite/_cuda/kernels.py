"""A GPU's kernels by name. Each is compiled, and then self-checked, before its first use."""

import threading
from collections.abc import Callable, Iterable
from typing import Any

import cupy

from .._background import stop_if_exiting
from .._work import BadKernel
from .sources import OPTIONS, source_of_kernel

# It raises `BadKernel`, or returns the named kernel and the others that it has found to be right.
Check = Callable[[str], Iterable[str]]

_ALLOCATION_FAILED = 2


class Kernels:
    def __init__(self, check: Check) -> None:
        self._check = check
        self._compiled: dict[str, Any] = {}
        self._checked: dict[str, Any] = {}
        self._lock = threading.RLock()
        self._is_checking = False  # in the thread that holds the lock

    def __getitem__(self, name: str) -> Any:
        if name in self._checked:
            return self._checked[name]
        return self.checked_by(self._check, name)

    def __len__(self) -> int:
        """Those that are ready for use."""
        return len(self._checked)

    def checked_by(self, check: Check, name: str) -> Any:
        """For kernels that the usual check does not know."""
        with self._lock:
            if name not in self._compiled:
                stop_if_exiting()
                self._compiled[name] = _compile(name)
            if name not in self._checked and not self._is_checking:
                self._is_checking = True
                try:
                    self._checked |= {other: self._compiled[other] for other in check(name)}
                finally:
                    self._is_checking = False
            return self._compiled[name]


def _compile(name: str) -> Any:
    try:
        module = cupy.RawModule(code=source_of_kernel(name), options=OPTIONS)
        return module.get_function(name).kernel
    except Exception as error:  # CuPy's compile and load errors share no narrower base
        if is_out_of_memory(error) or isinstance(error, cupy.cuda.runtime.CUDARuntimeError):
            raise
        raise BadKernel(f"the kernel {name} did not compile or load: {error}") from error


def is_out_of_memory(error: Exception) -> bool:
    """CuPy's pools raise `MemoryError`. The runtime and the driver raise errors with a status."""
    return isinstance(error, MemoryError) or getattr(error, "status", None) == _ALLOCATION_FAILED
