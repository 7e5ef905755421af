"""One GPU with its kernels loaded, and the streams that chunks take turns on."""

from typing import Any

import cupy
import numpy as np
from numpy.typing import DTypeLike, NDArray

from .sources import KERNELS, OPTIONS, source_of

WARP = 32
WARPS_PER_BLOCK = 4


class Gpu:
    def __init__(self, number: int) -> None:
        self.number = number
        self.kernels: dict[str, Any] = {}
        with cupy.cuda.Device(number) as device:
            self.multiprocessors = int(device.attributes["MultiProcessorCount"])
            for file, names in KERNELS.items():
                module = cupy.RawModule(code=source_of(file), options=OPTIONS)
                self.kernels |= {name: module.get_function(name) for name in names}

    def free_bytes(self) -> int:
        with cupy.cuda.Device(self.number) as device:
            return int(device.mem_info[0] + cupy.get_default_memory_pool().free_bytes())

    def launch_warps(
        self, name: str, count: int, *arguments: Any, warps: int = WARPS_PER_BLOCK, shared: int = 0
    ) -> None:
        """Launch a warp for each of `count` blocks, with `shared` bytes for each warp."""
        grid = -(-count // warps)
        self.kernels[name]((grid,), (warps * WARP,), arguments, shared_mem=warps * shared)


class Lane:
    """A stream and its pinned memory. One thread at a time drives a chunk through it, and
    waits only for that stream: other lanes upload, compute and search meanwhile."""

    def __init__(self, gpu: Gpu) -> None:
        self.gpu = gpu
        with cupy.cuda.Device(gpu.number):
            self.stream = cupy.cuda.Stream(non_blocking=True)
            # Sleeps rather than spins, which leaves the core to another lane's phase two.
            self._done = cupy.cuda.Event(block=True, disable_timing=True)
        self._pinned: dict[str, NDArray[np.uint8]] = {}

    def _buffer(self, purpose: str, size: int) -> NDArray[np.uint8]:
        if purpose not in self._pinned or len(self._pinned[purpose]) < size:
            memory = cupy.cuda.alloc_pinned_memory(size)
            self._pinned[purpose] = np.frombuffer(memory, np.uint8, size)
        return self._pinned[purpose][:size]

    def upload(self, purpose: str, array: NDArray[Any], dtype: DTypeLike) -> Any:
        """Start a copy to the device. `purpose` must not be used again before a `wait`."""
        target = cupy.empty(array.shape, dtype)
        staged = self._buffer(purpose, target.nbytes)
        np.copyto(staged.view(dtype).reshape(array.shape), array, casting="same_kind")
        target.data.copy_from_host_async(staged.ctypes.data, target.nbytes, self.stream)
        return target

    def download(self, purpose: str, array: Any) -> NDArray[Any]:
        """Start a copy of a contiguous array to the host. It is there after a `wait`."""
        staged = self._buffer(purpose, array.nbytes)
        array.data.copy_to_host_async(staged.ctypes.data, array.nbytes, self.stream)
        return staged.view(array.dtype).reshape(array.shape)

    def wait(self) -> None:
        self._done.record(self.stream)
        self._done.synchronize()
