"""A chunk's way from the caller's memory into pinned memory, and its result's way back.

These copies are the slowest part of a decode from the host. They hold no stream, so any number of
threads can make them while the GPU works on other chunks.
"""

import numpy as np

from .._arrays import is_cupy
from .._coding.plan import Plan
from .._result import Result, columns
from .._work import Chunk
from .chunk import COMPUTED_FIELDS
from .device import Gpu
from .pinned import can_upload


class Staging:
    """`chunk` stands in for the caller's. Between the two copies, a decode of it leaves the
    caller's pageable memory alone. Arrays that are on the device stay there."""

    def __init__(self, gpu: Gpu, plan: Plan, callers: Chunk) -> None:
        self._gpu, self._plan, self._callers = gpu, plan, callers
        self.chunk = callers
        if not (is_cupy(callers.received) and is_cupy(callers.result.bits)):
            self.chunk = gpu.on_device(self._allocate)

    def _allocate(self) -> Chunk:
        received, result = self._callers.received, self._callers.result
        on_host = {} if is_cupy(result.bits) else columns(result)
        layouts = {k: (v.shape, v.dtype) for k, v in on_host.items() if k in COMPUTED_FIELDS}
        if not is_cupy(received):
            dtype = np.dtype(f"{received.dtype.kind}{min(received.itemsize, 8)}")
            # The caller may change its array once a call has returned, perhaps during the upload of
            # a chunk that came too late. Values that index a form's table must not change.
            if self._plan.scheme.form or not can_upload(received, dtype):
                layouts["received"] = received.shape, dtype
        arrays = dict(zip(layouts, self._gpu.pinned.several([*layouts.values()]), strict=True))
        received = arrays.pop("received", received)
        if on_host:
            others = {k: np.zeros(v.shape, v.dtype) for k, v in on_host.items() if k not in arrays}
            result = Result(**arrays, **others, backend="cuda")
        return Chunk(received, result, self._callers.first_block)

    def copy_in(self) -> None:
        if self.chunk.received is not self._callers.received:
            np.copyto(self.chunk.received, self._callers.received, casting="same_kind")

    def copy_out(self, count: int) -> None:
        """The results of the first `count` blocks."""
        if self.chunk.result is not self._callers.result:
            for name, array in columns(self.chunk.result).items():
                np.copyto(getattr(self._callers.result, name)[:count], array[:count])
