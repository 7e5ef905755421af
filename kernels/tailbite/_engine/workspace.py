"""The CPU's scratch memory for a chunk."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._coding.plan import Plan
from .._evidence.newton import new_tilt_scratch
from .._jit.compiling import CheckedOnce
from .._jit.memory import bytes_in
from .._phase_one.schedule import Passes
from .._prepare.integers import Preparation


class PassesByType(dict[np.dtype[Any], Passes]):
    """Phase one's memory for each type of path metric, made when it is first needed."""

    def __init__(self, plan: Plan, capacity: int) -> None:
        self._plan, self._capacity = plan, capacity

    def __missing__(self, dtype: np.dtype[Any]) -> Passes:
        return self.setdefault(dtype, Passes(self._plan, np.empty(self._capacity, np.int64), dtype))


class Workspace:
    """Serves the blocks in `received`. Once `preparation` is refilled, it serves others."""

    def __init__(self, plan: Plan, received: NDArray[Any]) -> None:
        self._plan, self.calls, self.capacity = plan, CheckedOnce(), len(received)
        self.preparation = Preparation(plan, received, self.calls)
        self.passes = PassesByType(plan, len(received))
        self.failed = np.empty(len(received), np.int64)  # for the blocks that fail their CRC
        self.tilts = new_tilt_scratch(plan.received if plan.scheme.evidence else 0)

    def turn_to(self, received: NDArray[Any]) -> None:
        """Serve as many other blocks or fewer. Unlike `refill`, it reads them where they lie."""
        del self.preparation  # so that its memory can be used again
        self.preparation = Preparation(self._plan, received, self.calls)

    def most_bytes(self) -> int:
        """Until it needs another type of path metric."""
        for_passes = sum([passes.bytes for passes in self.passes.values()])
        return self.preparation.most_bytes() + for_passes + bytes_in([self.failed], self.tilts)
