"""A code's trellis as tables, and the integer types that its metrics fit.

A state is the last K−1 input bits, the newest on top. A branch is named by its K-bit register
r: it leaves state `r % states` and enters state `r // 2`. So the two branches into state j are
2j and 2j + 1, and the low bit of the one that survives is j's *decision*. Ties go to decision 0.
"""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._code import Code
from ._jit.primitives import LANES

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
    coded: NDArray[np.uint8]  # by register, the same as 16 bytes
    # [LANES butterflies, generator, branch of the butterfly]: the outputs, one bit a butterfly.
    lane_outputs: NDArray[np.uint32]


@lru_cache(maxsize=64)
def trellis_of(code: Code) -> Trellis:
    states = code.states
    registers = np.arange(2 * states)
    outputs = np.bitwise_count(registers[:, None] & np.array(code.generators)) & 1
    coded = np.zeros((2 * states, 16), np.uint8)
    coded[:, : code.n] = outputs

    even = np.resize(registers[:states:2], max(states // 2, LANES)).reshape(-1, LANES)
    branches = outputs[even[..., None] + np.array([0, 1, states, states + 1])]
    weights = 1 << np.arange(LANES, dtype=np.int64)
    lane_outputs = np.einsum("glbj,l->gjb", branches, weights)

    ends = states | 1
    return Trellis(
        memory=code.constraint_length - 1,
        states=states,
        n=code.n,
        symmetric=all(generator & ends == ends for generator in code.generators),
        labels=(outputs @ (1 << np.arange(code.n))).astype(np.int32),
        coded=coded.ravel(),
        lane_outputs=lane_outputs.astype(np.uint32).ravel(),
    )


@cache
def any_trellis() -> Trellis:
    """A trellis to show a kernel the type of its argument."""
    return trellis_of(Code("5,7"))


def metric_type(total: int) -> np.dtype[Any]:
    """The narrowest type for a block whose magnitudes sum to `total`."""
    return METRIC_TYPES[(total > METRIC_CAPACITY[0]) + (total > METRIC_CAPACITY[1])]
