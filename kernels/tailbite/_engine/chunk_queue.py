"""The one queue from which the CPU's threads and the GPUs take the chunks of a batch.

A CPU thread owns the chunk that it takes. A GPU only has its chunk on *loan*: those items stay in
the queue, behind all others, until the GPU delivers them. Threads that run out of other work take
them back, a little at a time. So a batch never waits for a GPU, whether that is starting,
compiling, slow or broken, and a GPU's start is simply a first chunk that comes late.

An item is a block, a region of a blind search, or a batch of a simulation.
"""

import logging
import math
import threading
import time
from bisect import insort
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from .._background import run_in_background
from .._errors import BackendError, InputError
from .._jit.compiling import Kernel
from .._work import Cancelled, Control
from .paces import Load, pace_of

if TYPE_CHECKING:
    from .._cuda.device import Gpu
    from .selection import Engine

_T = TypeVar("_T")

# In the units of `Plan.usual_work`: a smaller batch takes a CPU thread a few milliseconds at most.
_LEAST_SHARED_WORK = 1 << 27
# In seconds of a CPU thread: the least that a GPU is lent, and the least that a thread's chunks
# shrink to. The Python for each such chunk is small beside that.
_LEAST_LOAN, _LEAST_CHUNK = 0.008, 0.0005
# Each taker gets what it would do in this share of the time that the batch has left. So chunks
# shrink towards the end, and all takers finish together even if a rate is somewhat wrong.
_SHARE_OF_TIME_LEFT = 0.7
# In seconds. A server's slices can be so short that asking after each one would slow them.
_BETWEEN_CALLS = 0.001
# In seconds of the host's work: how long a GPU sits out after an error that may pass.
_REST_AFTER_AN_ERROR = 2.0

_log = logging.getLogger("tailbite")


def is_worth_sharing(engine: "Engine", work: int) -> bool:
    """Whether a batch of so much `Plan.usual_work` should get a `GpuJob`."""
    return work >= _LEAST_SHARED_WORK and engine.may_share


class GpuJob(NamedTuple):
    """How GPUs can take part in a batch."""

    engine: "Engine"
    threads: int  # of the CPU, which take from the same queue
    kind: Hashable  # jobs of one kind share their measured rates
    work: Callable[["Loan"], None]  # it ends with `Loan.delivering`
    most_items: Callable[["Gpu", int], int]  # in a loan, where the GPU has so many at once
    lanes: int = 1  # a CPU thread takes as long for one item as for so many
    clock: Callable[[], float] = time.thread_time  # of the CPU time that a CPU's chunk takes


class Loan:
    """Some items that a GPU works on."""

    def __init__(self, queue: "ChunkQueue", gpu: "Gpu", items: range) -> None:
        self._queue, self.gpu, self.lent = queue, gpu, items
        self.items = items  # the first of those, which the CPU has not taken back
        self.control = Control()  # cancelled once the CPU has taken them all
        self.delivered = 0
        self.copying = threading.Lock()  # held while the caller's arrays are read or written

    @contextmanager
    def reading(self) -> Iterator[None]:
        """The caller's input may be read only in here. The batch does not end meanwhile."""
        with self._copy():
            self.control.check()
            yield

    @contextmanager
    def delivering(self) -> Iterator[range]:
        """Gives the items whose results are still wanted. They have to be handed over in here."""
        with self._copy():
            with self._queue.lock:
                self.control.check()
                items, self.items = self.items, range(0)
            try:
                yield items
            except Exception as error:
                # The CPU's threads may have left, so nobody else can finish these items.
                self._queue.failure = error
                raise
            self.delivered = len(items)
            self._queue.backends.add("cuda")

    @contextmanager
    def _copy(self) -> Iterator[None]:
        with self.copying:
            with self._queue.lock:
                self._queue.copies.add(1)
            try:
                yield
            finally:
                with self._queue.lock:
                    self._queue.copies.add(-1)

    def keep_below(self, end: int) -> None:
        self.items = range(self.items.start, min(self.items.stop, end))
        if not self.items:
            self.control.cancel()


class ChunkQueue:
    """Of the items from 0 to `count`. Without a job, it is for the CPU's threads alone."""

    def __init__(self, count: int, job: GpuJob | None = None) -> None:
        self.lock = threading.RLock()  # for all that follows; nothing slow happens under it
        self._untaken = [range(count)] if count else []  # in order
        self._loans: list[Loan] = []  # oldest first
        self._job, self._may_lend = job, job is not None
        if job:
            self._pace = pace_of(job.kind)
        self._last_call = 0.0
        self.copies = Load()  # the feeders that read or write the caller's arrays
        self.backends: set[str] = set()  # that have finished some items
        self.failure: Exception | None = None  # of a delivery

    def __len__(self) -> int:
        """The items that a CPU thread could take."""
        with self.lock:
            return sum(map(len, self._untaken)) + sum([len(loan.items) for loan in self._loans])

    def __bool__(self) -> bool:
        with self.lock:
            return bool(self._untaken) or any(loan.items for loan in self._loans)

    def take(self, most: int) -> range:
        """The next chunk for a CPU thread. It is empty only if the queue is."""
        with self.lock:
            if self._job and self._loans:
                most = self._cpu_size(self._job, most)
            if self._untaken:
                return self._take_untaken(most)
            # The newest loan is likely to end last.
            for loan in reversed(self._loans):
                if items := loan.items[-most:]:
                    loan.keep_below(items.start)
                    return items
            return range(0)

    def is_core_wanted(self, rank: int) -> bool:
        """Whether the CPU thread of this rank, counted from 1, should leave its core to the feeders
        for now. Their copies get more done than its decoding would, or the GPU would be resting."""
        if not self._loans:
            return False
        with self.lock:
            return bool(self._untaken) and self.copies.mean() >= rank

    def _take_untaken(self, most: int) -> range:
        first = self._untaken.pop(0)
        if rest := first[most:]:
            self._untaken.insert(0, rest)
        return first[:most]

    def put_back(self, items: range) -> None:
        with self.lock:
            if items:
                insort(self._untaken, items, key=attrgetter("start"))

    def run_on_cpu(self, work: Callable[[], _T], count: int) -> _T:
        """Do so many items that have been taken, and measure the thread's rate."""
        job = self._job
        start, kernels = job.clock() if job else 0, Kernel.loaded
        outcome = work()
        self.backends.add("cpu")
        # The time to load or compile a kernel says nothing about later chunks.
        if job and kernels == Kernel.loaded:
            self._pace.record_cpu(count, job.clock() - start, job.threads)
        return outcome

    def cut(self, end: int) -> None:
        """Drop the items from `end` on. This waits for nothing."""
        with self.lock:
            parts = [range(part.start, min(part.stop, end)) for part in self._untaken]
            self._untaken = [part for part in parts if part]
            for loan in self._loans:
                loan.keep_below(end)

    def close(self) -> None:
        """Drop what is left. Afterwards no feeder touches the caller's arrays."""
        with self.lock:
            self.cut(0)
            loans = list(self._loans)
        for loan in loans:
            with loan.copying:
                pass
        if self.failure:
            raise self.failure

    def call_gpus(self) -> None:
        """Lend a chunk to each GPU that has a use for one more. This waits for nothing."""
        if not self._job or time.perf_counter() - self._last_call < _BETWEEN_CALLS:
            return
        self._last_call, pace = time.perf_counter(), self._pace
        is_repaid = pace.host_seconds >= self._job.engine.seconds_before_sharing
        if is_repaid and pace.of_a_thread.per_second:
            self._start_feeders(self._job)

    def _start_feeders(self, job: GpuJob) -> None:
        for gpu in job.engine.gpus_to_share():
            loan = self._lend(job, gpu)
            if loan and not run_in_background(f"gpu{gpu.number}", partial(self._feed, job, loan)):
                self._end(loan)

    def _seconds_left(self, job: GpuJob, *joining: "Gpu") -> float:
        gpus = {*joining, *(loan.gpu for loan in self._loans)}
        return len(self) / self._pace.total_rate(job.threads, gpus)

    def _cpu_size(self, job: GpuJob, most: int) -> int:
        rate = self._pace.of_a_thread.per_second
        if most <= rate * _LEAST_CHUNK:
            return most
        size = math.ceil(rate * max(_SHARE_OF_TIME_LEFT * self._seconds_left(job), _LEAST_CHUNK))
        return min(-(-size // job.lanes) * job.lanes, most)

    def _loan_size(self, job: GpuJob, gpu: "Gpu") -> int:
        """0 where the GPU is to get nothing now."""
        pace, least = self._pace.of(gpu), math.ceil(self._pace.of_a_thread.per_second * _LEAST_LOAN)
        feeders = pace.feeders(job.threads)
        if self._pace.host_seconds < pace.rests_until or len(gpu.loans) >= feeders:
            return 0
        if gpu.failure or not self._untaken or len(self._untaken[0]) < least:
            return 0
        in_time = pace.of_a_feeder.per_second * self._seconds_left(job, gpu)
        if in_time >= least:
            fair = int(_SHARE_OF_TIME_LEFT * in_time)
            return max(min(fair, job.most_items(gpu, feeders)), least)
        # An idle GPU may always try. That is how it first shows its rate, or a better one.
        return 0 if gpu.loans else least

    def _lend(self, job: GpuJob, gpu: "Gpu") -> Loan | None:
        with self.lock:
            if not (self._may_lend and (size := self._loan_size(job, gpu))):
                return None
            loan = Loan(self, gpu, self._take_untaken(size))
            self._loans.append(loan)
            gpu.loans.add(loan)
            return loan

    def _end(self, loan: Loan) -> None:
        with self.lock:
            self._loans.remove(loan)
            loan.gpu.loans.remove(loan)
            self.put_back(loan.items)

    def _feed(self, job: GpuJob, loan: Loan | None) -> None:
        """A feeder's life. Each calls for the next, so a CPU thread has only one to start."""
        while loan:
            try:
                self._start_feeders(job)
                self._work_on(job, loan)
            except Exception as error:
                self._give_up(loan.gpu, error)
            finally:
                self._end(loan)
            loan = self._lend(job, loan.gpu)

    def _work_on(self, job: GpuJob, loan: Loan) -> None:
        gpu = loan.gpu
        start, busy_start, setups = time.perf_counter(), time.thread_time(), gpu.setups
        gpu.adopt_thread()
        try:
            with suppress(Cancelled):
                job.work(loan)
        finally:
            gpu.tidy()
        seconds, busy = time.perf_counter() - start, time.thread_time() - busy_start
        # Work that is done only once says nothing about later chunks.
        if setups == gpu.setups:
            self._pace.record_gpu(gpu, len(loan.lent), loan.delivered, seconds, busy)

    def _give_up(self, gpu: "Gpu", error: Exception) -> None:
        """Leave the rest of the batch to the CPU, which also raises any error in the input."""
        self._may_lend = False
        if isinstance(error, InputError):
            return
        self._pace.rest(gpu, _REST_AFTER_AN_ERROR)
        if isinstance(error, BackendError):
            _log.info("the CPU has taken over a chunk, since %s", error)
        else:
            _log.error("GPU %d failed on a chunk; please report this", gpu.number, exc_info=error)
