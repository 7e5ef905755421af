"""What a decode returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(eq=False)
class Result:
    """The decoded blocks. Every array has the input's leading dimensions.

    A field that was not asked for is None.

    Attributes:
        bits: `[..., L]`, CRC bits included.
        metric: Σ|LLR| where the codeword contradicts the hard decision; 0 for a clean block.
        searched: Whether phase two ran.
        crc_ok: Whether a listed word passed the CRC. If none did, `bits` is the ML word.
        crc_mask: The mask that `bits` implies, such as the RNTI.
        list_rank: The place of `bits` in the list; 0 is the ML word.
        margin: The second-best codeword's metric minus the best's.
        f_evaluations: Evaluations of f in phase two.
        operations: Operations in phase two, by the paper's cost model.
        evidence: In nats. Noise reaches e with a probability of at most exp(−e).
        probability: The chance that the returned word is the one sent, for true LLRs.
        top_bits: `[..., top, L]`: the best codewords' bits, in order. The first is the ML word.
        top_metric: `[..., top]`: their metrics.
        soft: `[..., L]` or `[..., N]`: for each bit, the least metric of a codeword with a 1
            there minus the least with a 0. Under `soft_rule="log-map"`, ln(P(0) / P(1)).
        backend: Where phase one ran: "cpu", "cuda", or "both" if they shared the batch.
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


# Some of a result's arrays by name, with a row for each block.
Fields = dict[str, NDArray[Any]]


def columns(result: Result) -> Fields:
    """The per-block fields that are present, by name."""
    return {k: v for k, v in vars(result).items() if v is not None and k != "backend"}


def take(result: Result, blocks: slice) -> Result:
    """A view of some blocks of a flat result."""
    parts = {name: array[blocks] for name, array in columns(result).items()}
    return Result(**parts, backend=result.backend)


def reshape_in_place(result: Result, leading: tuple[int, ...]) -> None:
    """Give a flat result the input's leading dimensions; scalars for a single block."""
    if len(leading) == 1:
        return
    fields = vars(result)
    for name, array in fields.items():
        if array is not None and name != "backend":
            fields[name] = array.reshape(leading + array.shape[1:]) if leading else array[0]
