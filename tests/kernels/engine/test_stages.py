"""What the stages of a chunk share."""

import numpy as np
import pytest

import tailbite
from support.channel import wimax_blocks
from support.results import assert_same
from tailbite._prepare.integers import Preparation

EVERY_OPTION = {"margin": True, "soft": "coded", "crc": "lte8", "list_size": 4, "method": "ea*"}


@pytest.mark.parametrize("dtype", [np.int8, np.float32])
def test_a_chunk_with_every_option_is_prepared_once(monkeypatch, dtype):
    prepared, real = [], Preparation.run

    def counting(self, received, *more):
        prepared.append(len(received))
        return real(self, received, *more)

    monkeypatch.setattr(Preparation, "run", counting)
    llrs = wimax_blocks(40, None).astype(dtype)
    result = tailbite.decode(llrs, "wimax", backend="cpu", threads=1, **EVERY_OPTION)
    assert result.searched.any()
    assert not result.crc_ok.all()
    assert prepared == [40]


@pytest.mark.parametrize("threads", [1, 3])
def test_a_chunk_leaves_no_trace_in_the_next_ones_workspace(monkeypatch, threads):
    """Its integers and its path metrics may be wider or narrower, and the last is shorter."""
    llrs = np.float32(wimax_blocks(730, 0))
    llrs[100:200, ::7] *= 1e-4
    llrs[300:400:3, 5] = np.inf
    llrs[500:600] = 0
    options = {"crc": "lte8", "list_size": 4, "evidence": True, "backend": "cpu"}
    whole = tailbite.decode(llrs, "wimax", threads=1, **options)
    monkeypatch.setattr("tailbite._engine.sharing.chunk_size", lambda *_: 100)
    assert_same(tailbite.decode(llrs, "wimax", threads=threads, **options), whole)
