"""Slips of convention get a warning or a refusal that offers the cure, and the cure works."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tailbite
from support import reference
from support.channel import bits_of, to_int8, transmit, wimax_blocks
from support.frames import lengths_for
from support.results import assert_same
from tailbite import Code, CodeError, InputError, InputWarning, OptionError

pytestmark = pytest.mark.filterwarnings("error::tailbite.InputWarning")

THREE_BITS = [7, 0, 7, 0, 0, 0, 7, 7, 7, 0, 0, 7, 7, 7, 7, 7]
WORD = bits_of("10110010")


def warned(call, *arguments, **options):
    """The result, and the text of the one warning."""
    with pytest.warns(InputWarning) as caught:
        result = call(*arguments, **options)
    (warning,) = caught
    assert warning.filename == __file__
    return result, str(warning.message)


def test_three_bit_levels(decode):
    result, text = warned(decode, THREE_BITS, "171,133")
    assert not result.bits.any()
    assert 'input_format="offset" and offset_bits=3' in text
    assert "offset_bits=3" in warned(decode, THREE_BITS, "171,133", input_format="offset")[1]
    result = decode(THREE_BITS, "171,133", input_format="offset", offset_bits=3)
    assert_array_equal(result.bits, WORD)


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float32])
@pytest.mark.parametrize("width", range(1, 9))
def test_offset_levels_are_llrs_about_their_middle(decode, width, dtype):
    levels = np.random.default_rng(width).integers(0, 1 << width, (40, 20))
    llrs = (128 if width == 8 else (2**width - 1) / 2) - levels
    best, second = np.sort(reference.all_metrics(llrs, "13,17"))[:, :2].T
    options = {"input_format": "offset", "offset_bits": width, "margin": True}
    result = decode(levels.astype(dtype), "13,17", **options)
    assert_array_equal(result.metric, best)
    assert_array_equal(result.margin, second - best)
    assert decode(levels[0].astype(dtype), "13,17", **options).metric == best[0]


def test_offset_bits_is_checked(decode):
    with pytest.raises(InputError, match=r"position 1 is 8, but .*offset_bits=3 .* 0 to 7"):
        decode([7, 8] * 8, "wimax", input_format="offset", offset_bits=3)
    with pytest.raises(OptionError, match="needs input_format"):
        decode(THREE_BITS, "wimax", offset_bits=3)


def test_three_bits_lose_little_and_one_bit_is_hard():
    def errors(**options):
        run = {"min_errors": 10**6, "max_blocks": 20_000}
        return tailbite.simulate("wimax", 2, **run, **options)[0].block_errors

    one, three = (errors(input_format="offset", offset_bits=width) for width in (1, 3))
    assert one == errors(input_format="hard")
    assert errors() < three < 1.6 * errors()


@pytest.mark.parametrize(
    ("form", "remedy"),
    [
        (lambda llrs: 128 - llrs.astype(int), "offset_bits=8"),
        (lambda llrs: 1 / (1 + np.exp(llrs / 20)), "middle=0.5"),
        (lambda llrs: (1 - np.sign(llrs // 20)) / 2, "middle"),
        (lambda llrs: 32768 - 200 * llrs.astype(int), "offset_bits=16"),
    ],
    ids=["bytes", "probabilities", "erasures", "words"],
)
def test_values_with_no_sign(decode, form, remedy):
    values = form(wimax_blocks(5, 3))
    result, text = warned(decode, values, "wimax")
    assert remedy in text
    assert_same(decode(values, "wimax", input_format="llr"), result)


def test_the_whole_call_is_judged_once():
    llrs = np.abs(wimax_blocks(30_000, 3))
    warned(tailbite.decode, llrs, "wimax", threads=2)
    steps = np.repeat(np.int8([5, 9]), llrs.size // 2).reshape(llrs.shape)
    warned(tailbite.decode, steps, "wimax")
    llrs[-1, -1] = -1
    tailbite.decode(llrs, "wimax", threads=2)


def test_a_gpu_array_is_judged_on_the_device(gpu):
    import cupy

    decoder = tailbite.Decoder("wimax", backend="cuda", devices=[0])
    assert "offset_bits=3" in warned(decoder.decode, cupy.asarray(np.int8([THREE_BITS] * 3)))[1]
    for values in (np.full((3, 16), 4.0), wimax_blocks(3, 3)):
        decoder.decode(cupy.asarray(values))


def test_ordinary_calls_get_no_warning():
    rng = np.random.default_rng(0)
    for name, preset in tailbite.PRESETS.items():
        tailbite.simulate(name, 3, max_blocks=4, **lengths_for(preset.options))
    for code in ("7,5", "5,7,7", "13,15", "15,17", "3,1", "155,117", "25,33,37", "11,17"):
        llrs = transmit(rng, code, 50, 24, 6)[1]
        for crc in (None, 3, 0xB, 0x13, 0x25, 0x63, 0x67, 0x107, "lte8", "lte16"):
            tailbite.decode(llrs, code, crc=crc)
    for llrs in (np.zeros(96), np.full(96, 3.0), np.full(96, np.inf), np.empty((0, 96))):
        tailbite.decode(llrs, "wimax")
    tailbite.decode(np.zeros(96, int), "wimax", input_format="hard")
    tailbite.decode(128 - wimax_blocks(1, 3).astype(int), "wimax", input_format="offset")


@pytest.mark.parametrize(
    ("coded", "given", "wrong", "meant"),
    [
        ("0010000101111110", "111,101", "10000100", "7,5"),
        ("1010001110011111", Code([171, 133]), "10111001", "171,133"),
    ],
)
def test_generators_in_another_base(coded, given, wrong, meant):
    result, text = warned(tailbite.decode, bits_of(coded), given, input_format="hard")
    assert_array_equal(result.bits, bits_of(wrong))
    assert f'"{meant}"' in text
    assert f'"{meant}"' in warned(tailbite.encode, WORD, given)[1]
    assert_array_equal(tailbite.decode(bits_of(coded), meant, input_format="hard").bits, WORD)


@pytest.mark.parametrize(
    ("given", "offers"),
    [
        ("121,91", '"171,133" .a known code.*"117,155"'),
        ("109,79", '"133,171" .a known code.*"155,117"'),
        ("0x6D,0x4F,0x57", '"133,171,165" .a known code.*"155,117,127"'),
        ("1111001,1011011", '"171,133"'),
        ("0b111,0b101", '"7,5"'),
    ],
)
def test_generators_that_cannot_be_octal(given, offers):
    with pytest.raises(CodeError, match=offers):
        Code(given)


def test_a_crc_without_its_top_term():
    coded = bits_of(f"{0xC63E01334F312269:064b}")
    options = {"input_format": "hard"}
    result, text = warned(tailbite.decode, coded, "171,133", crc="0x1021", **options)
    assert not result.crc_ok
    assert "0x11021" in text
    assert tailbite.decode(coded, "171,133", crc="0x11021", **options).crc_ok
    assert "0x1864cfb" in warned(tailbite.Decoder, "lte", crc=0x864CFB)[1]


@pytest.mark.parametrize(
    "matrix",
    [
        [[1, 1, 0], [1, 0, 1]],
        np.array([[1, 1, 0], [1, 0, 1]], bool),
        "110;101",
        "[[1, 1, 0], [1, 0, 1]]",
        "[1 1 0; 1 0 1]",
        [[1, 1, 1, 0, 0, 1]],
        np.array([[1, 1, 1, 0, 0, 1]]).T,
    ],
    ids=str,
)
def test_puncture_as_a_matrix(matrix):
    bits = np.random.default_rng(0).integers(0, 2, (9, 12))
    coded = reference.encode(bits, "171,133")[:, np.resize(bits_of("111001"), 24) == 1]
    assert_array_equal(tailbite.encode(bits, "wimax", puncture=matrix), coded)


@pytest.mark.parametrize(
    "matrix", [[[1, 1], [1, 0], [0, 1]], [[1, 1, 0], [1, 0]], [[1, 2], [1, 1]]]
)
def test_a_matrix_that_does_not_fit(matrix):
    with pytest.raises(OptionError, match=r"each .*generator"):
        tailbite.Decoder("wimax", puncture=matrix)


@pytest.mark.parametrize("form", [to_int8, np.float32])
@pytest.mark.parametrize("options", [{}, {"list_size": 64, "crc_masks": range(0, 65536, 16)}])
def test_fewer_values_than_message_bits_never_pass(decode, form, options):
    noise = form(np.random.default_rng(0).standard_normal((70, 3)))
    assert not decode(noise, "lte-pbch", **options).crc_ok.any()
    options = {**options, "input_format": "llr"}
    # The zero word, with ever more values: repeats of a bit count once, and 24 are enough.
    clean = np.tile(np.tri(40, 120, -1), 2)
    expected = np.arange(40) >= 24
    assert_array_equal(decode(form(5 * clean), "lte-pbch", **options).crc_ok, expected)
    alone = [decode(block, "lte-pbch", **options).crc_ok for block in form(5 * clean)[22:26]]
    assert_array_equal(alone, expected[22:26])


class Tensor:
    """Refuses NumPy where PyTorch's does."""

    def __init__(self, values, dtype, needs_gradient):
        self.values, self.dtype, self.needs_gradient = values, dtype, needs_gradient

    def detach(self):
        return Tensor(self.values, self.dtype, False)

    def cpu(self):
        return self

    def float(self):
        return Tensor(self.values, "torch.float32", self.needs_gradient)

    def __array__(self, *_, **__):
        if self.needs_gradient:
            raise RuntimeError("Can't call numpy() on Tensor that requires grad")
        if self.dtype == "torch.bfloat16":
            raise TypeError("Got unsupported ScalarType BFloat16")
        return self.values


def test_tensors_and_narrow_floats():
    import ml_dtypes  # here, so that a GPU machine need not have it to collect this file

    llrs = np.float32(wimax_blocks(3, 3))
    expected = tailbite.decode(llrs, "wimax")
    assert_same(tailbite.decode(llrs.astype(ml_dtypes.bfloat16), "wimax"), expected)
    for dtype in ("torch.float32", "torch.bfloat16"):
        assert_same(tailbite.decode(Tensor(llrs, dtype, True), "wimax"), expected)
    with pytest.raises(InputError, match="one dense tensor"):
        tailbite.decode([Tensor(row, "torch.float32", True) for row in llrs], "wimax")


def test_a_warning_can_be_silenced_like_any_other():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        assert tailbite.decode(THREE_BITS, "wimax").metric == 0
