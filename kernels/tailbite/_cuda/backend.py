"""The CUDA back end: callers' arrays on a device, and sharing chunks among GPUs."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import cupy
import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._arrays import EXACT_SUM, Array, Seen, gpu_number, is_cupy, is_narrow_float
from .._errors import InputError
from .._work import Control
from .callers import exported, queued_work, widened
from .device import Gpu, SelfCheck
from .stream import GpuStream, allocating_for
from .structs import FOUND, describe

_T = TypeVar("_T")

# Enough to keep the memory busy, and few enough that a scan which stops at once costs nothing.
_SCAN_WARPS_PER_MULTIPROCESSOR = 32


class CudaBackend:
    def __init__(self, devices: Sequence[int], self_check: SelfCheck) -> None:
        self.gpus = {number: Gpu(number, self_check) for number in devices}
        self._chunks = dict.fromkeys(self.gpus.values(), 0)  # under way; least lately chosen first
        self._lock = threading.Lock()

    @property
    def failure(self) -> str | None:
        """A sticky error leaves the process's context unusable, and so does a fork."""
        for gpu in self.gpus.values():
            if failure := gpu.failure:
                return failure
        return None

    @property
    def has_bad_kernel(self) -> bool:
        return any(gpu.has_bad_kernel for gpu in self.gpus.values())

    def gpus_for(self, *arrays: Any) -> list[Gpu]:
        """That of the first array that is on a device, or else all. They are started."""
        gpus = self._allowed_for(arrays)
        for gpu in gpus:
            gpu.start()
        return gpus

    def _allowed_for(self, arrays: Sequence[Any]) -> list[Gpu]:
        for number in map(gpu_number, arrays):
            if number in self.gpus:
                return [self.gpus[number]]
            if number is not None:
                raise InputError(
                    f"the array is on GPU {number}, but this decoder has devices={list(self.gpus)}"
                )
        return list(self.gpus.values())

    @contextmanager
    def least_busy(self, allowed: Sequence[Gpu]) -> Iterator[Gpu]:
        with self._lock:
            gpu = min((gpu for gpu in self._chunks if gpu in allowed), key=self._chunks.__getitem__)
            self._chunks[gpu] = self._chunks.pop(gpu) + 1
        try:
            yield gpu
        finally:
            with self._lock:
                self._chunks[gpu] -= 1

    def take(self, values: Any) -> Array:
        """Any array on a GPU as CuPy's, in a type and a layout that the kernels can read."""
        (gpu,) = self.gpus_for(values)
        try:
            array = _when_ready(gpu, values)
            if is_narrow_float(array):
                return _when_ready(gpu, widened(array))
            return array
        except (BufferError, TypeError, ValueError) as error:
            raise InputError(f"the array on the GPU cannot be shared ({error})") from None

    def allocate(self, received: Array, make: Callable[[Any, Any], _T]) -> _T:
        """Call `make(empty, zeros)`, which allocate on the GPU of `received`, or on the first."""
        gpu = self._allowed_for([received])[0]
        gpu.start()
        callers = cupy.cuda.get_current_stream(gpu.number)
        earlier_work = queued_work(callers, gpu.number)

        def task(stream: GpuStream) -> _T:
            def zeros(shape: Any, dtype: DTypeLike) -> Array:
                return stream.clear(cupy.ndarray(shape, dtype))

            # The memory comes from the caller's stream's part of the pool, since that stream will
            # use and free it. That stream's earlier work may still be using it.
            earlier_work.synchronize()
            with allocating_for(callers):
                return make(cupy.ndarray, zeros)

        return gpu.call(Control(), task)

    def fetch(self, received: Array, blocks: NDArray[np.int64]) -> NDArray[Any]:
        """Some rows of a batch that is on a GPU."""
        (gpu,) = self.gpus_for(received)
        return gpu.call(
            Control(), lambda stream: stream.pick_rows(received, stream.upload(blocks, "i4"))
        )

    def scan(self, received: Array, until_negative: bool) -> tuple[Seen, bool]:
        """What a batch on a GPU holds, and whether one sign is rare among its first values."""
        (gpu,) = self.gpus_for(received)
        return scan_on_gpu(gpu, received, until_negative)


def _when_ready(gpu: Gpu, values: Any) -> Array:
    """The values as a CuPy array, once the work that their producer has queued is done."""
    if is_cupy(values):
        producer = queued_work(cupy.cuda.get_current_stream(gpu.number), gpu.number)
    else:
        values, producer = exported(values, gpu.entry), gpu.entry

    def task(stream: GpuStream) -> Array:
        producer.synchronize()
        array = stream.aligned(values if is_cupy(values) else cupy.from_dlpack(values))
        return stream.contiguous(array) if array.ndim > 2 else array

    return gpu.call(Control(), task)


def scan_on_gpu(gpu: Gpu, received: Array, until_negative: bool) -> tuple[Seen, bool]:
    def look(stream: GpuStream) -> NDArray[Any]:
        found, (count, length) = stream.zeros(FOUND.itemsize, np.uint8), received.shape
        warps = min(count, gpu.multiprocessors * _SCAN_WARPS_PER_MULTIPROCESSOR)
        limits = np.int32(until_negative), np.int64(EXACT_SUM // length)
        stream.launch_warps("scan", warps, describe(received), found, *limits)
        return stream.download(found)

    flags, highest = gpu.call(Control(), look).view(FOUND).item()
    negative, zero, varied, large, lopsided = (bool(flags >> bit & 1) for bit in range(5))
    return Seen(negative, zero, varied, highest, large), lopsided
