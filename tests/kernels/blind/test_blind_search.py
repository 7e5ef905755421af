"""What a blind search finds, and what it does not."""

import re
from functools import partial

import numpy as np
import pytest

import tailbite
from support import outside
from support.channel import bits_of, to_int8
from support.evidence import NOISES, noise_of
from support.regions import LENGTHS, SPANS, as_messages, as_tuples, control_regions
from tailbite import InputError, InputWarning, OptionError

pdcch = partial(tailbite.blind_search, code="lte-pdcch", block_lengths=LENGTHS, spans=SPANS)


def subframes():
    """Each captured control region, from its elements; its message; the lengths that were tried."""
    rows = [row for row in outside.rows("captures") if row["channel"] == "PDCCH-blind"]
    for subframe in sorted({row["name"].rsplit("/", 2)[0] for row in rows}):
        own = [row for row in rows if row["name"].startswith(subframe)]
        elements = {
            int(number[1]): row["llr_rate_matched"]
            for row in own
            if (number := re.search(r"/al1cce(\d+)/", row["name"]))
        }
        (sent,) = {row["sent_bits"] for row in own if row["crc_mask"] == 0xFFFF}
        region = np.concatenate([elements[number] for number in range(len(elements))])
        yield region, bits_of(sent), {row["block_length"] for row in own}


@pytest.mark.parametrize("form", [np.float64, to_int8])
def test_each_off_air_subframe_gives_its_one_message_with_no_rnti_given(engine, form):
    sizes = []
    for region, sent, lengths in subframes():
        more = LENGTHS if engine["backend"] == "cpu" else ()
        (hit,) = pdcch(form(region), block_lengths=lengths.union(more), **engine)
        assert (hit.region, hit.start, hit.span, hit.crc_mask) == (0, 0, 4 * 72, 0xFFFF)
        assert np.array_equal(hit.bits, sent)
        assert hit.evidence > 160
        sizes.append(len(region) // 72)
    assert sorted(sizes) == [6, 88]


@pytest.mark.parametrize(("share", "sigma"), [(1, 0.3), (0.5, 0.3), (0.5, 0.02)])
@pytest.mark.parametrize("form", [np.float32, to_int8])
def test_crowded_regions_give_each_message_once_at_its_own_span(share, sigma, form):
    regions, sent = control_regions(np.random.default_rng(0), 20, 44, sigma, share)
    assert len(sent) > 150
    assert as_messages(pdcch(form(regions))) == sent


def test_neighbours_with_the_same_bits_but_other_masks_stay_apart():
    bits, rng = [1, 0, 0] * 9, np.random.default_rng(1)
    sent = [tailbite.encode(bits, "lte-pdcch", crc_masks=[m], coded_length=144) for m in range(4)]
    hits = pdcch(1.0 - 2 * np.concatenate(sent) + rng.normal(0, 0.4, 576))
    assert [(hit.start, hit.span, hit.crc_mask) for hit in hits] == [
        (144 * mask, 144, mask) for mask in range(4)
    ]


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize("options", [{}, {"crc_masks": range(0, 65536, 131), "list_size": 4}])
@pytest.mark.slow
def test_false_hits_stay_under_the_stated_rate(kind, options):
    """At a threshold that noise may reach in one region of 20, so that there are some to count."""
    noise = noise_of(kind, np.random.default_rng(2), (1500, 8 * 72)).astype(np.float32)
    eased = pdcch(noise, min_evidence=np.log(20 * 15 * len(LENGTHS)), **options)
    assert 0 < len({hit.region for hit in eased}) < 1500 / 20
    assert len(pdcch(noise, **options)) <= 3  # 1.5 are allowed on average


def test_known_masks_and_then_a_list_find_more_weak_messages():
    masks = [0x1234, 0xFFFF]
    regions, sent = control_regions(np.random.default_rng(3), 300, 2, 1.0, 1, [43], masks)
    found = [
        len(set(as_messages(pdcch(regions, **options))) & set(sent))
        for options in ({}, {"crc_masks": masks}, {"crc_masks": masks, "list_size": 16})
    ]
    assert 0 < found[0] < found[1] < found[2] < len(sent)


def test_the_default_threshold_follows_the_candidates_and_the_masks():
    """A clean word of 72 values has an evidence of (72 − L)·ln 2."""
    for length, masks, is_found in [
        (62, [7], True),  # 6.93 nats reach ln 1000 = 6.91
        (63, [7], False),
        (63, [0], True),
        (71, range(100), True),  # 0.69 reach 6.91 − 11.09 + 4.61
        (71, range(200), False),
    ]:
        sent = tailbite.encode(np.ones(length - 16, int), "lte-pdcch", coded_length=72)
        hits = pdcch(1.0 - 2 * sent, block_lengths=length, spans=72, crc_masks=masks)
        assert len(hits) == is_found


def test_regions_are_counted_through_all_leading_dimensions():
    regions, sent = control_regions(np.random.default_rng(4), 6, 9, 0.3)
    assert as_messages(pdcch(regions.reshape(2, 3, -1).tolist())) == sent
    assert pdcch([]) == pdcch(np.empty((0, 72))) == pdcch(np.zeros(576)) == []


def test_without_rate_matching_the_spans_follow_from_the_lengths_and_back():
    rng = np.random.default_rng(5)
    region, bits = rng.normal(0, 0.4, 1000), rng.integers(0, 2, 48)
    region[192:288] += 1.0 - 2 * tailbite.encode(bits, "wimax")
    for given in ({"block_lengths": [48, 72]}, {"spans": "96,144"}, {"block_length": 48}):
        (hit,) = tailbite.blind_search(region, "wimax", **given)
        assert (hit.start, hit.span, hit.crc_mask, hit.crc_ok) == (192, 96, None, None)
        assert np.array_equal(hit.bits, bits)


def test_infinite_values_are_known_bits():
    regions, sent = control_regions(np.random.default_rng(6), 1, 8, 0.1, share=1)
    regions[0, ::50] *= np.inf
    assert as_messages(pdcch(regions)) == sent


@pytest.mark.parametrize("options", [{}, {"crc_masks": [3, 4], "list_size": 4}])
@pytest.mark.parametrize("form", [np.float32, to_int8])
def test_a_gpu_finds_the_cpus_hits(gpu, options, form):
    import cupy

    regions = form(control_regions(np.random.default_rng(7), 2, 8, 0.9, masks=[3, 4, 5])[0])
    search = partial(pdcch, block_lengths=[31, 43], min_evidence=6, **options)
    expected = as_tuples(search(regions, backend="cpu"))
    assert expected
    for values in (regions, cupy.asarray(regions)):
        assert as_tuples(search(values, backend="cuda", devices=[0])) == expected


@pytest.mark.usefixtures("_gpus_take_part")
def test_auto_shares_the_regions_with_a_gpu(counters):
    regions, sent = control_regions(np.random.default_rng(9), 20, 8, 0.3)
    assert as_messages(pdcch(to_int8(regions), block_lengths=[31, 43], devices=[0])) == sent
    assert counters.launches_by_name["find_evidence"]


@pytest.mark.parametrize(
    ("values", "options", "error", "text"),
    [
        (np.ones(71) * -1, {}, InputError, "fewer than the shortest span"),
        (np.zeros(72 * 50_000, "i1"), {}, InputError, "cut it into rows"),
        ([[-1.0] * 72, [np.nan] * 72], {}, InputError, "block 1"),
        ([0, 1] * 36, {}, InputError, "hard"),
        ([-1] * 72, {"spans": None}, OptionError, "needs both block_lengths"),
        ([-1] * 72, {"spans": [0]}, OptionError, "spans must be"),
        ([-1] * 72, {"spans": range(1, 500)}, OptionError, "at most 1024 pairs"),
        ([-1] * 72, {"min_evidence": np.nan}, OptionError, "min_evidence must be"),
        ([-1] * 72, {"span": 72}, OptionError, "did you mean spans"),
        ([-1] * 72, {"code": "wimax"}, OptionError, "leave out spans"),
        ([-1] * 72, {"block_lengths": [16]}, tailbite.TailbiteError, "CRC"),
    ],
)
def test_bad_input_is_refused_with_its_cause(values, options, error, text):
    with pytest.raises(error, match=text):
        pdcch(values, **options)


def test_elements_as_rows_get_a_warning():
    with pytest.warns(InputWarning, match="lay them end to end"):
        pdcch(np.random.default_rng(8).standard_normal((16, 72)))
