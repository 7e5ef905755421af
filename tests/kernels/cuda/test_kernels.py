"""The kernels against NumPy and against the CPU back end."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tailbite
from support import reference
from support.channel import to_int8, transmit, wimax_blocks
from support.foreign import Foreign
from support.results import assert_same, to_host
from tailbite._jit.rows import array_of

CUDA = {"backend": "cuda", "devices": [0]}


@pytest.mark.parametrize("gain", [1, 200])
@pytest.mark.parametrize("generators", ["171,133", "133,171,165", "23,32", "561,753"])
def test_delta_tables_equal_numpys(engine, monkeypatch, generators, gain):
    llrs = to_int8(transmit(np.random.default_rng(0), generators, 21, 30, 0)[1]) * np.int16(gain)
    decoder, seen = tailbite.Decoder(generators, method="ea*", **engine), []
    decoder.decode(llrs)  # for the self-checks

    def check(_plan, found, prepared, *_):
        received = array_of(prepared.values)
        deltas, metrics = reference.first_pass(received, generators)
        assert_array_equal(found.deltas, deltas.reshape(len(received), -1))
        assert_array_equal(found.last_bounds, metrics)
        seen.extend(received)

    for stages in ("_engine.cpu", "_cuda.stages"):
        monkeypatch.setattr(f"tailbite.{stages}.phase_two", check)
    decoder.decode(llrs)
    assert 5 < len(seen) < 21


def with_known_bits(llrs):
    return np.where(np.abs(llrs) > 1.2, llrs * np.inf, llrs)


@pytest.mark.usefixtures("_either_order")
@pytest.mark.parametrize(
    "form",
    [to_int8, lambda llrs: np.rint(llrs).astype(np.int16), np.float32, with_known_bits],
    ids=["int8", "ties", "float32", "known"],
)
@pytest.mark.parametrize(
    ("generators", "length", "count"),
    [
        ("171,133", 48, 41),
        ("133,171,165", 41, 13),
        ("170,33,165,117", 7, 13),
        ("171,133,165,117,135", 20, 5),
        ("3,1", 33, 9),
        ("23,32", 17, 70),
        ("561,753", 30, 5),
        ("46321,51271", 14, 1),
        ("171,133", 800, 3),
        ("133,171,165", 641, 1),
    ],
)
def test_results_equal_the_cpus(generators, length, count, form):
    rng = np.random.default_rng(0)
    llrs = form(transmit(rng, generators, count, length, -3)[1])
    for method in ("auto", "ea*")[: 1 + (length < 100)]:
        options = {"method": method, "count_work": True}
        found = tailbite.decode(llrs, generators, **CUDA, **options)
        assert found.backend == "cuda"
        assert_same(found, tailbite.decode(llrs, generators, backend="cpu", **options))


EXTRAS = {"margin": True, "crc": 0x13, "crc_init": 5, "crc_masks": [9, 2, 4], "list_size": 5}


@pytest.mark.usefixtures("_either_order")
@pytest.mark.parametrize(
    "form",
    [lambda llrs: np.rint(llrs).astype(np.int8), np.float32, with_known_bits],
    ids=["ties", "float32", "known"],
)
@pytest.mark.parametrize(
    ("generators", "options", "count", "length"),
    [
        ("171,133", {"packed": True, "method": "ea*", "count_work": True}, 12, 48),
        ("171,133", {"soft": "bits"}, 1, 12),
        ("15,16", {"soft": "coded", "feedback": "15", "invert": "10", "positive": 1}, 30, 13),
        ("13,15,17", {"soft": "bits", "termination": "open", "feedback": "13"}, 9, 20),
        ("23,35", {"soft": "coded", "termination": "open", "layout": "streams"}, 9, 20),
        ("561,753", {"soft": "coded", "termination": "truncated"}, 3, 70),
        ("2335,3661,2467,3175,3043", {"soft": "bits", "termination": "zero-tail"}, 1, 24),
        ("2335,3661", {}, 2, 12),
    ],
)
def test_margin_soft_and_list_equal_the_cpus(generators, options, count, length, form):
    import cupy

    llrs = form(transmit(np.random.default_rng(0), generators, count, length, -3)[1])
    expected = tailbite.decode(llrs, generators, backend="cpu", **EXTRAS, **options)
    found = tailbite.decode(
        cupy.asarray(llrs), generators, **CUDA, **EXTRAS, **options, on_device=True
    )
    assert_same(to_host(found), expected)


@pytest.mark.usefixtures("gpu")
def test_margins_that_the_passes_leave_open(monkeypatch):
    for module in ("_list.second_best", "_cuda.tasks"):
        monkeypatch.setattr(f"tailbite.{module}.auto_passes", lambda _: 3)
    llrs = np.float32(wimax_blocks(20, None))
    expected = tailbite.decode(llrs, "wimax", backend="cpu", margin=True)
    assert_same(tailbite.decode(llrs, "wimax", **CUDA, margin=True), expected)


@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize("dtype", [np.float32, np.float16])
@pytest.mark.parametrize("repeats", [1, 3.3])
def test_floats_without_fp64_round_as_the_cpus(dtype, repeats):
    rng, info, shape = np.random.default_rng(0), np.finfo(dtype), (150, int(36 * repeats))
    tops = rng.integers(info.minexp - 5, info.maxexp - 3, (150, 1))
    spans = rng.choice([1, 12, 35, 60], (150, 1))
    llrs = rng.standard_normal(shape) * 2.0 ** (tops - rng.integers(0, spans, shape))
    # Repeats that cancel, sums that are powers of two, and silence.
    llrs[:9, -36:], llrs[9:12], llrs[12] = -llrs[:9, :36], np.sign(llrs[9:12]) / 36, 0
    options = {"rate_matching": "lte", "block_length": 12, "termination": "truncated"}
    options |= {"margin": True, "soft": "bits", "invert": "100"}
    found = tailbite.decode(llrs.astype(dtype), "7,5,3", **CUDA, **options)
    assert_same(found, tailbite.decode(llrs.astype(dtype), "7,5,3", backend="cpu", **options))


@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize("dtype", ["i1", "i2", "i8", "f2", "f4", "f8"])
def test_cupy_arrays_in_any_layout(dtype):
    import cupy

    llrs = wimax_blocks(30, 0).astype(dtype)
    options = {"method": "ea*", "crc": "0x13", "list_size": 4}
    expected = tailbite.decode(llrs, "wimax", backend="cpu", **options)
    for array in (
        cupy.asarray(llrs),
        cupy.asarray(llrs.T.copy()).T,
        cupy.asarray(llrs.repeat(2, axis=1))[:, ::2],
        cupy.asarray(llrs[::-1].copy())[::-1],
    ):
        assert_same(tailbite.decode(array, "wimax", **CUDA, **options), expected)


@pytest.mark.usefixtures("gpu")
@pytest.mark.parametrize("dtype", ["i2", "f4", "f8"])
@pytest.mark.parametrize(("header", "trailer"), [(3, 0), (0, 1), (1, 7)])
def test_misaligned_views_of_raw_frames(dtype, header, trailer):
    """The first address, the distance between rows, or both are no multiple of a value's size. A
    misaligned load is fatal on a GPU, and on the stand-in under AddressSanitizer."""
    import cupy

    llrs = wimax_blocks(6, 2).astype(dtype).reshape(2, 3, 96)
    frames = cupy.asarray(np.pad(llrs.view("u1"), [(0, 0), (0, 0), (header, trailer)]))
    view = frames[:, :, header : header + 96 * llrs.itemsize].view(dtype)
    for index in ((), 1, (1, 1)):
        expected = tailbite.decode(llrs[index], "wimax", backend="cpu")
        assert_same(tailbite.decode(view[index], "wimax", **CUDA), expected)
        # DLPack counts strides in values, so it can carry only a misaligned first address.
        if (header + trailer) % llrs.itemsize == 0:
            assert_same(tailbite.decode(Foreign(view[index]), "wimax", **CUDA), expected)


@pytest.mark.usefixtures("gpu")
def test_cupy_arrays_are_checked_like_any_other():
    import cupy

    bits = reference.encode(np.eye(48, dtype=int), "171,133")
    with pytest.raises(tailbite.InputError, match="input_format"):
        tailbite.decode(cupy.asarray(bits), "wimax", **CUDA)
    hard = tailbite.decode(cupy.asarray(bits > 0), "wimax", input_format="hard", **CUDA)
    assert_array_equal(hard.bits, np.eye(48))
    llrs = bits - 0.5
    assert_array_equal(
        tailbite.decode(cupy.asarray(-llrs), "wimax", backend="cpu").bits, np.eye(48)
    )
    llrs[4, 9] = np.nan
    with pytest.raises(tailbite.InputError, match="block 4, position 9"):
        tailbite.decode(cupy.asarray(llrs), "wimax", **CUDA)
