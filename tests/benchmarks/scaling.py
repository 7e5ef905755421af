"""Threads, single and long blocks, linearity, memory, start-up and the simulator's noise."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import tailbite
from support.channel import to_int8, transmit, wimax_blocks
from tailbite._coding.scheme import resolve
from tailbite._simulate import channel

from .measuring import best_times, print_table, verdict
from .other_decoders import OSMOCORE

# Prints the peak memory, in bytes, that `{work}` adds beyond `kept`.
PEAK = """
import re, sys, numpy as np, tailbite
def status(name):
    return 1024 * int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
decoder = tailbite.Decoder("wimax", backend="cpu")
{setup}
open("/proc/self/clear_refs", "w").write("5")
before = status("VmRSS")
{work}
print(status("VmHWM") - before - kept)
"""
DECODE = "result = decoder.decode(llrs); kept = 57 * len(llrs)"
COMMAND = (
    "app(['decode', sys.argv[1], '--code', 'wimax', '-o', '/dev/null'], standalone_mode=False)"
)
FIRST_DECODE = "import tailbite; tailbite.decode([2.5] * 96, 'wimax')"


def python(script, *arguments):
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.run(command, capture_output=True, check=True).stdout


def row(name, value, unit="×", **target):
    return [name, f"{value:.2f}{unit}", verdict(value, **target) if target else ""]


def ratio(first, second, rounds=15):
    times = best_times(first, second, rounds=rounds)
    return times[0] / times[1]


def beside_libosmocore(one):
    blocks = wimax_blocks(1000, 3)
    singly = ratio(
        lambda: [one.decode(block) for block in blocks], OSMOCORE.bind(blocks, "171,133")
    )
    yield row("a single block, in libosmocore's times", singly, at_most=10)
    long = to_int8(transmit(np.random.default_rng(0), "133,171,165", 1, 146_176, 3)[1])
    decode = partial(tailbite.Decoder("lte", backend="cpu", threads=1).decode, long)
    times = ratio(decode, OSMOCORE.bind(long, "133,171,165"), rounds=5)
    yield row("a block of 146,176 bits, in libosmocore's times", times, at_most=1)


def growth(one):
    llrs, rng = np.tile(wimax_blocks(100_000, 3), (10, 1)), np.random.default_rng(0)
    two = tailbite.Decoder("wimax", backend="cpu", threads=2)
    whole = partial(one.decode, llrs)
    yield row("two threads, speed over one", ratio(whole, partial(two.decode, llrs)), at_least=1.7)
    yield row(
        "time of 1,000,000 blocks over 100,000", ratio(whole, partial(one.decode, llrs[:100_000]))
    )
    for length, count in (1000, 256), (15_000, 1):
        pair = [to_int8(transmit(rng, "171,133", count, n, 3)[1]) for n in (10 * length, length)]
        times = ratio(*(partial(one.decode, blocks) for blocks in pair))
        yield row(f"time of L = {10 * length:,} over L = {length:,}", times)
    send = partial(channel.transmit, resolve("wimax", {}), 48, 3, 5000, rng)
    times = ratio(send, partial(one.decode, send()[1]))
    yield row("simulate: messages, encoding and noise, in float32 decodes", times)
    pieces = [partial(channel._gaussian, rng, 60_000, 1.0)] * 8
    times = ratio(lambda: [piece() for piece in pieces], partial(one.decode, send()[1]))
    yield row("simulate: the noise alone, in float32 decodes", times, at_most=2)


def in_new_processes():
    for name, values in (
        ("int8 noise", "integers(-99, 99, (10**6, 96), 'i1')"),
        ("float32 noise", "standard_normal((10**6, 96), 'f4')"),
    ):
        script = PEAK.format(setup=f"llrs = np.random.default_rng(0).{values}", work=DECODE)
        yield row(
            f"scratch memory, a million blocks of {name}",
            int(python(script)) / 1e6,
            " MB",
            at_most=200,
        )
    with tempfile.TemporaryDirectory() as folder:
        script = PEAK.format(setup="from tailbite_service._cli import app; kept = 0", work=COMMAND)
        for copies in (5, 50):
            np.save(path := Path(folder, "in.npy"), np.tile(wimax_blocks(100_000, 3), (copies, 1)))
            name = f"memory of `tailbite decode` for a file of {path.stat().st_size / 1e6:.0f} MB"
            yield row(name, int(python(script, path)) / 1e6, " MB")
    (seconds,) = best_times(partial(python, FIRST_DECODE), rounds=5)
    yield row("a new process to its first decode, warm cache", seconds, " s", at_most=2)


def main():
    one = tailbite.Decoder("wimax", backend="cpu", threads=1)
    rows = list(beside_libosmocore(one)) if OSMOCORE.installed else print(OSMOCORE.install_line)
    print_table(["", "measured", "target"], [*(rows or ()), *growth(one), *in_new_processes()])
