"""Dynamic batching: requests wait in lanes, and a free thread takes whatever can share a decode.

Nothing waits for company: batches form only while the threads are busy. Each lane has its own
threads, so small requests never queue behind large ones, nor large ones behind slow codes.
Within a lane, requests take turns slice by slice.
"""

import asyncio
import contextlib
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tailbite import InputError, Result
from tailbite._coding.plan import Plan
from tailbite._engine.pipeline import Pipeline
from tailbite._phase_one.backend import Control
from tailbite._result import take

from .limits import queue_full
from .metrics import Metrics

# Work counts branches of trellis. A (96,48) block has 3,072.
_SMALL_REQUEST = 1 << 20
_SMALL_SLICE = 1 << 23
# What a lane's threads take between them. A decode costs the same Python, whatever its size.
_BULK_ROUND, _LEAST_BULK_SLICE, _CUDA_SLICE = 1 << 28, 1 << 25, 1 << 31
# A block whose worst case exceeds this may hold a thread for a noticeable time.
_SLOW_BLOCK = 1 << 24
_SLOW_SLICE = 1 << 29
# Fewer waiting requests than this may only be behind one long decode.
_CROWD = 32


@dataclass(eq=False)
class Job:
    """One request's blocks. Its lane's lock guards all that changes."""

    pipeline: Pipeline
    plan: Plan
    received: NDArray[Any]
    answer: "asyncio.Future[list[Result]]"
    slice_blocks: int
    queued_at: float = field(default_factory=time.perf_counter)
    taken: int = 0
    decoded: int = 0
    parts: dict[int, Result] = field(default_factory=dict)
    dropped: bool = False
    seconds: float = 0.0  # spent on decodes that have ended

    @property
    def key(self) -> Hashable:
        return self.plan.scheme, self.plan.received, self.received.dtype

    def settle(self, outcome: list[Result] | Exception) -> None:
        def deliver() -> None:
            if self.answer.done():
                return
            if isinstance(outcome, Exception):
                self.answer.set_exception(outcome)
            else:
                self.answer.set_result(outcome)

        with contextlib.suppress(RuntimeError):  # the loop has closed
            self.answer.get_loop().call_soon_threadsafe(deliver)


class _Piece(NamedTuple):
    job: Job
    start: int
    received: NDArray[Any]


class _Running(NamedTuple):
    pieces: list[_Piece]
    since: float


class Lane:
    def __init__(self, name: str, threads: int, metrics: Metrics) -> None:
        self._metrics = metrics
        self._waiting: OrderedDict[Hashable, deque[Job]] = OrderedDict()
        self._running: dict[Control, _Running] = {}
        self._unstarted: dict[Job, None] = {}  # oldest first
        self._changed = threading.Condition()
        self._closed = False
        for _ in range(threads):
            threading.Thread(target=self._work, name=f"decode-{name}", daemon=True).start()

    def add(self, job: Job, patience: float) -> None:
        """Where a crowd has waited longer than `patience`, more would only meet the deadline."""
        with self._changed:
            crowd = self._unstarted
            if len(crowd) >= _CROWD and job.queued_at - next(iter(crowd)).queued_at > patience:
                raise queue_full()
            crowd[job] = None
            self._waiting.setdefault(job.key, deque()).append(job)
            self._changed.notify(-(-len(job.received) // job.slice_blocks))

    def drop(self, job: Job) -> float:
        """Stop all work that only this job needs; return the time for which it was decoded."""
        with self._changed:
            job.dropped, seconds = True, job.seconds
            self._unstarted.pop(job, None)
            if job in (queue := self._waiting.get(job.key, deque())):
                queue.remove(job)
                if not queue:
                    del self._waiting[job.key]
            for control, (pieces, since) in self._running.items():
                if any(piece.job is job for piece in pieces):
                    seconds += time.perf_counter() - since
                if all(piece.job.dropped for piece in pieces):
                    control.cancel()
            return seconds

    def close(self) -> None:
        with self._changed:
            self._closed = True
            for control in self._running:
                control.cancel()
            self._changed.notify_all()

    def _work(self) -> None:
        while self._serve_one():
            pass

    def _serve_one(self) -> bool:
        control = Control()
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closed)
            if self._closed:
                return False
            self._running[control] = running = _Running(self._take(), time.perf_counter())
        with self._metrics.busy.track_inprogress():
            self._decode(running.pieces, control)
        with self._changed:
            del self._running[control]
            for piece in running.pieces:
                piece.job.seconds += time.perf_counter() - running.since
        return True

    def _take(self) -> list[_Piece]:
        """A slice's worth of the key whose turn it is. What is left goes to the back."""
        key, queue = self._waiting.popitem(last=False)
        pieces: list[_Piece] = []
        room = queue[0].slice_blocks
        while queue and room:
            job = queue[0]
            rows = job.received[job.taken :]
            # Cutting a request to fill a batch would cost more than it gains.
            if pieces and len(rows) > room:
                break
            if not job.taken:
                del self._unstarted[job]
                self._metrics.queue_seconds.observe(time.perf_counter() - job.queued_at)
            pieces.append(_Piece(queue.popleft(), job.taken, rows[:room]))
            job.taken += len(rows[:room])
            room -= len(rows[:room])
            if job.taken < len(job.received):
                queue.append(job)
        if queue:
            self._waiting[key] = queue
        return pieces

    def _decode(self, pieces: list[_Piece], control: Control) -> None:
        job, start, received = pieces[0]
        try:
            if len(pieces) > 1:
                received = np.concatenate([piece.received for piece in pieces])
            control.laps.clear()
            result = job.pipeline.run(job.plan, received, control, start)
        except Exception as error:
            if isinstance(error, InputError) and len(pieces) > 1:
                # Halve until the request at fault is alone.
                self._decode(pieces[: len(pieces) // 2], control)
                self._decode(pieces[len(pieces) // 2 :], control)
            else:
                for piece in pieces:
                    piece.job.settle(error)
            return
        self._metrics.count_decode(result, len(pieces), control.laps)
        self._hand_out(pieces, result)

    def _hand_out(self, pieces: list[_Piece], result: Result) -> None:
        first = 0
        with self._changed:
            for job, start, received in pieces:
                job.parts[start] = take(result, slice(first, first + len(received)))
                first += len(received)
                job.decoded += len(received)
                if job.decoded == len(job.received):
                    job.settle([job.parts[place] for place in sorted(job.parts)])


class Batcher:
    def __init__(self, threads: int, backend: str, patience: float, metrics: Metrics) -> None:
        on_cpu = max(_BULK_ROUND // threads, _LEAST_BULK_SLICE)
        self._slice, self._patience = on_cpu if backend == "cpu" else _CUDA_SLICE, patience
        self.small = Lane("small", threads, metrics)
        self.bulk = Lane("bulk", threads, metrics)
        # On a GPU, a slow search holds a stream that the other lanes need too.
        self.slow = Lane("slow", threads if backend == "cpu" else 1, metrics)

    def submit(self, pipeline: Pipeline, plan: Plan, received: NDArray[Any]) -> tuple[Lane, Job]:
        scheme, states = plan.scheme, plan.trellis.states
        # At worst a block takes a pass for each start state, and then its whole list.
        worst = plan.table_size * states + 256 * scheme.list_size * plan.steps + plan.received
        usual = max(plan.table_size * max(states // 64, 1), 32 * plan.received, 1024)
        if scheme.list_size > 1 or scheme.margin:
            usual += 8 * plan.table_size + 32 * scheme.list_size * plan.steps
        if worst > _SLOW_BLOCK or scheme.method != "auto":
            lane, blocks = self.slow, _SLOW_SLICE // max(worst, usual)
        elif len(received) * usual <= _SMALL_REQUEST:
            lane, blocks = self.small, _SMALL_SLICE // usual
        else:
            lane, blocks = self.bulk, self._slice // usual
        answer = asyncio.get_running_loop().create_future()
        job = Job(pipeline, plan, received, answer, max(blocks, 1))
        lane.add(job, self._patience)
        return lane, job

    def close(self) -> None:
        for lane in (self.small, self.bulk, self.slow):
            lane.close()
