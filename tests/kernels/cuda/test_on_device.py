"""Work that stays on the device: what may come in, and how little goes back."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tailbite
from support.channel import wimax_blocks
from support.foreign import Foreign
from support.results import assert_same, to_host

CUDA = {"backend": "cuda", "devices": [0]}


def on_cpu(llrs, **options):
    return tailbite.decode(llrs, "wimax", backend="cpu", **options)


@pytest.mark.parametrize(
    ("options", "stays", "count", "most"),
    [
        ({"packed": True}, False, 400, 16),
        ({"crc": "lte16"}, True, 400, 1),
        ({"margin": True}, True, 200, 8),
        ({"soft": "bits"}, True, 6, 8),
    ],
)
def test_bytes_back_to_the_host(counters, options, stays, count, most):
    import cupy

    decoder, llrs = tailbite.Decoder("wimax", **CUDA, **options), wimax_blocks(count, 3)
    array = cupy.asarray(llrs)
    decoder.decode(array)  # for the self-checks
    counters.reset()
    result = decoder.decode(array, on_device=stays)
    assert counters.bytes_to_host <= most * count
    assert isinstance(result.metric, cupy.ndarray) == stays
    assert_same(to_host(result), on_cpu(llrs, **options))


@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize("shape", [(96,), (2, 3, 96), (0, 96)])
def test_results_on_the_device_have_the_inputs_shape(shape):
    llrs = np.resize(wimax_blocks(6, 0), shape)
    result = tailbite.decode(llrs, "wimax", **CUDA, crc="lte8", on_device=True)
    assert_same(to_host(result), on_cpu(llrs, crc="lte8"))


def test_on_device_needs_a_gpu():
    with pytest.raises(tailbite.BackendError, match='backend="cpu"'):
        on_cpu(wimax_blocks(1, 3), on_device=True)


def test_dlpack(counters):
    import cupy

    llrs = wimax_blocks(20, 2).astype(np.float16)
    decoder = tailbite.Decoder("wimax", devices=[0])
    foreign = Foreign(cupy.asarray(llrs.T.copy()).T)
    decoder.decode(foreign)  # for the self-checks
    counters.reset()
    result = decoder.decode(foreign)
    assert_same(result, on_cpu(llrs))
    assert (result.backend, counters.bytes_to_device < 1000) == ("cuda", True)
    with pytest.raises(tailbite.InputError, match="on GPU 1"):
        decoder.decode(Foreign(foreign.array, (2, 1)))


def test_dlpack_on_the_host():
    llrs = wimax_blocks(5, 3)
    assert_same(on_cpu(Foreign(llrs)), on_cpu(llrs))


def test_pinned_input_is_not_staged(counters, monkeypatch):
    import cupyx

    llrs, decoder = wimax_blocks(30, 3), tailbite.Decoder("wimax", **CUDA)
    pinned, staged, copy = cupyx.empty_like_pinned(llrs), [], np.copyto
    pinned[:] = llrs
    decoder.decode(llrs)  # for the self-checks
    monkeypatch.setattr(np, "copyto", lambda a, b, **k: (staged.append(a.shape), copy(a, b, **k)))
    counters.reset()
    for array, copies in ((pinned, 0), (llrs, 1), (pinned[::-1], 2)):
        assert_array_equal(decoder.decode(array).bits, on_cpu(array).bits)
        assert staged.count(llrs.shape) == copies
    assert counters.pageable_bytes == 0


@pytest.mark.parametrize("length", [5, 48, 61])
@pytest.mark.parametrize(
    "options", [{"termination": "open"}, {"feedback": "133", "termination": "zero-tail"}]
)
def test_packed(decode, length, options):
    llrs = np.random.default_rng(0).standard_normal((9, 2 * length + 12))
    for part in (llrs, llrs[0], llrs[:0]):
        plain, packed = (decode(part, "171,133", **options, packed=p).bits for p in (False, True))
        assert_array_equal(packed, np.packbits(plain, axis=-1), strict=True)
