"""Pinned host memory, from which a GPU copies by itself while the host does other work."""

import math
from typing import Any

import cupy
import numpy as np
from numpy.typing import DTypeLike, NDArray


class PinnedPool:
    """Pinning is slow, so arrays go back to a pool. It is not CuPy's default one, since the caller's
    own memory is not ours to release. Call the methods with the GPU as the current device."""

    def __init__(self) -> None:
        self._pool = cupy.cuda.PinnedMemoryPool(self._pin)
        self.grown_bytes = 0  # since the last release

    def _pin(self, size: int) -> Any:
        memory = cupy.cuda.PinnedMemory(size, cupy.cuda.runtime.hostAllocPortable)
        self.grown_bytes += size
        return cupy.cuda.PinnedMemoryPointer(memory, 0)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        count = math.prod(shape)
        memory = self._pool.malloc(max(count * np.dtype(dtype).itemsize, 1))
        return np.frombuffer(memory, dtype, count).reshape(shape)

    def release(self) -> None:
        """Unpin all that is not in use."""
        self._pool.free_all_blocks()
        self.grown_bytes = 0


def can_upload(array: NDArray[Any], dtype: DTypeLike) -> bool:
    """Whether a GPU can take an array as this type from where it lies."""
    if array.dtype != dtype or not array.flags.c_contiguous:
        return False
    runtime = cupy.cuda.runtime
    return runtime.pointerGetAttributes(array.ctypes.data).type == runtime.memoryTypeHost
