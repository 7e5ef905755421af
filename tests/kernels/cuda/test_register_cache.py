"""Compiling the register kernels: which batches wait for that, and how much is kept."""

import gc
import threading

import numpy as np
import pytest

import tailbite
from support.channel import wimax_blocks
from support.results import assert_same
from tailbite._background import wait_for_background
from tailbite._hosting import Host, Run, Task

CUDA = {"backend": "cuda", "devices": [0]}

pytestmark = pytest.mark.usefixtures("_fresh_start")


def decode_rightly(counters, llrs, code):
    """Return whether the register kernels ran."""
    before = counters.launches_by_name["register_first_pass"]
    assert_same(tailbite.decode(llrs, code, **CUDA), tailbite.decode(llrs, code, backend="cpu"))
    return counters.launches_by_name["register_first_pass"] > before


def test_only_large_batches_of_short_blocks_take_them(counters, least_for_registers):
    llrs = wimax_blocks(least_for_registers, 3)[:, :24]
    assert not decode_rightly(counters, llrs[1:], "7,5")
    assert not decode_rightly(counters, np.tile(llrs, 10), "7,5")
    assert not decode_rightly(counters, llrs.astype(np.float64), "7,5")
    assert not decode_rightly(counters, llrs, "7,5,3,1")
    assert decode_rightly(counters, llrs, "7,5")
    compiles = counters.compiles
    assert decode_rightly(counters, llrs[:, :14], "7,5")
    assert counters.compiles == compiles


def test_the_cache_keeps_the_latest_codes_and_unloads_the_others(
    counters, least_for_registers, monkeypatch
):
    monkeypatch.setattr("tailbite._cuda.register_cache.MOST_CODES", 2)
    llrs = wimax_blocks(least_for_registers, 3)[:, :20]
    for code in ("3,1", "3,2"):
        assert decode_rightly(counters, llrs, code)
    gc.collect()
    counters.reset()
    compiles = []
    for code in ("3,1", "1,3", "3,1", "3,2"):
        assert decode_rightly(counters, llrs, code)
        compiles.append(counters.compiles)
    assert (compiles, counters.loaded_modules) == ([0, 1, 1, 2], 0)


def test_a_server_does_not_wait_for_them(counters, least_for_registers, monkeypatch):
    from tailbite._cuda import register_cache

    host, llrs = Host("cuda", [0]), wimax_blocks(least_for_registers, 3)
    may_compile, real = threading.Event(), register_cache._compile
    monkeypatch.setattr(
        register_cache, "_compile", lambda code: may_compile.wait(120) and real(code)
    )
    batch = host.plan(Task("7,5", {}), llrs)
    expected = tailbite.decode(llrs, "7,5", backend="cpu").bits

    def takes_registers():
        counters.reset()
        assert (Run().decode(batch, llrs).fields["bits"] == expected).all()
        return "register_first_pass" in counters.launches_by_name

    try:
        assert not takes_registers()
        assert not takes_registers()
    finally:
        may_compile.set()
    wait_for_background(120)
    assert takes_registers()


@pytest.mark.parametrize(
    "fault", [("even[label] + tag", "even[label]"), ("struct Leader", "no C++")]
)
def test_wrong_ones_are_never_used(counters, least_for_registers, spoil_kernels, caplog, fault):
    spoil_kernels(*fault)
    llrs = wimax_blocks(least_for_registers, 3)
    decode_rightly(counters, llrs, "7,5")
    assert not decode_rightly(counters, llrs, "7,5")
    assert caplog.text.count("This code will use slower kernels") == 1
