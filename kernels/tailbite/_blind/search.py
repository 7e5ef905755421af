"""A blind search: screen the candidates, decode those that are left, and keep the strongest."""

import time
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._arrays import as_numbers, is_shapeless, refuse_nan, to_host
from .._code import Code
from .._coding.input_warnings import scheme_warnings
from .._coding.keywords import Integer, Numbers, Options, lists_options
from .._coding.plan import Plan
from .._engine.chunk_queue import ChunkQueue, GpuJob, Loan, is_worth_sharing
from .._engine.cost import may_take_long
from .._engine.paces import kind_of
from .._engine.pipeline import Pipeline
from .._engine.selection import Engine
from .._engine.small_batches import decode_if_known
from .._engine.workers import run_chunks
from .._errors import warn
from .._hit import Hit
from .._result import columns
from .._work import Control, backend_of
from .overlaps import strongest
from .screen import Survivors, may_reach
from .trials import BlindSearch, Trial, read_search

# In the units of `BlindSearch.bits`: the regions that are searched together. That is about a
# million of LTE's candidates, so that each trial has enough for a GPU.
_BITS_AT_ONCE = 1 << 26
# The trellis's values, in bytes, that the screen takes at a time, so that they stay in the cache.
_SCREENED_BYTES = 1 << 20
# In nats. A listed word's evidence exceeds the ML word's only by the error in finding the two.
_EVIDENCE_ERROR = 0.1


class Findings(NamedTuple):
    hits: list[Hit]
    backend: str  # as in a `Result`


def check_regions(
    search: BlindSearch, engine: Engine, values: NDArray[Any]
) -> tuple[NDArray[Any], list[str]]:
    """Judge the values as a whole. Return the regions as rows, and any warnings about them."""
    if is_shapeless(values):
        return values.reshape(0, 0), []
    width = values.shape[-1]
    search.check_width(width)
    regions = values.reshape(-1, width)
    warnings = Pipeline(search.scheme, engine).warnings_for(regions)
    if regions.dtype.kind == "f" and regions.size and np.isnan(regions.min()):
        region = int(np.isnan(regions).any(axis=1).argmax())
        raise refuse_nan(regions[region], region)
    return regions, warnings + search.shape_warnings(len(regions), width)


def find_hits(
    search: BlindSearch,
    min_evidence: float | None,
    engine: Engine,
    regions: NDArray[Any],
    control: Control,
) -> Findings:
    """In regions that have been checked."""
    count, width = regions.shape
    if not count:
        return Findings([], "cpu")
    threshold = search.default_evidence(width) if min_evidence is None else min_evidence
    most, taker = max(_BITS_AT_ONCE // search.bits(width), 1), engine.for_taker(engine.threads)
    by_chunk: dict[int, list[Hit]] = {}

    def search_chunk(items: range) -> None:
        some = regions[items.start : items.stop]
        by_chunk[items.start] = _Portion(search, taker, some, control).hits(threshold)

    def search_loan(loan: Loan) -> None:
        with loan.reading():
            some = regions[loan.lent.start : loan.lent.stop].copy()
        found = _Portion(search, engine.for_taker(1, loan.gpu), some, loan.control).hits(threshold)
        with loan.delivering() as items:
            by_chunk[items.start] = [hit for hit in found if hit.region < len(items)]

    job = None
    if count > 1 and is_worth_sharing(engine, count * search.cost(width).usual):
        job = GpuJob(
            engine,
            engine.threads,
            kind_of_search(search, regions),
            search_loan,
            most_items=lambda _, at_once: most // at_once,
            lanes=-(-most // 8),
            clock=time.process_time,
        )
    queue = ChunkQueue(count, job)
    # One thread takes the CPU's chunks, and shares out the screening of each. The rest is mostly
    # Python, on memory that this thread keeps.
    run_chunks(search_chunk, queue, most, 1, control, is_long=False)
    hits = []
    for first in sorted(by_chunk):
        for hit in by_chunk[first]:
            hit.region += first
            hits.append(hit)
    if taker.cuda:
        return Findings(hits, "cuda")
    return Findings(hits, backend_of(queue.backends))


def kind_of_search(search: BlindSearch, regions: NDArray[Any]) -> Hashable:
    """As `kind_of` is for a decode."""
    width, longest = regions.shape[1], search.trials[-1].plan
    return kind_of(longest, regions.dtype), width, search.cost(width).usual


class _Portion:
    """Some regions, cut into the pieces of each span."""

    def __init__(
        self, search: BlindSearch, engine: Engine, regions: NDArray[Any], control: Control
    ) -> None:
        """The engine decodes on the CPU alone, or on GPUs alone."""
        self._search, self._control, self._width = search, control, regions.shape[1]
        self._trials = trials = [trial for trial in search.trials if trial.span <= self._width]
        self._pipeline = Pipeline(trials[0].plan.scheme, engine)
        self._pieces: dict[int, NDArray[Any]] = {}
        llrs = _as_llrs(search, regions)
        for span, plan, _ in trials:
            if span not in self._pieces:
                whole = llrs[:, : self._width // span * plan.width]
                self._pieces[span] = whole.reshape(-1, plan.width)
        self._is_for_gpu = engine.cuda is not None

    def hits(self, min_evidence: float) -> list[Hit]:
        """In order. Of those that overlap, only the strongest is kept."""
        hits, by_region = [], defaultdict(list)
        for hit in self._all_hits(min_evidence):
            by_region[hit.region].append(hit)
        for region in sorted(by_region):
            self._control.check()
            hits += strongest(by_region[region], self._search.spans)
        return hits

    def _all_hits(self, min_evidence: float) -> Iterator[Hit]:
        """Every candidate that is one, whatever it overlaps."""
        least = min_evidence - self._search.crc_credit
        for trial, places in self._screen(least).items():
            rows = self._pieces[trial.span]
            rows = rows if len(places) == len(rows) else rows.take(places, axis=0)
            result = self._decode(trial.plan, rows)
            strong = (result.evidence >= least - _EVIDENCE_ERROR).nonzero()[0]
            if self._search.scheme.crc:
                self._check_crc(trial, rows, result, strong)
            for row in strong.tolist():
                is_passed = result.crc_ok is not None and result.crc_ok[row]
                if result.evidence.item(row) >= (least if is_passed else min_evidence):
                    yield self._as_hit(trial, places.item(row), result, row)

    def _screen(self, least: float) -> Survivors:
        """The pieces that have to be decoded. A GPU decodes them all."""
        trials, pieces, control = self._trials, self._pieces, self._control
        # The end of a long tail adds to a word's correlation, but is not in the trellis.
        if self._search.scheme.extra_tail or self._is_for_gpu:
            return {trial: np.arange(len(pieces[trial.span])) for trial in trials}
        shares = self._shares()
        chunks = max(-(-len(pieces[span]) // share) for span, share in shares.items())
        by_chunk: list[Survivors] = [{}] * chunks

        def work(numbers: range) -> None:
            (number,) = numbers
            some = {span: pieces[span][number * n : (number + 1) * n] for span, n in shares.items()}
            some = {span: rows for span, rows in some.items() if len(rows)}
            tried = [trial for trial in trials if trial.span in some]
            by_chunk[number] = may_reach(tried, some, least, control)

        span, longest, _ = trials[-1]
        is_long = may_take_long(longest, min(shares[span], len(pieces[span])))
        run_chunks(work, ChunkQueue(chunks), 1, self._pipeline.engine.threads, control, is_long)
        if chunks == 1:
            return by_chunk[0]
        parts = defaultdict(list)
        for number, survivors in enumerate(by_chunk):
            for trial, places in survivors.items():
                parts[trial].append(places + number * shares[trial.span])
        return {trial: np.concatenate(places) for trial, places in parts.items()}

    def _shares(self) -> dict[int, int]:
        """The pieces of each span in a chunk: those of some regions, or of a part of one."""
        item_bytes = 2 if next(iter(self._pieces.values())).itemsize <= 2 else 4
        values = sum(
            [self._width // span * plan.values_or_states for span, plan, _ in self._trials]
        )
        regions = _SCREENED_BYTES / (item_bytes * values)
        if regions > 1:
            regions = int(regions)
        return {span: max(int(self._width // span * regions), 1) for span in self._pieces}

    def _decode(self, plan: Plan, rows: NDArray[Any]) -> Any:
        result = None if self._is_for_gpu else decode_if_known(plan.scheme, rows)
        if result is None:
            result = self._pipeline.run(plan, rows, self._control)
        return result

    def _check_crc(
        self, trial: Trial, rows: NDArray[Any], result: Any, strong: NDArray[np.intp]
    ) -> None:
        """Set `crc_ok` by this search's masks, and take a listed word where the ML word fails.

        The blocks that could pass are decoded again for that. They are few, and the plans of all
        the others can stay the same from call to call, whatever the masks.
        """
        search, result.crc_ok[:] = self._search, False
        if not trial.list_plan:
            strong = strong[[mask in search.masks for mask in result.crc_mask[strong].tolist()]]
        if not len(strong):
            return
        plan = search.with_masks(trial.list_plan or trial.plan)
        checked: Any = self._pipeline.run(plan, rows[strong], self._control)
        # The list of a message for another mask may pass by chance, with a far worse word.
        is_taken = checked.evidence >= result.evidence[strong] - search.crc_credit
        is_taken &= checked.crc_ok
        for name, array in columns(result).items():
            array[strong[is_taken]] = getattr(checked, name)[is_taken]

    def _as_hit(self, trial: Trial, place: int, result: Any, row: int) -> Hit:
        region, piece = divmod(place, self._width // trial.span)
        bits, evidence = result.bits[row].copy(), result.evidence.item(row)
        hit = Hit(region, piece * trial.span, trial.span, bits, evidence)
        if result.crc_mask is not None:
            hit.crc_mask, hit.crc_ok = result.crc_mask.item(row), result.crc_ok.item(row)
        return hit


def _as_llrs(search: BlindSearch, regions: NDArray[Any]) -> NDArray[Any]:
    """Signed LLRs, in a type that the screen takes."""
    llrs = search.scheme.form.llrs(regions) if search.scheme.form else regions
    if llrs.dtype.kind != "f":
        # Lists and JSON give int64, which would be decoded as slowly as floats are.
        is_narrow = llrs.itemsize > 2 and llrs.min() >= -(2**15) and llrs.max() < 2**15
        return llrs.astype("i2" if is_narrow else f"i{llrs.itemsize}", copy=False)
    llrs = llrs.astype(np.float32 if llrs.itemsize <= 4 else np.float64, copy=False)
    # At a wrong length, known bits of either sign pass for repeats of one bit. Infinities would
    # then add up to NaN.
    return np.nan_to_num(llrs) if np.isinf(llrs).any() else llrs


@lists_options
def blind_search(
    values: ArrayLike,
    code: str | Code,
    *,
    block_lengths: Integer | Numbers | None = None,
    spans: Integer | Numbers | None = None,
    min_evidence: float | None = None,
    backend: str = "auto",
    threads: int | None = None,
    devices: Iterable[int] | None = None,
    **options: Unpack[Options],
) -> list[Hit]:
    """Find the messages in regions of received values, where their places and lengths are unknown.

    For each span, the candidates are the whole pieces of that many values that start at a multiple
    of it. Each is tried at each block length. Of hits that overlap, only the strongest is kept.

    Args:
        values: `[..., M]`, with a region in each row.
        code: A preset's name, octal generators such as "171,133", or a `Code`.
        block_lengths: Each L to try, CRC included.
        spans: The counts of values that a message may fill. Without rate matching they follow from
            the block lengths, and one of the two is enough.
        min_evidence: The evidence that makes a hit. The default is ln(1000 × the candidates in a
            region), which noise reaches about once in 1,000 regions or less. A word that passes
            one of the masks of a c-bit CRC needs c·ln 2 − ln(masks) less.
        backend: As for `Decoder`, and so are `threads` and `devices`.

    Returns:
        The hits, in the order of their regions and starts.

    Examples:
        >>> from tailbite import encode
        >>> region = np.random.default_rng(0).normal(0, 0.5, 16 * 72)
        >>> sent = encode([1, 0, 1] * 9, "lte-pdcch", crc_masks=[0x1234], coded_length=144)
        >>> region[288:432] += 1.0 - 2 * sent
        >>> (hit,) = blind_search(region, "lte-pdcch", block_lengths=[31, 43], spans=[72, 144, 288])
        >>> hit.start, hit.span, len(hit.bits), hex(hit.crc_mask)
        (288, 144, 43, '0x1234')
    """
    own = {"block_lengths": block_lengths, "spans": spans, "min_evidence": min_evidence}
    search, min_evidence = read_search(code, {**options, **own})
    engine = Engine(backend, threads, devices)
    on_host = as_numbers(to_host(values), "values")
    regions, warnings = check_regions(search, engine, on_host)
    warn([*scheme_warnings(search.scheme), *warnings])
    return find_hits(search, min_evidence, engine, regions, Control()).hits
