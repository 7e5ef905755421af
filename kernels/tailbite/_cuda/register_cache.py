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
from functools import partial
from typing import TYPE_CHECKING, Any

import cupy
from cupy.cuda.compiler import CompileException, compile_using_nvrtc

from .._background import run_in_background
from .._errors import BackendError
from .._work import Control, NoDeviceMemory
from .register_code import RegisterCode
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
        self.compiles = 0

    def get(self, code: RegisterCode, waits: bool, control: Control) -> RegisterKernels | None:
        """A code's kernels, which have passed their self-check. If they have yet to be compiled and
        the caller does not wait, that begins in the background."""
        if found := self._look_up(code):
            return found
        if not waits:
            # Nothing is queued: while another code compiles, this one is left to a later batch.
            is_free = self._compile_lock.acquire(blocking=False)
            if is_free and not run_in_background("nvrtc", partial(self._add_quietly, code)):
                self._compile_lock.release()
            return None
        while not self._compile_lock.acquire(timeout=0.02):
            control.check()
        try:
            self._add(code)
        finally:
            self._compile_lock.release()
        return self._look_up(code)

    def _look_up(self, code: RegisterCode) -> RegisterKernels | None:
        with self._lock:
            if code in self._known:
                self._known.move_to_end(code)
            return self._known.get(code)

    def _add_quietly(self, code: RegisterCode) -> None:
        """Called with the compile lock held, which it releases."""
        try:
            # A GPU that has failed, or is full, says so to the batches that use it.
            with suppress(BackendError):
                self._gpu.adopt_thread()
                self._add(code)
        finally:
            self._compile_lock.release()

    def _add(self, code: RegisterCode) -> None:
        if not self._look_up(code):
            kernels = self._compile_and_check(code)
            self._gpu.call(Control(), lambda _: self._keep(kernels))
            self.compiles += 1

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
