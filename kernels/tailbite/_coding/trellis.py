"""A code's trellis as tables.

A state is the last K−1 input bits, the newest on top. A branch is named by its K-bit register
r: it leaves state `r % states` and enters state `r // 2`. So the two branches into state j are
2j and 2j + 1, and the low bit of the one that survives is j's *decision*. Ties go to decision 0.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._code import Code
from .._generators import reverse_bits
from .._jit.primitives import LANES


class Trellis(NamedTuple):
    memory: int  # K − 1
    states: int
    n: int
    # Every generator has both end taps: a butterfly then needs one branch cost and its negative.
    symmetric: bool
    labels: NDArray[np.int32]  # by register; bit j is generator j's output
    # The encoder is linear. [n rows of LANES coded bits, 4 bytes of the inputs from the row's first
    # step on, value of that byte]: its share of the row, to be XORed with the others.
    shares: NDArray[np.int32]
    first_steps: NDArray[np.int32]  # [n]
    # [LANES butterflies, branch of the butterfly, generator, lane]: −1 where the output is 1.
    lane_outputs: NDArray[np.int8]
    # [8 states, 3 steps, 4 butterflies]: where `cpu/leaps.py` finds each butterfly's cost.
    # Empty unless the trellis is symmetric and has at least 8 states.
    leap_offsets: NDArray[np.int32]


@lru_cache(maxsize=64)
def trellis_of(code: Code) -> Trellis:
    states = code.states
    registers = np.arange(2 * states)
    outputs = np.bitwise_count(registers[:, None] & np.array(code.generators)) & 1
    step, generator = np.divmod(np.arange(code.n * LANES).reshape(-1, LANES), code.n)
    taps = np.array(code.generators)[generator] << step - step[:, :1]

    even = np.resize(registers[:states:2], max(states // 2, LANES)).reshape(-1, LANES)
    branches = outputs[even[..., None] + np.array([0, 1, states, states + 1])]
    lane_outputs = -branches.transpose(0, 2, 3, 1).astype(np.int8)

    ends = states | 1
    symmetric = all(generator & ends == ends for generator in code.generators)
    labels = (outputs @ (1 << np.arange(code.n))).astype(np.int32)
    return Trellis(
        memory=code.constraint_length - 1,
        states=states,
        n=code.n,
        symmetric=symmetric,
        labels=labels,
        shares=_shares(taps),
        first_steps=step[:, 0].astype(np.int32),
        lane_outputs=lane_outputs.ravel(),
        leap_offsets=_leap_offsets(labels, code.n, states if symmetric else 0),
    )


def mirror_of(code: Code) -> Code:
    """The code whose trellis is this one's, run backwards."""
    width = code.constraint_length
    return Code([reverse_bits(taps, width) for taps in code.generators], width)


def _shares(taps: NDArray[np.int64]) -> NDArray[np.int32]:
    """`taps[row, lane]` says which inputs make up each coded bit."""
    inputs = np.arange(256) << 8 * np.arange(4)[:, None]
    coded = np.bitwise_count(taps[:, None, None, :] & inputs[..., None]) & 1
    return np.packbits(coded, bitorder="little").view("<i4").astype(np.int32)


def leap_branches(states: int) -> NDArray[np.int64]:
    """`[8 states, 3 steps, 4 butterflies]`: the first branch of each butterfly in a leap."""
    held = np.arange(states // 8 * 8).reshape(-1, 8)
    branches = np.empty((len(held), 3, 4), np.int64)
    for step in range(3):
        branches[:, step] = even = held[:, ::2]
        held = np.hstack([even // 2, (states + even) // 2])
    return branches


def _leap_offsets(labels: NDArray[np.int32], n: int, states: int) -> NDArray[np.int32]:
    places = (np.arange(3)[:, None] << n) + labels[leap_branches(states)]
    return (places * LANES).astype(np.int32).ravel()


@cache
def any_trellis() -> Trellis:
    """A trellis to show a kernel the type of its argument."""
    return trellis_of(Code("5,7"))
