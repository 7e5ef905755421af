"""Batches as large as this GPU needs for the register kernels, in several chunks and with several
callers at once. No threshold is lowered."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import tailbite
from support.channel import to_int8, wimax_blocks
from support.results import assert_same, to_host

CUDA = {"backend": "cuda", "devices": [0]}


@pytest.mark.parametrize("form", [to_int8, np.float32])
@pytest.mark.parametrize(
    ("code", "message_bits", "options"),
    [
        ("wimax", 48, {}),
        ("wimax", 48, {"method": "ea*", "count_work": True}),
        ("wimax-3/4", 48, {"packed": True}),
        ("171,133", 100, {"termination": "zero-tail", "evidence": True}),
        ("lte", 24, {"crc": "lte16", "list_size": 4}),
        ("lte-pdcch", 27, {"coded_length": 144, "block_length": 43}),
    ],
)
def test_each_kind_of_job(counters, least_for_registers, code, message_bits, options, form):
    rng, count = np.random.default_rng(0), least_for_registers + 37
    sent = 1.0 - 2 * tailbite.encode(rng.integers(0, 2, (count, message_bits)), code, **options)
    llrs = form(sent + 0.7 * rng.standard_normal(sent.shape))
    decoder = tailbite.Decoder(code, **CUDA, **options)
    with pytest.MonkeyPatch.context() as patch:
        # Jobs with searches are cut for the host's threads, into chunks that would be too small.
        patch.setattr("tailbite._cuda.splitting._LEAST_WORK", 1 << 60)
        assert_same(decoder.decode(llrs), tailbite.decode(llrs, code, backend="cpu", **options))
    assert counters.launches_by_name["register_first_pass"]


@pytest.mark.parametrize(("form", "ebn0"), [(np.int8, 2), (np.float32, 4)])
def test_eight_callers_with_every_kind_of_memory(counters, least_for_registers, form, ebn0):
    import cupy
    import cupyx

    # From the host, that makes two chunks.
    llrs = form(wimax_blocks(4 * least_for_registers + 1000, ebn0))
    decoder, pinned = tailbite.Decoder("wimax", **CUDA), cupyx.empty_like_pinned(llrs)
    pinned[:] = llrs
    inputs = llrs, pinned, cupy.asarray(llrs, blocking=True)
    calls = [(array, stays) for array in inputs for stays in (False, True)]
    expected = tailbite.decode(llrs, "wimax", backend="cpu")
    with ThreadPoolExecutor(8) as pool:
        results = pool.map(
            lambda call: decoder.decode(call[0], on_device=call[1]), calls + calls[:2]
        )
        for result in results:
            assert_same(to_host(result), expected)
    assert counters.launches_by_name["register_first_pass"] >= 6 * 2 + 2


def test_noise_which_the_register_kernels_mostly_leave_open(counters, least_for_registers):
    llrs = wimax_blocks(least_for_registers, None)
    result = tailbite.decode(llrs, "wimax", **CUDA)
    assert_same(result, tailbite.decode(llrs, "wimax", backend="cpu"))
    assert counters.launches_by_name["register_first_pass"]
