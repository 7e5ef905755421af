"""What compute-sanitizer watches: every CUDA kernel, on batches small enough for its slow tools."""

import cupy
import numpy as np

import tailbite
from support.channel import to_int8, transmit
from support.gpu_counters import real_gpu_counters
from support.results import assert_same, to_host
from tailbite._cuda import register_code
from tailbite._cuda.sources import KERNELS
from tailbite._hosting import Host

CUDA = {"backend": "cuda", "devices": [0]}
# The code, L, the blocks, and options. The counts leave a last warp partly empty.
CASES = (
    ("171,133", 48, 75, {}),
    ("133,171,165", 41, 35, {"termination": "open", "packed": True}),
    ("171,133", 24, 9, {"margin": True, "crc": 0x13, "list_size": 4, "method": "ea*"}),
    ("171,133", 700, 5, {}),
    ("171,133", 200, 2, {"termination": "truncated", "soft": "coded"}),
    ("561,753", 30, 3, {}),
)


def compare(array, llrs, code, options):
    expected = tailbite.decode(llrs, code, backend="cpu", **options)
    for on_device in (False, True):
        found = tailbite.decode(array, code, **CUDA, **options, on_device=on_device)
        assert_same(to_host(found), expected)


def main():
    counters = real_gpu_counters()
    # A pool would hide overruns, and reads of memory that nothing has written.
    cupy.cuda.set_allocator(None)
    register_code._FEWEST_BLOCKS_PER_MULTIPROCESSOR = 0
    Host("cuda", [0])  # the self-check of every kernel of the decoder
    for code, length, count, options in CASES:
        llrs = transmit(np.random.default_rng(0), code, count, length, 1)[1]
        for values in (to_int8(llrs), np.float32(llrs)):
            compare(values, values, code, options)
    frames = cupy.asarray(np.pad(values.view("u1"), [(0, 0), (3, 0)]))
    compare(frames[:, 3:].view(values.dtype), values, code, options)
    settings = {"rng": "fast", "max_blocks": 70, "crc": 0x13}
    on_gpu = tailbite.simulate("wimax", 1, **CUDA, **settings)
    assert on_gpu == tailbite.simulate("wimax", 1, backend="cpu", **settings)

    names = {name for of_file in KERNELS.values() for name in of_file}
    names |= {"register_first_pass", "register_second_pass"}
    assert counters.launches_by_name.keys() == names, names ^ counters.launches_by_name.keys()
    print(f"All {len(names)} kernels gave the CPU's results, in {counters.launches} launches.")


if __name__ == "__main__":
    main()
