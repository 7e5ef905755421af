"""Sharing a batch's chunks among threads."""

import math
import os
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from .._work import Cancelled, Control
from .chunk_queue import ChunkQueue

# A thread that has left its core to the copies for a GPU looks at the queue again after so long.
_NAP_SECONDS = 0.002


def allowed_cores() -> int:
    """The cores that this process may use, under its affinity and a container's CPU limit."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return min(cores, math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):
        return cores


def run_chunks(
    work: Callable[[range], None],
    queue: ChunkQueue,
    step: int,
    threads: int,
    control: Control,
    is_long: bool,
) -> None:
    """Empty the queue, by calling `work` on up to `step` items at a time. Of several failures, the
    earliest chunk's is raised.

    The threads last for one batch. That costs little beside a chunk, and leaves nothing to
    shut down and nothing for a fork to break. Python acts on a signal only in the main thread and
    between kernels, so where one chunk may take long, that thread only waits.
    """
    only_waits = is_long and threading.current_thread() is threading.main_thread()
    count = min(threads, -(-len(queue) // step))  # of helpers
    if not only_waits:
        count -= 1
    failures: dict[int, BaseException] = {}

    def drain(rank: int) -> None:
        queue.call_gpus()
        while items := queue.take(step):
            try:
                queue.run_on_cpu(partial(work, items), len(items))
            except Exception as error:
                failures[items.start] = error
                queue.cut(items.start)
            queue.call_gpus()
            while queue.is_core_wanted(rank):
                time.sleep(_NAP_SECONDS)
                queue.call_gpus()

    def help_drain(rank: int) -> None:
        try:
            drain(rank)
        except BaseException as error:  # so that no chunk is lost in silence
            failures[-1] = error
            control.cancel()

    # As daemons, so that a compile under way does not hold up an interrupted program's exit.
    ranks = range(1, count + 1)
    helpers = [threading.Thread(target=help_drain, args=[rank], daemon=True) for rank in ranks]
    try:
        for helper in helpers:
            helper.start()
        if not only_waits:
            drain(count + 1)
        for helper in helpers:
            while helper.is_alive():
                helper.join(0.1)  # not every system wakes a wait for a signal
    except BaseException:
        control.cancel()
        raise
    finally:
        queue.close()
    if failures:
        try:
            raise failures[min(failures, key=lambda at: (isinstance(failures[at], Cancelled), at))]
        finally:
            failures.clear()  # their tracebacks would keep the batch alive in a cycle
