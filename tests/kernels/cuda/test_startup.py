"""Starting a GPU: as late as may be, and with each kernel self-checked before its first use."""

import logging
import sys

import pytest

import tailbite
from support.channel import wimax_blocks
from support.results import assert_same
from tailbite import BackendError
from tailbite._cuda.sources import DECODER_KERNELS
from tailbite._engine import self_check
from tailbite._hosting import Host

CUDA = {"backend": "cuda", "devices": [0]}

pytestmark = pytest.mark.usefixtures("_fresh_start", "gpu")


def test_a_small_batch_leaves_the_gpu_alone(counters):
    decoder = tailbite.Decoder("wimax", devices=[0])
    assert decoder.decode(wimax_blocks(100, 3)).backend == "cpu"
    assert tailbite.Decoder("wimax", **CUDA).backend == decoder.backend == "cuda"
    assert (counters.devices_touched, counters.compiles, counters.launches) == (set(), 0, 0)


def test_only_the_kernels_that_a_batch_needs_are_compiled_and_each_is_checked_first(counters):
    decoder, llrs = tailbite.Decoder("wimax", **CUDA), wimax_blocks(5, 3)
    decoder.decode(llrs)
    assert counters.launches_by_name == {"prepare_integers": 2, "warp_n2_int16": 2}
    compiled = decoder._pipeline.engine.cuda.gpus[0]._kernels._compiled
    assert compiled.keys() == counters.launches_by_name.keys()
    decoder.decode(llrs)
    assert counters.launches_by_name == {"prepare_integers": 3, "warp_n2_int16": 3}


def test_each_self_check_runs_the_kernels_that_it_vouches_for(counters):
    (gpu,) = tailbite.Decoder("wimax", **CUDA)._pipeline.engine.cuda.gpus_for()
    Host("cuda", [0])
    for name in (name for names in DECODER_KERNELS.values() for name in names):
        counters.reset()
        checked = self_check.check_kernel(gpu, name)
        assert name in checked
        assert set(checked) <= counters.launches_by_name.keys()


def test_a_server_checks_every_kernel_before_it_is_ready(counters):
    Host("cuda", [0])
    names = {name for names in DECODER_KERNELS.values() for name in names}
    assert counters.launches_by_name.keys() == names


def test_auto_says_once_what_it_took(caplog):
    with caplog.at_level(logging.INFO, "tailbite"):
        decoders = [tailbite.Decoder(code, devices=[0]) for code in ("wimax", "lte")]
        assert [decoder.backend for decoder in decoders] == ["cuda"] * 2
    assert caplog.text.count("using the CUDA back end") == 1


def test_a_wrong_kernel_is_caught_before_its_first_use(spoil_kernels, caplog):
    spoil_kernels("= short(delta)", "= short(-delta)")
    decoder, llrs = tailbite.Decoder("wimax", **CUDA, method="ea*"), wimax_blocks(30, 0)
    for _ in range(2):
        with pytest.raises(BackendError, match="failed its self-check"):
            decoder.decode(llrs)
    assert [record.levelname for record in caplog.records] == ["ERROR"]
    assert tailbite.Decoder("wimax", devices=[0]).backend == "cpu"


@pytest.mark.parametrize("fault", [("|= kVaried", "|= kLarge"), ("enum Flag", "no C++")])
def test_auto_takes_an_array_off_a_gpu_with_a_bad_kernel(spoil_kernels, fault):
    import cupy

    spoil_kernels(*fault)
    llrs = wimax_blocks(30, 0)
    result = tailbite.decode(cupy.asarray(llrs), "wimax", devices=[0])
    assert result.backend == "cpu"
    assert_same(result, tailbite.decode(llrs, "wimax", backend="cpu"))


def test_a_wrong_simulation_kernel_is_caught(spoil_kernels):
    spoil_kernels("1.0 / 5040", "1.0 / 5041")
    with pytest.raises(BackendError, match="its simulation of code"):
        tailbite.simulate("wimax", 0, rng="fast", **CUDA)


@pytest.mark.parametrize("missing", ["CuPy", "NVRTC", "driver", "device"])
def test_cuda_names_what_is_missing(monkeypatch, caplog, missing):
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
        monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", lambda: 0)
    with pytest.raises(BackendError, match=missing):
        tailbite.Decoder("wimax", backend="cuda")
    with caplog.at_level(logging.INFO, "tailbite"):
        assert tailbite.Decoder("wimax").backend == "cpu"
    assert missing in caplog.text


def test_a_device_that_is_not_there():
    with pytest.raises(BackendError, match="no device 99"):
        tailbite.Decoder("wimax", backend="cuda", devices=[99])


def test_the_source_that_cupy_gets_is_ascii():
    from tailbite._cuda.register_code import RegisterCode
    from tailbite._cuda.sources import KERNELS, source_of_kernel

    sources = [source_of_kernel(name) for names in KERNELS.values() for name in names]
    assert all(map(str.isascii, [*sources, RegisterCode((5, 7), 2, "float", 4).source]))
