"""Before a GPU's kernel is trusted, it must give the CPU's answers on a small batch of noise."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arrays import scan
from .._code import Code
from .._coding.plan import Plan, make_plan
from .._coding.scheme import resolve
from .._cuda.sources import DECODER_KERNELS
from .._result import columns
from .._work import BadKernel, Chunk, Control
from .sharing import decode_on_gpu, share_on_host
from .stages import allocate

if TYPE_CHECKING:
    from .._cuda.device import Gpu
    from .._cuda.register_cache import RegisterKernels


class _Case(NamedTuple):
    kernels: str  # all that it is a check of
    code: str
    options: dict[str, Any]
    blocks: int
    steps: int
    dtypes: str = "i1"
    passes: int | None = None  # fewer than usual leave some blocks open


_FLOATS = "prepare_float32 prepare_float64 measure_float32 measure_float64"
_ZERO_TAIL = {"termination": "zero-tail"}
_REPEATED = {"rate_matching": "lte", "block_length": 24}


def _warp_cases(code: str, options: dict[str, Any], long_steps: int) -> Iterator[_Case]:
    n = code.count(",") + 1
    yield _Case(f"warp_n{n}_int16 prepare_integers", code, options, 8, 20)
    yield _Case(f"warp_n{n}_int32 warp_long_n{n}_int64 {_FLOATS}", code, options, 8, 20, "f4")
    # Too long for shared memory.
    yield _Case(f"warp_long_n{n}_int32 prepare_integers", code, _ZERO_TAIL, 1, long_steps)


# A kernel is checked by the first case that names it, and any with the same kernels. Each asks
# little else of either back end, since whatever it does ask for may have to be compiled.
_CASES = (
    *_warp_cases("171,133", {}, 400),
    *_warp_cases("133,171,165", {"invert": "010"}, 320),
    *_warp_cases("133,171,165,117", {}, 270),
    # Several butterflies a thread and several groups of generators; then metrics in global memory.
    _Case("general_int32 prepare_integers", "2335,3661,2467,3175,3043", {}, 3, 12),
    _Case(f"general_int64 {_FLOATS}", "23,35", {}, 6, 12, "f4"),
    _Case("general_large_int32", "10533,17661", {}, 1, 14),
    _Case(
        "read_words", "171,133", {"termination": "open", "feedback": "133", "packed": True}, 4, 20
    ),
    _Case("read_form", "171,133", {"levels": [3, -2, 0.5]}, 4, 12, "u1 f4"),
    _Case("read_form", "171,133", {"middle": 3}, 4, 12, "i1 f4"),
    _Case("rescale", "171,133", _ZERO_TAIL | {"tail_length": 8, "middle": 0.5}, 4, 12, "i1"),
    _Case("check_words", "171,133", {"crc": 0xB, "crc_masks": [0, 3, 5]}, 8, 12),
    _Case("replay move_rows", "15,16", {"count_work": True}, 60, 6, "i1 f4", passes=3),
    _Case("second_words take_margins", "15,16", {"margin": True}, 6, 12, "i1 f4"),
    _Case("bcjr write_soft", "15,16", {"feedback": "15", "soft": "coded"}, 6, 12, "i1 f4"),
    _Case("find_evidence", "15,16,13", _REPEATED | {"evidence": True}, 6, 25, "i1 f4"),
    _Case("find_start_metrics", "15,16", {"crc": 0xB, "list_size": 4}, 6, 12, "i1 f4"),
)


def _noise(plan: Plan, blocks: int, dtype: str) -> NDArray[Any]:
    rng, shape = np.random.default_rng(7), (blocks, plan.received)
    if plan.scheme.levels:
        return rng.integers(0, len(plan.scheme.levels), shape).astype(dtype)
    noise = rng.standard_normal(shape)
    if dtype == "f4":
        # Known bits take the kernels for FP64 and for metrics of 64 bits.
        noise[: -(-blocks // 3), :-4] *= np.inf
        return noise.astype(dtype)
    noise *= np.iinfo(dtype).max / 4
    # Coarse values give ties.
    noise[1::2] /= np.iinfo(dtype).max / 4
    return noise.clip(np.iinfo(dtype).min, np.iinfo(dtype).max).astype(dtype)


def _refuse(gpu: "Gpu", what: str) -> BadKernel:
    return BadKernel(f"GPU {gpu.number} failed its self-check: {what}")


def _compare(
    gpu: "Gpu", plan: Plan, rows: NDArray[Any], registers: "RegisterKernels | None" = None
) -> None:
    expected, found = (allocate(plan.scheme, plan, len(rows), "cpu") for _ in range(2))
    share_on_host(plan, Chunk(rows, expected), Control(), 1)
    decode_on_gpu(gpu, plan, Chunk(rows, found), Control(), nullcontext(), registers)
    pairs = zip(columns(expected).items(), columns(found).values(), strict=True)
    if wrong := [name for (name, one), other in pairs if not np.array_equal(one, other)]:
        case = f"for code {plan.scheme.code} on {rows.dtype}"
        raise _refuse(gpu, f"{case} it differs from the CPU in {', '.join(wrong)}")


def _check_scan(gpu: "Gpu") -> None:
    from .._cuda.backend import scan_on_gpu

    levels = np.random.default_rng(7).integers(0, 8, (5, 40))
    for rows in (levels.astype("u1"), levels.astype("f4"), (levels - 3).astype("i1"), levels / 2):
        uploaded = gpu.call(Control(), lambda stream, rows: stream.upload(rows), rows)
        found, expected = scan_on_gpu(gpu, uploaded, False)[0], scan(rows)
        # The host's scan may miss a zero above a negative value.
        if found != expected._replace(has_zero=True):
            raise _refuse(gpu, f"its scan of {rows.dtype} differs from the CPU's")


def check_kernel(gpu: "Gpu", name: str) -> list[str]:
    """Raise `BadKernel`, or return this kernel and the others that were checked with it."""
    if name == "scan":
        _check_scan(gpu)
        return [name]
    first = next(case for case in _CASES if name in case.kernels.split())
    for case in (case for case in _CASES if case.kernels == first.kernels):
        scheme = resolve(case.code, case.options)
        plan = make_plan(scheme, case.steps * scheme.code.n)
        plan = replace(plan, passes=case.passes or plan.passes)
        for dtype in case.dtypes.split():
            _compare(gpu, plan, _noise(plan, case.blocks, dtype))
    return first.kernels.split()


def check_registers(gpu: "Gpu", kernels: "RegisterKernels") -> None:
    """Both passes, and then another termination. Neither the blocks nor the steps are a round
    number, and two passes settle about half of these blocks."""
    generators, memory, element, _ = kernels.code
    dtype = {"signed char": "i1", "short": "i2", "float": "f4"}[element]
    for options in ({}, _ZERO_TAIL):
        scheme = resolve(Code(generators, memory + 1), options)
        plan = make_plan(scheme, 23 * len(generators))
        _compare(gpu, plan, _noise(plan, 45, dtype), kernels)


def check_every_kernel(gpu: "Gpu") -> None:
    """Compile and check all the kernels that are not for one code."""
    for names in DECODER_KERNELS.values():
        for name in names:
            gpu.call(Control(), lambda stream, name: stream.kernels[name], name)
