"""What is known about each open block between passes, and the rule that plans its next pass.

A pass may start from any metrics π. A tail-biting path through state a then costs at least
M(a) − π(a), and exactly that if a's survivor is tail-biting. A state is open while its largest
such bound is below ρ, the cheapest tail-biting survivor so far. With none open, ρ's word is ML.

`cuda/passes.cuh` follows the same rule, tie for tie.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..._coding.trellis import NO_PATH
from ..._jit.compiling import compiled, inlined
from ..._jit.memory import Pointer, aligned, at, largest, load, scratch, store
from ..._jit.primitives import LANES
from ..._jit.vectors import (
    Vector,
    equal,
    lane_numbers,
    lowest_bit,
    maximum,
    minimum_of,
    select,
    to_bits,
    widen,
)
from ..lone_pass import pin


class Ledger(NamedTuple):
    """A slot for each open block. Slots move down as the blocks before them settle."""

    states: int
    row: int  # elements between slots; lanes beyond `states` count as closed
    blocks: NDArray[np.int64]
    best: NDArray[np.int64]  # ρ
    starts: NDArray[Any]  # π
    bounds: NDArray[Any]


def new_ledger(states: int, blocks: NDArray[np.int64], dtype: DTypeLike) -> Ledger:
    row = max(states, LANES)
    size = (len(blocks) + LANES) * row
    best = np.empty(len(blocks), np.int64)
    return Ledger(states, row, blocks, best, scratch(size, dtype), scratch(size, dtype))


@inlined
def starts_of(ledger: Ledger, slot: int) -> Pointer:
    return at(aligned(ledger.starts), slot * ledger.row)


@inlined
def bounds_of(ledger: Ledger, slot: int) -> Pointer:
    return at(aligned(ledger.bounds), slot * ledger.row)


@inlined
def _lower(metrics: Vector, first: int, least: int, state: int) -> tuple[int, int]:
    """Update a running minimum and its state; of equals, the lowest state wins."""
    if to_bits(metrics < least):
        least = minimum_of(metrics)
        state = first + lowest_bit(to_bits(equal(metrics, least)))
    return least, state


@inlined
def best_state(finals: Pointer, states: int) -> int:
    least, state = largest(finals), -1
    for first in range(0, states, LANES):
        metrics = select(lane_numbers(finals) < states, load(finals, first), largest(finals))
        least, state = _lower(metrics, first, least, state)
    return state


@inlined
def admit(ledger: Ledger, slot: int, block: int, finals: Pointer, least: int, last: bool) -> None:
    """Enter a block whose best survivor of the first pass is not tail-biting."""
    ledger.blocks[slot] = block
    ledger.best[slot] = NO_PATH
    starts, bounds = starts_of(ledger, slot), bounds_of(ledger, slot)
    for first in range(0, ledger.states, LANES):
        metrics = load(finals, first)
        store(bounds, first, select(lane_numbers(finals) < ledger.states, metrics, largest(finals)))
        store(starts, first, (metrics - least) * (0 if last else 1))


@compiled
def tighten(ledger: Ledger, slot: int, finals: Pointer, origins: Pointer, number: int) -> int:
    """Take in a later pass. Return the state of a survivor that lowered ρ, or −1.

    Of equals the lowest state wins, but the second pass has a favourite: the origin of the
    survivor into the first pass's best state. A preview can find that one without origins.
    """
    starts, bounds = starts_of(ledger, slot), bounds_of(ledger, slot)
    least, state = min(ledger.best[slot], largest(finals)), -1
    for first in range(0, ledger.states, LANES):
        floors = load(finals, first) - load(starts, first)
        store(bounds, first, maximum(load(bounds, first), floors))
        states = lane_numbers(origins) + first
        biting = equal(load(origins, first), states) & (states < ledger.states)
        least, state = _lower(select(biting, floors, largest(finals)), first, least, state)
    if state >= 0:
        ledger.best[slot] = least
        if number == 1:
            favourite = widen(origins[best_state(starts, ledger.states)])
            if origins[favourite] == favourite and finals[favourite] - starts[favourite] == least:
                return favourite
    return state


# How the next pass starts.
WRAP, PIN, KEEP = range(3)


@inlined
def start_after(number: int, passes: int) -> int:
    """Wrapping alone stalls on paths that take several laps to close; pinning breaks them."""
    if number == passes - 1:
        return KEEP
    return WRAP if number & 1 else PIN


@compiled
def carry_on(
    ledger: Ledger, slot: int, kept: int, survivors: tuple[Pointer, Pointer], total: int, start: int
) -> bool:
    """If the block in `slot` is still open, move it to slot `kept` and set its next π."""
    finals, origins = survivors
    bounds, best = bounds_of(ledger, slot), min(ledger.best[slot], largest(finals))
    least, leader = largest(finals), -1
    for first in range(0, ledger.states, LANES):
        metrics = select(load(bounds, first) < best, load(finals, first), largest(finals))
        least, leader = _lower(metrics, first, least, leader)
    if leader < 0:
        return False

    origin = widen(origins[leader])
    pinned = origin if bounds[origin] < best else leader
    starts = starts_of(ledger, kept)
    for first in range(0, ledger.states, LANES):
        bound = load(bounds, first)
        store(bounds_of(ledger, kept), first, bound)
        if start == KEEP:
            store(starts, first, load(starts_of(ledger, slot), first))
        else:
            store(starts, first, select(bound < best, load(finals, first) - least, total + 1))
    if start == PIN:
        pin(starts, ledger.states, pinned, total)
    ledger.blocks[kept] = ledger.blocks[slot]
    ledger.best[kept] = ledger.best[slot]
    return True
