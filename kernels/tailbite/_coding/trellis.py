"""A code's trellis as tables, and the integer types that its metrics fit.

A state is the last K−1 input bits, the newest on top. A branch is named by its K-bit register
r: it leaves state `r % states` and enters state `r // 2`. So the two branches into state j are
2j and 2j + 1, and the low bit of the one that survives is j's *decision*. Ties go to decision 0.
"""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._code import Code
from .._jit.primitives import LANES

METRIC_TYPES: tuple[np.dtype[Any], ...] = tuple(map(np.dtype, ("int16", "int32", "int64")))

# The largest Σ|value| of a block for each type. A path costs at most the sum and starts at no
# more than the sum plus one, so twice the sum plus one bounds every metric and every Δ. One
# more value is kept free to mean "no path".
METRIC_CAPACITY = tuple((int(np.iinfo(dtype).max) - 2) // 2 for dtype in METRIC_TYPES)

NO_PATH = (1 << 63) - 1


class Trellis(NamedTuple):
    memory: int  # K − 1
    states: int
    n: int
    # Every generator has both end taps: a butterfly then needs one branch cost and its negative.
    symmetric: bool
    labels: NDArray[np.int32]  # by register; bit j is generator j's output
    # [n, LANES]: for each coded bit of LANES steps, its generator, moved up by its step less
    # the first step of its row.
    taps: NDArray[np.int32]
    first_steps: NDArray[np.int32]  # [n]
    # [LANES butterflies, generator, branch of the butterfly]: the outputs, one bit a butterfly.
    lane_outputs: NDArray[np.uint32]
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
    weights = 1 << np.arange(LANES, dtype=np.int64)
    lane_outputs = np.einsum("glbj,l->gjb", branches, weights)

    ends = states | 1
    symmetric = all(generator & ends == ends for generator in code.generators)
    labels = (outputs @ (1 << np.arange(code.n))).astype(np.int32)
    return Trellis(
        memory=code.constraint_length - 1,
        states=states,
        n=code.n,
        symmetric=symmetric,
        labels=labels,
        taps=taps.astype(np.int32).ravel(),
        first_steps=step[:, 0].astype(np.int32),
        lane_outputs=lane_outputs.astype(np.uint32).ravel(),
        leap_offsets=_leap_offsets(labels, code.n, states if symmetric else 0),
    )


def _leap_offsets(labels: NDArray[np.int32], n: int, states: int) -> NDArray[np.int32]:
    held = np.arange(states // 8 * 8).reshape(-1, 8)
    offsets = np.empty((len(held), 3, 4), np.int32)
    for step in range(3):
        even = held[:, ::2]
        offsets[:, step] = ((step << n) + labels[even]) * LANES
        held = np.hstack([even // 2, (states + even) // 2])
    return offsets.ravel()


@cache
def any_trellis() -> Trellis:
    """A trellis to show a kernel the type of its argument."""
    return trellis_of(Code("5,7"))


def metric_type(total: int) -> np.dtype[Any]:
    """The narrowest type for a block whose magnitudes sum to `total`."""
    return METRIC_TYPES[(total > METRIC_CAPACITY[0]) + (total > METRIC_CAPACITY[1])]
