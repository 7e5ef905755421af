"""One table to paste into a report: each GPU on host, pinned and device input, beside the CPU."""

from functools import partial

import numpy as np

import tailbite
from support import cuda_stand_in
from support.channel import wimax_blocks
from support.results import assert_same, to_host

from .measuring import best_times, print_table

# Each row's code and options, and the share of the batch that it takes.
WORK = {
    "(96,48), int8": ("wimax", {}, 1),
    "the same, packed": ("wimax", {"packed": True}, 1),
    "(96,48), float32": ("wimax", {}, 1),
    "(96,48), int8, margin": ("wimax", {"margin": True}, 4),
    "(96,48), int8, soft bits": ("wimax", {"soft": "bits"}, 32),
    "(96,48), int8, CRC, list of 8": ("wimax", {"crc": "lte16", "list_size": 8}, 64),
    "K=9, L=48, int8 noise": ("561,753", {}, 16),
}


def rows_for(number, blocks):
    import cupy
    import cupyx

    name = f"{number}: {cupy.cuda.runtime.getDeviceProperties(number)['name'].decode()}"
    try:
        tailbite.Decoder("wimax", backend="cuda", devices=[number])
    except tailbite.BackendError as error:
        yield [name, f"FAILED: {error}", *["-"] * 5]
        return
    for work, (code, options, share) in WORK.items():
        llrs = np.resize(wimax_blocks(min(blocks, 100_000), 3), (max(blocks // share, 1), 96))
        llrs = llrs.astype(np.float32) if "float32" in work else llrs
        gpu = tailbite.Decoder(code, backend="cuda", devices=[number], **options)
        cpu = tailbite.Decoder(code, backend="cpu", **options)
        with cupy.cuda.Device(number):
            resident, pinned = cupy.asarray(llrs), cupyx.empty_like_pinned(llrs)
            pinned[:] = llrs
            calls = [partial(gpu.decode, llrs), partial(gpu.decode, pinned)]
            calls += [partial(gpu.decode, resident, on_device=True), partial(cpu.decode, llrs)]
            for call in calls[:3]:
                assert_same(to_host(call()), calls[3]())
            rates = [f"{len(llrs) / seconds:,.0f}" for seconds in best_times(*calls, rounds=3)]
        yield [name, "passed", work, *rates]


def report(numbers, blocks):
    cores = tailbite.Decoder("wimax", backend="cpu").threads
    inputs = [f"{kind} input, blocks/s" for kind in ("host", "pinned", "device")]
    rows = [row for number in numbers for row in rows_for(number, blocks)]
    print_table(["device", "self-check", "work", *inputs, f"{cores} CPU cores"], rows)


def main():
    if not cuda_stand_in.has_real_gpu():
        return print("There is no GPU here, so nothing was timed.")
    try:
        import cupy
    except ImportError:
        return print('CuPy is not installed: install the extra "cuda12" or "cuda13".')
    report(range(cupy.cuda.runtime.getDeviceCount()), 4_000_000)
