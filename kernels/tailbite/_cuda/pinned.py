"""Pinned host memory, from which a GPU copies by itself while the host does other work."""

import math
from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np
from numpy.typing import DTypeLike, NDArray

# An array's shape and type.
Layout = tuple[tuple[int, ...], DTypeLike]

_ALIGNMENT = 64


class PinnedPool:
    """Pinning is slow, so arrays go back to a pool. It is not CuPy's default pool, whose memory is
    the caller's to release. Call the methods with the GPU as the current device."""

    def __init__(self) -> None:
        self._pool = cupy.cuda.PinnedMemoryPool(self._pin)
        self.grown_bytes = 0  # since the last release
        self.growths = 0

    def _pin(self, size: int) -> Any:
        memory = cupy.cuda.PinnedMemory(size, cupy.cuda.runtime.hostAllocPortable)
        self.grown_bytes += size
        self.growths += 1
        return cupy.cuda.PinnedMemoryPointer(memory, 0)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        return self.several([(shape, dtype)])[0]

    def several(self, layouts: Sequence[Layout]) -> list[NDArray[Any]]:
        """Arrays in one piece of the pool, which rounds the size of each piece up."""
        places, end = [], 0
        for shape, dtype in layouts:
            places.append(end)
            end += -(-math.prod(shape) * np.dtype(dtype).itemsize // _ALIGNMENT) * _ALIGNMENT
        memory = self._pool.malloc(max(end, 1))
        return [
            np.frombuffer(memory, dtype, math.prod(shape), place).reshape(shape)
            for (shape, dtype), place in zip(layouts, places, strict=True)
        ]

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
