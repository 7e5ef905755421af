"""Monte Carlo error rates."""

import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from itertools import islice
from numbers import Integral
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._code import Code
from .._coding.encoder import block_shape
from .._coding.input_warnings import scheme_warnings
from .._coding.keywords import Options, lists_options
from .._coding.plan import Plan, make_plan
from .._coding.scheme import resolve
from .._engine.selection import BACKENDS, Engine
from .._error_rates import ErrorRates
from .._errors import OptionError, quote, warn
from .channel import Link
from .counting import BLOCKS, ERRORS, Counts
from .executors import Setup, TaskScheduler
from .trials import RNGS, Trials, batches, largest_batch

# Long beside the time that threads idle at the end of a round, and short beside a user's patience.
_ROUND_SECONDS = 0.5


class SimulationInterrupted(KeyboardInterrupt):
    """Ctrl-C during `simulate`. `points` holds the points that were finished."""

    def __init__(self, points: list[ErrorRates]) -> None:
        super().__init__(f"{len(points)} finished points are in this exception's .points")
        self.points = points


@lists_options
def simulate(
    code: str | Code,
    ebn0: ArrayLike,
    *,
    min_errors: int = 100,
    max_blocks: int = 10_000_000,
    seed: int = 0,
    rng: str = "default",
    channel: str = "awgn",
    ebn0_per: str = "block",
    progress: Callable[[ErrorRates], object] | None = None,
    backend: str = "auto",
    threads: int | None = None,
    devices: Iterable[int] | None = None,
    executor: Executor | None = None,
    **options: Unpack[Options],
) -> list[ErrorRates]:
    """Bit and block error rates of BPSK, at each Eb/N0 in dB.

    A point ends with the batch in which it reaches `min_errors` block errors, or at
    `max_blocks`. Its counts depend on the seed, but not on the other points, the threads or the
    back end. `progress` is given the counts so far after each batch. The other arguments are
    those of `Decoder`; `block_length` is the preset's, else 48.

    `channel` is "awgn", or "rayleigh": each value then also fades by itself, and the receiver knows
    by how much. `ebn0_per="block"` shares a block's energy among all its L bits. With "message",
    the CRC's bits get none, as most papers count it.

    `rng="fast"` takes other messages and noise for a seed, from a counter-based generator. That is
    quicker on a CPU, and lets a GPU make, decode and count the blocks by itself. `progress` is
    then called after each group of batches.

    With an `executor`, such as Dask's, the batches run there, with the same counts. Each task
    takes one thread and its worker's own back end, and `progress` is called after each task.

    Examples:
        >>> (point,) = simulate("wimax", 2, min_errors=500)
        >>> low, high = point.bler_interval
        >>> 0.03 < low < high < 0.04
        True
    """
    levels = _levels(ebn0)
    for name, value in {"min_errors": min_errors, "max_blocks": max_blocks, "seed": seed}.items():
        least = 0 if name == "seed" else 1
        if not isinstance(value, Integral) or value < least:
            raise OptionError(f"{name} must be an integer of {least} or more, not {quote(value)}")
    if not isinstance(rng, str) or rng not in RNGS:
        raise OptionError(f"rng must be default or fast, not {quote(rng)}")
    link, scheme = Link(channel, ebn0_per).checked(), resolve(code, options)
    warn(scheme_warnings(scheme))
    steps, length = block_shape(scheme)
    # Symbols are hard bits in another packing.
    input_format = "hard" if scheme.input_format == "symbols" else scheme.input_format
    scheme = replace(scheme.as_seen_by("simulate"), block_length=steps, input_format=input_format)
    plan = make_plan(scheme, length)
    if executor is not None and not isinstance(executor, Executor):
        raise OptionError(
            f"executor must be a concurrent.futures.Executor, not {quote(executor)}; "
            f"for a Dask client, give client.get_executor()"
        )
    # With an executor, only the workers need the back end.
    engine = Engine("cpu" if executor and backend in BACKENDS else backend, threads, devices)
    setup = Setup(scheme, length, int(seed), backend, engine.devices, rng, link)
    scheduler = executor and TaskScheduler(executor, setup, plan)
    trials = Trials(plan, engine, setup.seed, rng, link)
    points: list[ErrorRates] = []
    try:
        for level in levels:
            if scheduler:
                counts = scheduler.counts(level, min_errors, max_blocks)
            else:
                counts = _in_rounds(trials, level, min_errors, max_blocks, engine.threads)
            with closing(counts):
                for point in _accumulate(plan, level, counts, min_errors):
                    if progress:
                        progress(point)
            points.append(point)
    except KeyboardInterrupt:
        raise SimulationInterrupted(points) from None
    return points


def _levels(ebn0: ArrayLike) -> list[float]:
    try:
        levels = np.asarray(ebn0, np.float64).ravel()
    except (TypeError, ValueError):
        levels = np.empty(0)
    if not len(levels) or not (np.abs(levels) <= 100).all():
        raise OptionError(f"ebn0 must be one or more numbers within ±100 dB, not {quote(ebn0)}")
    return levels.tolist()


def _in_rounds(
    trials: Trials, ebn0: float, min_errors: int, max_blocks: int, threads: int
) -> Generator[Counts, None, None]:
    """In each round, the CPU's threads and the GPUs share some batches."""
    upcoming, length, missing = batches(trials.plan, max_blocks), 4 * threads, min_errors
    while share := list(islice(upcoming, length)):
        start = time.perf_counter()
        counts = trials.count(ebn0, share, missing)
        rate = counts[:, BLOCKS].sum() / (time.perf_counter() - start)
        in_time = int(rate * _ROUND_SECONDS / largest_batch(trials.plan))
        # However slow the batches are, each thread gets the same number of them.
        length = max(in_time // threads, 2) * threads
        missing -= int(counts[:, ERRORS].sum())
        if trials.rng == "fast":
            yield counts
        else:
            yield from counts[:, None]


def _accumulate(
    plan: Plan, ebn0: float, counts: Iterator[Counts], min_errors: int
) -> Iterator[ErrorRates]:
    """The totals so far. Batches count in order, up to the one that reaches `min_errors`."""
    totals = np.zeros(5, np.int64)
    for rows in counts:
        running = totals + rows.cumsum(axis=0)
        totals = running[min((running[:, ERRORS] < min_errors).sum(), len(rows) - 1)]
        blocks, errors, undetected, bit_errors, squares = totals.tolist()
        passed, bits = undetected if plan.scheme.crc else None, blocks * plan.message_bits
        yield ErrorRates(ebn0, blocks, errors, passed, bits, bit_errors, squares)
        if errors >= min_errors:
            return
