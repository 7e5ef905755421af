"""All that follows from a scheme and a block length, worked out once."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._jit.primitives import LANES
from .crc import Checker, make_checker
from .framing import infer_steps, sent_order
from .scheme import Scheme
from .trellis import Trellis, trellis_of
from .widths import reach_span


def auto_passes(constraint_length: int) -> int:
    """Passes of phase one under method="auto"; docs/performance.md has the measurement.

    It is odd, so that the last pass, whose Δ table guides phase two, starts from every open state.
    """
    return max(6 * constraint_length - 21, 9)


class Placement(NamedTuple):
    """How received values become the n·L values of the trellis."""

    size: int  # n·L
    period: int  # received values this far apart are repeats of one bit
    in_order: bool  # the first `period` values are the trellis's, as they stand
    # For each value of the trellis, its place among the first `period`; `period` if not sent.
    sources: NDArray[np.int32]
    sign: int  # makes a positive value stand for 0
    span: int  # the values that a reach covers


ANY_PLACEMENT = Placement(0, 0, True, np.empty(0, np.int32), 1, 1)


@dataclass(frozen=True, eq=False)
class Plan:
    """Making one is cheap. Its tables, which may be large, are built when first used."""

    scheme: Scheme
    steps: int  # L
    received: int  # N
    passes: int

    @cached_property
    def trellis(self) -> Trellis:
        return trellis_of(self.scheme.code)

    @cached_property
    def placement(self) -> Placement:
        scheme, size = self.scheme, self.steps * self.scheme.code.n
        order = sent_order(scheme, self.steps)[: self.received]
        sources = np.full(size + LANES, len(order), np.int32)
        sources[order] = np.arange(len(order))
        return Placement(
            size=size,
            period=len(order),
            in_order=np.array_equal(order, np.arange(size)),
            sources=sources,
            sign=-1 if scheme.positive and scheme.input_format == "llr" else 1,
            span=min(reach_span(scheme.code), size),
        )

    @cached_property
    def repeats(self) -> int:
        return -(-self.received // self.placement.period)

    @cached_property
    def table_size(self) -> int:
        return self.steps * self.scheme.code.states

    @cached_property
    def worst_work(self) -> int:
        """In states × steps: a pass for each start state, and then the whole list."""
        listing = 256 * self.scheme.list_size * self.steps
        return self.table_size * self.scheme.code.states + listing + self.received

    @property
    def message_bits(self) -> int:
        return self.steps - self.scheme.crc_degree

    @cached_property
    def checker(self) -> Checker:
        return make_checker(self.scheme, self.steps)


def make_plan(scheme: Scheme, received: int) -> Plan:
    passes = auto_passes(scheme.code.constraint_length) if scheme.method == "auto" else 1
    return Plan(scheme, infer_steps(scheme, received), received, passes)
