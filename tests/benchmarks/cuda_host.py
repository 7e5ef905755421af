"""The bytes that come back from the device, counted on the stand-in."""

import tailbite
from support import cuda_stand_in
from support.channel import wimax_blocks
from support.results import assert_same, to_host

from .measuring import print_table

CASES = (
    ({}, False, 8000),
    ({"packed": True}, False, 8000),
    ({"crc": "lte16"}, True, 8000),
    ({"margin": True}, True, 4000),
    ({"soft": "bits"}, True, 200),
)


def main():
    if cuda_stand_in.has_real_gpu():
        return print("Only the stand-in counts bytes. For this GPU, run the benchmark named gpu.")
    if reason := cuda_stand_in.obstacle():
        return print(reason)
    stand_in, rows = cuda_stand_in.install(), []
    for options, on_device, count in CASES:
        llrs = wimax_blocks(count, 3)
        decoder = tailbite.Decoder("wimax", backend="cuda", devices=[0], **options)
        stand_in.reset()
        result = decoder.decode(llrs, on_device=on_device)
        rows.append([options, on_device, count, f"{stand_in.bytes_to_host / count:.2f}"])
        assert_same(to_host(result), tailbite.decode(llrs, "wimax", backend="cpu", **options))
    print_table(["(96,48), int8, 3 dB", "on_device", "blocks", "bytes back, a block"], rows)
