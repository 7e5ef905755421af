"""Before a GPU is trusted, it must give the CPU's answers on a small batch."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._coding.plan import Plan, make_plan
from .._coding.scheme import resolve
from .._errors import BackendError
from .._phase_one.backend import Backend, Control, chunk_of
from .._phase_one.cpu.backend import CpuBackend
from .._result import Result, columns
from .stages import allocate, decode_chunk

if TYPE_CHECKING:
    from .._phase_one.cuda.backend import CudaBackend

_log = logging.getLogger("tailbite")


def _cases() -> Iterator[tuple[Plan, NDArray[Any]]]:
    """Noise for each kernel and width of metric. Three passes leave some blocks open."""
    rng = np.random.default_rng(7)
    for code, n, options in (
        ("wimax", 2, {}),
        ("lte", 3, {}),
        ("133,171,165,117", 4, {}),
        ("23,32", 2, {}),
        ("wimax", 2, {"termination": "zero-tail", "invert": "01"}),
        ("23,32", 2, {"termination": "open"}),
    ):
        noise = rng.standard_normal((8, 20 * n))
        plan = replace(make_plan(resolve(code, options), noise.shape[1]), passes=3)
        yield plan, (30 * noise).clip(-127, 127).astype(np.int8)
        noise[:2, :-4] *= np.inf
        yield plan, noise.astype(np.float32)


def _decode(backend: Backend, plan: Plan, received: NDArray[Any]) -> Result:
    result = allocate(plan.scheme, plan, len(received), backend.name)
    decode_chunk(backend, plan, chunk_of(received, result), result, Control())
    return result


def check_against_cpu(backend: "CudaBackend") -> None:
    for plan, received in _cases():
        expected = columns(_decode(CpuBackend(), plan, received))
        # Consecutive chunks go to consecutive GPUs.
        for number in backend.gpus:
            found = columns(_decode(backend, plan, received))
            wrong = [name for name in expected if not np.array_equal(expected[name], found[name])]
            if wrong:
                message = (
                    f"GPU {number} failed its self-check: for code {plan.scheme.code} on "
                    f"{received.dtype} it differs from the CPU in {', '.join(wrong)}"
                )
                _log.error("%s. The CUDA back end is disabled; please report this", message)
                raise BackendError(message)
