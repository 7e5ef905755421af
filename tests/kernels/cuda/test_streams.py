"""Callers' streams and devices. The stand-in runs a stream's work only when something waits for
it, and on a real GPU a kernel holds the stream up. So a missing wait gives wrong bits."""

import contextlib
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import tailbite
from support.channel import wimax_blocks
from support.foreign import Foreign
from support.results import assert_same, to_host

CUDA = {"backend": "cuda", "devices": [0]}
LLRS = wimax_blocks(64, 3)
DELAY = """
extern "C" __global__ void delay(long long cycles) {
  for (const long long start = clock64(); clock64() - start < cycles;) {}
}
"""
# About a tenth of a second.
DELAY_CYCLES = np.int64(2 * 10**8)

pytestmark = pytest.mark.usefixtures("gpu")


def assert_right(result, llrs=LLRS):
    assert_same(to_host(result), tailbite.decode(llrs, "wimax", backend="cpu"))


def written_late(stream, llrs=LLRS):
    """An array on the device that holds other values until the stream's work has been done."""
    import cupy

    source, array = cupy.asarray(llrs, blocking=True), cupy.asarray(llrs[::-1], blocking=True)
    delay = cupy.RawKernel(DELAY, "delay")
    delay((1,), (1,), (DELAY_CYCLES,), stream=stream)
    array.data.copy_from_device_async(source.data, source.nbytes, stream)
    written_late.source = source
    return array


def in_a_new_thread(function):
    """So that the current stream and device of the tests' own thread stay as they are."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@pytest.mark.parametrize("device", [0, 1])
@pytest.mark.parametrize("kind", ["legacy", "per thread", "own"])
@pytest.mark.parametrize("wrap", [lambda array: array, Foreign], ids=["CuPy", "DLPack"])
def test_the_current_stream_is_waited_for_and_stays_current(request, wrap, kind, device):
    import cupy

    if device:
        request.getfixturevalue("_two_gpus")
    decoder = tailbite.Decoder("wimax", backend="cuda", devices=[device])
    decoder.decode(LLRS)

    def decode():
        with cupy.cuda.Device(device):
            known = {"legacy": cupy.cuda.Stream.null, "per thread": cupy.cuda.Stream.ptds}
            stream = known.get(kind) or cupy.cuda.Stream(non_blocking=True)
            stream.use()
            for on_device in (True, False, True):
                assert_right(decoder.decode(wrap(written_late(stream)), on_device=on_device))
                assert cupy.cuda.get_current_stream().ptr == stream.ptr
            assert_right(decoder.decode(LLRS))
            array = written_late(stream)
        # For device 1, the tasks now run in other threads.
        assert_right(decoder.decode(array, on_device=True))

    in_a_new_thread(decode)


def test_no_launch_or_copy_relies_on_the_current_stream(counters, monkeypatch):
    """On CuPy 14.2, the end of a `with stream:` block may leave another stream current."""
    import cupy

    stray, llrs = cupy.cuda.Stream(non_blocking=True), wimax_blocks(300, 1)
    options = {"crc": 0x13, "list_size": 2, "margin": True, "method": "ea*"}
    for module in ("stream", "device", "backend"):
        monkeypatch.setattr(f"tailbite._cuda.{module}.allocating_for", lambda _: stray)
    for on_device in (True, False):
        found = tailbite.decode(llrs, "wimax", **CUDA, **options, on_device=on_device)
        assert_same(to_host(found), tailbite.decode(llrs, "wimax", backend="cpu", **options))
    assert stray.ptr not in counters.streams_used


def test_the_stand_in_shows_a_missing_wait(stand_in):
    import cupy

    decoder, stream = tailbite.Decoder("wimax", **CUDA), cupy.cuda.Stream(non_blocking=True)
    assert_right(decoder.decode(written_late(None)))
    assert_right(decoder.decode(written_late(stream)), LLRS[::-1])
    stream.synchronize()


def test_narrow_floats_are_widened_before_the_wait(monkeypatch):
    """CuPy's own kernels do not run on the stand-in, so the conversion is imitated."""
    import cupy

    decoder, floats = tailbite.Decoder("wimax", **CUDA), LLRS.astype("f4")
    narrow = cupy.asarray(LLRS)
    decoder.decode(cupy.asarray(floats))

    def widen(_array):
        return written_late(cupy.cuda.get_current_stream(), floats)

    monkeypatch.setattr("tailbite._cuda.backend.is_narrow_float", lambda array: array is narrow)
    monkeypatch.setattr("tailbite._cuda.callers.plain_tensor", widen)
    with cupy.cuda.Stream(non_blocking=True):
        assert_right(decoder.decode(narrow), floats)


@pytest.mark.usefixtures("_two_gpus")
def test_a_tensor_on_a_gpu_that_is_not_current(monkeypatch):
    """As PyTorch does, this one exports only from the current device."""
    import cupy

    current = [0]

    class Tensor(Foreign):
        def __dlpack__(self, **keywords):
            if current[-1] != self.device:
                raise BufferError("Can't export tensors on a different CUDA device index")
            return super().__dlpack__(**keywords)

        def __dlpack_device__(self):
            return 2, self.device

    @contextlib.contextmanager
    def device(number):
        current.append(number)
        with cupy.cuda.Device(number):
            yield
        current.pop()

    torch = types.SimpleNamespace(Tensor=Tensor, cuda=types.SimpleNamespace(device=device))
    monkeypatch.setitem(sys.modules, "torch", torch)
    with cupy.cuda.Device(1):
        tensor = Tensor(written_late(None), 1)
    result = tailbite.decode(tensor, "wimax", backend="cuda", devices=[0, 1], on_device=True)
    assert_right(result)
    assert (result.bits.device.id, current) == (1, [0])
