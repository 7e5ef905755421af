"""The CRC: zero initial value, most significant bit first, XORed with a mask."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._jit.compiling import inlined, kernel
from .._jit.memory import Pointer, at
from .._jit.vectors import widen
from .scheme import Scheme


class Checker(NamedTuple):
    # The CRC is linear: a word's remainder is the XOR of one term for each bit that is set.
    terms: NDArray[np.uint32]
    masks: NDArray[np.int64]  # sorted


def make_checker(scheme: Scheme, steps: int) -> Checker:
    terms = np.zeros(steps, np.uint32)
    if scheme.crc is None:
        return Checker(terms, np.empty(0, np.int64))
    term, degree = 1, scheme.crc_degree
    for place in reversed(range(steps)):
        terms[place] = term
        term <<= 1
        if term >> degree:
            term ^= scheme.crc
    return Checker(terms, np.unique(np.array(scheme.crc_masks, np.int64)))


ANY_CHECKER = Checker(np.empty(0, np.uint32), np.empty(0, np.int64))


@inlined
def implied_mask(checker: Checker, bits: Pointer) -> int:
    """The mask under which this word passes."""
    terms = at(checker.terms, 0)
    remainder = np.uint32(0)
    for place in range(len(checker.terms)):
        remainder = np.uint32(remainder ^ (terms[place] if bits[place] else np.uint32(0)))
    return widen(remainder)


@inlined
def is_accepted(checker: Checker, mask: int) -> bool:
    low, high = 0, len(checker.masks)
    while low < high:
        middle = (low + high) >> 1
        if checker.masks[middle] < mask:
            low = middle + 1
        else:
            high = middle
    return low < len(checker.masks) and checker.masks[low] == mask


@kernel(lambda: (ANY_CHECKER, np.empty((1, 1), np.uint8), np.empty(1, np.int64), np.empty(1, bool)))
def check_words(
    checker: Checker, bits: NDArray[np.uint8], masks: NDArray[np.int64], passed: NDArray[np.bool_]
) -> None:
    for block in range(len(bits)):
        masks[block] = implied_mask(checker, at(bits, block * bits.shape[1]))
        passed[block] = is_accepted(checker, masks[block])
