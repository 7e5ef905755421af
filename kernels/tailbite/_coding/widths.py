"""The integer type of a block's metrics, which follows their spread and not their sum.

Any state can be reached from any other in K−1 steps, so the metrics of one time differ by at
most the magnitudes of the last K−1 steps. Passes subtract a common level as they go. What a type
must hold is therefore a block's *reach*: any bound on Σ|value| over K+2 consecutive steps, the
three more being for the steps that a pass takes at once.
"""

from typing import Any

import numpy as np

from .._code import Code
from .._jit.compiling import compiled, inlined
from .._jit.memory import Pointer, largest
from .._jit.vectors import widen

METRIC_TYPES: tuple[np.dtype[Any], ...] = tuple(map(np.dtype, ("int16", "int32", "int64")))

# Passes across blocks keep three bits of each metric for a tag, and a few units for rounding.
_TAG_BITS, _SLACK = 3, 15
REACHES = tuple((int(np.iinfo(dtype).max) >> _TAG_BITS) - _SLACK for dtype in METRIC_TYPES)

NO_PATH = (1 << 63) - 1


def reach_span(code: Code) -> int:
    """The number of values that a reach covers."""
    return (code.constraint_length + 2) * code.n


def metric_type(reach: int) -> np.dtype[Any]:
    """The narrowest type for a block of this reach."""
    return METRIC_TYPES[(reach > REACHES[0]) + (reach > REACHES[1])]


@inlined
def find_reach(values: Pointer, size: int, span: int, peak: int, total: int) -> int:
    """A block's reach, from bounds on its largest |value| and on their sum. Only where those
    would ask for a wider type than the peak does are the windows of `span` values added up."""
    bound = min(total, peak * span)
    limit = REACHES[0] if peak <= REACHES[0] else REACHES[1]
    return min(bound, _widest_window(values, size, span, limit)) if peak <= limit < bound else bound


@compiled
def _widest_window(values: Pointer, size: int, span: int, limit: int) -> int:
    """NO_PATH as soon as it is beyond `limit`."""
    running = most = 0
    for place in range(size):
        running += abs(widen(values[place]))
        if place >= span:
            running -= abs(widen(values[place - span]))
        most = max(most, running)
        if most > limit:
            return NO_PATH
    return most


@inlined
def most_reach(metrics: Pointer) -> int:
    """The largest reach that this type of metric serves."""
    return (largest(metrics) >> _TAG_BITS) - _SLACK


@inlined
def shut(metrics: Pointer) -> int:
    """A start metric from which no path survives, beside one of 0: over four times any reach."""
    return largest(metrics) >> 1
