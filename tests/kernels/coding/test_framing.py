"""The encoder, puncturing, layouts, rate matching and the presets."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tailbite
from support import outside, reference
from support.channel import bits_of, random_code
from support.frames import lengths_for
from tailbite._hosting import Task


def test_a_known_lte_word():
    assert_array_equal(
        tailbite.encode(bits_of("00000001"), "lte"), bits_of("011111110001100111000111")
    )


def test_the_encoder_is_a_cyclic_convolution():
    rng = np.random.default_rng(0)
    for _ in range(300):
        width = int(rng.integers(2, 16))
        generators = random_code(rng, width, rng.integers(2, 17))
        bits = rng.integers(0, 2, (2, 3, rng.integers(width - 1, 100)))
        coded = tailbite.encode(bits, generators, constraint_length=width)
        assert_array_equal(coded, reference.encode(bits, generators, width))


def test_puncturing_repeats_over_the_interleaved_bits():
    bits = bits_of("011010011101")
    sent = tailbite.encode(bits, "5,7", puncture="110110")
    assert_array_equal(sent, np.delete(reference.encode(bits, "5,7"), slice(2, None, 3)))
    assert len(sent) == 16


@pytest.mark.parametrize("dtype", [np.int8, np.int16, np.float32])
def test_punctured_noise_has_the_metric_of_zeros_in_the_gaps(decode, dtype):
    full = np.random.default_rng(0).integers(-128, 128, (35, 96)).astype(dtype)
    full[:, 2::3] = 0
    result = decode(np.delete(full, slice(2, None, 3), axis=1), "wimax-3/4")
    assert_array_equal(result.metric, reference.minimum_metric(full, "171,133"))


def test_streams(decode):
    bits = np.random.default_rng(0).integers(0, 2, (7, 40))
    streams = reference.encode(bits, "133,171,165").reshape(7, 40, 3).swapaxes(1, 2).reshape(7, -1)
    assert_array_equal(tailbite.encode(bits, "lte", layout="streams"), streams)
    assert_array_equal(decode(1.0 - 2 * streams, "lte", layout="streams").bits, bits)


def circular_buffer(length):
    """Interleaved positions in the order of TS 36.212, built as the standard describes it."""
    odd_columns = [1, 17, 9, 25, 5, 21, 13, 29, 3, 19, 11, 27, 7, 23, 15, 31]
    order = []
    for stream in range(3):
        cells = [None] * (-length % 32) + [3 * step + stream for step in range(length)]
        for column in odd_columns + [column - 1 for column in odd_columns]:
            order += [cell for cell in cells[column::32] if cell is not None]
    return np.array(order)


@pytest.mark.parametrize(
    ("length", "sent", "offset"), [(40, 1920, 0), (37, 72, 0), (50, 200, 50), (64, 192, 1000)]
)
@pytest.mark.parametrize("dtype", [np.int8, np.int16, np.float32])
def test_rate_matching_adds_repeats(decode, length, sent, offset, dtype):
    rng = np.random.default_rng(sent)
    places = circular_buffer(length).take(offset + np.arange(sent), mode="wrap")
    options = {"rate_matching": "lte", "rate_matching_offset": offset, "block_length": length}
    bits = rng.integers(0, 2, length)
    coded = tailbite.encode(bits, "lte", coded_length=sent, **options)
    assert_array_equal(coded, reference.encode(bits, "133,171,165")[places])

    llrs, sums = rng.integers(-128, 128, (9, sent)), np.zeros((9, 3 * length))
    np.add.at(sums, (slice(None), places), llrs)
    result = decode(llrs.astype(dtype), "lte", **options)
    assert_array_equal(result.metric, reference.minimum_metric(sums, "133,171,165"))


@pytest.mark.parametrize(
    ("value", "repeats"), [(np.int8(-128), 255), (np.int8(-128), 256), (np.int16(-32768), 300)]
)
def test_repeats_at_full_scale_do_not_overflow(decode, value, repeats):
    options = {"rate_matching": "lte", "block_length": 8, "positive": 1}
    result = decode(np.full(24 * repeats, value), "lte", **options)
    assert not result.bits.any()
    assert result.metric == 0


def test_a_length_that_puncturing_leaves_open_needs_block_length(decode):
    with pytest.raises(tailbite.InputError, match="give block_length"):
        decode(np.full(20, 2.0), "5,7", puncture="1100")
    assert decode(np.full(20, 2.0), "5,7", puncture="1100", block_length=19).bits.shape == (19,)


@pytest.mark.parametrize("name", tailbite.PRESETS)
def test_every_preset_returns_its_message(decode, name):
    preset = tailbite.PRESETS[name].options
    options = lengths_for(preset)
    length = {**preset, **options}["block_length"] - Task(name, {}).crc_bits
    message = np.random.default_rng(0).integers(0, 2, (3, length))
    result = decode(1.0 - 2 * tailbite.encode(message, name, **options), name, **options)
    assert_array_equal(result.bits[:, :length], message)
    assert "crc" not in preset or result.crc_ok.all()


def test_the_caller_overrides_a_preset():
    bits = np.random.default_rng(0).integers(0, 2, 40)
    plain = tailbite.encode(bits, "lte-pbch", crc=None, rate_matching="none")
    assert_array_equal(plain, reference.encode(bits, "133,171,165"))


def test_encode_appends_the_crc_under_the_first_mask():
    message = np.unpackbits(np.frombuffer(b"123456789", np.uint8))
    # 0x31C3 is the catalogued check value of CRC-16/XMODEM, which LTE's CRC equals.
    word = np.concatenate([message, bits_of(f"{0x31C3 ^ 0x5555:016b}")])
    coded = tailbite.encode(message, "lte", crc="lte16", crc_masks=[0x5555, 0])
    assert_array_equal(coded, reference.encode(word, "133,171,165"))


@pytest.mark.parametrize(
    ("bits", "code", "message"),
    [
        ([0, 1, 2, 0, 0, 0], "wimax", "position 2"),
        ([0] * 40, "lte-pbch", "which encode appends"),
        ([0] * 27, "lte-pdcch", "needs coded_length"),
    ],
)
def test_encode_refuses(bits, code, message):
    with pytest.raises(tailbite.TailbiteError, match=message):
        tailbite.encode(bits, code)


def test_outside_vectors(decode):
    vectors = outside.rows("vectors")
    for vector in vectors:
        bits, coded = bits_of(vector["bits"]), bits_of(vector["coded"])
        options = {"puncture": vector["puncture"], "block_length": len(bits)}
        if length := vector["lte_rate_matched_length"]:
            options |= {"rate_matching": "lte", "coded_length": length}
        assert_array_equal(tailbite.encode(bits, vector["generators"], **options), coded)
        result = decode(coded, vector["generators"], input_format="hard", **options)
        assert_array_equal(result.bits, bits, vector["name"])
    assert len(vectors) == 23
