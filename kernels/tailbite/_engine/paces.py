"""The rates that the CPU and each GPU have shown on a kind of job. All of them are measured.

Batches in different threads share them with no lock, which a signal handler's decode could find
held. A race can only lose a sample, and rates decide nothing but the sizes of chunks.
"""

import math
import time
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from .._coding.plan import Plan

if TYPE_CHECKING:
    from .._cuda.device import Gpu

# Each chunk leaves this share of their weight to those before it.
_MEMORY = 0.75
# A `Load` is a mean over about so long, which is a few chunks.
_LOAD_SECONDS = 0.02
# One chunk each for the upload, the kernels and the download, and one that is ready to follow.
CHUNKS_AT_A_GPU = 4
# A GPU that has cost the host a second more than it saved sits out so many seconds of the host's
# work. So one that is of no use costs about 1 % for the tries that find that out.
_REST_PER_LOSS = 100
# In seconds: how much of its earlier savings can make up for a GPU's later losses.
_MOST_CREDIT = 0.1


@dataclass
class Rate:
    """Items a second, over the latest chunks."""

    items: float = 0.0
    seconds: float = 0.0

    def record(self, items: float, seconds: float) -> None:
        self.items = _MEMORY * self.items + items
        self.seconds = _MEMORY * self.seconds + seconds

    @property
    def per_second(self) -> float:
        """0 until something is known."""
        return self.items / self.seconds if self.seconds else 0.0


class Load:
    """How many threads have lately been doing something, on average."""

    def __init__(self) -> None:
        self._threads, self._mean, self._time = 0, 0.0, 0.0

    def mean(self) -> float:
        before, self._time = self._time, time.perf_counter()
        kept = math.exp((before - self._time) / _LOAD_SECONDS)
        self._mean = kept * self._mean + (1 - kept) * self._threads
        return self._mean

    def add(self, threads: int) -> None:
        self.mean()
        self._threads += threads


@dataclass
class GpuPace:
    """A *feeder* is a thread that takes a GPU's chunk from the queue to its result."""

    of_a_feeder: Rate = field(default_factory=Rate)
    # The share of its time for which a feeder keeps a core busy, with copies and searches.
    busy: Rate = field(default_factory=Rate)
    credit: float = 0.0
    rests_until: float = 0.0  # in `Pace.host_seconds`

    def feeders(self, threads: int) -> int:
        """Enough to keep the GPU supplied while some of them are busy on the host."""
        waiting = max(1 - self.busy.per_second, 0.01)
        return min(int(CHUNKS_AT_A_GPU / waiting), CHUNKS_AT_A_GPU - 1 + threads)


class Pace:
    def __init__(self) -> None:
        self.of_a_thread = Rate()
        self.host_seconds = 0.0  # for which all the CPU's threads have worked on this kind
        self._gpus: WeakKeyDictionary[Gpu, GpuPace] = WeakKeyDictionary()

    def of(self, gpu: "Gpu") -> GpuPace:
        if gpu not in self._gpus:
            self._gpus[gpu] = GpuPace()
        return self._gpus[gpu]

    def total_rate(self, threads: int, gpus: Iterable["Gpu"]) -> float:
        paces = map(self.of, gpus)
        of_gpus = sum([pace.of_a_feeder.per_second * pace.feeders(threads) for pace in paces])
        return threads * self.of_a_thread.per_second + of_gpus

    def record_cpu(self, items: int, seconds: float, threads: int) -> None:
        self.of_a_thread.record(items, seconds)
        self.host_seconds += seconds / threads

    def record_gpu(
        self, gpu: "Gpu", lent: int, delivered: int, seconds: float, busy_seconds: float
    ) -> None:
        """Note a chunk's rate, and weigh the CPU time that it saved against what it took."""
        pace = self.of(gpu)
        # If it delivered any, it had decoded them all.
        pace.of_a_feeder.record(lent if delivered else 0, seconds)
        pace.busy.record(busy_seconds, seconds)
        saved = delivered * self.of_a_thread.seconds / self.of_a_thread.items
        pace.credit = min(pace.credit + saved - busy_seconds, _MOST_CREDIT)
        if pace.credit < 0:
            self.rest(gpu, -pace.credit * _REST_PER_LOSS)
            pace.credit = 0

    def rest(self, gpu: "Gpu", seconds: float) -> None:
        pace = self.of(gpu)
        pace.rests_until = max(pace.rests_until, self.host_seconds) + seconds


def kind_of(plan: Plan, dtype: np.dtype[Any]) -> Hashable:
    """Jobs of one kind run at about the same rates. It leaves out the CRC's masks, which may be new
    at every call, and holds nothing large."""
    return plan.scheme.code, plan.received, plan.steps, plan.passes, plan.usual_work, dtype


@lru_cache(maxsize=256)
def pace_of(_kind: Hashable) -> Pace:
    return Pace()
