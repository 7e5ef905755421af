"""Random messages, sent as BPSK over white Gaussian noise."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._coding.crc import append_crc
from .._coding.encoder import coded_length, encode_blocks
from .._coding.scheme import Scheme

# With input_format="offset", a clean symbol lies this far from 128. Fewer levels span ±2 symbols.
_OFFSET_GAIN = 32
# Noise is made so many values at a time, which keeps its temporaries in the cache.
_PIECE = 1 << 16


def transmit(
    scheme: Scheme, steps: int, ebn0: float, count: int, rng: np.random.Generator
) -> tuple[NDArray[np.uint8], NDArray[Any]]:
    """The words that were sent, CRC included, and what arrives, in the scheme's input format."""
    message_bits = steps - scheme.crc_degree
    length = coded_length(scheme, message_bits)
    drawn = rng.integers(0, 256, -(-count * message_bits // 8), np.uint8)
    words = append_crc(scheme, np.unpackbits(drawn, count=count * message_bits).reshape(count, -1))
    coded = encode_blocks(scheme, words, length).view(np.int8).reshape(-1)
    received = np.empty((count, length), np.float32)
    sigma = math.sqrt(length / steps / 2 / 10 ** (ebn0 / 10))
    for start in range(0, len(coded), _PIECE):
        symbols = 1 - 2 * coded[start : start + _PIECE]
        piece = received.reshape(-1)[start : start + _PIECE]
        np.add(_gaussian(rng, len(piece), sigma), symbols, out=piece)
    if scheme.input_format == "hard":
        return words, received < 0
    if scheme.input_format == "offset":
        top = (1 << scheme.offset_bits) - 1
        middle, gain = (128, _OFFSET_GAIN) if top == 255 else (top / 2, (top + 1) / 4)
        return words, np.rint(middle - gain * received).clip(0, top).astype(np.uint8)
    return words, -received if scheme.positive else received


def _gaussian(rng: np.random.Generator, count: int, sigma: float) -> NDArray[np.float32]:
    """Box and Muller's method, which NumPy vectorises, unlike its own.

    The radius has 40 random bits, so the tails reach 7.5 σ.
    """
    words = rng.bit_generator.random_raw(-(-count // 2))
    radius = (words >> 24).view(np.int64).astype(np.float32)
    radius += 0.5
    radius *= 2.0**-40
    np.log(radius, out=radius)
    radius *= -2 * sigma**2
    np.sqrt(radius, out=radius)
    angle = (words.astype(np.int32) & 0xFFFFFF).astype(np.float32)
    angle *= 2 * math.pi * 2.0**-24
    noise = np.empty((2, len(words)), np.float32)
    np.cos(angle, out=noise[0])
    np.sin(angle, out=noise[1])
    noise *= radius
    return noise.reshape(-1)[:count]
