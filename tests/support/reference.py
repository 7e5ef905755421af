"""Slow, plain decoders that share nothing with the library, not even its state numbering."""

import numpy as np


def taps(generators, constraint_length=None):
    """`[n, K]`: entry [j, d] says whether generator j taps the input d steps back."""
    numbers = [int(word, 8) for word in generators.split(",")]
    width = constraint_length or max(numbers).bit_length()
    return np.array([[int(c) for c in f"{number:0{width}b}"] for number in numbers])


def encode(bits, generators, constraint_length=None):
    """Cyclic convolution."""
    bits = np.asarray(bits, np.int64)
    streams = [
        sum(tap * np.roll(bits, delay, axis=-1) for delay, tap in enumerate(row)) % 2
        for row in taps(generators, constraint_length)
    ]
    return np.stack(streams, axis=-1).reshape(*bits.shape[:-1], -1)


def metric(llrs, coded):
    llrs = np.asarray(llrs, np.float64)
    return np.where(np.where(coded == 1, llrs > 0, llrs < 0), np.abs(llrs), 0).sum(axis=-1)


def all_messages(length):
    return np.arange(1 << length)[:, None] >> np.arange(length) & 1


def all_metrics(llrs, generators, constraint_length=None):
    """`[block, message]`, by brute force."""
    llrs = np.asarray(llrs, np.float64)
    length = llrs.shape[-1] // len(generators.split(","))
    words = encode(all_messages(length), generators, constraint_length)
    return np.maximum(llrs, 0) @ words.T + np.maximum(-llrs, 0) @ (1 - words.T)


def branch_costs(llrs, generators, constraint_length=None):
    """`[step, block, window]`, where bit d of a window is the input d steps back."""
    table = taps(generators, constraint_length)
    outputs = all_messages(table.shape[1]) @ table.T % 2
    steps = np.asarray(llrs, np.float64).reshape(len(llrs), -1, len(table)).swapaxes(0, 1)
    return metric(steps[:, :, None, :], outputs)


def minimum_metric(llrs, generators, constraint_length=None):
    """One Viterbi pass for each start state."""
    costs = branch_costs(llrs, generators, constraint_length)
    states = costs.shape[-1] // 2
    paths = np.tile(np.where(np.eye(states), 0, np.inf), (len(llrs), 1, 1))
    for cost in costs:
        extended = np.repeat(paths, 2, axis=-1) + cost[:, None, :]
        paths = np.minimum(extended[..., :states], extended[..., states:])
    return np.einsum("bss->bs", paths).min(axis=1)


def least_metrics(llrs, generators, count):
    """`[block, count]`: the same, keeping so many paths into each state."""
    costs = branch_costs(llrs, generators)
    states = costs.shape[-1] // 2
    paths = np.full((len(llrs), states, states, count), np.inf)
    paths[:, np.arange(states), np.arange(states), 0] = 0
    for cost in costs:
        extended = np.repeat(paths, 2, axis=2) + cost[:, None, :, None]
        both = np.concatenate([extended[:, :, :states], extended[:, :, states:]], axis=-1)
        paths = np.sort(both)[..., :count]
    return np.sort(np.einsum("bssc->bsc", paths).reshape(len(llrs), -1))[:, :count]


def first_pass(llrs, generators):
    """The paper's step 1: signed Δ `[block, step, state]` and M, states newest bit on top."""
    costs = branch_costs(llrs, generators)
    states = costs.shape[-1] // 2
    metrics, deltas = np.zeros((len(llrs), states)), []
    for cost in costs:
        extended = np.repeat(metrics, 2, axis=-1) + cost
        deltas.append(extended[:, states:] - extended[:, :states])
        metrics = np.minimum(extended[:, :states], extended[:, states:])
    width = states.bit_length() - 1
    mirrored = [int(f"{state:0{width}b}"[::-1], 2) for state in range(states)]
    return np.stack(deltas, axis=1)[..., mirrored], metrics[:, mirrored]


def crc_remainder(bits, polynomial):
    """Long division of a whole word, CRC included."""
    number = int("".join(map(str, bits)), 2)
    while number.bit_length() >= polynomial.bit_length():
        number ^= polynomial << number.bit_length() - polynomial.bit_length()
    return number
