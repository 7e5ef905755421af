"""The register kernels of the codes that a GPU has lately decoded.

Callers choose the generators, so nothing here may grow with the number of codes. That rules out
`cupy.RawModule`, which keeps all that it has compiled, in memory and on disk.
"""

import logging
import threading
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import cupy
from cupy.cuda.compiler import CompileException, compile_using_nvrtc

from .._errors import BackendError
from .._work import Control, NoDeviceMemory
from .register_code import Compiling, RegisterCode
from .sources import OPTIONS

if TYPE_CHECKING:
    from .device import Gpu

MOST_CODES = 32

_log = logging.getLogger("tailbite")


@dataclass
class RegisterKernels:
    code: RegisterCode
    # The first pass and the second. None if they failed, or once they have left the cache.
    passes: tuple[Any, Any] | None = None


class RegisterCache:
    def __init__(self, gpu: "Gpu", check: Callable[[RegisterKernels], None]) -> None:
        self._gpu, self._check = gpu, check
        self._known: OrderedDict[RegisterCode, RegisterKernels] = OrderedDict()  # oldest use first
        self._lock = threading.Lock()
        self._compile_lock = threading.Lock()  # one code at a time

    def get(
        self, code: RegisterCode, compiling: Compiling, control: Control
    ) -> RegisterKernels | None:
        """A code's kernels, which have passed their self-check, or None for now."""
        if compiling is Compiling.NEVER:
            return None
        if found := self._look_up(code):
            return found
        if compiling is Compiling.IN_BACKGROUND:
            # Nothing is queued: while another code compiles, this one is left to a later batch.
            if self._compile_lock.acquire(blocking=False):
                threading.Thread(target=self._add_quietly, args=(code,), name="nvrtc").start()
            return None
        while not self._compile_lock.acquire(timeout=0.02):
            control.check()
        self._add(code)
        return self._look_up(code)

    def _look_up(self, code: RegisterCode) -> RegisterKernels | None:
        with self._lock:
            if code in self._known:
                self._known.move_to_end(code)
            return self._known.get(code)

    def _add_quietly(self, code: RegisterCode) -> None:
        # A GPU that has failed, or is full, says so to the batches that use it. The other
        # RuntimeError is that of a task given to the GPU's threads while the interpreter exits.
        with suppress(BackendError, RuntimeError):
            self._add(code)

    def _add(self, code: RegisterCode) -> None:
        """Called with the compile lock held, which it releases."""
        try:
            if not self._look_up(code):
                kernels = self._compile_and_check(code)
                self._gpu.call(Control(), lambda _: self._keep(kernels))
        finally:
            self._compile_lock.release()

    def _compile_and_check(self, code: RegisterCode) -> RegisterKernels:
        kernels = RegisterKernels(code)
        try:
            kernels.passes = self._gpu.call(Control(), lambda _: _compile(code))
            self._check(kernels)
        except (CompileException, BackendError) as error:
            if self._gpu.failure or isinstance(error, NoDeviceMemory):
                raise
            self._gpu.call(Control(), lambda _: _unload(kernels))
            _log.error("%s. This code will use slower kernels; please report this", error)
        return kernels

    def _keep(self, kernels: RegisterKernels) -> None:
        with self._lock:
            self._known[kernels.code] = kernels
            if len(self._known) > MOST_CODES:
                _unload(self._known.popitem(last=False)[1])


def _compile(code: RegisterCode) -> tuple[Any, Any]:
    binary, _ = compile_using_nvrtc(code.source, OPTIONS, cache_in_memory=True)
    module = cupy.cuda.Module()
    module.load(binary)
    return module.get_function("register_first_pass"), module.get_function("register_second_pass")


def _unload(kernels: RegisterKernels) -> None:
    """On a thread of the GPU, since the driver needs its context. A task that is using the kernels
    holds them until it ends."""
    kernels.passes = None
