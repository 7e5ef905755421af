"""Off-air blocks, from their rate-matched soft bits."""

import numpy as np

from support import outside
from support.channel import bits_of

PRESETS = {"PBCH": "lte-pbch", "NPBCH": "nbiot-npbch"}


def decode_row(decode, row, **options):
    return decode(
        row["llr_rate_matched"],
        PRESETS.get(row["channel"], "lte-pdcch"),
        block_length=row["block_length"],
        rate_matching_offset=row["rate_matching_offset"],
        **options,
    )


def test_blocks_that_ml_gets_right_give_their_bits_and_mask(decode):
    rows = outside.rows("captures")
    rows = [r for r in rows if r["channel"] != "WiMAX-FCH" and r["ml_bits"] == r["sent_bits"]]
    for row in rows:
        result = decode_row(decode, row)
        assert np.array_equal(result.bits, bits_of(row["sent_bits"])), row["name"]
        assert result.crc_mask == row["crc_mask"], row["name"]
    assert len(rows) > 300


def test_a_list_of_32_recovers_8_of_the_15_missed_pbch_blocks(decode):
    rows = [row for row in outside.rows("captures") if row["channel"] == "PBCH"]
    missed = [row for row in rows if row["sent_bits"] not in (None, row["ml_bits"])]
    results = [decode_row(decode, row, list_size=32) for row in missed]
    right = [
        np.array_equal(result.bits, bits_of(row["sent_bits"]))
        for row, result in zip(missed, results, strict=True)
    ]
    assert (len(missed), sum(right)) == (15, 8)
    assert [result.crc_ok for result in results] == right


def test_a_blind_search_finds_the_system_information_and_nothing_else(decode):
    rows = [row for row in outside.rows("captures") if row["channel"] == "PDCCH-blind"]
    results = {row["name"]: decode_row(decode, row, crc_masks=[0xFFFF]) for row in rows}
    found = {name: "".join(map(str, r.bits)) for name, r in results.items() if r.crc_ok}
    assert found
    assert found == {row["name"]: row["sent_bits"] for row in rows if row["crc_mask"] == 0xFFFF}
