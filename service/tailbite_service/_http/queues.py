"""A queue of requests, and the threads that decode them slice by slice."""

import asyncio
import contextlib
import threading
import time
import weakref
from collections import OrderedDict, deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tailbite import InputError
from tailbite._hosting import Batch, Cancelled, ChunkQueue, Run, Worked

from .limits import queue_full
from .metrics import Metrics

# A decode that has taken so long gives way to requests that wait.
TURN_SECONDS = 0.2
# Its slices then shrink by this factor. They double again while they take less than such a share.
_SHRINK = 8
# Fewer waiting requests than this may only be behind one long decode.
_CROWD = 32


@dataclass(eq=False)
class QueuedRequest:
    """One request's blocks. The queues' lock guards all that changes."""

    batch: Batch
    received: NDArray[Any]
    answer: "asyncio.Future[list[Worked]]"
    usual_slice: int  # blocks, by the cost model
    slice_blocks: int
    queue: "RequestQueue"  # where its untaken blocks wait
    untaken: ChunkQueue = field(init=False)  # with those that a GPU has yet to deliver
    queued_at: float = field(default_factory=time.perf_counter)
    decoded: int = 0
    parts: dict[int, Worked] = field(default_factory=dict)
    dropped: bool = False
    seconds: float = 0.0  # spent on decodes that have ended

    def settle(self, outcome: list[Worked] | Exception) -> None:
        """Only in the event loop's thread."""
        if self.answer.done():
            return
        if isinstance(outcome, Exception):
            self.answer.set_exception(outcome)
        else:
            self.answer.set_result(outcome)


def _settle_soon(outcomes: Sequence[tuple[QueuedRequest, list[Worked] | Exception]]) -> None:
    """From a decode thread. Waking the loop is dear, so all of a decode's requests go at once."""

    def settle() -> None:
        for request, outcome in outcomes:
            request.settle(outcome)

    if outcomes:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            outcomes[0][0].answer.get_loop().call_soon_threadsafe(settle)


class _Piece(NamedTuple):
    request: QueuedRequest
    blocks: range

    @property
    def received(self) -> NDArray[Any]:
        return self.request.received[self.blocks.start : self.blocks.stop]


@dataclass
class _Running:
    pieces: list[_Piece]
    since: float
    gives_way: bool = False


class RequestQueue:
    def __init__(
        self,
        name: str,
        threads: int,
        metrics: Metrics,
        lock: threading.Lock,
        for_long_blocks: "RequestQueue | None",
    ) -> None:
        """Requests move to `for_long_blocks` if one block outlasts a turn. Without that, turns
        have no end. Queues between which requests move must share their lock."""
        self._threads, self._metrics, self._for_long_blocks = threads, metrics, for_long_blocks
        self._waiting: OrderedDict[Hashable, deque[QueuedRequest]] = OrderedDict()
        self._running: dict[Run, _Running] = {}
        self._unstarted: dict[QueuedRequest, None] = {}  # oldest first
        self._changed = threading.Condition(lock)
        self._closed = self._will_wake = self._will_check = False
        for _ in range(threads):
            threading.Thread(target=self._work, name=f"decode-{name}", daemon=True).start()

    def add(
        self, batch: Batch, received: NDArray[Any], slice_blocks: int, patience: float
    ) -> QueuedRequest:
        """Where a crowd has waited longer than `patience`, more would only meet the deadline."""
        loop = asyncio.get_running_loop()
        answer = loop.create_future()
        request = QueuedRequest(batch, received, answer, slice_blocks, slice_blocks, self)
        # The request holds its queue, so a strong reference back would keep its values in a cycle.
        deliver = partial(self._take_in, weakref.ref(request))
        request.untaken = batch.queue(received, self._threads, deliver)
        with self._changed:
            crowd = self._unstarted
            if len(crowd) >= _CROWD and request.queued_at - next(iter(crowd)).queued_at > patience:
                raise queue_full()
            crowd[request] = None
            self._waiting.setdefault(request.batch.key, deque()).append(request)
        request.untaken.call_gpus()
        # Requests that came in the same turn of the loop then share one decode, and one wake-up.
        if not self._will_wake:
            self._will_wake = True
            loop.call_soon(self._wake)
        return request

    def _wake(self) -> None:
        self._will_wake = False
        with self._changed:
            self._changed.notify()
        if self._for_long_blocks and not self._will_check:
            self._will_check = True
            asyncio.get_running_loop().call_later(TURN_SECONDS / 4, self._check_turns)

    def _check_turns(self) -> None:
        """In the event loop's thread, for as long as the queue has work."""
        with self._changed:
            now, waiting = time.perf_counter(), sum(map(len, self._waiting.values()))
            for run, running in self._running.items():
                own = {piece.request for piece in running.pieces if piece.request.untaken}
                is_overdue = now - running.since > TURN_SECONDS
                if is_overdue and not running.gives_way and waiting > len(own):
                    running.gives_way, waiting = True, waiting - 1
                    run.cancel()
            self._will_check = bool(self._waiting or self._running)
        if self._will_check:
            asyncio.get_running_loop().call_later(TURN_SECONDS / 4, self._check_turns)

    def drop(self, request: QueuedRequest) -> float:
        """Stop all work here that only this request needs; return how long that has run."""
        with self._changed:
            request.dropped, seconds = True, 0.0
            self._unstarted.pop(request, None)
            request.untaken.cut(0)
            self._leave(request)
            for run, running in self._running.items():
                if any(piece.request is request for piece in running.pieces):
                    seconds += time.perf_counter() - running.since
                if all(piece.request.dropped for piece in running.pieces):
                    run.cancel()
            return seconds

    def _leave(self, request: QueuedRequest) -> None:
        if request in (alike := self._waiting.get(request.batch.key, deque())):
            alike.remove(request)
            if not alike:
                del self._waiting[request.batch.key]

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
            running = _Running(self._take(), time.perf_counter())
            if self._waiting:
                self._changed.notify()
            if not running.pieces:  # a GPU has just delivered them
                return True
            self._running[run] = running
        running.pieces[0].request.untaken.call_gpus()
        with self._metrics.busy.track_inprogress():
            self._decode(running.pieces, run)
        with self._changed:
            del self._running[run]
            seconds = time.perf_counter() - running.since
            for request, _ in running.pieces:
                request.seconds += seconds
                if seconds < TURN_SECONDS / _SHRINK:
                    request.slice_blocks = min(2 * request.slice_blocks, request.usual_slice)
        return True

    def _take(self) -> list[_Piece]:
        """A slice's worth of the key whose turn it is. What is left goes to the back."""
        key, alike = self._waiting.popitem(last=False)
        pieces: list[_Piece] = []
        taken, most = 0, alike[0].slice_blocks
        while alike and taken < most:
            request = alike[0]
            most = min(most, request.slice_blocks)
            # Cutting a request to fill a batch would cost more than it gains.
            if pieces and taken + len(request.untaken) > most:
                break
            self._note_start(alike.popleft())
            if blocks := request.untaken.take(most):
                pieces.append(_Piece(request, blocks))
                taken += len(blocks)
            if request.untaken:
                # Its slice was full, or as much as lets it end together with a GPU's chunks.
                alike.append(request)
                break
        if alike:
            self._waiting[key] = alike
        return pieces

    def _note_start(self, request: QueuedRequest) -> None:
        if request in self._unstarted:
            del self._unstarted[request]
            self._metrics.queue_seconds.observe(time.perf_counter() - request.queued_at)

    def _put_back(self, pieces: list[_Piece]) -> None:
        """After a decode has given way: in smaller slices, or one block to the queue for those."""
        count = sum(len(piece.blocks) for piece in pieces)
        with self._changed:
            for request, blocks in pieces:
                if request.dropped:
                    continue
                request.queue._leave(request)
                request.untaken.put_back(blocks)
                request.slice_blocks = max(count // _SHRINK, 1)
                if count == 1 and self._for_long_blocks:
                    request.queue = self._for_long_blocks
                request.queue._waiting.setdefault(request.batch.key, deque()).append(request)
                request.queue._changed.notify()

    def _decode(self, pieces: list[_Piece], run: Run) -> None:
        request, blocks = pieces[0]
        try:
            if len(pieces) > 1:
                received = np.concatenate([piece.received for piece in pieces])
            else:
                received = pieces[0].received
            decode = partial(run.decode, request.batch, received, blocks.start)
            result = request.untaken.run_on_cpu(decode, len(received))
        except Exception as error:
            if isinstance(error, Cancelled) and self._running[run].gives_way:
                self._put_back(pieces)
            elif isinstance(error, InputError) and len(pieces) > 1:
                # Halve until the request at fault is alone.
                self._decode(pieces[: len(pieces) // 2], run)
                self._decode(pieces[len(pieces) // 2 :], run)
            else:
                _settle_soon([(piece.request, error) for piece in pieces])
            return
        self._metrics.count_decode(result, len(pieces), run.seconds)
        self._hand_out(pieces, result)

    def _take_in(
        self,
        reference: "weakref.ref[QueuedRequest]",
        blocks: range,
        result: Worked,
        seconds: dict[str, float],
    ) -> None:
        """What a GPU has decoded, in the thread that fed it."""
        if not (request := reference()):
            return
        with self._changed:
            self._note_start(request)
            if not request.untaken:
                request.queue._leave(request)
        self._metrics.count_decode(result, 1, seconds)
        self._hand_out([_Piece(request, blocks)], result)

    def _hand_out(self, pieces: list[_Piece], result: Worked) -> None:
        first, done = 0, []
        with self._changed:
            for request, blocks in pieces:
                request.parts[blocks.start] = result.part(slice(first, first + len(blocks)))
                first += len(blocks)
                request.decoded += len(blocks)
                if request.decoded == len(request.received):
                    done.append(
                        (request, [request.parts[place] for place in sorted(request.parts)])
                    )
        _settle_soon(done)
