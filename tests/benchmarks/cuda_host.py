"""The host's share of a CUDA decode: bytes that come back, and processor time.

On a real GPU it gives the throughput instead.
"""

import time
from functools import partial

import numpy as np

import tailbite
from support import cuda_stand_in
from support.channel import wimax_blocks

from .measuring import best_times, print_table

# Three nearly full chunks. The stand-in takes ten minutes over them.
BLOCKS = 600_000


def main():
    llrs = wimax_blocks(BLOCKS, 3)
    cpu = tailbite.Decoder("wimax", backend="cpu", threads=1)
    if cuda_stand_in.has_real_gpu():
        llrs, gpu = np.tile(llrs, (8, 1)), tailbite.Decoder("wimax", backend="cuda")
        times = best_times(partial(gpu.decode, llrs), partial(cpu.decode, llrs), rounds=3)
        return print_table(
            ["CUDA, blocks/s", "one CPU thread"], [[f"{len(llrs) / t:,.0f}" for t in times]]
        )
    if reason := cuda_stand_in.obstacle():
        return print(reason)
    stand_in = cuda_stand_in.install()
    decoder = tailbite.Decoder("wimax", backend="cuda", devices=[0])
    # The last run counts. Like the CPU's best, it finds its memory already paged in.
    for _ in range(2):
        result = None
        stand_in.reset()
        stand_in.memory_limit, start = 16 << 30, time.process_time()
        result = decoder.decode(llrs)
        # The time inside CUDA calls is the stand-in's, playing the GPU and its driver.
        host = time.process_time() - start - sum(stand_in.seconds_in_calls)
    np.testing.assert_array_equal(result.bits, cpu.decode(llrs).bits)
    (whole,), returned = (
        best_times(partial(cpu.decode, llrs), rounds=25),
        stand_in.bytes_to_host / BLOCKS,
    )
    rows = [
        ["bytes a block back from the device", f"{returned:.1f}"],
        ["host time outside CUDA calls, ns a block", f"{host / BLOCKS * 1e9:.0f}"],
        ["as a share of the CPU back end's time", f"{host / whole:.2f}"],
    ]
    print_table(["(96,48), int8, 3 dB, on the stand-in", "measured"], rows)
