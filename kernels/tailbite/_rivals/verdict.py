"""The last stage: check the CRC, and list further words where it fails."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._coding.crc import check_words
from .._coding.plan import Plan
from .._jit.rows import array_of
from .._phase_one.backend import Control
from .._phase_one.cpu.schedule import by_metric_type
from .._prepare.fixed_point import measure
from .._prepare.integers import prepare
from .._result import Result
from .ranking import Listing, list_words


def check_ml_words(plan: Plan, result: Result) -> NDArray[np.int64]:
    """Check the CRC of each ML word; return the blocks that need `list_further`."""
    assert result.crc_ok is not None
    assert result.crc_mask is not None
    check_words(plan.checker, result.bits, result.crc_mask, result.crc_ok)
    # An all-zero word that passes may be silence; only its values can tell.
    clean = np.flatnonzero((result.metric == 0) & (result.crc_mask == 0))
    needed = ~result.crc_ok if plan.scheme.list_size > 1 else np.zeros_like(result.crc_ok)
    needed[clean] |= ~result.bits[clean].any(axis=1)
    return np.flatnonzero(needed)


def list_further(
    plan: Plan, blocks: NDArray[np.int64], received: NDArray[Any], result: Result, control: Control
) -> None:
    """Search on past the ML word of these blocks, and update their chunk's result."""
    assert result.crc_ok is not None
    assert result.crc_mask is not None
    assert result.list_rank is not None
    soft, reals = prepare(plan, received)
    # Silence holds no message, though the zeros that it decodes to pass a CRC.
    is_silent = ~array_of(soft.rows).any(axis=1)
    listing = Listing(
        soft.rows,
        plan.checker,
        plan.scheme.list_size,
        bits=result.bits[blocks],
        metric=result.metric[blocks],
        passed=result.crc_ok[blocks] & ~is_silent,
        mask=result.crc_mask[blocks],
        rank=np.zeros(len(blocks), np.int32),
    )
    if plan.scheme.list_size > 1:
        wanted = ~(listing.passed | is_silent)
        for dtype, kind in by_metric_type(soft.reaches):
            list_words(plan, listing, kind[wanted[kind]], dtype, control)
        if reals is not None:
            measure(reals, plan.trellis, listing.bits, listing.metric)
    result.bits[blocks], result.metric[blocks] = listing.bits, listing.metric
    result.crc_ok[blocks], result.crc_mask[blocks] = listing.passed, listing.mask
    result.list_rank[blocks] = listing.rank
