"""Monte Carlo error rates."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._code import Code
from .._coding.doubts import doubt_scheme
from .._coding.encoder import coded_length
from .._coding.scheme import Scheme, resolve
from .._engine.pipeline import Pipeline
from .._engine.selection import Engine
from .._error_rates import ErrorRates
from .._errors import OptionError, quote, warn
from .._phase_one.backend import Control
from .channel import transmit

DEFAULT_BLOCK_LENGTH = 48
_FIRST_BATCH_WORK, _BATCH_VALUES = 1 << 20, 1 << 19


class SimulationInterrupted(KeyboardInterrupt):
    """Ctrl-C during `simulate`. `points` holds the points that were finished."""

    def __init__(self, points: list[ErrorRates]) -> None:
        super().__init__(f"{len(points)} finished points are in this exception's .points")
        self.points = points


def simulate(
    code: str | Code,
    ebn0: ArrayLike,
    *,
    min_errors: int = 100,
    max_blocks: int = 10_000_000,
    seed: int = 0,
    progress: Callable[[ErrorRates], object] | None = None,
    backend: str = "auto",
    threads: int | None = None,
    devices: Iterable[int] | None = None,
    **options: Any,
) -> list[ErrorRates]:
    """Bit and block error rates of BPSK over AWGN, at each Eb/N0 in dB.

    A point ends with the batch in which it reaches `min_errors` block errors, or at
    `max_blocks`. Its counts depend on the seed, but not on the other points, the threads or the
    back end. `progress` is given the counts so far after each batch. The other arguments are
    those of `Decoder`; `block_length` is the preset's, else 48.

    >>> (point,) = simulate("wimax", 2, min_errors=500)
    >>> low, high = point.bler_interval
    >>> 0.03 < low < high < 0.04
    True
    """
    levels = _levels(ebn0)
    for name, value in {"min_errors": min_errors, "max_blocks": max_blocks, "seed": seed}.items():
        least = int(name != "seed")
        if not isinstance(value, Integral) or value < least:
            raise OptionError(f"{name} must be an integer of {least} or more, not {quote(value)}")
    scheme = resolve(code, options)
    warn(doubt_scheme(scheme))
    steps, length = block_shape(scheme)
    scheme = replace(scheme, block_length=steps, margin=False, soft=None, packed=False)
    engine = Engine(backend, threads, devices)
    # Making the noise is half of the work, so threads take whole batches.
    workers, engine.threads = engine.threads, 1
    trials = _Trials(Pipeline(scheme, engine), steps, length, int(seed))
    points: list[ErrorRates] = []
    try:
        for level in levels:
            for point in trials.accumulate(level, min_errors, max_blocks, workers):
                if progress:
                    progress(point)
            points.append(point)
    except KeyboardInterrupt:
        raise SimulationInterrupted(points) from None
    return points


def block_shape(scheme: Scheme) -> tuple[int, int]:
    """L and N of the blocks that a simulation sends."""
    if scheme.rate_matching and not scheme.block_length:
        raise OptionError("simulating with rate matching needs block_length, CRC included")
    steps = scheme.block_length or DEFAULT_BLOCK_LENGTH
    return steps, coded_length(scheme, steps - scheme.crc_degree)


def _levels(ebn0: ArrayLike) -> list[float]:
    try:
        levels = np.asarray(ebn0, np.float64).ravel()
    except (TypeError, ValueError):
        levels = np.empty(0)
    if not len(levels) or not (np.abs(levels) <= 100).all():
        raise OptionError(f"ebn0 must be one or more numbers within ±100 dB, not {quote(ebn0)}")
    return levels.tolist()


class _Trials:
    def __init__(self, pipeline: Pipeline, steps: int, length: int, seed: int) -> None:
        self.pipeline, self.plan, self.seed = pipeline, pipeline.plan_for(length), seed
        self.steps, self.message_bits = steps, self.plan.message_bits

    def _batches(self, max_blocks: int) -> Iterator[tuple[int, int]]:
        """First block and size. Sizes double, so that a point with many errors ends soon."""
        largest = max(1, _BATCH_VALUES // max(self.plan.received, self.plan.trellis.states))
        first, size = 0, max(1, _FIRST_BATCH_WORK // self.plan.table_size)
        while first < max_blocks:
            size = min(size, largest, max_blocks - first)
            yield first, size
            first, size = first + size, 2 * size

    def _count(self, ebn0: float, first: int, size: int, control: Control) -> NDArray[np.int64]:
        rng = np.random.default_rng([self.seed, round((ebn0 + 100) * 1e6), first])
        words, received = transmit(self.pipeline.scheme, self.steps, ebn0, size, rng)
        result = self.pipeline.run(self.plan, received, control)
        differs = result.bits != words
        wrong = np.unique(np.flatnonzero(differs) // self.steps)
        bit_errors = differs[wrong, : self.message_bits].sum(axis=1)
        undetected = 0 if result.crc_ok is None else result.crc_ok[wrong].sum()
        return np.array([size, len(wrong), undetected, bit_errors.sum(), bit_errors @ bit_errors])

    def accumulate(
        self, ebn0: float, min_errors: int, max_blocks: int, workers: int
    ) -> Iterator[ErrorRates]:
        """The counts after each batch. Batches count in order, whichever ends first."""
        batches, control, totals = self._batches(max_blocks), Control(), np.zeros(5, np.int64)
        pending: deque[Future[NDArray[np.int64]]] = deque()
        pool = ThreadPoolExecutor(workers)
        try:
            while totals[0] < max_blocks and totals[1] < min_errors:
                while len(pending) <= workers and (batch := next(batches, None)):
                    pending.append(pool.submit(self._count, ebn0, *batch, control))
                totals += pending.popleft().result()
                control.laps.clear()
                blocks, errors, undetected, bit_errors, squares = totals.tolist()
                passed = undetected if self.pipeline.scheme.crc else None
                bits = blocks * self.message_bits
                yield ErrorRates(ebn0, blocks, errors, passed, bits, bit_errors, squares)
        finally:
            control.cancel()
            pool.shutdown(cancel_futures=True)
