"""The last stage: check the CRC, list further words where it fails, and find the margin."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._coding.crc import check_words
from .._coding.plan import Plan
from .._coding.trellis import metric_type
from .._phase_one.backend import Control
from .._prepare.fixed_point import measure
from .._prepare.integers import prepare
from .._result import Result
from .ranking import Listing, list_blocks, new_memory


def check_ml_words(plan: Plan, result: Result) -> NDArray[np.int64]:
    """Check the CRC of each ML word; return the blocks that need `list_further`."""
    if result.crc_ok is not None and result.crc_mask is not None:
        check_words(plan.checker, result.bits, result.crc_mask, result.crc_ok)
        if not plan.scheme.margin:
            # An all-zero word that passes may be silence; only its values can tell.
            clean = np.flatnonzero((result.metric == 0) & (result.crc_mask == 0))
            needed = ~result.crc_ok if plan.scheme.list_size > 1 else np.zeros_like(result.crc_ok)
            needed[clean] |= ~result.bits[clean].any(axis=1)
            return np.flatnonzero(needed)
    return np.arange(len(result.bits), dtype=np.int64)


def list_further(
    plan: Plan, blocks: NDArray[np.int64], received: NDArray[Any], result: Result, control: Control
) -> None:
    """Search on past the ML word of these blocks, and update their chunk's result."""
    scheme, trellis, count = plan.scheme, plan.trellis, len(blocks)
    soft, reals = prepare(plan, received)
    best = result.metric[blocks]
    listing = Listing(
        soft,
        plan.checker,
        scheme.list_size,
        scheme.margin,
        bits=result.bits[blocks],
        metric=best.copy(),
        passed=np.zeros(count, bool) if result.crc_ok is None else result.crc_ok[blocks],
        mask=np.zeros(count, np.int64) if result.crc_mask is None else result.crc_mask[blocks],
        rank=np.zeros(count, np.int32),
        second_bits=np.empty((count if scheme.margin else 0, plan.steps), np.uint8),
        second_metric=np.empty(count),
    )
    dtype = metric_type(int(soft.totals.max()))
    list_blocks[dtype](
        trellis, listing, new_memory(trellis, plan.steps, scheme.list_size, dtype), control.stop
    )
    control.check()

    if result.margin is not None:
        if reals is not None:
            measure(reals, trellis, listing.second_bits, listing.second_metric)
        # Floats within the tolerance of a tie may come in either order; inf − inf is a tie too.
        with np.errstate(invalid="ignore"):
            result.margin[blocks] = np.fmax(listing.second_metric - best, 0)
    if result.crc_ok is not None and result.crc_mask is not None and result.list_rank is not None:
        if reals is not None:
            measure(reals, trellis, listing.bits, listing.metric)
        result.bits[blocks], result.metric[blocks] = listing.bits, listing.metric
        result.crc_ok[blocks], result.crc_mask[blocks] = listing.passed, listing.mask
        result.list_rank[blocks] = listing.rank
