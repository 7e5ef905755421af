"""The library in programs: pools of processes, and Ctrl-C."""

import copy
import multiprocessing
import pickle
import signal
import subprocess
import sys

import numpy as np
import pytest

import tailbite
from support.channel import wimax_blocks
from support.results import assert_same


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_pool_maps_a_decoder(method):
    masks = (mask for mask in (1, 2))
    decoder = tailbite.Decoder("wimax", backend="cpu", crc=0x13, crc_masks=masks, list_size=4)
    batches = np.split(wimax_blocks(200, 1), 4)
    expected = list(map(decoder.decode, batches))
    with multiprocessing.get_context(method).Pool(2) as pool:
        found = pool.map_async(decoder.decode, batches).get(300)
    for pair in zip(found, expected, strict=True):
        assert_same(*pair)


def test_presets_and_settings_survive():
    for preset in tailbite.PRESETS.values():
        assert pickle.loads(pickle.dumps(preset)) == copy.deepcopy(preset) == preset
    decoder = tailbite.Decoder("lte-pbch", threads=3, crc=None, constraint_length=8)
    twin = pickle.loads(pickle.dumps(decoder))
    assert (twin.threads, twin.code) == (3, decoder.code)
    assert twin.decode(np.full(120, 2.0)).crc_ok is None


# The first decode loads the kernels. Once the second is inside one, it is interrupted.
INTERRUPTED = """
import os, signal, sys, threading, time, numpy as np, tailbite
decoder = tailbite.Decoder({code!r}, backend="cpu", threads={threads}, **{options})
noise = np.random.default_rng(0).integers(-99, 99, {shape}, np.int8)
tailbite.decode(noise[:9, :60], "lte", backend="cpu", crc="lte16", list_size=2, method="ia*")
threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
try:
    decoder.decode(noise)
finally:
    for thread in set(threading.enumerate()) - {{threading.current_thread()}}:
        thread.join()
"""
LIST = {"crc": 0x104C11DB7, "list_size": 1 << 20}


@pytest.mark.parametrize(
    ("code", "options", "shape", "threads"),
    [
        ("lte", LIST, (4000, 900), 1),
        ("lte", LIST, (4000, 900), 2),
        ("lte", LIST, (1, 30_000), 1),
        ("46321,51271", {"method": "ia*"}, (40, 8000), 1),
    ],
)
@pytest.mark.slow
def test_ctrl_c_stops_work_that_would_take_many_minutes(code, options, shape, threads):
    script = INTERRUPTED.format(code=code, options=options, shape=shape, threads=threads)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert done.returncode == -signal.SIGINT, done.stderr
