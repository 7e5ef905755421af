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
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tailbite import InputError
from tailbite._hosting import Batch, Decoded, Run

from .limits import queue_full
from .metrics import Metrics

# Work is in the units of `Batch.cost`, of which a (96,48) block takes 3,072.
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

    batch: Batch
    received: NDArray[Any]
    answer: "asyncio.Future[list[Decoded]]"
    slice_blocks: int
    queued_at: float = field(default_factory=time.perf_counter)
    taken: int = 0
    decoded: int = 0
    parts: dict[int, Decoded] = field(default_factory=dict)
    dropped: bool = False
    seconds: float = 0.0  # spent on decodes that have ended

    def settle(self, outcome: list[Decoded] | Exception) -> None:
        """Only in the event loop's thread."""
        if self.answer.done():
            return
        if isinstance(outcome, Exception):
            self.answer.set_exception(outcome)
        else:
            self.answer.set_result(outcome)


def _settle_soon(outcomes: Sequence[tuple[Job, list[Decoded] | Exception]]) -> None:
    """From a decode thread. Waking the loop is dear, so all of a decode's jobs go at once."""

    def settle() -> None:
        for job, outcome in outcomes:
            job.settle(outcome)

    if outcomes:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            outcomes[0][0].answer.get_loop().call_soon_threadsafe(settle)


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
        self._running: dict[Run, _Running] = {}
        self._unstarted: dict[Job, None] = {}  # oldest first
        self._changed = threading.Condition()
        self._closed = self._will_wake = False
        for _ in range(threads):
            threading.Thread(target=self._work, name=f"decode-{name}", daemon=True).start()

    def add(self, job: Job, patience: float) -> None:
        """Where a crowd has waited longer than `patience`, more would only meet the deadline."""
        with self._changed:
            crowd = self._unstarted
            if len(crowd) >= _CROWD and job.queued_at - next(iter(crowd)).queued_at > patience:
                raise queue_full()
            crowd[job] = None
            self._waiting.setdefault(job.batch.key, deque()).append(job)
        # Requests that came in the same turn of the loop then share one decode, and one wake-up.
        if not self._will_wake:
            self._will_wake = True
            job.answer.get_loop().call_soon(self._wake)

    def _wake(self) -> None:
        self._will_wake = False
        with self._changed:
            self._changed.notify()

    def drop(self, job: Job) -> float:
        """Stop all work that only this job needs; return the time for which it was decoded."""
        with self._changed:
            job.dropped, seconds = True, job.seconds
            self._unstarted.pop(job, None)
            if job in (queue := self._waiting.get(job.batch.key, deque())):
                queue.remove(job)
                if not queue:
                    del self._waiting[job.batch.key]
            for run, (pieces, since) in self._running.items():
                if any(piece.job is job for piece in pieces):
                    seconds += time.perf_counter() - since
                if all(piece.job.dropped for piece in pieces):
                    run.cancel()
            return seconds

    def close(self) -> None:
        with self._changed:
            self._closed = True
            for run in self._running:
                run.cancel()
            self._changed.notify_all()

    def _work(self) -> None:
        while self._serve_one():
            pass

    def _serve_one(self) -> bool:
        run = Run()
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closed)
            if self._closed:
                return False
            self._running[run] = running = _Running(self._take(), time.perf_counter())
            if self._waiting:
                self._changed.notify()
        with self._metrics.busy.track_inprogress():
            self._decode(running.pieces, run)
        with self._changed:
            del self._running[run]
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

    def _decode(self, pieces: list[_Piece], run: Run) -> None:
        job, start, received = pieces[0]
        try:
            if len(pieces) > 1:
                received = np.concatenate([piece.received for piece in pieces])
            result = run.decode(job.batch, received, start)
        except Exception as error:
            if isinstance(error, InputError) and len(pieces) > 1:
                # Halve until the request at fault is alone.
                self._decode(pieces[: len(pieces) // 2], run)
                self._decode(pieces[len(pieces) // 2 :], run)
            else:
                _settle_soon([(piece.job, error) for piece in pieces])
            return
        self._metrics.count_decode(result, len(pieces), run.seconds)
        self._hand_out(pieces, result)

    def _hand_out(self, pieces: list[_Piece], result: Decoded) -> None:
        first, done = 0, []
        with self._changed:
            for job, start, received in pieces:
                job.parts[start] = result.part(slice(first, first + len(received)))
                first += len(received)
                job.decoded += len(received)
                if job.decoded == len(job.received):
                    done.append((job, [job.parts[place] for place in sorted(job.parts)]))
        _settle_soon(done)


class Batcher:
    def __init__(self, threads: int, backend: str, patience: float, metrics: Metrics) -> None:
        on_cpu = max(_BULK_ROUND // threads, _LEAST_BULK_SLICE)
        self._slice, self._patience = on_cpu if backend == "cpu" else _CUDA_SLICE, patience
        self.small = Lane("small", threads, metrics)
        self.bulk = Lane("bulk", threads, metrics)
        self.slow = Lane("slow", threads, metrics)

    def submit(self, batch: Batch, received: NDArray[Any]) -> tuple[Lane, Job]:
        usual, worst, is_bounded = batch.cost
        if worst > _SLOW_BLOCK or not is_bounded:
            lane, blocks = self.slow, _SLOW_SLICE // max(worst, usual)
        elif len(received) * usual <= _SMALL_REQUEST:
            lane, blocks = self.small, _SMALL_SLICE // usual
        else:
            lane, blocks = self.bulk, self._slice // usual
        answer = asyncio.get_running_loop().create_future()
        job = Job(batch, received, answer, max(blocks, 1))
        lane.add(job, self._patience)
        return lane, job

    def close(self) -> None:
        for lane in (self.small, self.bulk, self.slow):
            lane.close()
