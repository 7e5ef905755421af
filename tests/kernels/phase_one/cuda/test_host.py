"""The host's side of the CUDA back end: transfers, sharing, start-up and failures."""

import logging
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tailbite
from support.channel import wimax_blocks
from tailbite import BackendError
from tailbite._engine import selection


@pytest.fixture
def _fresh_start(monkeypatch):
    monkeypatch.setattr(selection, "_started", {})
    selection._announce.cache_clear()


def cuda_decoder(stand_in, backend="cuda", devices=(0,), **options):
    decoder = tailbite.Decoder("wimax", backend=backend, devices=devices, **options)
    assert decoder.backend == "cuda"
    stand_in.reset()
    return decoder


def assert_right(result, llrs):
    assert_array_equal(result.bits, tailbite.decode(llrs, "wimax", backend="cpu").bits)


def test_little_comes_back_and_all_through_pinned_memory(stand_in):
    llrs = wimax_blocks(4200, 3)
    assert_right(cuda_decoder(stand_in).decode(llrs), llrs)
    assert stand_in.bytes_to_host <= 128 * len(llrs)
    assert llrs.nbytes <= stand_in.bytes_to_device < 1.01 * llrs.nbytes
    assert stand_in.pageable_bytes == 0
    assert len(stand_in.streams_used) >= 2


def test_a_cupy_array_makes_no_trip_through_the_host(stand_in):
    import cupy

    llrs = wimax_blocks(300, 4).astype(np.float32)
    array = cupy.asarray(llrs)
    assert_right(cuda_decoder(stand_in).decode(array), llrs)
    assert stand_in.bytes_to_host < 60 * len(llrs)
    assert stand_in.bytes_to_device < 1000


def test_new_codes_cause_no_compile(stand_in):
    cuda_decoder(stand_in)
    for code in ("165,117", "13,15,17", "2671,3515"):
        assert tailbite.decode(np.full(120, 2.5), code, backend="cuda", devices=[0]).metric == 0
    assert stand_in.compiles == 0


def test_two_devices_share_a_batch(stand_in):
    llrs = wimax_blocks(3000, 4)
    assert_right(cuda_decoder(stand_in, devices=[0, 1]).decode(llrs), llrs)
    assert set(stand_in.launches_by_device) == {0, 1}
    assert_right(cuda_decoder(stand_in, devices=[1]).decode(llrs[:9]), llrs[:9])
    assert set(stand_in.launches_by_device) == {1}


@pytest.mark.parametrize("phantom", [0, 1 << 30], ids=["foreseen", "unforeseen"])
@pytest.mark.parametrize("method", ["auto", "ea*"])
def test_little_device_memory(stand_in, phantom, method):
    import cupy

    decoder, llrs = cuda_decoder(stand_in, method=method), wimax_blocks(500, 2)
    cupy.get_default_memory_pool().free_all_blocks()
    stand_in.memory_limit, stand_in.phantom_bytes = 600_000, phantom
    result = decoder.decode(llrs)
    assert_array_equal(result.metric, tailbite.decode(llrs, "wimax", backend="cpu").metric)
    assert result.backend == "cuda"
    assert (stand_in.refused_allocations > 0) == (phantom > 0)


def test_no_device_memory_at_all(stand_in):
    import cupy

    strict, lenient = cuda_decoder(stand_in), cuda_decoder(stand_in, backend="auto")
    cupy.get_default_memory_pool().free_all_blocks()
    stand_in.memory_limit, llrs = 0, wimax_blocks(5, 3)
    with pytest.raises(BackendError, match="no memory left"):
        strict.decode(llrs)
    assert lenient.decode(llrs).backend == "cpu"
    stand_in.reset()
    assert_right(strict.decode(llrs), llrs)


@pytest.mark.usefixtures("_fresh_start")
def test_after_a_sticky_error_auto_finishes_on_the_cpu(stand_in, caplog):
    decoder, llrs = cuda_decoder(stand_in, backend="auto"), wimax_blocks(3000, 2)
    stand_in.fail_next_launch()
    result = decoder.decode(llrs)
    assert_right(result, llrs)
    assert (result.backend, decoder.backend) == ("cpu", "cpu")
    assert "the GPU failed" in caplog.text


@pytest.mark.usefixtures("_fresh_start")
def test_after_a_sticky_error_cuda_never_falls_back(stand_in):
    decoder = cuda_decoder(stand_in)
    stand_in.fail_next_launch()
    for _ in range(2):
        with pytest.raises(BackendError, match="the GPU failed"):
            decoder.decode(wimax_blocks(5, 3))


@pytest.mark.usefixtures("_fresh_start", "gpu")
def test_auto_says_once_what_it_took(caplog):
    with caplog.at_level(logging.INFO, "tailbite"):
        assert [tailbite.Decoder(code).backend for code in ("wimax", "lte")] == ["cuda"] * 2
    assert caplog.text.count("using the CUDA back end") == 1


@pytest.mark.usefixtures("_fresh_start", "gpu")
def test_a_wrong_kernel_is_caught_by_the_self_check(monkeypatch, caplog):
    from tailbite._phase_one.cuda import device

    source_of = device.source_of
    wrong = "Delta(delta)", "Delta(-delta)"
    monkeypatch.setattr(device, "source_of", lambda name: source_of(name).replace(*wrong))
    with pytest.raises(BackendError, match="failed its self-check"):
        tailbite.Decoder("wimax", backend="cuda", devices=[0])
    assert [record.levelname for record in caplog.records] == ["ERROR"]
    assert tailbite.Decoder("wimax", devices=[0]).backend == "cpu"


@pytest.mark.usefixtures("_fresh_start")
@pytest.mark.parametrize("missing", ["CuPy", "NVRTC", "driver", "device"])
def test_cuda_names_what_is_missing(stand_in, monkeypatch, caplog, missing):
    import cupy
    from cupy.cuda import nvrtc

    def fail(error):
        raise error

    if missing == "CuPy":
        monkeypatch.delitem(sys.modules, "cupy")
        monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    elif missing == "NVRTC":
        monkeypatch.setattr(nvrtc, "getVersion", lambda: fail(RuntimeError("libnvrtc.so.12")))
    elif missing == "driver":
        error = cupy.cuda.runtime.CUDARuntimeError(35)
        monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", lambda: fail(error))
    else:
        stand_in.device_count = 0
    with pytest.raises(BackendError, match=missing):
        tailbite.Decoder("wimax", backend="cuda")
    with caplog.at_level(logging.INFO, "tailbite"):
        assert tailbite.Decoder("wimax").backend == "cpu"
    assert missing in caplog.text


@pytest.mark.usefixtures("gpu")
def test_a_device_that_is_not_there():
    with pytest.raises(BackendError, match="no device 99"):
        tailbite.Decoder("wimax", backend="cuda", devices=[99])
