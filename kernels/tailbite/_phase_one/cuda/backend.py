"""The CUDA back end: sharing chunks among streams and GPUs, and surviving their failures."""

import logging
import threading
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from ..._arrays import Array, Seen, on_device, scan
from ..._coding.plan import Plan
from ..._errors import BackendError, InputError
from ..backend import Chunk, Control, OpenBlocks
from .chunk import DeviceChunk, device_bytes, pick_rows
from .device import Gpu, Lane
from .layouts import STATUS, describe

CUDA_ERRORS = (cupy.cuda.runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError)

# One chunk each for the upload, the kernels, and the download with the host's search.
_LANES_PER_GPU = 3
# Pinned memory of a chunk. The host pays for each chunk, whatever its size.
_CHUNK_BYTES = 32 << 20
# Branches of trellis in a chunk: enough to fill a GPU, and few enough to end soon when cancelled.
_LEAST_WORK, _MOST_WORK = 1 << 22, 1 << 31
_ALLOCATION_FAILED = 2

_log = logging.getLogger("tailbite")


class CudaBackend:
    name = "cuda"

    def __init__(self, devices: Sequence[int]) -> None:
        self.gpus = {number: Gpu(number) for number in devices}
        # Set by a CUDA error, which leaves the process's context unusable.
        self.failure: str | None = None
        self._idle = [Lane(gpu) for _ in range(_LANES_PER_GPU) for gpu in self.gpus.values()]
        self._lane_freed = threading.Condition()

    def split(self, plan: Plan, received: Array, threads: int) -> tuple[int, int]:
        gpus = [self._gpu_of(received)] if on_device(received) else list(self.gpus.values())
        lanes = _LANES_PER_GPU * len(gpus)
        with self._watching():
            free = min(gpu.free_bytes() for gpu in gpus)
        blocks = min(
            max(-(-len(received) // lanes), _LEAST_WORK // plan.table_size),
            _CHUNK_BYTES // (plan.received * received.itemsize + plan.steps + 8),
            _MOST_WORK // plan.table_size,
            free // (2 * _LANES_PER_GPU * device_bytes(plan, received.itemsize)),
        )
        return max(blocks, 1), lanes

    def phase_one(
        self, plan: Plan, chunk: Chunk, control: Control
    ) -> Generator[OpenBlocks, None, None]:
        gpu = self._gpu_of(chunk.received) if on_device(chunk.received) else None
        with (
            self._borrow(gpu) as lane,
            self._watching(),
            cupy.cuda.Device(lane.gpu.number),
            lane.stream,
        ):
            size, start = len(chunk.received), 0
            while start < len(chunk.received):
                control.check()
                try:
                    for found in DeviceChunk(lane, plan, chunk.part(start, size)).run():
                        yield found._replace(blocks=found.blocks + start)
                    start += size
                    continue
                except (MemoryError, *CUDA_ERRORS) as error:
                    if getattr(error, "status", _ALLOCATION_FAILED) != _ALLOCATION_FAILED:
                        raise
                lane.wait()
                cupy.get_default_memory_pool().free_all_blocks()
                if size == 1:
                    raise BackendError(
                        f"GPU {lane.gpu.number} has no memory left for even one block"
                    )
                size = -(-size // 2)

    def fetch(self, received: Array, blocks: NDArray[np.int64]) -> NDArray[Any]:
        if not on_device(received):
            return received[blocks]
        with self._watching(), received.device:
            return pick_rows(self._gpu_of(received), received, blocks)

    def scan(self, received: Array, until: int) -> Seen:
        if not on_device(received):
            return scan(received, until)
        # This runs on the caller's stream and waits for it, so that our own streams then
        # find the array finished.
        with self._watching(), received.device:
            status = cupy.zeros(STATUS.itemsize, np.uint8)
            self._gpu_of(received).launch_warps("scan", len(received), describe(received), status)
            return Seen(int(status.get().view(STATUS)["seen"][0]))

    def _gpu_of(self, received: Array) -> Gpu:
        if received.device.id not in self.gpus:
            raise InputError(
                f"the array is on GPU {received.device.id}, but this decoder has "
                f"devices={list(self.gpus)}"
            )
        return self.gpus[received.device.id]

    @contextmanager
    def _borrow(self, gpu: Gpu | None) -> Iterator[Lane]:
        """The lane that has been idle longest, which takes the GPUs in turn."""
        with self._lane_freed:
            lane = self._lane_freed.wait_for(
                lambda: next((lane for lane in self._idle if gpu in (None, lane.gpu)), None)
            )
            assert lane is not None
            self._idle.remove(lane)
        try:
            yield lane
        finally:
            with self._lane_freed:
                self._idle.append(lane)
                self._lane_freed.notify_all()

    @contextmanager
    def _watching(self) -> Iterator[None]:
        if self.failure:
            raise BackendError(self.failure)
        try:
            yield
        except CUDA_ERRORS as error:
            if self.failure is None:
                self.failure = f"the GPU failed ({error}); restart the process to use it again"
                _log.error("%s", self.failure)
            raise BackendError(self.failure) from error
