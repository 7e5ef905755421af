"""Batches that are made, decoded and counted on a GPU. Only their counts come back."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._coding.plan import Plan, make_plan
from .._coding.scheme import resolve
from .._cuda.device import Gpu
from .._cuda.simulation import KERNEL_NAMES, DeviceBlocks, blocks_that_fit
from .._cuda.stream import GpuStream
from .._engine.pipeline import Pipeline
from .._result import Result
from .._work import BadKernel, Control, NoDeviceMemory
from .channel import noise_sigma, quantiser_of, transmit
from .counting import BLOCKS, Counts, errors_in
from .philox import PhiloxSource

# For the self-check: a code, its options and N. Between them they take every branch.
_CHECKED = (
    ("171,133", {"positive": 1}, 300),
    ("13,15,17", {"feedback": "13", "crc": 0x13, "invert": "010", "input_format": "hard"}, 60),
    ("7,5", {"termination": "zero-tail", "puncture": "1110", "input_format": "offset"}, 33),
)


def count_on_gpu(
    gpu: Gpu,
    pipeline: Pipeline,
    plan: Plan,
    ebn0: float,
    source: PhiloxSource,
    sizes: Sequence[int],
    control: Control,
) -> Counts:
    """`[batch, count]` for consecutive batches of these sizes."""
    ends, counts = np.cumsum(sizes), np.zeros((len(sizes), 5), np.int64)
    counts[:, BLOCKS] = sizes

    def count_piece(first: int, size: int) -> Counts:
        blocks = _blocks(plan, ebn0, source._replace(first_block=source.first_block + first), size)
        received = gpu.call(control, blocks.transmit)
        result = pipeline.run(plan, received, control, on_device=True)
        control.laps.clear()
        return gpu.call(control, blocks.count_errors, result.bits, result.crc_ok, ends - first)

    gpu.call(control, _require_kernels, gpu)
    done, most = 0, blocks_that_fit(gpu, plan)
    while done < ends[-1]:
        size = min(most, int(ends[-1]) - done)
        try:
            counts += count_piece(done, size)
            done += size
        except NoDeviceMemory:
            if size == 1:
                raise
            most = size // 2
    return counts


def _blocks(plan: Plan, ebn0: float, source: PhiloxSource, count: int) -> DeviceBlocks:
    sigma = noise_sigma(plan.received, plan.length, ebn0)
    return DeviceBlocks(
        plan, source.key, source.first_block, count, sigma, quantiser_of(plan.scheme)
    )


def _require_kernels(stream: GpuStream, gpu: Gpu) -> None:
    stream.kernels.checked_by(partial(_self_check, gpu), KERNEL_NAMES[0])


def _self_check(gpu: Gpu, _name: str) -> Sequence[str]:
    """The received values must be the CPU's, bit for bit, and so must the counts of some errors."""
    source, count = PhiloxSource((7, 0xFEDCBA98), 2**33 + 5), 37

    def on_device(stream: GpuStream, blocks: DeviceBlocks, result: Result) -> tuple[Any, Counts]:
        received = stream.download(blocks.transmit(stream))
        bits, passed = stream.upload(result.bits), stream.upload(np.asarray(result.crc_ok))
        return received, blocks.count_errors(stream, bits, passed, np.array([count]))[0]

    for code, options, length in _CHECKED:
        plan = make_plan(resolve(code, options), length)
        sent, received = transmit(plan.scheme, plan.length, 1.0, count, source)
        result = _with_errors(sent)
        found, counts = gpu.call(Control(), on_device, _blocks(plan, 1.0, source, count), result)
        counts[BLOCKS] = count
        if not (
            np.array_equal(found, received) and (counts == errors_in(plan, sent, result)).all()
        ):
            raise BadKernel(
                f"GPU {gpu.number} failed its self-check: "
                f"its simulation of code {code} differs from the CPU's"
            )
    return KERNEL_NAMES


def _with_errors(sent: NDArray[np.uint8]) -> Result:
    rng, count = np.random.default_rng(7), len(sent)
    bits = sent ^ (rng.random(sent.shape) < 1 / sent.shape[1])
    return Result(bits, np.zeros(count), np.zeros(count, bool), crc_ok=rng.random(count) < 0.5)
