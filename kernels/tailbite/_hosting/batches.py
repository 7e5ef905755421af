"""A request's values: checking them, what they will cost, and running or cancelling that."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._arrays import is_shapeless
from .._blind.search import check_regions, find_hits, kind_of_search
from .._coding import input_checks
from .._coding.framing import MAX_TRELLIS
from .._coding.options import (
    MAX_LIST_SIZE,
)
from .._coding.plan import Plan
from .._engine.chunk_queue import ChunkQueue, GpuJob, Loan, is_worth_sharing
from .._engine.cost import Cost, cost_of
from .._engine.cpu import lanes_of
from .._engine.paces import kind_of
from .._engine.pipeline import Pipeline
from .._engine.selection import Engine
from .._engine.sharing import can_gpus_help
from .._engine.warming import load_all_kernels
from .._engine.workers import allowed_cores
from .._hit import Hit
from .._jit.target import vector_bits
from .._result import Fields, columns
from .._work import Control
from .tasks import SearchTask, Task

# The most that the library allows of what a server limits.
CEILINGS = {"max_trellis": MAX_TRELLIS, "max_list_size": MAX_LIST_SIZE}

# A plan's tables for this many values or states are small enough to keep between requests.
_LIGHT = 1 << 12
# Besides its bits.
_BYTES_OF_A_HIT = 64


class Machine(NamedTuple):
    cores: int  # that this process may use
    vector_bits: int


def describe_machine() -> Machine:
    return Machine(allowed_cores(), vector_bits())


def compile_everything() -> None:
    """Load every host kernel, so that no later call waits for a compile."""
    load_all_kernels()


def fields_of(result: Any) -> Fields:
    """The arrays of the library's or the client's `Result`."""
    return columns(result)


class Tallies(NamedTuple):
    blocks: int
    searched: int  # by phase two
    crc_failures: int


class Decoded(NamedTuple):
    fields: Fields
    backend: str

    def part(self, blocks: slice) -> "Decoded":
        return Decoded({name: array[blocks] for name, array in self.fields.items()}, self.backend)

    @property
    def tallies(self) -> Tallies:
        searched, passed = self.fields["searched"], self.fields.get("crc_ok")
        failures = 0 if passed is None else len(passed) - int(np.count_nonzero(passed))
        return Tallies(len(searched), int(np.count_nonzero(searched)), failures)


class Found(NamedTuple):
    """What a blind search has found in some regions."""

    hits: list[Hit]
    regions: range  # as the hits number them
    candidates: int  # in each region
    backend: str

    def part(self, blocks: slice) -> "Found":
        regions = self.regions[blocks]
        ends = (
            bisect_left(self.hits, end, key=_region_of) for end in (regions.start, regions.stop)
        )
        return self._replace(hits=self.hits[slice(*ends)], regions=regions)

    @property
    def tallies(self) -> Tallies:
        return Tallies(len(self.regions) * self.candidates, 0, 0)


_region_of = attrgetter("region")
Worked = Decoded | Found
# It is given some blocks, their results, and the seconds that those took in each phase.
Delivery = Callable[[range, Worked, dict[str, float]], None]


class Batch:
    """A request's values. Their length has been checked; `check` reads the values themselves."""

    def __init__(
        self, engine: Engine, pipeline: Pipeline, plan: Plan | None, values: NDArray[Any]
    ) -> None:
        """The pipeline decodes one slice on one thread. The engine may have GPUs to help."""
        self._engine, self._pipeline, self._plan, self._values = engine, pipeline, plan, values
        # The most that a row's result holds.
        self.result_bits = self.soft_values = 0
        self.steps = 0  # of all the trellises that it needs, without their tails
        if plan:
            top, self.steps = plan.scheme.top or 0, plan.length
            # A float64 counts as two soft values.
            wide = top + [plan.scheme.probability, plan.scheme.evidence].count(True)
            self.result_bits, self.soft_values = (
                (1 + top) * plan.length,
                plan.soft_length + 2 * wide,
            )
        self.leading = values.shape[:-1] if plan else (0,)
        # The rows of batches with equal keys may be decoded together.
        self.key: Hashable = pipeline.scheme, values.shape[-1], values.dtype

    @property
    def cost(self) -> Cost:
        return cost_of(self._plan) if self._plan else Cost(1, 1, True)

    @property
    def values_to_check(self) -> int:
        """How many values `check` may have to read."""
        scheme, values = self._pipeline.scheme, self._values
        if values.size > input_checks.SAMPLE_VALUES and input_checks.are_plain_llrs(scheme, values):
            return input_checks.SAMPLE_VALUES
        return values.size

    def check(self) -> tuple[NDArray[Any], Sequence[str]]:
        """Judge the batch as a whole. Return its blocks as rows, and any warnings about them."""
        accepted = self._pipeline.accept(self._values)
        return accepted.received, accepted.warnings

    @property
    def is_all_on_gpu(self) -> bool:
        """Whether a thread that decodes a slice only feeds a GPU."""
        has_searches = self._plan is not None and self._plan.has_host_searches
        return self._pipeline.engine.cuda is not None and not has_searches

    def queue(self, rows: NDArray[Any], threads: int, deliver: Delivery) -> ChunkQueue:
        """The checked rows, for so many threads to take in slices. Once `call_gpus` is called, GPUs
        may take some too, and their threads then call `deliver`."""
        if not self._can_gpus_help(len(rows)):
            return ChunkQueue(len(rows))

        def work(loan: Loan) -> None:
            pipeline = Pipeline(self._pipeline.scheme, self._engine.for_taker(1, loan.gpu))
            lent, control = loan.lent, loan.control
            worked = self._run(pipeline, rows[lent.start : lent.stop], control, lent.start)
            with loan.delivering() as blocks:
                deliver(blocks, worked.part(slice(len(blocks))), _seconds_by_phase(control))

        lanes = lanes_of(self._plan) if self._plan else 1
        # The pipeline cuts a GPU's chunk further if it must, so a loan may have any size.
        job = GpuJob(self._engine, threads, self._kind(rows), work, lambda *_: len(rows), lanes)
        return ChunkQueue(len(rows), job)

    def _can_gpus_help(self, count: int) -> bool:
        return self._plan is not None and can_gpus_help(self._engine, self._plan, count)

    def _kind(self, rows: NDArray[Any]) -> Hashable:
        assert self._plan
        return kind_of(self._plan, rows.dtype)

    def _run(
        self, pipeline: Pipeline, rows: NDArray[Any], control: Control, first_block: int
    ) -> Worked:
        result = pipeline.run(self._plan, rows, control, first_block)
        return Decoded(columns(result), result.backend)


class RegionBatch(Batch):
    """The same for a blind search. Each of its rows is a region."""

    def __init__(
        self, engine: Engine, pipeline: Pipeline, task: SearchTask, values: NDArray[Any]
    ) -> None:
        super().__init__(engine, pipeline, None, values)
        self._search = search = task._search
        self._min_evidence = task._min_evidence
        self._width = width = values.shape[-1]
        if not is_shapeless(values):
            search.check_width(width)
            self.leading = values.shape[:-1]
        self.steps = search.steps
        self.result_bits = width // search.spans[0] * (task.longest_block + _BYTES_OF_A_HIT)
        trials = tuple((span, plan.length) for span, plan, _ in search.trials)
        self.key = self.key, trials, self._min_evidence

    @property
    def cost(self) -> Cost:
        return self._search.cost(self._width)

    @property
    def values_to_check(self) -> int:
        return self._values.size if self._values.dtype.kind == "f" else super().values_to_check

    def check(self) -> tuple[NDArray[Any], Sequence[str]]:
        return check_regions(self._search, self._pipeline.engine, self._values)

    def _can_gpus_help(self, count: int) -> bool:
        return is_worth_sharing(self._engine, count * self.cost.usual)

    def _kind(self, rows: NDArray[Any]) -> Hashable:
        return kind_of_search(self._search, rows)

    def _run(
        self, pipeline: Pipeline, rows: NDArray[Any], control: Control, first_block: int
    ) -> Worked:
        search, engine = self._search, pipeline.engine
        hits, backend = find_hits(search, self._min_evidence, engine, rows, control)
        return Found(hits, range(len(rows)), search.candidates(self._width), backend)


class Run:
    """Decodes in the calling thread. Another thread may cancel it."""

    def __init__(self) -> None:
        self._control = Control()

    def decode(self, batch: Batch, rows: NDArray[Any], first_block: int = 0) -> Worked:
        """Decode checked rows with `batch`'s key. Errors count blocks from `first_block`."""
        self._control.laps.clear()
        return batch._run(batch._pipeline, rows, self._control, first_block)

    def cancel(self) -> None:
        self._control.cancel()

    @property
    def seconds(self) -> dict[str, float]:
        """The time of the last decode in each of its phases."""
        return _seconds_by_phase(self._control)


def _seconds_by_phase(control: Control) -> dict[str, float]:
    totals: dict[str, float] = defaultdict(float)
    for phase, seconds in control.laps:
        totals[phase] += seconds
    return totals


class Host:
    """A server's back end. Making one raises `BackendError` if "cuda" is unusable."""

    def __init__(
        self, backend: str, devices: Iterable[int] | None, starts_now: bool = True
    ) -> None:
        """Under "auto", GPUs start in the background: at once, or else as for any long work."""
        self._engine = engine = Engine(backend, 1, devices)
        # No request is to wait for a GPU's compiler.
        engine.waits_for_compiles = False
        if starts_now or not engine.may_fall_back:
            engine.seconds_before_sharing = 0
            engine.start_gpus()
        # A server shares a large request among its own threads, so each decode takes one.
        self._pipeline_for = lru_cache(maxsize=64)(partial(Pipeline, engine=engine.for_taker(1)))

    @property
    def backend(self) -> str:
        """Under "auto", it is "cpu" until a GPU has been found. This never waits for that."""
        if self._engine.may_fall_back:
            return "cuda" if self._engine.gpus_to_share() else "cpu"
        return self._engine.backend

    @property
    def failure(self) -> str | None:
        """Why nothing more can be decoded, if that is so."""
        return self._engine.failure

    def plan(self, task: Task, values: NDArray[Any]) -> Batch:
        """This takes no time or memory to speak of, so limits can be checked after it."""
        pipeline = self._pipeline_for(task._scheme)
        if isinstance(task, SearchTask):
            return RegionBatch(self._engine, pipeline, task, values)
        plan = None if is_shapeless(values) else pipeline.plan_for(values.shape[-1])
        if plan and max(plan.steps * task.code.n, task.code.states) > _LIGHT:
            plan = replace(plan)  # the copy's tables go when the batch does
        return Batch(self._engine, pipeline, plan, values)
