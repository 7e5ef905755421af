"""Small calls keep their checked arguments and scratch memory, and must not show it."""

import gc
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tailbite
from support import reference
from support.channel import to_int8, transmit, wimax_blocks
from support.kept import kept_now
from support.results import assert_exact, assert_same
from tailbite._coding.plan import make_plan
from tailbite._coding.scheme import resolve
from tailbite._engine import keeping, pipeline, small_batches
from tailbite._engine.chunk_queue import is_worth_sharing
from tailbite._engine.cpu import CpuStages
from tailbite._result import columns, take

pytestmark = pytest.mark.usefixtures("_nothing_kept")

OPTIONS = [
    {},
    {"positive": 1, "packed": True},
    {"crc": "lte8", "list_size": 8, "margin": True},
    {"method": "ea*", "count_work": True},
    {"termination": "zero-tail", "tail_length": 8, "soft": "bits"},
    {"termination": "open", "feedback": "171", "puncture": "110"},
    {"middle": 0.5},
]


def varied(rng, count):
    llrs = transmit(rng, "171,133", count, 48, 0)[1]
    known = llrs.copy()
    known[::2, :60] *= np.inf
    scales = 10 ** rng.uniform(0, 3.7, (count, 1))
    narrow = to_int8(llrs), np.int16(llrs * scales), np.float32(llrs), np.float16(llrs)
    return *narrow, known, llrs.astype(">f4"), np.int32(llrs * 1e4)


def in_fresh_memory(monkeypatch, decoder, llrs):
    with monkeypatch.context() as patch:
        patch.setattr(pipeline, "is_small", lambda *_: False)
        result = decoder.decode(llrs)
    assert not kept_now()
    return result


@pytest.mark.parametrize("options", OPTIONS)
def test_calls_of_any_size_equal_their_rows_of_a_large_batch(monkeypatch, options):
    decoder, rng = tailbite.Decoder("wimax", **options), np.random.default_rng(0)
    batches = varied(rng, 150)
    expected = [in_fresh_memory(monkeypatch, decoder, batch) for batch in batches]
    # Types and sizes take turns, and all results are held: shared memory would be overwritten.
    found = []
    for count in (1, 1, 5, 5, 3, 40, 3, 40, 1, 70, 70, 5):
        first = rng.integers(150 - count)
        for batch, whole in zip(batches, expected, strict=True):
            rows = slice(first, first + count)
            found.append((decoder.decode(batch[rows]), take(whole, rows)))
    for pair in found:
        assert_same(*pair)
    assert len(kept_now()) == len(batches)


@pytest.mark.parametrize("shape", [(96,), (1, 96), (2, 3, 96), (0, 96), (2, 0, 96)])
def test_a_repeated_call_gives_the_same_shapes_and_types(shape):
    decoder = tailbite.Decoder("wimax", crc="lte8", soft="bits")
    llrs = np.resize(wimax_blocks(6, 3), shape)
    first = decoder.decode(llrs)
    decoder.decode(wimax_blocks(8, 3))
    for again in decoder.decode(llrs), decoder.decode(np.asfortranarray(llrs)):
        assert_same(again, first)
        assert list(map(type, vars(again).values())) == list(map(type, vars(first).values()))


def test_a_repeated_call_is_not_checked_or_set_up_again(monkeypatch):
    calls = [wimax_blocks(3, 3, length)[:, : 2 * length] for length in range(24, 48)]
    for llrs in calls * 2:
        tailbite.decode(llrs, "wimax")
    monkeypatch.delattr(pipeline.Pipeline, "accept")
    monkeypatch.delattr(small_batches, "CpuStages")
    for llrs in calls:
        least = reference.minimum_metric(llrs, "171,133")
        assert_exact(tailbite.decode(llrs, "wimax"), llrs, least, "171,133")


def test_options_that_compare_equal_are_still_each_checked():
    llrs = wimax_blocks(1, 3)
    tailbite.decode(llrs, "wimax", threads=1, crc="lte8", list_size=1)
    for wrong in {"threads": True}, {"list_size": True}:
        with pytest.raises(tailbite.OptionError, match="not True"):
            tailbite.decode(llrs, "wimax", **{"threads": 1, "crc": "lte8", "list_size": 1} | wrong)


def test_a_list_of_masks_may_change_between_calls():
    masks = [5]
    llrs = 1.0 - 2 * tailbite.encode(np.arange(32) % 3 == 0, "wimax", crc="lte16", crc_masks=masks)
    assert tailbite.decode(llrs, "wimax", crc="lte16", crc_masks=masks).crc_ok
    masks[0] = 6
    assert not tailbite.decode(llrs, "wimax", crc="lte16", crc_masks=masks).crc_ok


@pytest.mark.parametrize("dtype", ["i1", "i2", "f2", "f4", "f8"])
@pytest.mark.parametrize("count", [1, 50])
def test_the_values_of_a_repeated_call_are_still_judged(dtype, count):
    decoder, llrs = tailbite.Decoder("wimax"), wimax_blocks(count, 12).astype(dtype)
    for _ in range(3):
        before = decoder.decode(llrs)
    with pytest.raises(tailbite.InputError, match="all 0 or 1"):
        decoder.decode((llrs < 0).astype(dtype))
    with pytest.warns(tailbite.InputWarning, match="no value is negative"):
        decoder.decode(np.abs(llrs))
    with pytest.warns(tailbite.InputWarning, match="around two levels"):
        decoder.decode(llrs + 40)
    assert_same(decoder.decode(llrs), before)


def test_a_bad_block_is_refused_and_leaves_no_trace():
    decoder, llrs = tailbite.Decoder("wimax"), np.float32(wimax_blocks(3, 3))
    before, bad = decoder.decode(llrs), llrs.copy()
    bad[2, 5] = np.nan
    for _ in range(3):
        with pytest.raises(tailbite.InputError, match="block 2, position 5 is NaN"):
            decoder.decode(bad)
        # The bad row is still in the kept memory, just beyond this call's.
        assert_same(decoder.decode(llrs[:2]), take(before, slice(2)))
        assert_same(decoder.decode(llrs), before)


def test_known_bits_that_need_wider_integers_in_a_later_call():
    bits, llrs = transmit(np.random.default_rng(0), "171,133", 2, 3000, 6)
    marked = np.where(reference.encode(bits, "171,133"), -np.inf, np.inf)
    marked[:, 100:] = llrs[:, 100:]
    decoder = tailbite.Decoder("wimax")
    for values in llrs, llrs, llrs[0], marked, llrs[0], llrs:
        assert_array_equal(decoder.decode(values).bits, bits if values.ndim == 2 else bits[0])


def test_threads_share_a_decoder():
    decoder, llrs = tailbite.Decoder("wimax"), wimax_blocks(4000, 1)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(decoder.decode, llrs))
    assert_array_equal([result.bits for result in results], decoder.decode(llrs).bits)


@pytest.mark.parametrize("earlier_calls", [0, 1, 2])
def test_a_call_within_another_has_its_own_memory(monkeypatch, earlier_calls):
    """As when a signal handler decodes."""
    decoder = tailbite.Decoder("wimax", margin=True, soft="bits")
    outer, inner = np.float32(wimax_blocks(2, 1))
    expected = [in_fresh_memory(monkeypatch, decoder, llrs) for llrs in (inner, outer)]
    for _ in range(earlier_calls):
        decoder.decode(outer)
    real, found = CpuStages.phase_one, []

    def interrupted(stages):
        monkeypatch.undo()
        open_blocks = real(stages)
        found.append(decoder.decode(inner))
        return open_blocks

    monkeypatch.setattr(CpuStages, "phase_one", interrupted)
    found.append(decoder.decode(outer))
    for pair in zip(found, expected, strict=True):
        assert_same(*pair)


def test_the_callers_array_is_neither_kept_nor_changed():
    decoder, first, second = tailbite.Decoder("wimax"), wimax_blocks(2, 3), wimax_blocks(2, 3, 1)
    copy, watched = first.copy(), [weakref.ref(first), weakref.ref(second)]
    results = [decoder.decode(llrs) for llrs in (first, second, first, second)]
    assert_array_equal(first, copy)
    del first, second
    assert [reference() for reference in watched] == [None, None]
    assert all(array.base is None for array in columns(results[-1]).values())


def test_the_memory_that_is_kept_stays_within_its_bound():
    rng = np.random.default_rng(0)
    decoder = tailbite.Decoder("lte", crc="lte16", termination="zero-tail")
    noise = rng.standard_normal((20, 3000))
    calls = [noise[:count, : 3 * steps] for steps in range(900, 1000, 3) for count in (20, 20, 2)]
    decoder.decode(noise)  # loads the kernels
    tracemalloc.start()
    try:
        for llrs in calls:
            decoder.decode(llrs)
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert keeping.KEPT_BYTES / 2 < held < keeping.KEPT_BYTES
    widths = sorted(width for _, width, _ in kept_now())
    assert widths == [llrs.shape[1] for llrs in calls[::3]][-len(widths) :]


@pytest.mark.parametrize(("code", "width"), [("7,5", 8), ("wimax", 96), ("4335,5723", 128)])
def test_auto_would_never_give_a_small_batch_to_a_gpu(code, width):
    """A repeated call does not ask."""
    plan = make_plan(resolve(code, {}), width)
    most = max(count for count in range(1, 10_000) if small_batches.is_small(plan, count))
    assert not is_worth_sharing(SimpleNamespace(may_share=True), most * plan.usual_work)


def test_long_blocks_in_segments_share_no_checkpoints_between_calls():
    decoder, rng = tailbite.Decoder("wimax"), np.random.default_rng(0)
    llrs = to_int8(transmit(rng, "171,133", 4, 4500, 1)[1])
    for block, least in zip(llrs, reference.minimum_metric(llrs, "171,133"), strict=True):
        assert_exact(decoder.decode(block[None]), block[None], least, "171,133")
    assert len(kept_now()) == 1
