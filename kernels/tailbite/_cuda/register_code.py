"""Which batches the register kernels serve, and what they are compiled for: see `register.cu`."""

from typing import Any, NamedTuple

import numpy as np

from .._coding.plan import Plan
from .._prepare.integers import is_small_integer
from .sources import source_of
from .structs import WARP

# A path with its start state must fit 128 bits, and a warp's values 48 KiB of shared memory.
MOST_STEPS = 112
# The rounding of a float32 sum of so many values stays far below a factor of two.
_MOST_RECEIVED = 1 << 16
# By estimate, the warp kernel ends sooner with fewer, since it puts 32 threads on each block.
_FEWEST_BLOCKS_PER_MULTIPROCESSOR = 64

_C_TYPES = {"i1": "signed char", "i2": "short"}


class RegisterCode(NamedTuple):
    """All that the register kernels are compiled for. Lengths and terminations stay data."""

    generators: tuple[int, ...]
    memory: int
    element: str  # the LLRs' type, in C
    tag_bits: int  # the decisions that ride below each path metric

    @property
    def source(self) -> str:
        return source_of(
            "register.cu",
            OUTPUTS=len(self.generators),
            MEMORY=self.memory,
            ELEMENT=self.element,
            IS_FLOAT=int(self.element == "float"),
            TAG_BITS=self.tag_bits,
            **{f"GENERATOR_{j}": taps for j, taps in enumerate((*self.generators, 0)[:3])},
        )

    def shared_bytes(self, steps: int) -> int:
        """A warp's 32 columns hold its blocks' values, which their decisions then overwrite."""
        n = len(self.generators)
        tile = WARP // n * n
        values = -(-steps * n // tile) * tile
        decisions = -(-steps // self.tag_bits) * -(-(self.tag_bits << self.memory) // 32)
        return max(values, decisions) * (WARP + 1) * 4


def register_code(plan: Plan, dtype: np.dtype[Any]) -> RegisterCode | None:
    """None if the register kernels do not serve such blocks."""
    code, llr_type = plan.scheme.code, plan.scheme.llr_type(dtype)
    kind = f"{llr_type.kind}{llr_type.itemsize}"
    is_short = plan.steps <= MOST_STEPS and plan.received <= _MOST_RECEIVED
    if code.constraint_length > 7 or code.n not in (2, 3) or not is_short:
        return None
    memory = code.constraint_length - 1
    if kind == "f4":
        # Floats are scaled to metrics of 28 bits.
        return RegisterCode(code.generators, memory, "float", 4)
    if kind not in _C_TYPES or not is_small_integer(plan, dtype):
        return None
    # A start metric and a path's metric are each at most Σ|value|, and their sum must fit.
    for tag_bits in (16, 8, 4):
        if most_total(plan, dtype) < 1 << 31 - tag_bits:
            return RegisterCode(code.generators, memory, _C_TYPES[kind], tag_bits)
    return None


def most_total(plan: Plan, dtype: np.dtype[Any]) -> int:
    """The largest Σ|value| of a block of integers that need no scaling."""
    return plan.received << 8 * plan.scheme.llr_type(dtype).itemsize - 1


def fewest_blocks(multiprocessors: int) -> int:
    """The smallest chunk that goes to the register kernels."""
    return multiprocessors * _FEWEST_BLOCKS_PER_MULTIPROCESSOR
