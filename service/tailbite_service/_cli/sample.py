"""The blocks on which `demo` and `doctor` measure."""

import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from tailbite._hosting import Task

CODE, EBN0 = "wimax", 3
DESCRIPTION = f"(96,48) blocks, int8, Eb/N0 {EBN0} dB"

_T = TypeVar("_T")


def noisy_blocks(count: int) -> tuple[NDArray[np.uint8], NDArray[np.int8]]:
    bits, llrs = Task(CODE, {"block_length": 48}).sample(count, EBN0)
    return bits, np.rint(32 * llrs).clip(-127, 127).astype(np.int8)


def best_of_three(work: Callable[[], _T]) -> tuple[float, _T]:
    """The least seconds that `work` took, and its result."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result
