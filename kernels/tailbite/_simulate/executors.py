"""A point's batches on an executor: seeds go out, and counts come back in order.

Nothing is known of the executor, so both the length of a task and the number under way follow
from the times that tasks take.
"""

import time
from collections import deque
from collections.abc import Generator
from concurrent.futures import (
    FIRST_COMPLETED,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._coding.plan import Plan, make_plan
from .._coding.scheme import Scheme
from .._engine.selection import Engine
from .channel import Link
from .counting import BLOCKS, ERRORS, Counts
from .trials import Share, Trials, batches

# Long beside a scheduler's few milliseconds, and short beside a user's patience after Ctrl-C.
_TASK_SECONDS = 1.0
_FEWEST_TASKS = 4
# Tasks may finish ahead of one that is late by so many times the number under way.
_MOST_AHEAD = 8


class Setup(NamedTuple):
    """All that a worker needs. It starts its own back end."""

    scheme: Scheme
    received: int
    seed: int
    backend: str
    devices: tuple[int, ...] | None
    rng: str
    link: Link


@lru_cache(maxsize=8)
def _trials(setup: Setup) -> Trials:
    engine = Engine(setup.backend, 1, setup.devices)
    return Trials(
        make_plan(setup.scheme, setup.received), engine, setup.seed, setup.rng, setup.link
    )


def count_batches(setup: Setup, ebn0: float, share: Share) -> tuple[Counts, float]:
    """A task. Return each batch's counts, and the seconds that they took."""
    start = time.perf_counter()
    return _trials(setup).count(ebn0, share), time.perf_counter() - start


class TaskScheduler:
    def __init__(self, executor: Executor, setup: Setup, plan: Plan) -> None:
        self._executor, self._setup, self._plan = executor, setup, plan
        self._width = _FEWEST_TASKS  # under way at once

    def counts(
        self, ebn0: float, min_errors: int, max_blocks: int
    ) -> Generator[Counts, None, None]:
        """`[batch, count]` for one task after another."""
        upcoming, seen = batches(self._plan, max_blocks), np.zeros(5, np.int64)
        pending: deque[Future[tuple[Counts, float]]] = deque()
        running: dict[Future[tuple[Counts, float]], float] = {}
        length, sent, size = 1, 0, 1
        try:
            while True:
                # Tasks shorten towards the likely end, so that little is done beyond it.
                needed = min(seen[BLOCKS] * (min_errors / max(seen[ERRORS], 1)), max_blocks)
                while len(running) < self._width and len(pending) < _MOST_AHEAD * self._width:
                    fair = max(needed - sent, needed / 50) / (size * self._width)
                    if not (share := list(islice(upcoming, max(min(length, int(fair)), 1)))):
                        break
                    pending.append(self._executor.submit(count_batches, self._setup, ebn0, share))
                    running[pending[-1]] = time.perf_counter()
                    sent, size = sum(share[-1]), share[-1][1]
                if not pending:
                    return
                for future in wait(running, 0.2, FIRST_COMPLETED).done:
                    counts, seconds = future.result()
                    self._adapt(seconds, time.perf_counter() - running.pop(future))
                    length = int(
                        min(len(counts) * _TASK_SECONDS / max(seconds, 1e-6), 4 * len(counts))
                    )
                    seen += counts.sum(axis=0)
                while pending and pending[0] not in running:
                    yield pending.popleft().result()[0]
        finally:
            # Other executors, such as Dask's, may fail when a task ends as it is being cancelled.
            # There the few that are left run on, for about a second each.
            if isinstance(self._executor, ThreadPoolExecutor | ProcessPoolExecutor):
                for future in pending:
                    future.cancel()

    def _adapt(self, worked: float, waited: float) -> None:
        """Aim for a task that waits behind each one at work."""
        if waited < 1.8 * worked:
            self._width += 1
        elif waited > 3 * worked and worked > _TASK_SECONDS / 4:
            self._width = max(self._width - 1, _FEWEST_TASKS)
