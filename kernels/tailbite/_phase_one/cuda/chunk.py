"""One chunk on one stream: upload, the launches, and what comes back."""

from collections.abc import Iterator
from typing import Any

import cupy
import numpy as np
from numpy.typing import NDArray

from ..._arrays import Array, on_device, refuse_nan
from ..._coding.plan import Plan
from ..._coding.widths import METRIC_TYPES
from ..._prepare.fixed_point import fixed_point_bits
from ..._prepare.integers import is_small_integer
from ..backend import Chunk, OpenBlocks, tables_at_once
from .device import WARP, WARPS_PER_BLOCK, Gpu, Lane
from .layouts import JOB, SCRATCH, STATUS, describe, filled, warp_shared_bytes
from .sources import WARP_RATES

# What a thread block gets with no opt-in, less the general kernels' own static arrays.
_SHARED_BYTES = 47 * 1024
_MAX_THREADS = 256
_BLOCKS_PER_MULTIPROCESSOR = 16
# These kernels subtract no level, so a block's Σ|value| chooses their type. A path costs at most
# the sum and starts at no more than the sum plus one, so twice the sum plus one bounds every
# metric and every Δ. One more value is kept free to mean "no path".
_CAPACITIES = tuple((int(np.iinfo(dtype).max) - 2) // 2 for dtype in METRIC_TYPES)


def device_bytes(plan: Plan, itemsize: int) -> int:
    """The most device memory that one block of a chunk can need."""
    states = plan.trellis.states
    decisions = plan.steps * max(states // 8, 4)
    return (
        plan.received * itemsize
        + 8 * plan.placement.size
        + plan.steps
        + 56 * states
        + decisions
        + 32
    )


def pick_rows(gpu: Gpu, received: Array, blocks: NDArray[np.int64]) -> NDArray[Any]:
    picked = cupy.empty((len(blocks), received.shape[1]), received.dtype)
    source = describe(received)
    source["blocks"] = len(blocks)
    gpu.launch_warps("pick_rows", len(blocks), source, cupy.asarray(blocks), picked)
    return picked.get()


class DeviceChunk:
    """A chunk's device memory. The lane's device and stream must be current throughout."""

    def __init__(self, lane: Lane, plan: Plan, chunk: Chunk) -> None:
        self.lane, self.gpu, self.plan, self.chunk = lane, lane.gpu, plan, chunk
        self.count = count = len(chunk.received)
        self.scaled = not is_small_integer(plan, chunk.received.dtype)
        trellis = plan.trellis
        self.values = cupy.empty(
            (count, plan.placement.size), np.int64 if self.scaled else np.int32
        )
        self.totals, self.open_blocks, self.open_best = (
            cupy.empty(count, np.int64) for _ in range(3)
        )
        self.open_starts = cupy.empty((count, trellis.states), np.int64)
        self.open_bounds = cupy.empty((count, trellis.states), np.int64)
        # The status, the metrics, the bits and `informed` come back in one copy.
        self.bits_at = STATUS.itemsize + 8 * count
        self.informed_at = self.bits_at + count * plan.steps
        has_crc = chunk.informed is not None
        self.results = cupy.empty(self.informed_at + count * has_crc, np.uint8)
        # Held so that the memory outlives the queued work that has its address.
        self.uploaded: tuple[Any, ...] = ()
        self.scratch: tuple[Any, ...] = ()
        arrays = ("values", "totals", "open_blocks", "open_best", "open_starts", "open_bounds")
        self.job = filled(
            JOB,
            **{name: getattr(self, name).data.ptr for name in arrays},
            status=self.results.data.ptr,
            metrics=self.results.data.ptr + STATUS.itemsize,
            bits=self.results.data.ptr + self.bits_at,
            informed=(self.results.data.ptr + self.informed_at) * has_crc,
            message_bits=plan.message_bits,
            blocks=count,
            steps=plan.steps,
            n=trellis.n,
            memory=trellis.memory,
            start=plan.start,
            passes=plan.passes,
            wide=self.scaled,
            generators=plan.scheme.code.generators + (0,) * (16 - trellis.n),
        )

    def run(self) -> Iterator[OpenBlocks]:
        chunk, count = self.chunk, self.count
        source = self._upload()
        self.results.data.memset_async(0, STATUS.itemsize, self.lane.stream)
        preparation = "prepare_reals" if self.scaled else "prepare_integers"
        self.gpu.launch_warps(preparation, count, source, self.job)
        self._launch_passes()
        if self.scaled:
            self.gpu.launch_warps("measure", count, source, self.job)
        results = self.lane.download("results", self.results)
        self.lane.wait()

        status = results[: STATUS.itemsize].view(STATUS)[0]
        if status["nan_from_end"]:
            block = count - int(status["nan_from_end"])
            rows = np.array([block], np.int64)
            row = (
                pick_rows(self.gpu, chunk.received, rows)
                if on_device(chunk.received)
                else chunk.received[rows]
            )
            raise refuse_nan(row[0], chunk.first_block + block)
        chunk.metric[:] = results[STATUS.itemsize : self.bits_at].view(np.float64)
        chunk.bits[:] = results[self.bits_at : self.informed_at].reshape(chunk.bits.shape)
        if chunk.informed is not None:
            chunk.informed[:] = results[self.informed_at :]
        if status["open_count"]:
            dtype = np.dtype(f"i{status['open_metric_bytes']}")
            yield from self._open_blocks(int(status["open_count"]), dtype)

    def _upload(self) -> NDArray[np.void]:
        received, placement = self.chunk.received, self.plan.placement
        if not on_device(received):
            native = np.dtype(f"{received.dtype.kind}{min(received.itemsize, 8)}")
            received = self.lane.upload("received", received, native)
        sources = self.lane.upload("sources", placement.sources, np.int32)
        self.uploaded = received, sources
        input_format = self.plan.scheme.input_format
        gain, bias = (placement.sign, 0) if input_format == "llr" else self.plan.scheme.levels
        return describe(
            received,
            sources=sources.data.ptr,
            precision=2.0 ** fixed_point_bits(placement.size),
            period=placement.period,
            size=placement.size,
            gain=gain,
            bias=bias,
            n=self.plan.trellis.n,
            inverted=int((self.plan.scheme.invert or "0")[::-1], 2),
            whole=received.dtype.kind != "f" or input_format != "llr",
        )

    def _launch_passes(self) -> None:
        """One launch for each width of metric that a block could need. Each skips the others'."""
        plan, least = self.plan, 0
        is_int16 = plan.scheme.input_format == "llr" and self.chunk.received.itemsize == 2
        most = plan.received << (15 if is_int16 else 7)
        warps = min(_SHARED_BYTES // warp_shared_bytes(plan), WARPS_PER_BLOCK)
        in_warps = plan.trellis.states == 64 and plan.trellis.n in WARP_RATES and warps > 0
        for dtype, capacity in zip(METRIC_TYPES, _CAPACITIES, strict=True):
            job = self.job.copy()
            job["least_total"], job["most_total"], job["metric_bytes"] = (
                least,
                capacity,
                dtype.itemsize,
            )
            if in_warps and dtype.itemsize < 8:
                name, shared = f"warp_n{plan.trellis.n}_{dtype.name}", warp_shared_bytes(plan)
                self.gpu.launch_warps(name, self.count, job, warps=warps, shared=shared)
            else:
                name = "general_int64" if dtype.itemsize == 8 else "general_int32"
                self._launch_general(name, dtype, self.count, job)
            if most <= capacity and not self.scaled:
                break
            least = capacity + 1

    def _launch_general(
        self, name: str, dtype: np.dtype[Any], count: int, job: NDArray[np.void], *more: Any
    ) -> None:
        states = self.plan.trellis.states
        grid = min(count, self.gpu.multiprocessors * _BLOCKS_PER_MULTIPROCESSOR)
        # A chunk's first general launch has its largest grid.
        self.scratch = rows, decisions = self.scratch or (
            cupy.empty((grid, 5, states), np.int64),
            cupy.empty((grid, self.plan.steps, -(-states // WARP)), np.uint32),
        )
        shared = 2 * states * (max(dtype.itemsize, 4) + 2)
        fits = shared <= _SHARED_BYTES
        scratch = filled(SCRATCH, rows=rows.data.ptr, decisions=decisions.data.ptr, in_shared=fits)
        threads = min(max(states, WARP), _MAX_THREADS)
        self.gpu.kernels[name]((grid,), (threads,), (job, scratch, *more), shared_mem=shared * fits)

    def _open_blocks(self, open_count: int, dtype: np.dtype[Any]) -> Iterator[OpenBlocks]:
        states, size = self.plan.trellis.states, self.plan.table_size
        step = tables_at_once(self.plan, dtype)
        for first in range(0, open_count, step):
            count = min(step, open_count - first)
            deltas, floors = cupy.empty((count, size), dtype), cupy.empty((count, states), np.int64)
            span = np.int32(first), np.int32(count)
            self._launch_general(
                f"replay_{dtype.name}", dtype, count, self.job, *span, deltas, floors
            )
            slots = slice(first, first + count)
            arrays = (
                self.open_blocks[slots],
                deltas,
                floors,
                self.open_bounds[slots],
                self.open_best[slots],
            )
            found = OpenBlocks(*map(self.lane.download, OpenBlocks._fields, arrays))
            self.lane.wait()
            yield found
