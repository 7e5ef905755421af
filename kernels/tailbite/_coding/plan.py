"""All that follows from a scheme and a block length, worked out once."""

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._errors import InputError
from .._jit.primitives import LANES
from .._locks import cached
from .crc import Checker, make_checker
from .framing import infer_length, sent_order
from .scheme import Scheme, resolve
from .trellis import Trellis, trellis_of
from .widths import spread_span
from .words import ANYWHERE, start_of, steps_of

# In units of work, for a state and step of each word that `_list/by_bits.py` lists.
_SCALAR_COST = 48
# The same for each step of a word that `_list/list_viterbi.py` lists.
_LISTED_COST = 256
# And for each state and step of a sum-product recursion, where the LLRs are very large.
_LOGARITHMS_COST = 32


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
    span: int  # the values in K+2 steps; see `widths.py`


ANY_PLACEMENT = Placement(0, 0, True, np.empty(0, np.int32), 1, np.empty(0, np.int8), 1)


@dataclass(frozen=True, eq=False)
class Plan:
    """Making one is cheap. Its tables, which may be large, are built when first used."""

    scheme: Scheme
    length: int  # L
    received: int  # N, the LLRs of a block
    passes: int

    @cached
    def width(self) -> int:
        """The values in a row of input."""
        return self.received // self.scheme.llrs_per_value

    @cached
    def steps(self) -> int:
        """Of a word: see `words.py`."""
        return steps_of(self.scheme, self.length)

    @cached
    def start(self) -> int:
        return start_of(self.scheme)

    @cached
    def words_are_bits(self) -> bool:
        return self.scheme.is_tail_biting and not self.scheme.feedback and not self.scheme.packed

    @cached
    def trellis(self) -> Trellis:
        return trellis_of(self.scheme.code)

    @cached
    def placement(self) -> Placement:
        scheme, size = self.scheme, self.steps * self.scheme.code.n
        order = sent_order(scheme, self.length)[: self.received]
        inversions = np.empty(0, np.int8)
        if scheme.invert:
            by_generator = 1 - 2 * np.array(list(scheme.invert), np.int8)
            inversions = np.pad(by_generator[order % scheme.code.n], (0, LANES))
        return Placement(
            size=size,
            period=len(order),
            in_order=np.array_equal(order, np.arange(size)),
            sources=_sources(order, 0, size),
            sign=scheme.sign,
            inversions=inversions,
            span=min(spread_span(scheme.code), size),
        )

    @cached
    def extra_sources(self) -> NDArray[np.int32]:
        """As `Placement.sources`, for the values of the scheme's `extra_tail`."""
        size = self.scheme.extra_tail * self.scheme.code.n
        return _sources(sent_order(self.scheme, self.length), self.placement.size, size)

    @cached
    def repeats(self) -> int:
        return -(-self.received // self.placement.period)

    @cached
    def table_size(self) -> int:
        return self.steps * self.scheme.code.states

    @cached
    def values_or_states(self) -> int:
        """The most numbers that are held for each block of a chunk."""
        return max(self.received, self.placement.size, self.trellis.states)

    @property
    def subtrellises(self) -> int:
        """The start states that an exact answer may have to try one by one."""
        return self.scheme.code.states if self.scheme.is_tail_biting else 1

    @property
    def has_words_with_equal_bits(self) -> bool:
        """With feedback, an open block's bits give another codeword from each start state."""
        return self.start == ANYWHERE and bool(self.scheme.feedback)

    @property
    def has_host_searches(self) -> bool:
        """Whether a decode on a GPU leaves much of the work to the host's threads."""
        return self.scheme.list_size > 1 or self.scheme.has_host_stage or self.leaves_blocks_open

    @property
    def leaves_blocks_open(self) -> bool:
        """Whether phase two is the rule, as with the paper's methods, and not the exception."""
        return self.scheme.is_tail_biting and self.scheme.method != "auto"

    @cached
    def soft_length(self) -> int:
        return {None: 0, "bits": self.length, "coded": self.received}[self.scheme.soft]

    @cached
    def result_width(self) -> int:
        """The bytes that a word's bits take in a result."""
        return -(-self.length // 8) if self.scheme.packed else self.length

    def _sum_product_work(self, cost: int, least_lanes: int) -> int:
        """For a cost of each state and step of a forward recursion."""
        recursions = 1 if self.scheme.probability else 0
        if self.scheme.has_log_map:
            recursions += 3 if self.scheme.soft == "bits" and not self.scheme.feedback else 8
        return cost * recursions * self.table_size * max(self.subtrellises, least_lanes)

    @cached
    def usual_work(self) -> int:
        """A unit is one state at one step of one pass."""
        scheme, size = self.scheme, self.table_size
        usual = max(size * max(self.subtrellises // 64, 1), 32 * self.received, 1024)
        if scheme.list_size > 1 or scheme.margin or self.leaves_blocks_open:
            usual += 8 * size + 32 * scheme.list_size * self.steps
        if scheme.list_size > 1 and self.has_words_with_equal_bits:
            usual += _SCALAR_COST * size * scheme.list_size
        if scheme.top:
            usual += size * max(self.subtrellises // 4, 8) + _LISTED_COST * scheme.top * self.steps
        if scheme.top and self.has_words_with_equal_bits:
            usual += _SCALAR_COST * size * scheme.top
        if scheme.evidence:
            usual += 32 * self.received
        usual += self._sum_product_work(1, 1)
        if scheme.soft and not scheme.has_log_map:
            passes = 2 + self.subtrellises
            usual += size * (2 * passes if scheme.soft == "coded" else passes)
        return usual

    @cached
    def worst_work(self) -> int:
        """In states × steps: a pass for each start state, soft output, and the whole list."""
        scheme = self.scheme
        listed, passes = scheme.list_size + (scheme.top or 0), self.subtrellises
        if listed > 1 and self.has_words_with_equal_bits:
            passes += _SCALAR_COST * listed
        if scheme.top:
            passes += 2 * self.subtrellises
        if scheme.soft and not scheme.has_log_map:
            passes += 4 * max(self.subtrellises, LANES)
        work = self.table_size * passes + _LISTED_COST * listed * self.steps + self.received
        return work + self._sum_product_work(_LOGARITHMS_COST, LANES)

    @property
    def message_bits(self) -> int:
        return self.length - self.scheme.crc_degree

    @cached
    def checker(self) -> Checker:
        return make_checker(self.scheme, self.length)

    def accepting(self, masks: NDArray[np.int64]) -> "Plan":
        """A plan that shares this one's tables, and accepts these sorted masks of the CRC in place
        of its scheme's."""
        tables = {"placement": self.placement, "checker": self.checker._replace(masks=masks)}
        plan = copy(self)
        vars(plan).update(tables)
        return plan


def _sources(order: NDArray[np.int32], first: int, size: int) -> NDArray[np.int32]:
    sources = np.full(size + LANES, len(order), np.int32)
    is_inside = (order >= first) & (order < first + size)
    if is_inside.all() and not first:  # as a rule; the copies below would be large
        sources[order] = np.arange(len(order), dtype=np.int32)
    else:
        sources[order[is_inside] - first] = np.flatnonzero(is_inside)
    return sources


def make_plan(scheme: Scheme, width: int) -> Plan:
    """For rows of so many values."""
    received = width * scheme.llrs_per_value
    try:
        length = infer_length(scheme, received)
    except InputError as error:
        if received == width:
            raise
        raise InputError(
            f"{error} (each of its {width} symbols is {scheme.code.n} values)"
        ) from None
    if scheme.top and (scheme.top - 1) >> length:
        raise InputError(f"top={scheme.top} exceeds the {1 << length} words of {length} bits")
    is_repeated = scheme.method == "auto" and scheme.is_tail_biting
    passes = auto_passes(scheme.code.constraint_length) if is_repeated else 1
    return Plan(scheme, length, received, passes)


def any_plan() -> Plan:
    """A plan to make a kernel's example from."""
    return make_plan(resolve("5,7", {}), 4)
