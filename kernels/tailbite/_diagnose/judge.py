"""A close look at one reading: where its blocks start, how well they fit, and what its CRC says."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._coding.plan import Plan, make_plan
from .._coding.scheme import resolve
from .candidate import Candidate
from .capture import Capture
from .fit import Fit, measure_fit
from .screen import MOST_CUT, Decode, add_repeats, cycle_of, skips_for

# Of random signs: blocks in all, the fewest draws of each, and the most states × steps.
_NOISE_BLOCKS, _FEWEST_DRAWS, _NOISE_WORK = 1600, 16, 1 << 25
# A start is sure once it is so many times likelier than any other, as a logarithm.
_SURE = 5.0
_FORM = ("input_format", "offset_bits")
_RESULTS = ("list_size", "margin", "soft", "packed", "method", "count_work")


class Verdict(NamedTuple):
    candidate: Candidate  # not yet compared with the others
    fit: Fit
    plan: Plan
    crc_agrees: bool  # more blocks pass than chance would let
    bits: bytes  # as decoded


def judge(
    capture: Capture, code: str, options: Mapping[str, Any], size: int, skip: int, decode: Decode
) -> Verdict:
    """`skip` is right but for whole cycles."""
    plain = {name: value for name, value in options.items() if name not in _FORM + _RESULTS}
    if options.get("input_format", "llr") != "llr":
        plain.pop("positive", None)
    plan = make_plan(resolve(code, plain), size)
    scheme, unchecked = plan.scheme, {k: v for k, v in plain.items() if not k.startswith("crc")}

    def metrics_of(rows: Any) -> Any:
        return decode(rows, code, unchecked | {"crc": None}).metric

    skips = skips_for(capture, plan)
    # In streams, a value is a step, and so neighbouring starts looked alike too.
    cycle = cycle_of(plan) if scheme.layout == "interleaved" else 1
    skips, lead = skips[(skips - skip) % cycle == 0], math.inf
    if len(skips) > 1:
        most = min(MOST_CUT // size, _NOISE_WORK // plan.table_size) // len(skips)
        cut = capture.cuts(size, skips, max(most, 4))
        metrics = metrics_of(cut.reshape(-1, size)).reshape(cut.shape[:2])
        agreements = (np.abs(add_repeats(plan, cut)).sum(axis=2) - 2 * metrics).sum(axis=1)
        amplitude, variance = _channel(float(agreements.max()), cut[agreements.argmax()])
        # Rows are believed until another start is surely better.
        odds = agreements * amplitude / variance + _SURE * (skips == 0) * (2 - capture.is_flat)
        skip, lead = int(skips[odds.argmax()]), float(np.diff(np.sort(odds))[-1])

    blocks = capture.blocks(size, skip)
    draws = min(_NOISE_BLOCKS, _NOISE_WORK // plan.table_size) // len(blocks)
    fit = measure_fit(plan, blocks, metrics_of, max(draws, _FEWEST_DRAWS))
    result = decode(blocks, code, plain)
    agreement = np.abs(add_repeats(plan, blocks)).sum() - 2 * result.metric.sum()
    amplitude, variance = _channel(float(agreement), blocks)
    ebn0 = 10 * math.log10(max(amplitude**2 / (2 * variance) * size / plan.length, 1e-9))

    passed, masks, chance = None, Counter[int](), len(scheme.crc_masks) / 2**scheme.crc_degree
    if result.crc_ok is not None and result.crc_mask is not None:
        passed, masks = int(result.crc_ok.sum()), Counter(result.crc_mask.tolist())
    expected = chance * len(blocks)
    candidate = Candidate(
        code=code,
        options=options,
        fit=fit.total,
        plausible=False,
        skip_values=skip,
        values_per_block=size,
        ebn0=ebn0,
        blocks=len(blocks),
        crc_passed=passed,
        crc_masks=dict(masks.most_common(3)),
        notes=("the blocks may as well start whole steps earlier or later",) * (lead < _SURE),
        block_fits=fit.blocks,
        noise_fits=fit.noise.ravel()[:_NOISE_BLOCKS],
    )
    agrees = passed is not None and passed > expected + 4 * expected**0.5
    return Verdict(candidate, fit, plan, agrees, result.bits.tobytes())


def _channel(agreement: float, blocks: Any) -> tuple[float, float]:
    """A symbol's amplitude and the noise's variance, from Σ value × decoded symbol."""
    amplitude, power = agreement / blocks.size, float(np.square(blocks, dtype=np.float64).mean())
    return amplitude, max(power - amplitude**2, power / 1e4, 1e-9)
