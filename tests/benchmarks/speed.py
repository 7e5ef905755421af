"""One thread beside libosmocore, on the same blocks, and the distance to a bare pass."""

from functools import partial

import numba
import numpy as np

import tailbite
from support.channel import to_int8, transmit
from tailbite._coding.trellis import trellis_of
from tailbite._jit.compiling import vector_bits
from tailbite._jit.memory import aligned, store
from tailbite._phase_one.cpu import across_blocks, leaps

from .measuring import best_times, print_table, verdict
from .other_decoders import OSMOCORE

WIMAX, LTE = ("171,133", 48), ("133,171,165", 40)
WORK = [
    ("(96,48), int8, 3 dB", WIMAX, 3, to_int8, 40),
    ("(96,48), int8, 2 dB", WIMAX, 2, to_int8, 22),
    ("(96,48), int8, noise", WIMAX, None, to_int8, 4),
    ("LTE (120,40), int8, 3 dB", LTE, 3, to_int8, 35),
    ("(96,48), float32, 3 dB", WIMAX, 3, np.float32, 15),
]
BLOCKS = 50_000


@numba.njit
def _bare_passes(trellis, group, count):
    starts = aligned(group.final_rows)
    store(starts, 0, 0)
    nothing_ahead = leaps.Ahead(aligned(group.targets), 0, starts, 0, starts)
    for _ in range(count):
        leaps.forward(trellis, group, starts, 0, nothing_ahead)


def bare_pass():
    """Forward passes alone, over as many (96,48) blocks, on values already in the cache."""
    trellis = trellis_of(tailbite.Code(WIMAX[0]))
    group = across_blocks.new_group(trellis, 48, np.int16, leaps.kept_vectors(trellis, 48))
    return partial(_bare_passes, trellis, group, BLOCKS // 32)


def main():
    if not OSMOCORE.installed:
        return print(OSMOCORE.install_line)
    rng, rows = np.random.default_rng(0), []
    for name, (generators, length), ebn0, form, target in WORK:
        llrs = transmit(rng, generators, BLOCKS, length, ebn0)[1]
        decode = partial(tailbite.Decoder(generators, backend="cpu", threads=1).decode, form(llrs))
        # The peer takes the blocks a share at a time, so that its turns are as short as ours.
        shares = iter([OSMOCORE.bind(share, generators) for share in np.split(to_int8(llrs), 25)])
        ours, theirs, bare = best_times(decode, lambda s=shares: next(s)(), bare_pass(), rounds=25)
        ratio, target = 25 * theirs / ours, target if vector_bits() == 512 else target / 2
        times = (f"{seconds / BLOCKS * 1e9:,.0f}" for seconds in (ours, 25 * theirs))
        rows.append([name, *times, f"{ratio:.1f}×", verdict(ratio, target)])
        if len(rows) == 1:
            limit = (
                f"A bare forward pass: {bare / BLOCKS * 1e9:.0f} ns a block, "
                f"{25 * theirs / bare:.0f}× libosmocore. The first row takes {ours / bare:.1f}."
            )
    print_table(["work", "ns a block", "libosmocore", "ratio", "target"], rows)
    print(limit)
