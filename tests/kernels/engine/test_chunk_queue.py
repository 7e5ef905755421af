"""The queue that CPU threads and GPUs share. The GPUs here are plain functions."""

import threading
import time
import weakref
from collections import Counter
from contextlib import suppress
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from support.servers import wait_until
from tailbite import BackendError, InputError
from tailbite._background import wait_for_background
from tailbite._engine import chunk_queue
from tailbite._engine.chunk_queue import ChunkQueue, GpuJob
from tailbite._engine.paces import pace_of
from tailbite._engine.workers import run_chunks
from tailbite._work import Cancelled, Control

# Items a second, on one thread. The least that a GPU is lent is then 8.
CPU_RATE = 1000


class FakeGpu:
    number = setups = 0
    failure = None

    def __init__(self):
        self.loans = set()

    def adopt_thread(self):
        pass

    def tidy(self):
        pass


@pytest.fixture(autouse=True)
def _steady_cpu(monkeypatch):
    """The CPU's chunks take no time here, so its rate is given and not measured."""
    monkeypatch.setattr("tailbite._engine.paces.Pace.record_cpu", lambda *_: None)
    monkeypatch.setattr(chunk_queue, "_BETWEEN_CALLS", 0)
    yield
    wait_for_background(60)


def job_for(gpus, work, threads=2, most=10**9, seconds_before_sharing=0):
    engine = SimpleNamespace(
        seconds_before_sharing=seconds_before_sharing, gpus_to_share=lambda: gpus
    )
    job = GpuJob(engine, threads, object(), work, lambda *_: most)
    pace_of(job.kind).of_a_thread.record(CPU_RATE, 1)
    return job


@pytest.fixture
def held():
    """A GPU's work that notes its loan, and ends only when the test does."""
    may_end, loans = threading.Event(), []
    yield SimpleNamespace(work=lambda loan: (loans.append(loan), may_end.wait(60)), loans=loans)
    may_end.set()


@pytest.mark.parametrize("seed", range(30))
def test_every_item_is_finished_exactly_once(seed):
    """Whether GPUs are quick, late or broken."""
    rng, done, lock = np.random.default_rng(seed), [], threading.Lock()
    count, threads = int(rng.integers(1, 3000)), int(rng.integers(1, 5))
    delays = {FakeGpu(): rng.choice([0, 0.001, 0.02]) for _ in range(rng.integers(1, 4))}
    fails_after = count * rng.uniform(0, 2)

    def finish(items, name):
        with lock:
            done.extend((item, name) for item in items)

    def on_gpu(loan):
        time.sleep(delays[loan.gpu])
        if loan.lent.start > fails_after:
            raise BackendError("broken")
        with loan.delivering() as items:
            finish(items, "cuda")

    def on_cpu(items):
        time.sleep(0.0005)
        finish(items, "cpu")

    queue = ChunkQueue(count, job_for([*delays], on_gpu, threads, int(rng.integers(1, 500))))
    run_chunks(on_cpu, queue, int(rng.integers(20, 200)), threads, Control(), False)
    finished = list(done)
    wait_for_background(60)
    assert done == finished
    assert Counter(item for item, _ in done) == Counter(range(count))
    assert queue.backends == {name for _, name in done}
    assert not any(gpu.loans for gpu in delays)


def test_a_gpu_that_never_answers_holds_nothing_up_and_may_then_touch_nothing(held):
    done, queue = [], ChunkQueue(100, job_for([FakeGpu()], held.work))
    run_chunks(done.extend, queue, 10, 1, Control(), False)
    assert sorted(done) == list(range(100))
    wait_until(lambda: held.loans, 60)
    (loan,) = held.loans
    for access in (loan.reading, loan.delivering):
        with pytest.raises(Cancelled), access():
            pytest.fail("it was let in")


def test_a_batch_does_not_end_while_its_input_is_being_read():
    is_reading, events = threading.Event(), []

    def on_gpu(loan):
        with loan.reading():
            is_reading.set()
            wait_until(lambda: "decoded" in events, 60)
            time.sleep(0.05)
            events.append("read")

    def on_cpu(_items):
        assert is_reading.wait(60)
        if not queue:
            events.append("decoded")

    queue = ChunkQueue(20, job_for([FakeGpu()], on_gpu))
    run_chunks(on_cpu, queue, 10, 1, Control(), False)
    assert events == ["decoded", "read"]


def test_a_gpu_delivers_only_what_the_cpu_has_not_taken_back(held):
    queue = ChunkQueue(10, job_for([FakeGpu()], held.work))
    queue.call_gpus()
    wait_until(lambda: held.loans, 60)
    taken = [queue.take(1) for _ in range(4)]
    assert [items[0] for items in taken] == [8, 9, 7, 6]
    with held.loans[0].delivering() as items:
        assert items == range(6)
    assert not queue.take(1)


@pytest.mark.parametrize("speed", [0.03, 1, 10])
def test_chunks_are_in_proportion_to_the_rates_shown(held, speed):
    gpu, count = FakeGpu(), 100_000
    job = job_for([gpu], held.work)
    # The GPU has four feeders, and the host two threads.
    pace_of(job.kind).of(gpu).of_a_feeder.record(speed * 2 * CPU_RATE / 4, 1)
    queue = ChunkQueue(count, job)
    queue.call_gpus()
    wait_until(lambda: len(held.loans) == 4, 60)
    on_gpu, on_cpu = sum(len(loan.lent) for loan in held.loans), 2 * len(queue.take(count))
    assert on_gpu / on_cpu == pytest.approx(speed, rel=0.01)
    assert count / 2 < on_gpu + on_cpu < count


def test_a_gpu_whose_feeders_are_busy_on_the_host_gets_more_of_them(held):
    gpu = FakeGpu()
    job = job_for([gpu], held.work, threads=16, most=100)
    for _ in range(3):
        pace_of(job.kind).record_gpu(gpu, 100, 100, seconds=0.01, busy_seconds=0.006)
    ChunkQueue(100_000, job).call_gpus()
    wait_until(lambda: len(held.loans) >= 9, 60)
    assert len(gpu.loans) <= 10


def test_threads_leave_their_cores_to_feeders_only_while_those_copy():
    may_end = threading.Event()

    def on_gpu(loan):
        with loan.reading():
            may_end.wait(60)
        wait_until(lambda: loan.control.stop[0], 60)

    queue = ChunkQueue(100, job_for([FakeGpu(), FakeGpu()], on_gpu, threads=4))
    queue.call_gpus()
    try:
        wait_until(lambda: queue.is_core_wanted(1), 60)
        assert not queue.is_core_wanted(3)
    finally:
        may_end.set()
    wait_until(lambda: not queue.is_core_wanted(1), 60)
    queue.close()


@pytest.mark.parametrize(("delivered", "rests"), [(8, False), (1, True), (0, True)])
def test_a_gpu_that_costs_the_host_more_than_it_saves_sits_out(held, delivered, rests):
    gpu = FakeGpu()
    job = job_for([gpu], held.work)
    pace = pace_of(job.kind)
    pace.record_gpu(gpu, 8, delivered, seconds=0.01, busy_seconds=0.004)
    ChunkQueue(100, job).call_gpus()
    assert bool(gpu.loans) != rests
    pace.host_seconds += 0.5
    ChunkQueue(100, job).call_gpus()
    assert gpu.loans


def test_the_time_of_a_compile_is_not_held_against_a_gpu():
    def compiling(loan):
        loan.gpu.setups += 1
        queue.cut(0)

    job = job_for([gpu := FakeGpu()], compiling)
    (queue := ChunkQueue(100, job)).call_gpus()
    wait_for_background(60)
    pace = pace_of(job.kind).of(gpu)
    assert (gpu.setups, pace.rests_until, pace.of_a_feeder.seconds) == (1, 0, 0)


def test_no_gpu_is_asked_before_the_host_has_had_enough_work(held):
    job = job_for([gpu := FakeGpu()], held.work, seconds_before_sharing=2)
    for host_seconds, loans in ((1.9, 0), (2, 1)):
        pace_of(job.kind).host_seconds = host_seconds
        ChunkQueue(100, job).call_gpus()
        assert len(gpu.loans) == loans


def test_the_earliest_error_is_raised_even_from_a_lent_chunk(held):
    def on_cpu(items):
        if bad := [item for item in (3, 50) if item in items]:
            raise InputError("bad", bad[0])

    with pytest.raises(InputError) as raised:
        run_chunks(
            on_cpu, ChunkQueue(100, job_for([FakeGpu()], held.work)), 10, 1, Control(), False
        )
    assert raised.value.block == 3


def test_a_delivery_that_fails_half_way_fails_the_batch():
    has_begun = threading.Event()

    def on_gpu(loan):
        with loan.delivering():
            has_begun.set()
            raise MemoryError

    queue = ChunkQueue(100, job_for([FakeGpu()], on_gpu))
    with pytest.raises(MemoryError):
        run_chunks(lambda _: has_begun.wait(60), queue, 10, 1, Control(), False)


def test_a_batch_in_a_signal_handler_needs_no_lock_of_the_one_that_it_interrupts():
    done = []
    with ChunkQueue(1).lock:
        helper = threading.Thread(target=lambda: done.extend(ChunkQueue(3).take(3)), daemon=True)
        helper.start()
        helper.join(60)
    assert done == [0, 1, 2]


def test_a_failed_batch_is_freed_without_the_garbage_collector():
    def fail(_batch, _items):
        raise Cancelled

    batch = np.zeros(1)
    reference = weakref.ref(batch)
    with suppress(Cancelled):
        run_chunks(partial(fail, batch), ChunkQueue(2), 1, 1, Control(), False)
    del batch
    assert reference() is None
