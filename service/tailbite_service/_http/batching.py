"""Dynamic batching: requests wait in queues, and a free thread takes whatever can share a decode.

Nothing waits for company: batches form only while the threads are busy. Each queue has its own
threads, so small requests never queue behind large ones, nor large ones behind slow codes.
Within a queue, requests take turns slice by slice, and under "auto" GPUs take chunks of the large
ones meanwhile.

The cost model chooses a request's queue and the size of its slices, but it may be wrong. So the
clock ends a turn, and a request reaches the queue for long blocks only by proving to have one.
"""

import threading
from typing import Any

from numpy.typing import NDArray

from tailbite._hosting import Batch

from .metrics import Metrics
from .queues import QueuedRequest, RequestQueue

# Work is in the units of `Batch.cost`, of which a (96,48) block takes 3,072.
_SMALL_REQUEST = 1 << 20
_SMALL_SLICE = 1 << 23
# What a queue's threads take between them. A decode costs the same Python, whatever its size.
_BULK_ROUND, _LEAST_BULK_SLICE, _CUDA_SLICE = 1 << 28, 1 << 25, 1 << 31
# A block whose worst case exceeds this may hold a thread for a noticeable time.
_SLOW_BLOCK = 1 << 24
_SLOW_SLICE = 1 << 29


class Batcher:
    def __init__(self, threads: int, patience: float, metrics: Metrics) -> None:
        self._slice, self._patience = max(_BULK_ROUND // threads, _LEAST_BULK_SLICE), patience
        lock = threading.Lock()
        self.long = RequestQueue("long", threads, metrics, lock, None)
        self.small, self.bulk, self.slow = (
            RequestQueue(name, threads, metrics, lock, self.long)
            for name in ("small", "bulk", "slow")
        )
        self._queues = self.small, self.bulk, self.slow, self.long

    def submit(self, batch: Batch, received: NDArray[Any]) -> QueuedRequest:
        usual, worst, is_bounded = batch.cost
        if worst > _SLOW_BLOCK or not is_bounded:
            queue, blocks = self.slow, _SLOW_SLICE // max(worst, usual)
        elif len(received) * usual <= _SMALL_REQUEST:
            queue, blocks = self.small, _SMALL_SLICE // usual
        elif batch.is_all_on_gpu:
            queue, blocks = self.bulk, _CUDA_SLICE // usual
        else:
            queue, blocks = self.bulk, self._slice // usual
        return queue.add(batch, received, max(blocks, 1), self._patience)

    def drop(self, request: QueuedRequest) -> float:
        """Stop all work that only this request needs; return the time for which it was decoded."""
        return sum(queue.drop(request) for queue in self._queues) + request.seconds

    def close(self) -> None:
        for queue in self._queues:
            queue.close()
