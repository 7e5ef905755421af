"""The register kernels against the CPU back end. Each code and type takes seconds to compile."""

import numpy as np
import pytest

import tailbite
from support.channel import to_int8, transmit
from support.results import assert_same, to_host

CUDA = {"backend": "cuda", "devices": [0]}
# Two warps and a part of one.
BLOCKS = 75


@pytest.fixture
def compare(counters, _small_batches_take_registers):
    """Decodes on both back ends. `test_full_size.py` has batches that need no lower threshold."""
    import cupy

    def compare(values, code, on_gpu=None, **options):
        expected = tailbite.decode(values, code, backend="cpu", **options)
        before = counters.launches_by_name["register_first_pass"]
        array = cupy.asarray(values) if on_gpu is None else on_gpu
        found = tailbite.decode(array, code, **CUDA, **options, on_device=True)
        assert_same(to_host(found), expected)
        assert counters.launches_by_name["register_first_pass"] > before

    return compare


def noisy(code, length, dtype, count=BLOCKS, **options):
    """Rows of every kind: codewords in noise, noise alone, many ties, and the type's extremes."""
    rng = np.random.default_rng(length)
    message_bits = length - {"lte16": 16, "0x13": 4}.get(options.get("crc"), 0)
    sent = 1.0 - 2 * tailbite.encode(rng.integers(0, 2, (count, message_bits)), code, **options)
    if options.get("positive"):
        sent = -sent
    llrs = sent + 0.9 * rng.standard_normal(sent.shape)
    llrs[1::5] -= sent[1::5]
    top = np.iinfo(dtype).max if np.dtype(dtype).kind == "i" else 1e3
    llrs = np.clip(llrs * top / 3, -top - 1, top)
    llrs[2::5] = np.rint(llrs[2::5] * 2 / top)
    llrs[3::5] = np.where(llrs[3::5] > 0, top, -top - 1)
    llrs[4:5], llrs[9:10], llrs[14:15] = 0, top, -top - 1
    return llrs.astype(dtype)


@pytest.mark.usefixtures("_either_order")
@pytest.mark.parametrize("dtype", ["int8", "float32"])
@pytest.mark.parametrize("code", ["171,133", "133,171,165"])
def test_every_length_and_termination(compare, code, dtype):
    for length in (6, 7, 16, 17, 31, 32, 40, 48, 61, 96, 106):
        for termination in ("tail-biting", "zero-tail", "truncated", "open"):
            options = {"termination": termination, "packed": length % 2 == 1}
            compare(noisy(code, length, dtype, termination=termination), code, **options)
    compare(noisy(code, 112, dtype), code)


@pytest.mark.usefixtures("_either_order")
@pytest.mark.parametrize(
    ("code", "dtype"),
    [("3,1", "float32"), ("7,5,3", "int8"), ("15,16", "int16"), ("23,32", "int8")],
)
def test_smaller_codes(compare, code, dtype):
    for length in (5, 24, 45, 100):
        for termination in ("tail-biting", "truncated", "open"):
            values = noisy(code, length, dtype, termination=termination)
            compare(values, code, termination=termination)


@pytest.mark.parametrize("dtype", ["int8", "float32"])
@pytest.mark.parametrize(
    ("code", "length", "options"),
    [
        ("171,133", 48, {"puncture": "1101"}),
        ("171,133", 45, {"puncture": "110110", "termination": "zero-tail", "invert": "01"}),
        ("171,133", 30, {"layout": "streams", "positive": 1}),
        ("171,133", 33, {"preload": "first"}),
        ("171,133", 40, {"feedback": "133", "termination": "zero-tail"}),
        ("171,133", 41, {"feedback": "171", "packed": True}),
        ("171,133", 20, {"feedback": "133", "termination": "open"}),
        ("171,133", 48, {"method": "ea*", "count_work": True}),
        ("171,133", 48, {"method": "ia*", "packed": True}),
        ("171,133", 30, {"crc": "0x13", "crc_masks": [0, 5]}),
        ("171,133", 24, {"crc": "0x13", "list_size": 4, "margin": True, "termination": "open"}),
        ("171,133", 12, {"soft": "coded", "termination": "zero-tail", "packed": True}),
        ("133,171,165", 43, {"rate_matching": "lte", "coded_length": 72, "crc": "lte16"}),
        ("133,171,165", 40, {"rate_matching": "lte", "coded_length": 250, "invert": "100"}),
    ],
)
def test_options(compare, code, length, options, dtype):
    values = noisy(code, length, dtype, 40, **options)
    compare(values, code, block_length=length, **options)


def test_repeats_whose_sums_need_wider_metrics(compare):
    options = {"rate_matching": "lte", "coded_length": 1920, "block_length": 40}
    compare(noisy("133,171,165", 40, "int8", **options), "133,171,165", **options)


def test_unsigned_input(compare):
    levels = (128 - noisy("171,133", 48, "int8").astype(int)).clip(0, 255).astype(np.uint8)
    compare(levels, "171,133", input_format="offset")
    compare(levels >> 5, "171,133", input_format="offset", offset_bits=3, packed=True)
    compare(levels > 128, "171,133", input_format="hard")


@pytest.mark.parametrize("count", [1, 31, 32, 33, 200])
def test_any_batch_size(compare, count):
    compare(to_int8(transmit(np.random.default_rng(0), "171,133", count, 48, 0)[1]), "171,133")


@pytest.mark.parametrize("dtype", ["int8", "float32"])
def test_any_layout(compare, dtype):
    import cupy

    values = noisy("171,133", 24, dtype)
    for array in (
        cupy.asarray(values.T.copy()).T,
        cupy.asarray(values.repeat(2, axis=1))[:, ::2],
        cupy.asarray(values[:, ::-1].copy())[:, ::-1],
        cupy.asarray(np.pad(values, 3))[3:-3, 3:-3],
        values,
    ):
        compare(values, "171,133", array)


@pytest.mark.usefixtures("_either_order")
@pytest.mark.parametrize("termination", ["tail-biting", "zero-tail"])
def test_floats_of_every_scale(compare, termination):
    rng, shape = np.random.default_rng(0), (400, 48)
    tops, spans = rng.integers(-135, 124, (400, 1)), rng.choice([1, 1, 12, 25, 60], (400, 1))
    llrs = rng.standard_normal(shape) * 2.0 ** (tops - rng.integers(0, spans, shape))
    # Sums at and about powers of two, and known bits.
    llrs[:20] = np.sign(llrs[:20]) / 48 * (1 + 2.0**-23 * np.arange(-10, 10)[:, None])
    llrs[20:40] = np.sign(llrs[20:40]) * np.repeat([1, 2], [32, 16])
    llrs[40:70] = rng.standard_normal((30, 48))
    llrs[40:70, ::7] *= np.repeat([np.inf, 1e30, 1e5], 10)[:, None]
    compare(llrs.astype(np.float32), "171,133", termination=termination)


def test_nan_is_refused(compare):
    values = noisy("171,133", 48, "float32")
    values[70, 9] = np.nan
    compare(values[:70], "171,133")
    with pytest.raises(tailbite.InputError, match="block 70, position 9"):
        tailbite.decode(values, "171,133", **CUDA)


def test_more_blocks_stay_open_than_the_first_launch_takes(compare, monkeypatch):
    monkeypatch.setattr("tailbite._cuda.launches.Launcher.items_in_a_launch", lambda *_: 5)
    compare(noisy("171,133", 48, "float32"), "171,133", packed=True)
