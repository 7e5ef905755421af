"""One GPU: its kernels, its streams, and the tasks that run on them.

A task runs in its caller's thread if this GPU is that thread's current device, and otherwise in a
thread that is bound to this GPU for life. So no other device is ever touched, not even by a return
to the one that was current before.
"""

import logging
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple, TypeVar

import cupy

from .._background import stop_if_exiting
from .._errors import BackendError
from .._work import FORKED, BadKernel, Control, NoDeviceMemory
from .kernels import Kernels, is_out_of_memory
from .memory_lock import MemoryLock
from .pinned import PinnedPool
from .register_cache import RegisterCache
from .startup import create_context
from .stream import DeviceTables, GpuStream, allocating_for

_T = TypeVar("_T")

# One chunk each for the upload, the kernels and the download.
STREAMS_PER_GPU = 3

_CUDA_ERRORS = (cupy.cuda.runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError)
# Another process has the GPU to itself for now.
_DEVICE_BUSY = 46
# Of the memory that is free when a GPU starts: what a batch's chunks may take between them, and
# what CuPy's pool may keep between decodes.
_BUDGET_SHARE = 1 / 4
_FEWEST_BYTES = 1 << 16
# The pinned memory that a batch's chunks may take between them. The pool rounds sizes up and keeps
# each size apart, so it may grow to some times that before it is released.
PINNED_BYTES = 512 << 20
_KEPT_PINNED_BYTES = 4 * PINNED_BYTES

_log = logging.getLogger("tailbite")


class SelfCheck(NamedTuple):
    """Each raises `BadKernel` unless the GPU's results equal the CPU's."""

    by_name: Callable[["Gpu", str], Iterable[str]]  # returns all the kernels that it checked
    registers: Callable[..., None]  # takes the GPU, and a code's `RegisterKernels`


class Gpu:
    """Making one touches nothing. `start` gives it a context."""

    def __init__(self, number: int, self_check: SelfCheck) -> None:
        self.number, self._process = number, os.getpid()
        self.memory_lock, self.pinned = MemoryLock(), PinnedPool()
        self.register_cache = RegisterCache(self, partial(self_check.registers, self))
        self.has_bad_kernel = False
        self.loans: set[object] = set()  # the chunks that it has from the host's queues
        self._failure: str | None = None
        self._kernels = Kernels(partial(self_check.by_name, self))
        self._streams: list[GpuStream] = []
        # The last one to be used is taken first, since its part of CuPy's pool has the memory.
        self._idle_streams: list[GpuStream] = []
        self._stream_turns = threading.Semaphore(STREAMS_PER_GPU)
        self._is_started, self._start_lock = False, threading.Lock()
        self._thread = threading.local()
        self._threads = ThreadPoolExecutor(STREAMS_PER_GPU, f"gpu{number}")

    def start(self) -> None:
        with self._start_lock:
            if not self._is_started:
                self._create_context()
                self.on_device(self._look_at_device)
                self._is_started = True

    def adopt_thread(self) -> None:
        """Start the GPU, and make it the current device of a thread that the library owns."""
        if not self._is_started:
            self._create_context()
        self._guarded(self.start)

    def _create_context(self) -> None:
        if not self.failure:
            create_context(self.number)

    @property
    def setups(self) -> int:
        """It grows whenever work that is done once has ended: the start, a compile, or pinning."""
        compiles = len(self._kernels) + self.register_cache.compiles
        return int(self._is_started) + compiles + self.pinned.growths

    def _look_at_device(self) -> None:
        device = cupy.cuda.Device(self.number)
        self.multiprocessors = int(device.attributes["MultiProcessorCount"])
        # The free memory is asked for only here, since that takes a while.
        free_bytes = cupy.cuda.runtime.memGetInfo()[0]
        self._full_budget = max(int(free_bytes * _BUDGET_SHARE), _FEWEST_BYTES)
        self.budget = self._full_budget
        # What other libraries are told to have their arrays ready for.
        self.entry = cupy.cuda.Stream(non_blocking=True)
        self._tables = DeviceTables()
        self._pool_bytes = self._others_pool_bytes = cupy.get_default_memory_pool().total_bytes()

    @property
    def failure(self) -> str | None:
        """Why this GPU can no longer be used, if that is so."""
        return self._failure if self._process == os.getpid() else FORKED

    def call(self, control: Control, task: Callable[..., _T], *arguments: Any) -> _T:
        """Run `task(stream, …)` on a free stream, and wait for all that it queued."""
        work = partial(self._run, task, arguments)
        # A self-check makes its calls from inside the task that needs the kernel.
        if getattr(self._thread, "is_in_task", False):
            return self.on_device(work)
        while not self._stream_turns.acquire(timeout=0.02):
            control.check()
        try:
            return self.on_device(work)
        finally:
            self._stream_turns.release()

    def on_device(self, work: Callable[[], _T]) -> _T:
        """Run work that needs this GPU's context, but no stream."""
        stop_if_exiting()
        if failure := self.failure:
            raise BackendError(failure)
        if cupy.cuda.runtime.getDevice() == self.number:
            return self._guarded(work)
        return self._threads.submit(self._guarded, work).result()

    def _guarded(self, work: Callable[[], _T]) -> _T:
        """Turn CuPy's errors into ours."""
        was_in_task, self._thread.is_in_task = getattr(self._thread, "is_in_task", False), True
        try:
            # This also gives a new thread the device's context.
            cupy.cuda.runtime.setDevice(self.number)
            return work()
        except BadKernel as error:
            self.has_bad_kernel = True
            self._fail(str(error), "The CUDA back end is disabled; please report this")
            raise
        except (MemoryError, *_CUDA_ERRORS) as error:
            if not is_out_of_memory(error):
                if _is_context_lost():
                    self._fail(f"the GPU failed ({error}); restart the process to use it again")
                passing = f"a call to GPU {self.number} failed ({error}); a later one may succeed"
                raise BackendError(self._failure or passing) from error
        finally:
            self._thread.is_in_task = was_in_task
        # Out here, the failed task's frames no longer hold its memory.
        if self._is_started:
            self.budget = max(self.budget // 2, _FEWEST_BYTES)
        raise NoDeviceMemory(f"GPU {self.number} has no memory left")

    def _fail(self, *sentences: str) -> None:
        if self._failure is None:
            self._failure = sentences[0]
            _log.error("%s", ". ".join(sentences))

    def _run(self, task: Callable[..., _T], arguments: tuple[Any, ...]) -> _T:
        try:
            stream = self._idle_streams.pop()
        except IndexError:
            stream = GpuStream(self._kernels, self._tables, self.pinned)
            self._streams.append(stream)
        try:
            with allocating_for(stream.handle):
                return task(stream, *arguments)
        finally:
            # A stream whose wait is interrupted may still have work. It keeps the memory for that,
            # and is not used again.
            stream.wait()
            self._idle_streams.append(stream)
            self._pool_bytes = cupy.get_default_memory_pool().total_bytes()

    def tidy(self) -> None:
        """After a decode, let the pools keep no more than their limits for this library."""
        if self.failure:
            return
        self.budget = self._full_budget
        self._others_pool_bytes = min(self._others_pool_bytes, self._pool_bytes)
        if self._pool_bytes - self._others_pool_bytes > self.budget:
            self.on_device(self._trim_pool)
        if self.pinned.grown_bytes > min(_KEPT_PINNED_BYTES, self.budget):
            self.on_device(self.pinned.release)

    def _trim_pool(self) -> None:
        """Only the free blocks of our own streams leave the pool. The rest is the caller's."""
        pool = cupy.get_default_memory_pool()
        for stream in self._streams:
            pool.free_all_blocks(stream.handle)
        self._pool_bytes = self._others_pool_bytes = pool.total_bytes()


def _is_context_lost() -> bool:
    """After a sticky error every call fails, even one that only asks a question."""
    try:
        cupy.cuda.runtime.memGetInfo()
    except _CUDA_ERRORS as error:
        return not is_out_of_memory(error) and error.status != _DEVICE_BUSY
    return False
