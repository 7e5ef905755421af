"""`backend="auto"`: a GPU shares the work with the CPU, and nothing waits for it."""

import os
import sys
import threading
from functools import partial

import numpy as np
import pytest

import tailbite
from support.channel import wimax_blocks
from support.processes import python
from support.results import assert_same
from tailbite._background import wait_for_background
from tailbite._engine import selection

AUTO = {"devices": [0], "threads": 2}

pytestmark = pytest.mark.usefixtures("gpu")


def on_cpu(llrs, **options):
    return tailbite.decode(llrs, "wimax", backend="cpu", **options)


@pytest.mark.usefixtures("_gpus_take_part")
@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("i1", {}),
        (">f8", {"packed": True, "evidence": True}),
        ("f4", {"method": "ea*", "count_work": True}),
        ("i2", {"crc": 0x13, "list_size": 2, "termination": "open"}),
        ("u1", {"input_format": "offset"}),
    ],
)
def test_the_result_is_the_cpus(dtype, options):
    llrs = (wimax_blocks(700, 3) + np.int16(128 if dtype == "u1" else 0)).astype(dtype)
    result = tailbite.decode(llrs, "wimax", **AUTO, **options)
    assert result.backend == "both"
    assert_same(result, on_cpu(llrs, **options))


@pytest.mark.usefixtures("_gpus_take_part", "_two_gpus")
def test_every_gpu_takes_part(counters):
    llrs = wimax_blocks(700, 3)
    assert_same(tailbite.decode(llrs, "wimax", devices=[0, 1]), on_cpu(llrs))
    assert set(counters.launches_by_device) == {0, 1}


@pytest.mark.usefixtures("_gpus_take_part")
def test_a_stage_with_no_cuda_kernel_keeps_the_batch_on_the_cpu(counters):
    assert tailbite.decode(wimax_blocks(700, 3), "wimax", **AUTO, top=2).backend == "cpu"
    assert not counters.launches


@pytest.mark.usefixtures("_gpus_take_part")
def test_the_first_nan_is_refused_whoever_meets_it():
    llrs = np.float32(wimax_blocks(700, 3))
    llrs[[150, 151, 600], 9] = np.nan
    with pytest.raises(tailbite.InputError, match="block 150, position 9"):
        tailbite.decode(llrs, "wimax", **AUTO)


@pytest.mark.usefixtures("_gpus_take_part")
@pytest.mark.parametrize(
    ("settings", "kernel"),
    [
        ({"rng": "fast"}, "add_noise"),
        ({"rng": "fast", "channel": "rayleigh"}, "prepare_float32"),
        ({"rng": "default"}, "prepare_float32"),
    ],
)
def test_a_simulations_counts_are_the_cpus(counters, monkeypatch, settings, kernel):
    monkeypatch.setattr("tailbite._simulate.trials._BATCH_VALUES", 960)
    simulate = partial(tailbite.simulate, "wimax", 2, min_errors=60, max_blocks=900, **settings)
    assert simulate(devices=[0], threads=8) == simulate(backend="cpu")
    assert counters.launches_by_name[kernel]


@pytest.mark.usefixtures("_gpus_take_part")
def test_a_gpu_with_no_memory_leaves_the_batch_to_the_cpu_and_takes_part_later(counters):
    import cupy

    decoder, llrs = tailbite.Decoder("wimax", **AUTO), wimax_blocks(700, 3)
    decoder.decode(llrs)  # for the self-checks
    cupy.get_default_memory_pool().free_all_blocks()
    # Too long for any gap that is left in the pool.
    counters.memory_limit, long = 0, np.tile(llrs[:40], 40)
    result = decoder.decode(long)
    assert (result.backend, counters.refused_allocations > 0) == ("cpu", True)
    assert_same(result, on_cpu(long))
    counters.reset()
    assert decoder.decode(llrs).backend == "both"


@pytest.mark.usefixtures("_fresh_start", "_gpus_take_part")
def test_after_a_sticky_error_the_cpu_finishes(stand_in, caplog):
    decoder, llrs = tailbite.Decoder("wimax", **AUTO), wimax_blocks(700, 3)
    assert decoder.decode(llrs).backend == "both"
    stand_in.fail_next_launch()
    for result in (decoder.decode(llrs), tailbite.decode(llrs, "wimax", **AUTO)):
        assert_same(result, on_cpu(llrs))
        assert (result.backend, decoder.backend) == ("cpu", "cpu")
    assert [record.levelname for record in caplog.records] == ["ERROR"]
    assert "the GPU failed" in caplog.text


@pytest.mark.usefixtures("_fresh_start", "_gpus_take_part")
def test_a_wrong_kernel_never_gives_a_result(spoil_kernels, caplog):
    spoil_kernels("through0 + 0x7fff7fff - through1", "through1 + 0x7fff7fff - through0")
    result = tailbite.decode(llrs := wimax_blocks(700, 3), "wimax", **AUTO)
    assert result.backend == "cpu"
    assert_same(result, on_cpu(llrs))
    assert "failed its self-check" in caplog.text


@pytest.mark.usefixtures("_fresh_start")
def test_cuda_is_not_even_looked_for_until_the_work_would_repay_it(monkeypatch):
    monkeypatch.setattr(selection, "_SECONDS_BEFORE_SHARING", 3600)
    assert tailbite.decode(wimax_blocks(100_000, 3), "wimax", **AUTO).backend == "cpu"
    wait_for_background(600)
    assert not selection._opened


@pytest.mark.usefixtures("_fresh_start")
@pytest.mark.parametrize(
    "step",
    [
        "_engine.selection.open_backend",
        "_cuda.device.create_context",
        "_cuda.register_cache._compile",
        "_cuda.kernels._compile",
    ],
)
def test_no_call_waits_for_a_step_of_the_start(monkeypatch, step):
    """That step ends only when the test does."""
    has_begun, may_end = threading.Event(), threading.Event()

    def held(*_):
        has_begun.set()
        may_end.wait(600)
        raise SystemExit

    monkeypatch.setattr(f"tailbite.{step}", held)
    monkeypatch.setattr(selection, "_SECONDS_BEFORE_SHARING", 0)
    monkeypatch.setattr(threading, "excepthook", lambda _: None)
    llrs = wimax_blocks(300_000, 3)
    decode, expected = partial(tailbite.decode, llrs, "wimax", **AUTO), on_cpu(llrs)
    try:
        for _ in range(1000):
            assert decode().backend == "cpu"
            if has_begun.wait(0.1):
                break
        assert has_begun.is_set()
        assert_same(decode(), expected)
    finally:
        may_end.set()


# The main thread goes on once the background is in the middle of a step.
DURING = """
import importlib, os, signal, sys, threading, time, numpy as np, tailbite
from support import cuda_stand_in
from support.channel import wimax_blocks
if not cuda_stand_in.has_real_gpu():
    cuda_stand_in.install()
tailbite._engine.selection._SECONDS_BEFORE_SHARING = 0
module, has_begun = importlib.import_module("tailbite.{module}"), threading.Event()
real = module.{name}
module.{name} = lambda *given: (has_begun.set(), real(*given))[1]
llrs = wimax_blocks(300_000, 3)
expected = tailbite.decode(llrs, "wimax", backend="cpu").bits
while not has_begun.wait(0.01):
    tailbite.decode(llrs, "wimax", devices=[0])
"""
FORK = """
if not (child := os.fork()):
    signal.alarm(120)
    results = [tailbite.decode(llrs, "wimax", devices=[0]) for _ in range(3)]
    os._exit(int(any(r.backend != "cpu" or (r.bits != expected).any() for r in results)))
print(os.waitpid(child, 0)[1])
"""
STEPS = [("_engine.selection", "open_backend"), ("_cuda.register_cache", "_compile")]


def run_during(module, name, ending):
    variables = {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONWARNINGS": "ignore"}
    return python(DURING.format(module=module, name=name) + ending, **variables)


@pytest.mark.slow
@pytest.mark.parametrize(("module", "name"), STEPS)
def test_a_process_may_fork_and_exit_meanwhile(module, name):
    assert run_during(module, name, FORK) == ("0", "")


@pytest.mark.slow
def test_an_exit_waits_for_the_compile_under_way_and_begins_no_other():
    """NVRTC can crash a process that exits in the middle of a compile."""
    watch = """
from tailbite._cuda import kernels
kernels._compile = lambda name: print("began", name)
def at_the_very_end(threads=threading.enumerate):
    print([thread.name for thread in threads()])
from tailbite import _background
import atexit
atexit.unregister(_background._stop_all)
atexit.register(at_the_very_end)
atexit.register(_background._stop_all)
"""
    assert run_during(*STEPS[1], watch) == ("['MainThread']", "")
