"""All that follows from a scheme and a block length, worked out once."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._jit.primitives import LANES
from .crc import Checker, make_checker, make_fingerprint
from .framing import infer_length, sent_order
from .scheme import Scheme, resolve
from .trellis import Trellis, trellis_of
from .widths import reach_span
from .words import start_of, steps_of


def auto_passes(constraint_length: int) -> int:
    """Passes of phase one under method="auto"; docs/performance.md has the measurement.

    It is odd, so that the last pass, whose Δ table guides phase two, starts from every open state.
    """
    return max(6 * constraint_length - 21, 9)


class Placement(NamedTuple):
    """How received values become the values of the trellis."""

    size: int  # n a step
    period: int  # received values this far apart are repeats of one bit
    in_order: bool  # the first `period` values are the trellis's, as they stand
    # For each value of the trellis, its place among the first `period`; `period` if not sent.
    sources: NDArray[np.int32]
    sign: int  # makes a positive value stand for 0
    # For each of the first `period` values, −1 if it was inverted, else 1; empty if none was.
    inversions: NDArray[np.int8]
    span: int  # the values that a reach covers


ANY_PLACEMENT = Placement(0, 0, True, np.empty(0, np.int32), 1, np.empty(0, np.int8), 1)


@dataclass(frozen=True, eq=False)
class Plan:
    """Making one is cheap. Its tables, which may be large, are built when first used."""

    scheme: Scheme
    length: int  # L
    received: int  # N
    passes: int

    @cached_property
    def steps(self) -> int:
        """Of a word: see `words.py`."""
        return steps_of(self.scheme, self.length)

    @cached_property
    def start(self) -> int:
        return start_of(self.scheme)

    @cached_property
    def words_are_bits(self) -> bool:
        return self.scheme.bites and not self.scheme.feedback and not self.scheme.packed

    @cached_property
    def trellis(self) -> Trellis:
        return trellis_of(self.scheme.code)

    @cached_property
    def placement(self) -> Placement:
        scheme, size = self.scheme, self.steps * self.scheme.code.n
        order = sent_order(scheme, self.length)[: self.received]
        inversions = np.empty(0, np.int8)
        if scheme.invert:
            by_generator = 1 - 2 * np.array(list(scheme.invert), np.int8)
            inversions = np.pad(by_generator[order % scheme.code.n], (0, LANES))
        sources = np.full(size + LANES, len(order), np.int32)
        sources[order] = np.arange(len(order), dtype=np.int32)
        return Placement(
            size=size,
            period=len(order),
            in_order=len(order) == size and bool((order[:-1] < order[1:]).all()),
            sources=sources,
            sign=-1 if scheme.positive and scheme.input_format == "llr" else 1,
            inversions=inversions,
            span=min(reach_span(scheme.code), size),
        )

    @cached_property
    def repeats(self) -> int:
        return -(-self.received // self.placement.period)

    @cached_property
    def table_size(self) -> int:
        return self.steps * self.scheme.code.states

    @property
    def starts(self) -> int:
        """The start states that an exact answer may have to try one by one."""
        return self.scheme.code.states if self.scheme.bites else 1

    @cached_property
    def soft_length(self) -> int:
        return {None: 0, "bits": self.length, "coded": self.received}[self.scheme.soft]

    @cached_property
    def usual_work(self) -> int:
        """A unit is one state at one step of one pass."""
        scheme, size = self.scheme, self.table_size
        usual = max(size * max(self.starts // 64, 1), 32 * self.received, 1024)
        if scheme.list_size > 1 or scheme.margin or (scheme.bites and scheme.method != "auto"):
            usual += 8 * size + 32 * scheme.list_size * self.steps
        if scheme.soft:
            usual += (2 + self.starts) * size * (1 + (scheme.soft == "coded"))
        return usual

    @cached_property
    def worst_work(self) -> int:
        """In states × steps: a pass for each start state, soft output, and the whole list."""
        listing = 256 * self.scheme.list_size * self.steps
        passes = self.starts + 4 * max(self.starts, LANES) * bool(self.scheme.soft)
        return self.table_size * passes + listing + self.received

    @property
    def message_bits(self) -> int:
        return self.length - self.scheme.crc_degree

    @cached_property
    def checker(self) -> Checker:
        return make_checker(self.scheme, self.length)

    @cached_property
    def fingerprint(self) -> Checker:
        return make_fingerprint(self.scheme, self.length)


def make_plan(scheme: Scheme, received: int) -> Plan:
    is_repeated = scheme.method == "auto" and scheme.bites
    passes = auto_passes(scheme.code.constraint_length) if is_repeated else 1
    return Plan(scheme, infer_length(scheme, received), received, passes)


def any_plan() -> Plan:
    """A plan to make a kernel's example from."""
    return make_plan(resolve("5,7", {}), 4)
