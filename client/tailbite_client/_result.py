"""What a decode and a blind search return."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray


@dataclass(eq=False)
class Result:
    """The fields of `tailbite.Result`, which this package does not import.

    Every array has the input's leading dimensions. A field that was not asked for is None.
    """

    bits: NDArray[np.uint8]
    metric: NDArray[np.float64]
    searched: NDArray[np.bool_]
    crc_ok: NDArray[np.bool_] | None = None
    crc_mask: NDArray[np.int64] | None = None
    list_rank: NDArray[np.int32] | None = None
    margin: NDArray[np.float64] | None = None
    f_evaluations: NDArray[np.int64] | None = None
    operations: NDArray[np.int64] | None = None
    evidence: NDArray[np.float64] | None = field(default=None, kw_only=True)
    probability: NDArray[np.float64] | None = field(default=None, kw_only=True)
    top_bits: NDArray[np.uint8] | None = field(default=None, kw_only=True)
    top_metric: NDArray[np.float64] | None = field(default=None, kw_only=True)
    soft: NDArray[np.float32] | None = None
    backend: str = field(default="cpu", kw_only=True)


@dataclass(eq=False)
class Hit:
    """The fields of `tailbite.Hit`: a message that a blind search has found."""

    region: int
    start: int
    span: int
    bits: NDArray[np.uint8]
    evidence: float
    crc_mask: int | None = None
    crc_ok: bool | None = None


def reported_backend(of_parts: Iterable[str]) -> str:
    """The back end of a batch that was decoded in parts."""
    names = set(of_parts)
    return "both" if len(names) > 1 else names.pop()
