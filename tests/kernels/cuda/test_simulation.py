"""Simulation on the device against the CPU's."""

from functools import partial

import pytest
from numpy.testing import assert_array_equal

import tailbite
from tailbite._coding.plan import make_plan
from tailbite._coding.scheme import resolve
from tailbite._simulate.channel import transmit
from tailbite._simulate.monte_carlo import block_shape
from tailbite._simulate.philox import PhiloxSource
from tailbite._work import Control

CUDA = {"backend": "cuda", "devices": [0]}
SCHEMES = [
    ("wimax", {}),
    ("wimax", {"block_length": 129, "termination": "open", "positive": 1}),
    ("wimax", {"block_length": 32, "preload": "first", "input_format": "hard"}),
    ("wimax", {"puncture": "110110", "termination": "truncated", "input_format": "offset"}),
    ("lte-pbch", {}),
    ("lte-pdcch", {"block_length": 43, "coded_length": 72, "crc_masks": [77, 5], "list_size": 4}),
    ("gsm-xcch", {}),
    ("15,13", {"feedback": "13", "block_length": 20, "crc": 0x13, "crc_init": 9}),
    ("15,13", {"feedback": "13", "termination": "zero-tail", "crc": 0xB, "crc_reversed": True}),
    (
        "7,5,3,6,7",
        {"layout": "streams", "invert": "01001", "input_format": "offset", "offset_bits": 3},
    ),
]

fast = partial(tailbite.simulate, rng="fast")


@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize(("code", "options"), SCHEMES)
def test_received_values_are_the_cpus_bit_for_bit(code, options):
    from tailbite._simulate.on_gpu import _blocks, _require_kernels

    scheme = resolve(code, options)
    steps, length = block_shape(scheme)
    plan = make_plan(resolve(code, options | {"block_length": steps}), length)
    (gpu,) = tailbite.Decoder("wimax", **CUDA)._pipeline.engine.cuda.gpus_for()
    gpu.call(Control(), _require_kernels, gpu)
    for first_block, ebn0 in ((0, 2), (2**40 + 3, -100), (77, 100)):
        source = PhiloxSource((5, 2**32 - 1), first_block)
        found = gpu.call(Control(), _blocks(plan, ebn0, source, 70).transmit).get()
        assert_array_equal(found, transmit(plan.scheme, steps, ebn0, 70, source)[1])


@pytest.mark.usefixtures("_either_order")
@pytest.mark.parametrize(("code", "options"), SCHEMES)
def test_counts_are_the_cpus(code, options):
    settings = {"max_blocks": 100, "min_errors": 100} | options
    (point,) = fast(code, -1, **CUDA, **settings)
    assert [point] == fast(code, -1, backend="cpu", **settings)
    assert point.block_errors > 5


@pytest.mark.usefixtures("_small_batches_take_registers")
def test_a_point_ends_at_the_same_batch_and_only_counts_come_back(counters, monkeypatch):
    # Batches of 100 blocks, so that a task has many.
    monkeypatch.setattr("tailbite._simulate.trials._BATCH_VALUES", 9600)
    settings, seen = {"min_errors": 130, "crc": "0x13"}, []
    fast("wimax", 2, **CUDA, **settings)  # for the self-checks
    counters.reset()
    (point,) = fast("wimax", 2, **CUDA, **settings, progress=seen.append)
    assert [point] == fast("wimax", 2, backend="cpu", **settings)
    assert len(seen) < 8 < 30 < point.blocks // 100
    assert counters.launches_by_name["register_first_pass"]
    assert counters.bytes_to_host < 2 * point.blocks > counters.bytes_to_device


def test_little_device_memory(counters):
    import cupy

    simulate = partial(fast, "7,5", 3, max_blocks=200, min_errors=200, block_length=200)
    expected = simulate(**CUDA)
    cupy.get_default_memory_pool().free_all_blocks()
    counters.memory_limit = cupy.get_default_memory_pool().total_bytes() + 300_000
    assert simulate(**CUDA) == expected == simulate(backend="cpu")
    assert counters.refused_allocations


@pytest.mark.usefixtures("_fresh_start")
def test_a_short_simulation_leaves_the_gpu_alone(counters):
    assert fast("wimax", 0, devices=[0])[0].block_errors >= 100
    assert counters.devices_touched == set()
