"""One chunk on the device, from its upload to its results.

Every method that takes a stream is a task for `Gpu.call`. Between tasks, the chunk holds none.
Its arrays are on the device, or come from `staging.py`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import is_cupy, refuse_nan
from .._coding.plan import Plan
from .._coding.words import taps_of
from .._evidence.chernoff import log_words
from .._prepare.fixed_point import fixed_point_bits
from .._prepare.integers import is_small_integer
from .._result import columns
from .._work import Chunk, Control, OpenBlocks
from .device import Gpu
from .launches import Launcher
from .register_cache import RegisterKernels
from .register_code import most_total
from .splitting import value_bytes
from .stream import GpuStream
from .structs import (
    CAPACITIES,
    EVIDENCE,
    JOB,
    OPEN,
    OUTPUT,
    REGISTER_JOB,
    STATUS,
    WARP,
    changed,
    describe,
    filled,
    inverted_mask,
    padded_generators,
)

# The fields that kernels write. For a result on the host, the others never see the device.
COMPUTED_FIELDS = ("bits", "metric", "crc_ok", "crc_mask", "margin", "evidence", "soft")


class DeviceChunk:
    def __init__(
        self,
        gpu: Gpu,
        plan: Plan,
        chunk: Chunk,
        control: Control,
        registers: RegisterKernels | None,
    ) -> None:
        self.plan, self.count = plan, len(chunk.received)
        self._chunk, self._result, self._registers = chunk, columns(chunk.result), registers
        scheme, dtype = plan.scheme, chunk.received.dtype
        self.is_scaled = not is_small_integer(plan, dtype)
        self.llr_type = scheme.llr_type(dtype)
        self._is_narrow_float = self.llr_type.kind == "f" and self.llr_type.itemsize <= 4
        # The kernels that prepare and measure. Each after the first takes the blocks left to it.
        self._kinds = ["float64"] if self.is_scaled else ["integers"]
        if self._is_narrow_float:
            self._kinds.insert(0, "float32")
        most = CAPACITIES[2] if self.is_scaled else most_total(plan, dtype)
        # Only integers can be small enough for metrics of 16 bits.
        may_be_small = self.llr_type.kind != "f"
        self.launcher = Launcher(gpu, plan, may_be_small, most, control)
        self._is_plain = not (scheme.margin or scheme.soft or scheme.crc or scheme.has_host_stage)
        self.is_finished = False

    def run_passes(self, stream: GpuStream) -> tuple[int, np.dtype[Any]]:
        """Return how many blocks stay open, which are then the listed ones, and their Δ's type.

        A plain chunk with none is finished too, and as a rule that has taken one wait.
        """
        plan, scheme = self.plan, self.plan.scheme
        # Asked for first, since their self-checks cover the kernels that prepare and measure.
        for kernel in self.launcher.pass_kernels:
            stream.kernels[kernel.name]
        self._allocate(stream)
        self._upload(stream)
        self._undecoded = self.job
        queued = self.count
        if self._run_registers(stream):
            queued = min(queued, self.launcher.items_in_a_launch(plan.passes))
        needs_all_values = scheme.margin or scheme.soft or scheme.list_size > 1
        for kind in self._kinds:
            job = self.job if needs_all_values else self._undecoded
            self._launch_on_blocks(stream, f"prepare_{kind}", job, self._source)
        self.launcher.passes(stream, self._undecoded, range(queued))

        # These are queued in the hope that no block stays open. If one does, they run again.
        may_finish = self._is_plain and not plan.leaves_blocks_open
        if may_finish:
            self.measure(stream)
            if scheme.needs_rescaling:
                self.rescale(stream)
            if scheme.evidence:
                self.find_evidence(stream)
            self.finish(stream)
        status = self.read_status(stream)
        if status["pending"] > queued:
            self.launcher.passes(stream, self._undecoded, range(queued, int(status["pending"])))
            status, may_finish = self.read_status(stream), False
        self._refuse_any_nan(stream, status)
        self.is_finished = may_finish and not status["listed"]
        return int(status["listed"]), np.dtype(f"i{max(status['delta_bytes'], 2)}")

    def _refuse_any_nan(self, stream: GpuStream, status: Any) -> None:
        if status["nan_from_end"]:
            block = self.count - int(status["nan_from_end"])
            row = self.rows(stream, np.array([block]))["received"][0]
            raise refuse_nan(row, self._chunk.first_block + block)

    def _allocate(self, stream: GpuStream) -> None:
        plan, count, trellis = self.plan, self.count, self.plan.trellis
        self._finished = {
            name: array if is_cupy(array) else stream.empty(array.shape, array.dtype)
            for name, array in self._result.items()
            if is_cupy(array) or name in COMPUTED_FIELDS
        }
        # What the stages work on. The last ones make the result from these, which stay unchanged.
        self.fields = dict(self._finished)
        if not plan.words_are_bits:
            self.fields["bits"] = stream.empty((count, plan.steps), np.uint8)
        if plan.scheme.needs_rescaling:
            for name in self.fields.keys() & {"metric", "margin"}:
                self.fields[name] = stream.empty(count, np.float64)
        whole_warps = -(-count // WARP) * WARP
        self._own = {
            "values": stream.empty(
                (whole_warps, value_bytes(plan, self._chunk.received.dtype)), "u1"
            ),
            "totals": stream.empty(count, np.int64),
            "units": stream.empty((count, 2), np.float64) if self.is_scaled else None,
            "informed": stream.empty(count, bool) if plan.scheme.crc else None,
            "unusual": stream.empty(count, bool) if self._is_narrow_float else None,
        }
        self._status = stream.zeros(STATUS.itemsize, "u1")
        self.listed = stream.empty(count, np.int32)
        self.job = filled(
            JOB,
            **self._own,
            status=self._status,
            listed=self.listed,
            metrics=self.fields["metric"],
            words=self.fields["bits"],
            message_bits=plan.message_bits,
            end=count,
            steps=plan.steps,
            n=trellis.n,
            memory=trellis.memory,
            start=plan.start,
            passes=plan.passes,
            wide=self.is_scaled,
            generators=padded_generators(plan.scheme),
        )

    def _upload(self, stream: GpuStream) -> None:
        received, scheme, placement = self._chunk.received, self.plan.scheme, self.plan.placement
        if not is_cupy(received):
            received = stream.upload(received)
        if scheme.form:
            received = stream.read_form(received, scheme.form, self.plan)
        sources = stream.table(self.plan, "sources", lambda: placement.sources)
        self._own |= {"received": received, "sources": sources}
        self._source = describe(
            received,
            sources=sources,
            precision=2.0 ** fixed_point_bits(placement.size),
            period=placement.period,
            size=placement.size,
            sign=placement.sign,
            n=scheme.code.n,
            inverted=inverted_mask(scheme),
            whole=received.dtype.kind != "f",
        )

    def _output(self) -> dict[str, Any]:
        """The fields of `OUTPUT` that turn words into the result's bits."""
        scheme = self.plan.scheme
        return {
            "bytes": self._finished["bits"],
            "length": self.plan.length,
            "taps": taps_of(scheme),
            "per_byte": 8 if scheme.packed else 1,
        }

    def _run_registers(self, stream: GpuStream) -> bool:
        """Queue the register kernels, if there are any, and say whether there were."""
        passes = self._registers.passes if self._registers else None
        # They take the distance between rows as 32 bits with no sign.
        if not (self._registers and passes and 0 <= self._own["received"].strides[0] < 1 << 32):
            return False
        plan, warps = self.plan, -(-self.count // WARP)
        self._own["pending"] = stream.empty(self.count, np.int32)
        self._undecoded = job = changed(self.job, pending=self._own["pending"])
        output = self._output()
        if not self._is_plain:
            # The later stages need the words themselves.
            words, newest = self.fields["bits"], plan.trellis.states
            output = {"bytes": words, "length": plan.steps, "taps": newest, "per_byte": 1}
        if plan.passes > 1:
            output["second"] = stream.empty(self.count, np.int32)
            output["first_metrics"] = self._own["values"]
        arguments = self._source, job, filled(REGISTER_JOB, **output)
        shared = self._registers.code.shared_bytes(plan.steps)
        stream.launch(passes[0], warps, WARP, *arguments, shared=shared)
        if plan.passes > 1:
            stream.launch(
                passes[1], self.launcher.warps_for(job, warps), WARP, *arguments, shared=shared
            )
        return True

    def _launch_on_blocks(self, stream: GpuStream, name: str, job: Any, other: Any) -> None:
        """A kernel with a warp for each of the job's blocks."""
        stream.launch_warps(name, self.launcher.warps_for(job, self.count), other, job)

    def read_status(self, stream: GpuStream) -> Any:
        """Wait for what the kernels so far have to report."""
        status = stream.download(self._status)
        stream.wait()
        return status.view(STATUS)[0]

    def empty_list(self, stream: GpuStream) -> None:
        """Before a stage that lists blocks of its own for the host."""
        stream.clear(self._status[: STATUS["listed"].itemsize])

    def measure(self, stream: GpuStream, job: NDArray[np.void] | None = None) -> None:
        """Turn metrics from the trellis's integers into the input's units: those of a job's words,
        or of the ML words that the register kernels have not measured."""
        if not self.is_scaled:
            return
        job = self._undecoded if job is None else job
        for kind in self._kinds:
            self._launch_on_blocks(stream, f"measure_{kind}", job, self._source)

    def listed_blocks(self, stream: GpuStream, slots: slice) -> NDArray[np.int64]:
        blocks = stream.download(self.listed[slots])
        stream.wait()
        return blocks.astype(np.int64)

    def rows(
        self, stream: GpuStream, blocks: NDArray[np.int64], *names: str
    ) -> dict[str, NDArray[Any]]:
        """Some blocks' values, as "received", and these of their fields, on the host."""
        received, rows = self._chunk.received, stream.upload(blocks, np.int32)
        found = {name: stream.pick_rows(self.fields[name], rows) for name in names}
        found["received"] = (
            stream.pick_rows(received, rows) if is_cupy(received) else received[blocks]
        )
        stream.wait()
        return found

    def put(
        self, stream: GpuStream, blocks: NDArray[np.int64], fields: dict[str, NDArray[Any]]
    ) -> None:
        """Take in what the host found for some blocks."""
        rows = stream.upload(blocks, np.int32)
        for name, values in fields.items():
            if name in self.fields:
                array = self.fields[name]
                if array.ndim > 2:
                    array, values = array.reshape(self.count, -1), values.reshape(len(blocks), -1)
                stream.put_rows(array, rows, values)
            else:
                self._result[name][blocks] = values

    def replay(self, stream: GpuStream, slots: slice, dtype: np.dtype[Any]) -> OpenBlocks:
        blocks = self.listed[slots]
        count, states = len(blocks), self.plan.trellis.states
        tables = {
            "deltas": stream.empty((count, self.plan.table_size), dtype),
            "last_bounds": stream.empty((count, states), np.int64),
            "bounds": stream.empty((count, states), np.int64),
            "best": stream.empty(count, np.int64),
        }
        wanted = filled(OPEN, blocks=blocks, **tables, delta_bytes=dtype.itemsize)
        self.launcher.teams(stream, "replay", self.job, range(count), wanted)
        found = {name: stream.download(table) for name, table in tables.items()}
        return OpenBlocks(self.listed_blocks(stream, slots), **found)

    def finish(self, stream: GpuStream) -> None:
        if not self.plan.words_are_bits:
            job = self._undecoded if self._is_plain else self.job
            self._launch_on_blocks(stream, "read_words", job, filled(OUTPUT, **self._output()))
        for name, array in self._finished.items():
            if not is_cupy(self._result[name]):
                stream.download(array, self._result[name])

    def rescale(self, stream: GpuStream) -> None:
        plan, scheme = self.plan, self.plan.scheme
        sources = stream.table(plan, "extra_sources", lambda: plan.extra_sources)
        for name in self.fields.keys() & {"metric", "margin"}:
            # A long tail adds the same to every word's metric, and so nothing to the margin.
            size = scheme.extra_tail * scheme.code.n if name == "metric" else 0
            tail = changed(self._source, sources=sources, size=size)
            numbers = self.fields[name], self._finished[name], np.float64(scheme.unit)
            stream.launch_warps("rescale", -(-self.count // WARP), tail, self.job, *numbers)
        if scheme.extra_tail:
            self._refuse_any_nan(stream, self.read_status(stream))

    def find_evidence(self, stream: GpuStream) -> None:
        wanted = filled(
            EVIDENCE,
            metrics=self._finished["metric"],
            scaled=stream.empty((self.count, self.plan.received), np.float32),
            evidence=self._finished["evidence"],
            per_unit=1 / self.plan.scheme.unit,
            logarithm_of_words=log_words(self.plan),
        )
        stream.launch_warps("find_evidence", self.count, self._source, wanted)

    def release(self) -> None:
        """With no task under way. A traceback or a stream's thread may keep this object a while."""
        self.fields, self._finished, self._own = {}, {}, {}
        self._status = self.listed = None
