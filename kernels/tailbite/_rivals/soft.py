"""Soft output: for each bit, the least metric of a word with a 1 there minus the least with a 0.

Each start state of a tail-biting block gets its own passes (`both_ways.py`), and their gaps are
merged. Any other block needs one pass each way.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._coding.framing import sent_order
from .._coding.plan import Plan, any_plan
from .._coding.trellis import Trellis
from .._coding.widths import METRIC_TYPES, NO_PATH, most_reach
from .._coding.words import ANYWHERE, BITING
from .._jit.compiling import compiled, inlined, kernel_for
from .._jit.memory import Pointer, aligned, at, is_raised, load, scratch
from .._jit.primitives import LANES
from .._jit.rows import NO_ROWS, Rows, load_first, store_first
from .._jit.vectors import Vector, maximum, minimum, select, widen
from .._phase_one.backend import Control
from .._phase_one.cpu.group import to_rows
from .._phase_one.cpu.schedule import by_metric_type
from .._prepare.fixed_point import known_weight
from .._prepare.integers import prepare
from .both_ways import Space, backward, behind_at, forward, new_space, set_ends
from .probes import Probe, probe_of


class _Gaps(NamedTuple):
    """Of some blocks, over the start states that have been taken so far."""

    blocks: NDArray[np.int64]
    least: NDArray[np.int64]  # the best word's metric
    gaps: NDArray[Any]  # [block, place in the trellis]; ±`_no_word` where there is no rival
    rows: NDArray[Any]  # scratch: [lane, LANES places]


class _Output(NamedTuple):
    """How a block's gaps become its soft values."""

    places: NDArray[np.int32]  # of each value among the gaps, repeated cyclically; empty if its own
    inversions: NDArray[np.int8]
    factor: float
    units: NDArray[np.float64]  # as `Reals.units`; empty for small integers
    known_weight: int
    soft: NDArray[np.float32]
    least: NDArray[np.float64]


def find_soft(
    plan: Plan, received: NDArray[Any], wants_coded: bool, soft: NDArray[Any], control: Control
) -> NDArray[np.float64]:
    """Fill `soft`. Return each block's least magnitude, before it was rounded to float32."""
    scheme, trellis, placement = plan.scheme, plan.trellis, plan.placement
    (values, reaches), reals = prepare(plan, received)
    probe = probe_of(scheme.code, scheme.feedback, wants_coded)
    is_moved = wants_coded and not (placement.in_order and plan.repeats == 1)
    output = _Output(
        sent_order(scheme, plan.length)[: placement.period] if is_moved else np.empty(0, np.int32),
        placement.inversions[: len(placement.inversions) * wants_coded],
        scheme.unit * (-1 if scheme.positive else 1),
        np.empty((0, 2)) if reals is None else reals.units,
        known_weight(placement.size),
        soft,
        np.empty(len(soft)),
    )
    del reals  # its copies of a long block are as large as all that follows
    for dtype, blocks in by_metric_type(reaches):
        found = _new_gaps(blocks, plan.steps * probe.outputs, dtype)
        space = new_space(trellis, probe, plan.steps, dtype)
        _find_gaps[dtype](trellis, probe, space, values, plan.start, found, control.stop)
        control.check()
        _write_soft[dtype](found, output)
    return output.least


def _new_gaps(blocks: NDArray[np.int64], places: int, dtype: np.dtype[Any]) -> _Gaps:
    least, gaps = np.full(len(blocks), NO_PATH), np.empty((len(blocks), places), dtype)
    return _Gaps(blocks, least, gaps, scratch(LANES * LANES, dtype))


@inlined
def _no_word(gaps: Pointer) -> int:
    """A word that wraps round may have to change at both ends, which costs up to two reaches."""
    return 2 * most_reach(gaps) + 1


@inlined
def _sides(gaps: Vector, base: int) -> tuple[Vector, Vector]:
    """The least metrics with a 0 and with a 1, where the best word's is `base`."""
    ones = maximum(gaps, 0)
    return ones - gaps + base, ones + base


@compiled
def _merge(
    space: Space, found: _Gaps, first: int, count: int, slots: Pointer, leads: Pointer
) -> None:
    """Take in each lane's gaps of one piece. A lane's *lead* is how much dearer its best word is
    than the best before it."""
    rows, none = aligned(found.rows), _no_word(at(found.gaps, 0))
    for done in range(0, count, LANES):
        to_rows(at(aligned(space.gaps), done * LANES), LANES, rows, LANES)
        for lane in range(LANES):
            if slots[lane] < 0:
                break
            gaps, lead = load(rows, lane * LANES), leads[lane]
            gaps = select(
                gaps > most_reach(rows), none, select(gaps < -most_reach(rows), -none, gaps)
            )
            merged = at(found.gaps, slots[lane] * found.gaps.shape[1] + first + done)
            if lead > -none:
                zero, one = _sides(load_first(merged, 0, count - done), max(-lead, 0))
                own_zero, own_one = _sides(gaps, min(max(lead, 0), none))
                zero, one = (
                    minimum(minimum(zero, own_zero), none),
                    minimum(minimum(one, own_one), none),
                )
                gaps = one - zero
            store_first(merged, 0, count - done, gaps)


def _example(dtype: np.dtype[Any]) -> tuple[Any, ...]:
    plan = any_plan()
    probe, found = (
        probe_of(plan.scheme.code, None, False),
        _new_gaps(np.zeros(1, np.int64), 1, dtype),
    )
    space = new_space(plan.trellis, probe, 2, dtype)
    return plan.trellis, probe, space, NO_ROWS, 0, found, np.empty(1, np.uint8)


@kernel_for(METRIC_TYPES, _example)
def _find_gaps(
    trellis: Trellis,
    probe: Probe,
    space: Space,
    values: Rows,
    start: int,
    found: _Gaps,
    stop: NDArray[np.uint8],
) -> None:
    starts = trellis.states if start == BITING else 1
    slots, states, leads = at(space.lanes, 0), at(space.lanes, LANES), at(space.lanes, 2 * LANES)
    pairs, last = len(found.blocks) * starts, (space.steps - 1) // space.piece * space.piece
    for group in range(0, pairs, LANES):
        for lane in range(LANES):
            pair = min(group + lane, pairs - 1)
            slot = pair >> trellis.memory if start == BITING else pair
            slots[lane], space.levels[lane] = slot if group + lane < pairs else -1, 0
            states[lane] = -1 if start == ANYWHERE else pair & starts - 1
            space.places[lane] = found.blocks[slot] * values.length
        set_ends(trellis, aligned(space.noted), states)
        set_ends(trellis, behind_at(trellis, space, space.steps), states)
        finals = aligned(space.noted)
        for first in range(0, space.steps, space.piece):
            if is_raised(stop):
                return
            finals = forward(trellis, probe, space, values, first)
        for lane in range(min(LANES, pairs - group)):
            metric = space.levels[lane] + finals[max(states[lane], 0) * LANES + lane]
            leads[lane] = metric - found.least[slots[lane]]
            found.least[slots[lane]] = min(found.least[slots[lane]], metric)
        for first in range(last, -1, -space.piece):
            if is_raised(stop):
                return
            if first < last:
                forward(trellis, probe, space, values, first)
            backward(trellis, probe, space, first)
            count = min(space.steps - first, space.piece) * probe.outputs
            _merge(space, found, first * probe.outputs, count, slots, leads)


@inlined
def _with_known_bits(gap: int, least: int, weight: int, unit: float, known: float) -> float:
    """A metric is a weight for each known bit that the word breaks, and less than one more."""
    rival = least + abs(gap)
    broken, rest = rival // weight - least // weight, rival % weight - least % weight
    value = rest * unit + (broken * known if broken else 0.0)
    return -value if gap < 0 else value


def _output_example(dtype: np.dtype[Any]) -> tuple[Any, ...]:
    places, inversions = np.empty(0, np.int32), np.empty(0, np.int8)
    soft = np.empty((1, 1), np.float32)
    output = _Output(places, inversions, 1.0, np.empty((0, 2)), 1, soft, np.empty(1))
    return _new_gaps(np.zeros(1, np.int64), 1, dtype), output


@kernel_for(METRIC_TYPES, _output_example)
def _write_soft(found: _Gaps, output: _Output) -> None:
    none, period = _no_word(at(found.gaps, 0)), len(output.places) or output.soft.shape[1]
    for slot in range(len(found.blocks)):
        block, gaps = found.blocks[slot], at(found.gaps, slot * found.gaps.shape[1])
        soft, unit, known = at(output.soft, block * output.soft.shape[1]), 1.0, 0.0
        if len(output.units):
            unit, known = output.units[block, 0], output.units[block, 1]
        least = np.inf
        for place in range(period):
            gap = widen(gaps[output.places[place] if len(output.places) else place])
            value = gap * (np.inf if abs(gap) == none else unit)
            if known and abs(gap) < none:
                value = _with_known_bits(gap, found.least[slot], output.known_weight, unit, known)
            sign = output.inversions[place] if len(output.inversions) else 1
            soft[place] = value * output.factor * sign + 0.0
            least = min(least, abs(value))
        output.least[block] = least
        for place in range(period, output.soft.shape[1]):
            soft[place] = soft[place - period]
