"""Inputs that trip other decoders."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tailbite
from support import reference
from support.channel import bits_of, to_int8, transmit, wimax_blocks
from tailbite import CodeError, InputError, OptionError


def clean(bits, generators):
    return (1 - 2 * reference.encode(bits, generators)).astype(np.int8)


def test_hard_bits_of_a_code_that_lacks_an_end_tap(decode):
    result = decode(bits_of("0100010110011000"), "13,14", input_format="hard")
    assert_array_equal(result.bits, bits_of("00100111"))
    assert result.metric == 0


@pytest.mark.parametrize("generators", ["23,32", "13,14", "170,133", "171,33", "6,3", "561,352"])
def test_noiseless_codes_without_end_taps(decode, generators):
    llrs = clean(np.random.default_rng(0).integers(0, 2, (40, 25)), generators)
    result = decode(llrs, generators)
    assert not result.metric.any()
    assert_array_equal(clean(result.bits, generators), llrs)


@pytest.mark.parametrize("length", range(1, 25))
def test_every_short_length(decode, length):
    llrs = clean(np.random.default_rng(length).integers(0, 2, (9, length)), "133,171")
    if length < 6:
        with pytest.raises(InputError, match="needs at least 6"):
            decode(llrs, "133,171")
    else:
        result = decode(llrs, "133,171")
        assert not result.metric.any()
        assert_array_equal(clean(result.bits, "133,171"), llrs)


def test_twelve_bits_at_0_db(decode):
    llrs = to_int8(transmit(np.random.default_rng(0), "133,171", 70, 12, 0)[1])
    least = reference.all_metrics(llrs, "133,171").min(axis=1)
    assert_array_equal(decode(llrs, "133,171").metric, least)


def test_a_clean_float_block_has_metric_zero(decode):
    rng = np.random.default_rng(0)
    llrs = clean(rng.integers(0, 2, (8, 48)), "171,133") * rng.uniform(1e-9, 9, (8, 96))
    assert not decode(llrs, "wimax").metric.any()


@pytest.mark.parametrize("generators", ["171,133", "133,171,165"])
@pytest.mark.parametrize("form", [to_int8, np.float32])
def test_the_opposite_sign(decode, generators, form):
    bits, llrs = transmit(np.random.default_rng(0), generators, 9, 40, 6)
    right, wrong = decode(-form(llrs), generators, positive=1), decode(-form(llrs), generators)
    assert_array_equal(right.bits, bits)
    assert_array_equal(wrong.bits, 1 - bits)
    assert_array_equal(wrong.metric, right.metric)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.uint16, np.int8, np.int64, np.float32])
def test_bits_are_not_taken_for_llrs(decode, dtype):
    with pytest.raises(InputError, match="input_format"):
        decode((wimax_blocks(3, 3) > 0).astype(dtype), "wimax")


def test_offset_binary(decode):
    llrs = wimax_blocks(40, 2)
    result = decode((128 - llrs.astype(int)).astype(np.uint8), "wimax", input_format="offset")
    assert_array_equal(result.metric, reference.minimum_metric(llrs, "171,133"))
    assert_array_equal(result.bits, decode(llrs, "wimax").bits)


@pytest.mark.parametrize(("form", "value"), [("hard", 2), ("offset", 256), ("offset", 0.5)])
def test_values_outside_their_format(form, value):
    values = np.zeros((3, 96))
    values[2, 5] = value
    with pytest.raises(InputError, match="block 2, position 5"):
        tailbite.decode(values, "wimax", input_format=form)


def test_punctured_hard_bits_are_unknown_not_zeros(decode):
    sent = tailbite.encode(np.ones(48, int), "wimax", puncture="110110")
    result = decode(sent, "wimax", puncture="110110", input_format="hard")
    assert result.bits.all()
    assert result.metric == 0


def test_rate_one_ninth(decode):
    generators = "171,133,165,117,135,157,145,173,127"
    bits, llrs = transmit(np.random.default_rng(0), generators, 7, 30, 7)
    assert_array_equal(decode(llrs, generators).bits, bits)


@pytest.mark.parametrize(("text", "converted"), [("109,79", "133,171"), ("0x6D,0x4F", "133,171")])
def test_bit_reversed_generators_are_refused_with_their_conversion(text, converted):
    with pytest.raises(CodeError, match=f"no octal digit.*reverse.*{converted}"):
        tailbite.decode(np.zeros(96), text)


@pytest.mark.parametrize("value", [np.int8(127), np.int8(-128), np.int16(-32768)])
@pytest.mark.parametrize("positive", [0, 1])
def test_the_longest_block_at_full_scale(value, positive):
    llrs = np.full(450_000, value)
    llrs[::1000] = 127 if value < 0 else -127
    result = tailbite.decode(llrs, "lte", positive=positive)
    assert (result.bits == ((value < 0) != positive)).all()
    assert result.metric == 450 * 127


@pytest.mark.parametrize("huge", [np.inf, 1e30])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("method", ["auto", "ea*"])
def test_known_bits(decode, huge, dtype, method):
    rng = np.random.default_rng(0)
    bits, llrs = transmit(rng, "171,133", 41, 48, -1)
    known = rng.random(llrs.shape) < np.linspace(0, 0.6, 41)[:, None]
    signs, llrs = clean(bits, "171,133"), llrs.astype(dtype)
    result = decode(np.where(known, signs * huge, llrs).astype(dtype), "wimax", method=method)
    assert_array_equal(clean(result.bits, "171,133")[known], signs[known])
    least = reference.minimum_metric(np.where(known, signs * 1e4, llrs), "171,133")
    assert (np.abs(result.metric - least) <= 1e-5 * np.abs(llrs * ~known).sum(axis=1)).all()


def test_known_bits_that_contradict_each_other(decode):
    llrs = clean(np.ones(48, int), "171,133") * np.inf
    llrs[7] *= -1
    result = decode(llrs, "wimax")
    assert result.bits.all()
    assert result.metric == np.inf


def test_a_nan_is_named_and_harms_nothing(engine):
    decoder = tailbite.Decoder("wimax", **engine)
    llrs = wimax_blocks(50, 3).astype(np.float32)
    expected = decoder.decode(llrs)
    spoiled = llrs.copy()
    spoiled[[37, 44], 11] = np.nan
    with pytest.raises(InputError, match="block 37, position 11 is NaN") as caught:
        decoder.decode(spoiled)
    assert caught.value.block == 37
    assert_array_equal(decoder.decode(llrs).bits, expected.bits)


def test_a_nan_in_a_later_chunk_has_its_own_number():
    llrs = np.full((30_000, 96), 2, np.float32)
    llrs[29_001, 3] = np.nan
    with pytest.raises(InputError, match="block 29001, position 3"):
        tailbite.decode(llrs, "wimax", threads=2)


def test_shapes(decode):
    llrs = wimax_blocks(6, 3)
    flat = decode(llrs, "wimax")
    assert decode(llrs[:0], "wimax").bits.shape == (0, 48)
    assert decode([], "wimax").metric.shape == (0,)
    one = decode(llrs[2], "wimax")
    assert (one.bits.shape, one.metric) == ((48,), flat.metric[2])
    assert_array_equal(decode(llrs.reshape(2, 3, 96), "wimax").bits, flat.bits.reshape(2, 3, 48))


@pytest.mark.parametrize(
    ("llrs", "message"),
    [
        (np.ones(97), r"96 \(L=48\) and 98"),
        ([[2] * 96, [2] * 96, [2] * 95], "row 2 has 95 values"),
        (np.ones(96, complex), "demodulate first"),
        (["1.5"] * 96, "text"),
        ([2.0] * 95 + [None], "position 95"),
        (3.0, "single number"),
        (np.ma.masked_less(np.arange(96.0), 1), "masked"),
        (np.ones((2, 0)), "not 0"),
        (np.full(2_200_000, 2, np.int8), "too long"),
    ],
)
def test_refusals_name_the_cause(llrs, message):
    with pytest.raises(InputError, match=message) as caught:
        tailbite.decode(llrs, "wimax")
    assert isinstance(caught.value, ValueError)
    assert isinstance(caught.value, tailbite.TailbiteError)


@pytest.mark.parametrize("method", ["auto", "ea*", "ia*"])
@pytest.mark.parametrize("dtype", [np.int8, np.float32])
def test_all_zeros(decode, method, dtype):
    result = decode(np.zeros((9, 96), dtype), "wimax", method=method)
    assert not result.metric.any()
    assert not result.bits.any()


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "variant",
    [
        *(lambda a, t=t: a.astype(t) for t in ("f2", "f8", "g", "i4", "i8", ">f4", ">i2", "O")),
        np.asfortranarray,
        lambda a: np.repeat(a, 2, axis=1)[:, ::2],
        lambda a: np.frombuffer(b"x" + a.astype("f4").tobytes(), "f4", offset=1).reshape(a.shape),
        read_only,
        np.ndarray.tolist,
    ],
)
def test_any_form_of_array(decode, variant):
    llrs = wimax_blocks(35, 1)
    expected, result = decode(llrs, "wimax"), decode(variant(llrs), "wimax")
    assert_array_equal(result.bits, expected.bits)
    assert_allclose(result.metric, expected.metric, rtol=0)


@pytest.mark.parametrize(
    ("code", "options", "error", "message"),
    [
        ("wimx", {}, CodeError, "did you mean wimax"),
        ("171", {}, CodeError, "2 to 16 generators"),
        ("177777,5", {}, CodeError, "from 2 to 15"),
        ("171,133", {"constraint_length": 5}, CodeError, "too short"),
        (171, {}, CodeError, "preset name"),
        ("wimax", {"list": 3}, OptionError, "unknown option 'list'"),
        ("wimax", {"positive": 2}, OptionError, "positive must be"),
        ("wimax", {"method": "wava"}, OptionError, "one of auto"),
        ("wimax", {"puncture": "000"}, OptionError, "at least one 1"),
        ("wimax", {"list_size": 8}, OptionError, "needs a crc"),
        ("wimax", {"crc": "0x1021", "crc_masks": [0xFFFF]}, OptionError, "top term"),
        ("wimax", {"rate_matching": "lte"}, OptionError, "3 generators"),
        ("lte-pdcch", {}, OptionError, "give block_length"),
        ("wimax", {"block_length": 40}, InputError, "needs 80"),
        ("wimax", {"backend": "tpu"}, OptionError, "auto, cuda or cpu"),
        ("wimax", {"threads": 0}, OptionError, "positive integer"),
    ],
)
def test_bad_codes_and_options(code, options, error, message):
    with pytest.raises(error, match=message):
        tailbite.decode(np.full(96, 2.0), code, **options)
