"""The tail-biting encoder."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._arrays import Seen, as_numbers, is_shapeless, on_device, refuse_stray, scan
from .._code import Code
from .._errors import InputError, OptionError
from .._jit.compiling import inlined, kernel
from .._jit.memory import Pointer, at, load
from .._jit.primitives import LANES
from .._jit.rows import load_first, store_first
from .._jit.vectors import convert, has_odd_parity, to_bits, widen
from .crc import check_words, make_checker
from .framing import check_steps, sent_count, sent_order
from .scheme import Scheme, resolve
from .trellis import Trellis, any_trellis, trellis_of


def encode(bits: ArrayLike, code: str | Code, **options: Any) -> NDArray[np.uint8]:
    """Encode blocks of bits, `[..., L]`, into the bits that are sent, `[..., N]`.

    Coded bit `t*n + j` is generator j at step t, and the encoder starts loaded with the block's
    last K−1 bits. With a CRC, `bits` is the message alone: the CRC is appended under the first
    mask. Options that only concern decoding are checked and otherwise ignored.

    >>> "".join(map(str, encode([0, 0, 0, 0, 0, 0, 0, 1], "lte")))
    '011111110001100111000111'
    """
    return encode_messages(resolve(code, options), bits)


def encode_messages(scheme: Scheme, bits: Any) -> NDArray[np.uint8]:
    messages = as_numbers(bits.get() if on_device(bits) else bits, "bits")
    if is_shapeless(messages):
        return np.empty((0, 0), np.uint8)
    length = coded_length(scheme, messages.shape[-1])
    rows = messages.reshape(-1, messages.shape[-1])
    strays = Seen.BYTE | Seen.OTHER
    if scan(rows, until=strays) & strays:
        raise refuse_stray(rows, 1, "bits are 0 or 1")
    sent = encode_words(scheme, append_crc(scheme, rows), length)
    return sent.reshape(*messages.shape[:-1], length)


def coded_length(scheme: Scheme, message_length: int) -> int:
    """The number of bits sent for a message, after checking that the message fits the scheme."""
    steps = message_length + scheme.crc_degree
    if scheme.block_length not in (None, steps):
        crc = f" and {scheme.crc_degree} CRC bits, which encode appends" if scheme.crc else ""
        raise InputError(
            f"a block has {message_length} message bits{crc}, "
            f"but block_length={scheme.block_length}"
        )
    check_steps(scheme, steps)
    if scheme.rate_matching:
        length = scheme.coded_length or scheme.usual_coded_length
        if length is None:
            raise OptionError("encoding with rate matching needs coded_length, the bits to send")
        return length
    length = sent_count(scheme, steps)
    if scheme.coded_length not in (None, length):
        raise OptionError(
            f"coded_length={scheme.coded_length}, but without rate matching "
            f"a block of {steps} bits gives {length}"
        )
    return length


def append_crc(scheme: Scheme, messages: NDArray[Any]) -> NDArray[np.uint8]:
    count, length = messages.shape
    words = np.zeros((count, length + scheme.crc_degree), np.uint8)
    words[:, :length] = messages
    if scheme.crc:
        remainders = np.empty(count, np.int64)
        check_words(make_checker(scheme, words.shape[1]), words, remainders, np.empty(count, bool))
        masked = (remainders ^ scheme.crc_masks[0]).astype(">u4")
        words[:, length:] = np.unpackbits(masked.view(np.uint8)).reshape(-1, 32)[
            :, -scheme.crc_degree :
        ]
    return words


def encode_words(scheme: Scheme, words: NDArray[np.uint8], length: int) -> NDArray[np.uint8]:
    """Encode whole blocks, CRC included, and pick the `length` bits that are sent."""
    count, steps = words.shape
    coded = np.empty((count, steps * scheme.code.n), np.uint8)
    _encode_rows(trellis_of(scheme.code), words, coded)
    if scheme.rate_matching or scheme.puncture or scheme.layout != "interleaved":
        return coded.take(np.resize(sent_order(scheme, steps), length), axis=1)
    return coded


@inlined
def _packed(bits: Pointer, first: int, count: int) -> int:
    return widen(to_bits(load_first(bits, first, count) > 0))


@inlined
def encode_word(trellis: Trellis, bits: Pointer, steps: int, coded: Pointer) -> None:
    memory, n = trellis.memory, trellis.n
    earlier = _packed(bits, steps - memory, memory)
    for first in range(0, steps, LANES):
        # The register of step `first + t` starts at bit t of the window.
        window = earlier | _packed(bits, first, steps - first) << memory
        earlier = window >> LANES
        for row in range(n):
            done = first * n + row * LANES
            if done < steps * n:
                tapped = load(trellis.taps, row * LANES) & window >> trellis.first_steps[row]
                store_first(coded, done, steps * n - done, convert(has_odd_parity(tapped), coded))


@kernel(lambda: (any_trellis(), np.empty((1, 1), np.uint8), np.empty((1, 1), np.uint8)))
def _encode_rows(trellis: Trellis, words: NDArray[np.uint8], coded: NDArray[np.uint8]) -> None:
    count, steps = words.shape
    for block in range(count):
        encode_word(trellis, at(words, block * steps), steps, at(coded, block * steps * trellis.n))
