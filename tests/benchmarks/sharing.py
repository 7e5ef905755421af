"""`backend="auto"` beside a modelled GPU of a known speed, over the host alone and the two added.

The model is the stand-in with kernels that do nothing. A chunk then sleeps until a device of that
speed would have finished it. So all the host's work for a GPU is real: the Python, the staging
and the threads. The results of its chunks are not, and the tests check those.
"""

import math
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
from fastapi.testclient import TestClient

import tailbite
from support import cuda_stand_in
from support.bodies import NPY, npy
from support.channel import to_int8, transmit
from tailbite._background import wait_for_background
from tailbite._engine import paces, selection, sharing
from tailbite._hosting import Host
from tailbite_service._http.app import create_app
from tailbite_service._http.service import Service
from tailbite_service._http.settings import Settings

from .measuring import best_times, print_table

SPEEDS = 0.03, 1, 10
# In seconds: what a chunk waits for its copies and launches, while the device serves others.
LATENCY = 3e-4
# In seconds. A long batch is shorter where its input would exceed so many bytes.
LONG, SHORT, MOST_BYTES = 1.1, 0.02, 2 * 10**9
ROUNDS = 5
BACKENDS = "cpu", "auto"
K7, K9, K11 = "171,133", "561,753", "2335,3661"


class ModelledGpu:
    def __init__(self, blocks_a_second):
        self._rate, self._free_at, self._lock = blocks_a_second, 0.0, threading.Lock()
        self._decode = sharing._decode_staged

    def decode(self, gpu, plan, chunk, control, *more):
        self._decode(gpu, plan, chunk, control, *more)
        with self._lock:
            start = max(self._free_at, time.perf_counter())
            self._free_at = end = start + len(chunk.received) / self._rate
        # As with real kernels, a cancel does not end the launch that is under way.
        time.sleep(max(end + LATENCY - time.perf_counter(), 0))


class Work(NamedTuple):
    """`calls(count)` gives functions that do so many blocks, under "cpu" and under "auto"."""

    calls: Callable
    most_blocks: float = math.inf


def noisy(code, length, count, form=to_int8):
    some = form(transmit(np.random.default_rng(0), code, 200_000 // length, length, 3)[1])
    return np.resize(some, (count, some.shape[1]))


@contextmanager
def in_library(code, length, form=to_int8, is_pinned=False, **options):
    import cupyx

    def calls(count):
        llrs = noisy(code, length, count, form)
        if is_pinned:
            llrs, pageable = cupyx.empty_like_pinned(llrs), llrs
            llrs[:] = pageable
        decode = partial(tailbite.decode, llrs, code, devices=[0], **options)
        return [partial(decode, backend=name) for name in BACKENDS]

    yield Work(calls, MOST_BYTES // noisy(code, length, 1, form).nbytes)


@contextmanager
def with_free_copies(*job):
    """That leaves the cost of the queue itself, and of the Python for a GPU's chunks."""
    from tailbite._cuda.staging import Staging

    nothing = dict.fromkeys(("copy_in", "copy_out"), lambda *_: None)
    with in_library(*job) as work, mock.patch.multiple(Staging, **nothing):
        yield work


@contextmanager
def in_simulation():
    def simulate(count, backend):
        settings = {"rng": "fast", "min_errors": count, "max_blocks": count, "devices": [0]}
        assert tailbite.simulate("wimax", 4, backend=backend, **settings)[0].blocks == count

    yield Work(lambda count: [partial(simulate, count, name) for name in BACKENDS])


@contextmanager
def over_http(code, length):
    def post(client, body):
        client.post(f"/v1/decode?code={code}", content=body, headers=NPY).raise_for_status()

    def calls(count):
        body = npy(noisy(code, length, count))
        return [partial(post, client, body) for client in clients]

    with ExitStack() as stack:
        services = [Service(Settings(backend=name, devices=[0])) for name in BACKENDS]
        clients = [stack.enter_context(TestClient(create_app(one))) for one in services]
        yield Work(calls)


# Each with the seconds that a batch would take the host and the GPU together.
JOBS = {
    "(96,48), int8": (partial(in_library, K7, 48), LONG),
    "the same, if staging cost nothing": (partial(with_free_copies, K7, 48), LONG),
    "the same, from pinned memory and `packed`": (
        partial(in_library, K7, 48, is_pinned=True, packed=True),
        LONG,
    ),
    "(96,48), float32": (partial(in_library, K7, 48, np.float32), LONG),
    "(96,48), `soft`": (partial(in_library, K7, 48, soft="bits"), LONG),
    "K=9, L = 1,000": (partial(in_library, K9, 1000), LONG),
    "`simulate`": (in_simulation, LONG),
    "HTTP, K=11, L = 200": (partial(over_http, K11, 200), LONG),
    "(96,48), int8, in batches of 20 ms": (partial(in_library, K7, 48), SHORT),
    "(96,48), `soft`, in batches of 20 ms": (partial(in_library, K7, 48, soft="bits"), SHORT),
}


def rate_of_host(work):
    count = 64
    work.calls(count)[0]()
    while (seconds := best_times(work.calls(count)[0], rounds=2)[0]) < 0.2:
        count *= 2
    return count / seconds


def compare(work, seconds):
    """A cell for each speed of the GPU."""
    rate, repeats = rate_of_host(work), round(LONG / seconds)
    alone = int(min(rate * seconds, work.most_blocks))
    on_cpu = work.calls(alone)[0]
    for speed in SPEEDS:
        shared = int(min(rate * seconds * (1 + speed), work.most_blocks))
        under_auto = work.calls(shared)[1]
        paces.pace_of.cache_clear()
        with mock.patch.object(sharing, "_decode_staged", ModelledGpu(speed * rate).decode):
            under_auto()
            # Short batches are added up, so that a GPU's unlucky tries count too.
            times = [best_times(on_cpu, under_auto, rounds=1) for _ in range(ROUNDS * repeats)]
            wait_for_background(60)
        of_rounds = np.reshape(times, (ROUNDS, repeats, 2)).mean(axis=1)
        # A virtual machine's first touch of memory can triple a round, so each keeps its best.
        host, auto = np.array([alone, shared]) / of_rounds.min(axis=0)
        yield f"{auto / host:.2f}; {auto / (host + speed * rate):.2f}"


def compile_kernels():
    """All that the jobs use, while the stand-in still runs them for their self-checks."""
    Host("cuda", [0])
    for form in (to_int8, np.float32):
        tailbite.decode(noisy(K7, 48, 256, form), "wimax", backend="cuda", devices=[0])
    tailbite.simulate("wimax", 0, rng="fast", backend="cuda", devices=[0])


def main():
    if cuda_stand_in.has_real_gpu():
        return print("This needs the stand-in. For this GPU, run the benchmark named gpu.")
    if reason := cuda_stand_in.obstacle():
        return print(reason)
    stand_in = cuda_stand_in.install()
    stand_in.memory_limit = 8 * 10**9
    compile_kernels()
    stand_in.run_kernel, stand_in.most_bytes_moved = lambda *_: None, 65536
    cores, rows = tailbite.Decoder("wimax", backend="cpu").threads, []
    with mock.patch.object(selection, "_SECONDS_BEFORE_SHARING", 0):
        for name, (job, seconds) in JOBS.items():
            with job() as work:
                rows.append([name, *compare(work, seconds)])
    stand_in.reset()
    print(f'The speed of "auto" on {cores} threads: over the host alone; over the two added.')
    print_table(["work", *(f"GPU at {speed} of the host" for speed in SPEEDS)], rows)
