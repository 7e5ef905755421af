"""A CUDA stream, and all that can be queued on it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import cupy
import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._coding.input_forms import InputForm
from .kernels import Kernels
from .pinned import PinnedPool, can_upload
from .structs import FORM, WARP, as_argument, changed, describe, filled

_WARPS_PER_BLOCK = 4


@contextmanager
def allocating_for(handle: Any) -> Iterator[None]:
    """CuPy pools memory by the current stream. Unlike `with handle:` on CuPy 14.2, this puts back
    a stream that the caller has set by `use()`."""
    previous = cupy.cuda.get_current_stream()
    handle.use()
    try:
        yield
    finally:
        previous.use()


class DeviceTables:
    """Small constant arrays that stay on a GPU as long as their owner, such as a plan, lives."""

    def __init__(self) -> None:
        self.by_owner: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()
        # With a part of the pool of their own, tables split no large block.
        self.pool_stream = cupy.cuda.Stream(non_blocking=True)


class GpuStream:
    """A CUDA stream. It waits only for that stream.

    Every launch and copy names the stream, so none depends on which stream CuPy takes as current.
    """

    def __init__(self, kernels: Kernels, tables: DeviceTables, pinned: PinnedPool) -> None:
        self.kernels, self.handle = kernels, cupy.cuda.Stream(non_blocking=True)
        self._tables, self._pinned = tables, pinned
        # Sleeps rather than spins, which leaves the core to the host's searches.
        self._done = cupy.cuda.Event(block=True, disable_timing=True)
        self._start_afresh()

    def _start_afresh(self) -> None:
        """These all describe what has been queued since the last wait."""
        self._has_work = False
        self._held: list[Any] = []  # memory and kernels that the work needs
        self._new_tables: list[tuple[Any, str, Any]] = []

    def empty(self, shape: Any, dtype: DTypeLike) -> Any:
        self._held.append(cupy.ndarray(shape, dtype))
        return self._held[-1]

    def zeros(self, shape: Any, dtype: DTypeLike) -> Any:
        return self.clear(self.empty(shape, dtype))

    def clear(self, array: Any) -> Any:
        self._has_work = True
        array.data.memset_async(0, array.nbytes, self.handle)
        return array

    def upload(self, array: NDArray[Any], dtype: DTypeLike | None = None) -> Any:
        target = self.empty(array.shape, dtype or array.dtype)
        if not can_upload(array, target.dtype):
            array, source = self._pinned.empty(target.shape, target.dtype), array
            np.copyto(array, source, casting="same_kind")
        self._held.append(array)
        self._has_work = True
        target.data.copy_from_host_async(array.ctypes.data, target.nbytes, self.handle)
        return target

    def table(self, owner: Any, name: str, make: Callable[[], Any]) -> Any:
        """An array on the device. It is made and uploaded only once for this owner and name."""
        kept = self._tables.by_owner.get(owner, {}).get(name)
        if kept is None:
            with allocating_for(self._tables.pool_stream):
                kept = self.upload(make())
            # Other streams may have it only once the upload has ended.
            self._new_tables.append((owner, name, kept))
        return kept

    def download(self, array: Any, target: NDArray[Any] | None = None) -> NDArray[Any]:
        """Start a copy of a contiguous array to pinned memory. It is there after a `wait`."""
        if target is None:
            target = self._pinned.empty(array.shape, array.dtype)
        self._held.append(target)
        self._has_work = True
        array.data.copy_to_host_async(target.ctypes.data, array.nbytes, self.handle)
        return target

    def launch(
        self, kernel: Any, grid: int, threads: int, *arguments: Any, shared: int = 0
    ) -> None:
        self._has_work = True
        self._held.append(kernel)
        arguments = tuple(map(as_argument, arguments))
        kernel((grid,), (threads,), arguments, shared_mem=shared, stream=self.handle)

    def launch_warps(self, name: str, count: int, *arguments: Any, shared: int = 0) -> None:
        """Launch `count` warps, with `shared` bytes for each."""
        grid, threads = -(-count // _WARPS_PER_BLOCK), _WARPS_PER_BLOCK * WARP
        self.launch(self.kernels[name], grid, threads, *arguments, shared=_WARPS_PER_BLOCK * shared)

    def read_form(self, received: Any, form: InputForm, owner: Any) -> Any:
        """`form.llrs`, on the device. Its table stays there as long as `owner` lives."""
        (count, width), dtype = received.shape, form.llr_type(received.dtype)
        llrs = self.empty((count, width * form.llrs_per_value), dtype)
        described = filled(
            FORM,
            table=None if form.table is None else self.table(owner, "form", lambda: form.table),
            llrs=llrs,
            bias=form.bias,
            gain=form.gain,
            bytes=form.llrs_per_value * dtype.itemsize,
            gives_floats=dtype.kind == "f",
        )
        self.launch_warps("read_form", count, describe(received), described)
        return llrs

    def pick_rows(self, array: Any, rows: Any) -> NDArray[Any]:
        """Download the rows whose numbers are in a device array."""
        packed = self.empty((len(rows), *array.shape[1:]), array.dtype)
        self._move_rows(array, rows, packed, False)
        return self.download(packed)

    def put_rows(self, array: Any, rows: Any, values: NDArray[Any]) -> None:
        self._move_rows(array, rows, self.upload(values, array.dtype), True)

    def _move_rows(self, array: Any, rows: Any, packed: Any, puts: bool) -> None:
        """`rows` is None for all of them."""
        source = changed(describe(array), blocks=len(packed))
        numbers = np.uint64(0) if rows is None else rows
        self.launch_warps("move_rows", len(packed), source, numbers, packed, np.int32(puts))

    def aligned(self, array: Any) -> Any:
        """A copy, if any value lies at an address that is no multiple of its size. A view of raw
        bytes can be like that, and loading such a value would destroy the CUDA context."""
        offsets = array.data.ptr, *array.strides
        is_aligned = all(offset % array.itemsize == 0 for offset in offsets)
        # Complex values are about to be refused.
        if is_aligned or not array.size or array.dtype.kind == "c":
            return array
        copy, as_integers = self.empty(array.shape, array.dtype), f"u{array.itemsize}"
        self._held.append(array)
        for index in np.ndindex(array.shape[:-2]):
            self._move_rows(array[index].view(as_integers), None, copy[index], False)
        return copy

    def contiguous(self, array: Any) -> Any:
        """A copy, if one is needed. It is made by CuPy's own kernel."""
        self._has_work = True
        with allocating_for(self.handle):
            return cupy.ascontiguousarray(array)

    def synchronize(self) -> None:
        if self._has_work:
            self._has_work = False
            self._done.record(self.handle)
            self._done.synchronize()

    def wait(self) -> None:
        """Finish all that was queued. Memory that nobody else holds is then free."""
        self.synchronize()
        for owner, name, table in self._new_tables:
            self._tables.by_owner.setdefault(owner, {}).setdefault(name, table)
        self._start_afresh()


def warps_launched(count: int) -> int:
    """How many `launch_warps` starts when asked for `count`."""
    return -(-count // _WARPS_PER_BLOCK) * _WARPS_PER_BLOCK
