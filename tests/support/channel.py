"""Seeded test signals."""

import numpy as np

from . import reference


def transmit(rng, generators, count, length, ebn0, constraint_length=None):
    """Random messages and their float LLRs over AWGN; `ebn0=None` gives noise alone."""
    bits = rng.integers(0, 2, (count, length), np.uint8)
    signal = 1.0 - 2 * reference.encode(bits, generators, constraint_length)
    noise = rng.standard_normal(signal.shape)
    if ebn0 is None:
        return bits, noise
    return bits, signal + noise * np.sqrt(signal.shape[1] / length / 2 / 10 ** (ebn0 / 10))


def to_int8(llrs, rms=40):
    return np.clip(np.rint(llrs * rms / np.sqrt(np.mean(llrs**2))), -127, 127).astype(np.int8)


def wimax_blocks(count, ebn0, seed=0):
    return to_int8(transmit(np.random.default_rng(seed), "171,133", count, 48, ebn0)[1])


def random_code(rng, constraint_length, n):
    """Generators for K, with or without end taps."""
    numbers = rng.integers(1, 1 << constraint_length, n)
    if rng.random() < 0.4:
        numbers |= 1 | 1 << constraint_length - 1
    return ",".join(f"{number:o}" for number in numbers)


def bits_of(text):
    return np.array([int(c) for c in text], np.uint8)
