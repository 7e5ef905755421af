"""The host's side of the CUDA back end: transfers, sharing, memory and failures."""

import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tailbite
from support.channel import to_int8, transmit, wimax_blocks
from support.cuda_stand_in.device import DEVICE_BUSY, OUT_OF_MEMORY, OUT_OF_RESOURCES
from support.gpu_counters import no_register_kernels
from support.results import assert_same, to_host
from support.servers import wait_until
from tailbite import BackendError
from tailbite._coding.plan import make_plan
from tailbite._coding.scheme import resolve
from tailbite._cuda import stages as device_stages
from tailbite._engine.sharing import share_on_gpus
from tailbite._engine.stages import allocate
from tailbite._hosting import Host
from tailbite._result import columns
from tailbite._work import Cancelled, Chunk, Control

CUDA = {"backend": "cuda", "devices": [0]}


@pytest.fixture
def cuda_decoder(counters):
    """Makes decoders whose self-checks do not show in the counters, and that take no register
    kernels."""

    def make(backend="cuda", devices=(0,), **options):
        Host("cuda", devices)
        counters.reset()
        return tailbite.Decoder("wimax", backend=backend, devices=devices, **options)

    with no_register_kernels():
        yield make


def assert_right(result, llrs):
    assert_array_equal(result.bits, tailbite.decode(llrs, "wimax", backend="cpu").bits)


def test_little_comes_back_and_all_through_pinned_memory(cuda_decoder, counters):
    llrs = wimax_blocks(4200, 3)
    assert_right(cuda_decoder().decode(llrs), llrs)
    assert counters.bytes_to_host <= 128 * len(llrs)
    assert llrs.nbytes <= counters.bytes_to_device < 1.01 * llrs.nbytes
    assert counters.pageable_bytes == 0


def test_three_chunks_are_on_three_streams_at_once(cuda_decoder, counters, monkeypatch):
    from tailbite._cuda.chunk import DeviceChunk

    decoder, llrs, real = cuda_decoder(), wimax_blocks(60, 3), DeviceChunk.run_passes
    together = threading.Barrier(3)
    monkeypatch.setattr(DeviceChunk, "run_passes", lambda *a: (together.wait(120), real(*a))[1])
    monkeypatch.setattr("tailbite._cuda.splitting.most_blocks", lambda *_: 10)
    assert_right(decoder.decode(llrs), llrs)
    assert len(counters.streams_used) == 3


def test_a_cupy_array_makes_no_trip_through_the_host(cuda_decoder, counters):
    import cupy

    llrs = wimax_blocks(300, 4).astype(np.float32)
    array = cupy.asarray(llrs)
    assert_right(cuda_decoder().decode(array), llrs)
    assert counters.bytes_to_host < 60 * len(llrs)
    assert counters.bytes_to_device < 1000


def test_small_batches_of_new_codes_cause_no_compile(cuda_decoder, counters):
    cuda_decoder()
    for code in ("165,117", "13,15,17", "2671,3515"):
        assert tailbite.decode(np.full(120, 2.5), code, backend="cuda", devices=[0]).metric == 0
    assert counters.compiles == 0


@pytest.mark.usefixtures("_two_gpus")
def test_two_devices_share_a_batch(cuda_decoder, counters, monkeypatch):
    llrs = wimax_blocks(300, 4)
    monkeypatch.setattr("tailbite._cuda.splitting.most_blocks", lambda *_: 100)
    assert_right(cuda_decoder(devices=[0, 1]).decode(llrs), llrs)
    assert set(counters.launches_by_device) == {0, 1}
    assert_right(cuda_decoder(devices=[1]).decode(llrs[:9]), llrs[:9])
    assert set(counters.launches_by_device) == {1}


@pytest.mark.parametrize("options", [{}, {"method": "ea*"}, {"margin": True}])
def test_little_device_memory(cuda_decoder, counters, options):
    import cupy

    decoder, llrs = cuda_decoder(**options), wimax_blocks(500, 2)
    cupy.get_default_memory_pool().free_all_blocks()
    counters.memory_limit = cupy.get_default_memory_pool().total_bytes() + 200_000
    result = decoder.decode(llrs)
    assert_same(result, tailbite.decode(llrs, "wimax", backend="cpu", **options))
    assert result.backend == "cuda"
    assert counters.refused_allocations


def test_memory_that_another_chunk_holds_is_waited_for(cuda_decoder, counters, monkeypatch):
    import cupy

    strict = cuda_decoder(method="ea*")
    searching, may_end, real = threading.Event(), threading.Event(), device_stages.phase_two

    def waiting(*arguments):
        searching.set()
        assert may_end.wait(120)
        real(*arguments)

    monkeypatch.setattr(device_stages, "phase_two", waiting)
    # One block, too long for any gap that the first decode leaves in the pool.
    noise, llrs = wimax_blocks(9, None), np.tile(wimax_blocks(1, 9), 20)
    memory = cupy.get_default_memory_pool()
    with ThreadPoolExecutor(2) as pool:
        try:
            holder = pool.submit(strict.decode, noise)
            assert searching.wait(120)
            memory.free_all_blocks()
            counters.memory_limit = 0
            refused, late = counters.refused_allocations, pool.submit(strict.decode, llrs)
            wait_until(lambda: counters.refused_allocations > refused, 60)
            assert not wait([late], 0.2).done
            counters.memory_limit = 1 << 30
        finally:
            may_end.set()
        assert_right(holder.result(), noise)
        assert_right(late.result(), llrs)
    assert late.result().backend == "cuda"


def test_a_full_gpu_gives_our_own_error_for_an_array_on_it(cuda_decoder, counters):
    import cupy

    decoder, array = cuda_decoder(backend="auto"), cupy.asarray(wimax_blocks(5, 3))
    cupy.get_default_memory_pool().free_all_blocks()
    counters.memory_limit = 0
    with pytest.raises(BackendError, match="no memory left"):
        decoder.decode(array)
    with pytest.raises(BackendError, match="no memory left"):
        decoder._pipeline.engine.cuda.fetch(array, np.arange(5).repeat(999))


def test_memory_is_modest_never_asked_about_and_given_back(cuda_decoder, counters, monkeypatch):
    import cupy

    decoder, pool = cuda_decoder(), cupy.get_default_memory_pool()
    decoder.decode(wimax_blocks(1, 3))
    pool.free_all_blocks()
    before = pool.total_bytes()
    decoder.decode(wimax_blocks(1200, 3))
    assert 500 * 1200 < pool.total_bytes() - before < 700 * 1200
    assert counters.memory_queries == 0
    gpu = decoder._pipeline.engine.cuda.gpus[0]
    monkeypatch.setattr(gpu, "_full_budget", 100_000)
    monkeypatch.setattr(gpu, "_others_pool_bytes", before)
    decoder.decode(wimax_blocks(1, 3))
    assert pool.total_bytes() == before


def test_no_device_memory_at_all(cuda_decoder, counters):
    import cupy

    strict = cuda_decoder()
    cupy.get_default_memory_pool().free_all_blocks()
    counters.memory_limit, llrs = 0, wimax_blocks(5, 3)
    with pytest.raises(BackendError, match="no memory left"):
        strict.decode(llrs)
    counters.reset()
    assert_right(strict.decode(llrs), llrs)


@pytest.mark.usefixtures("_fresh_start")
def test_after_a_sticky_error_cuda_never_falls_back(cuda_decoder, stand_in):
    decoder = cuda_decoder()
    stand_in.fail_next_launch()
    for _ in range(2):
        with pytest.raises(BackendError, match="the GPU failed"):
            decoder.decode(wimax_blocks(5, 3))


@pytest.mark.usefixtures("_fresh_start")
@pytest.mark.parametrize(
    ("call", "status", "count"),
    [
        ("get_memory_info", OUT_OF_MEMORY, 1),
        ("get_memory_info", DEVICE_BUSY, 1),
        ("load_module", OUT_OF_MEMORY, 1),
        ("load_module", OUT_OF_MEMORY, 300),
        ("launch", OUT_OF_MEMORY, 1),
        ("launch", OUT_OF_RESOURCES, 1),
    ],
)
def test_an_error_that_passes_fails_one_call_at_most(stand_in, caplog, call, status, count):
    import cupy

    cupy.clear_memo()  # so that the kernels are loaded again
    decoder, llrs = tailbite.Decoder("wimax", backend="cuda", devices=[0]), wimax_blocks(count, 3)
    stand_in.passing_errors[call] = status
    with suppress(BackendError):
        assert_right(decoder.decode(llrs), llrs)
    assert not stand_in.passing_errors
    stand_in.reset()
    assert_right(decoder.decode(llrs), llrs)
    assert ("register_first_pass" in stand_in.launches_by_name) == (count > 1)
    assert not caplog.records


@pytest.mark.usefixtures("_fresh_start", "_two_gpus")
def test_only_the_devices_asked_for_are_touched(counters):
    import cupy

    with cupy.cuda.Device(1):
        array = cupy.asarray(llrs := wimax_blocks(40, 0))
    counters.reset()
    options = {"crc": 0x13, "list_size": 2, "margin": True, "method": "ea*"}
    decoder = tailbite.Decoder("wimax", backend="cuda", devices=[1], **options)
    assert decoder.decode(array, on_device=True).bits.device.id == 1
    assert decoder.decode(llrs, on_device=True).bits.device.id == 1
    assert_same(decoder.decode(array), decoder.decode(llrs))
    assert counters.devices_touched == {1}


@pytest.mark.parametrize("threads", [1, 32])
def test_a_plain_chunk_on_the_device_is_one_task_with_one_wait(
    counters, least_for_registers, monkeypatch, threads
):
    import cupy

    decoder = tailbite.Decoder("wimax", backend="cuda", devices=[0], threads=threads)
    llrs = wimax_blocks(3000 + least_for_registers, 3)
    array, pipeline = cupy.asarray(llrs), decoder._pipeline
    plan = pipeline.accept(array).plan
    result = pipeline.run(plan, array, Control(), on_device=True)
    result.bits.data.memset(0, result.bits.nbytes)
    cupy.cuda.Stream.null.synchronize()

    gpu, tasks = pipeline.engine.cuda.gpus[0], []
    real = gpu.call
    monkeypatch.setattr(gpu, "call", lambda *task: (tasks.append(task), real(*task))[1])
    counters.reset()
    share_on_gpus(pipeline.engine.cuda, plan, Chunk(array, result), Control(), pipeline.engine)
    assert (len(tasks), counters.waits, counters.bytes_to_device) == (1, 1, 0)
    assert counters.launches_by_name["register_first_pass"] == 1
    assert_right(to_host(result), llrs)


def test_chunks_follow_the_cards_memory(cuda_decoder, counters, monkeypatch):
    import cupy

    decoder, llrs = cuda_decoder(threads=32), wimax_blocks(2000, 3)
    gpu, launches = decoder._pipeline.engine.cuda.gpus[0], []
    for budget in (10**6, 10**5):
        monkeypatch.setattr(gpu, "_full_budget", budget)
        monkeypatch.setattr(gpu, "budget", budget)
        counters.reset()
        assert_right(to_host(decoder.decode(cupy.asarray(llrs), on_device=True)), llrs)
        launches.append(counters.launches_by_name["warp_n2_int16"])
    # A block takes 440 bytes, and with nothing to copy each chunk has the whole budget.
    assert launches == [1, 9]


@pytest.mark.parametrize(
    ("code", "kernel", "allowed", "count", "launches"),
    [
        ("171,133", "warp_n2_int16", 100, 400, 4),
        # Four multiprocessors are filled by 64 warps, and a block at K=9 takes four.
        ("171,133", "warp_n2_int16", 1, 192, 3),
        ("561,753", "general_int32", 1, 48, 3),
    ],
)
def test_launches_are_bounded_by_their_passes_but_fill_the_card(
    counters, monkeypatch, code, kernel, allowed, count, launches
):
    import cupy

    # Too long for the register kernels.
    llrs = to_int8(transmit(np.random.default_rng(0), code, count, 113, 4)[1])
    decoder = tailbite.Decoder(code, backend="cuda", devices=[0])
    decoder.decode(llrs[:1])  # for the self-checks
    plan = decoder._pipeline.plan_for(llrs.shape[1])
    monkeypatch.setattr(decoder._pipeline.engine.cuda.gpus[0], "multiprocessors", 4)
    work = allowed * plan.passes * plan.table_size
    monkeypatch.setattr("tailbite._cuda.launches.MOST_WORK", work)
    counters.reset()
    result = decoder.decode(cupy.asarray(llrs), on_device=True)
    assert_same(to_host(result), tailbite.decode(llrs, code, backend="cpu"))
    assert counters.launches_by_name[kernel] == launches


def h100():
    """As much of one as the sizes of chunks depend on."""
    return SimpleNamespace(multiprocessors=132, budget=int(19.5 * 2**30))


def batch_of(code, count, width, **options):
    """A plan and a batch that takes no memory."""
    plan, row = make_plan(resolve(code, options), width), np.zeros((1, width), np.int8)
    fields = columns(allocate(plan.scheme, plan, 1, "cuda")) | {"received": row}
    arrays = {k: np.broadcast_to(v, (count, *v.shape[1:])) for k, v in fields.items()}
    return plan, Chunk(arrays.pop("received"), tailbite.Result(**arrays))


@pytest.mark.usefixtures("gpu")
def test_a_chunks_pairs_of_block_and_start_state_fit_32_bits(monkeypatch):
    from tailbite._cuda import splitting

    monkeypatch.setattr(splitting, "is_cupy", lambda _: True)
    plan, whole = batch_of("561,753", 9_000_000, 96, soft="bits")
    assert 10**6 < splitting.split(plan, whole, [h100()], 16)[0] < 2**31 // 256


@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize(
    ("count", "length", "least_workers"), [(10**7, 48, 17), (10**5, 8000, 17), (10**4, 10**5, 4)]
)
def test_chunks_from_the_host_fill_the_card_within_the_pinned_memory(count, length, least_workers):
    from tailbite._cuda.splitting import split

    step, workers = split(*batch_of("171,133", count, 2 * length), [h100()], 16)
    assert workers >= least_workers
    assert workers * step * 3 * length <= 512 << 20
    # The three streams' chunks give each scheduler of each multiprocessor at least two warps.
    assert 3 * step >= 132 * 4 * 2


@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize("copy", ["copy_in", "copy_out"])
def test_staging_uses_every_thread_and_holds_no_stream(monkeypatch, copy):
    from tailbite._cuda.staging import Staging

    decoder = tailbite.Decoder("wimax", backend="cuda", devices=[0], threads=6)
    llrs, real = wimax_blocks(60, 3), getattr(Staging, copy)
    decoder.decode(llrs)  # for the self-checks
    # Twice as many chunks as there are streams have to be in that copy at once.
    together = threading.Barrier(6)
    monkeypatch.setattr(Staging, copy, lambda *given: (together.wait(120), real(*given)))
    monkeypatch.setattr("tailbite._cuda.splitting.most_blocks", lambda *_: 10)
    assert_right(decoder.decode(llrs), llrs)


def test_pinned_memory_is_used_again_and_released_beyond_a_limit(
    cuda_decoder, counters, monkeypatch
):
    decoder, llrs = cuda_decoder(), wimax_blocks(200, 3)
    pool = decoder._pipeline.engine.cuda.gpus[0].pinned
    decoder.decode(llrs)
    grown = pool.grown_bytes
    decoder.decode(llrs)
    assert pool.grown_bytes == grown > llrs.nbytes
    monkeypatch.setattr("tailbite._cuda.device._KEPT_PINNED_BYTES", 1000)
    decoder.decode(llrs)
    assert pool._pool.n_free_blocks() == 0


@pytest.mark.usefixtures("_fresh_start")
def test_after_a_fork_auto_takes_the_cpu_and_cuda_says_why(cuda_decoder, counters, monkeypatch):
    strict, lenient = cuda_decoder(), cuda_decoder(backend="auto")
    assert lenient.backend == "cuda"
    monkeypatch.setattr("os.getpid", lambda: -1)
    llrs = wimax_blocks(5, 3)
    for decode in (strict.decode, partial(tailbite.decode, code="lte", backend="cuda")):
        with pytest.raises(BackendError, match="does not survive a fork"):
            decode(llrs)
    assert_right(lenient.decode(llrs), llrs)
    assert (lenient.backend, counters.devices_touched) == ("cpu", set())


@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize(
    ("search", "options", "count"),
    [
        ("list_further", {"crc": "lte16", "list_size": 4096}, 10),
        ("phase_two", {"method": "ea*"}, 720),
    ],
)
def test_searches_use_every_thread_and_hold_no_stream(monkeypatch, search, options, count):
    # More threads than there are streams.
    together, may_end = threading.Barrier(6), threading.Event()
    real = getattr(device_stages, search)

    def waiting(*arguments):
        if not may_end.is_set():
            together.wait(120)
            assert may_end.wait(120)
        real(*arguments)

    monkeypatch.setattr(device_stages, search, waiting)
    with ThreadPoolExecutor(1) as pool:
        llrs = wimax_blocks(count, None)
        slow = pool.submit(tailbite.decode, llrs, "wimax", **CUDA, threads=5, **options)
        try:
            together.wait(120)
            assert tailbite.decode(np.full(96, -2.0), "wimax", **CUDA).bits.all()
        finally:
            may_end.set()
        assert slow.result().backend == "cuda"


@pytest.mark.usefixtures("gpu")
def test_waiting_for_a_stream_can_be_cancelled():
    (gpu,) = tailbite.Decoder("wimax", **CUDA)._pipeline.engine.cuda.gpus_for()
    busy, may_end, control = threading.Barrier(4), threading.Event(), Control()
    with ThreadPoolExecutor(3) as pool:
        for _ in range(3):
            pool.submit(gpu.call, Control(), lambda _: (busy.wait(60), may_end.wait(60)))
        busy.wait(60)
        control.cancel()
        with pytest.raises(Cancelled):
            gpu.call(control, lambda _: pytest.fail("it ran"))
        may_end.set()
