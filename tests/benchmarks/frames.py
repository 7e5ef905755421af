"""Frames that are not tail-biting, and soft output: speed, memory, and IT++'s metrics."""

import tracemalloc

import numpy as np

import tailbite
from support import reference
from support.channel import to_int8

from .measuring import print_table
from .other_decoders import GNURADIO, ITPP, OSMOCORE
from .workloads import WIMAX, compare, ours

ZERO_TAIL = {"termination": "zero-tail"}
GSM = "23,33"


def noisy(code, count, message_bits, ebn0=3, **options):
    rng = np.random.default_rng(0)
    signal = 1.0 - 2 * tailbite.encode(rng.integers(0, 2, (count, message_bits)), code, **options)
    sigma = np.sqrt(signal.shape[1] / message_bits / 2 / 10 ** (ebn0 / 10))
    return to_int8(signal + rng.normal(0, sigma, signal.shape))


def terminated(llrs, generators, *able):
    few = llrs[: 200_000 // llrs.shape[1]]
    return {p.name: (p.bind(few, generators, True), len(few)) for p in able if p.installed}


def work():
    llrs = noisy(WIMAX, 2048, 1024, **ZERO_TAIL)
    others = terminated(llrs, WIMAX, GNURADIO, OSMOCORE)
    yield "zero-tail, L = 1,024", ours(llrs, WIMAX, **ZERO_TAIL), others
    yield "`ccsds`, L = 1,024", ours(noisy("ccsds", 2048, 1024), "ccsds"), others
    yield "open, L = 1,030", ours(llrs, WIMAX, termination="open"), others
    llrs = noisy("gsm-xcch", 16_384, 184, 3 + 10 * np.log10(224 / 184))
    yield "`gsm-xcch`, with its CRC", ours(llrs, "gsm-xcch"), terminated(llrs, GSM, OSMOCORE)

    for name, count, length, options in (
        ("(96,48)", 16_384, 48, {}),
        ("zero-tail, L = 48", 16_384, 48, ZERO_TAIL),
        ("zero-tail, L = 1,024", 1024, 1024, ZERO_TAIL),
        ("one zero-tail block of 100,000 bits", 1, 100_000, ZERO_TAIL),
    ):
        llrs = noisy(WIMAX, count, length, **options)
        plain = {"our plain decode": ours(llrs, WIMAX, **options)}
        for kind in ("bits", "coded"):
            few = llrs if options else llrs[:2048]
            yield f'{name}, `soft="{kind}"`', ours(few, WIMAX, **options, soft=kind), plain


def scratch_memory():
    """At the longest blocks that K=7 may have. The result's own arrays are left out."""
    for code, length in ((WIMAX, 1 << 20), ("133,171,165,117", (1 << 20) - 6)):
        for options in ({}, ZERO_TAIL):
            small = noisy(code, 1, length, **options)
            known = np.where(np.arange(small.size) % 1000, small, np.inf * (small + 0.5))
            row = [code, options.get("termination", "tail-biting")]
            for llrs in (small, np.float32(small), known):
                tracemalloc.start()
                result = tailbite.decode(llrs, code, **options, soft="coded", backend="cpu")
                peak = tracemalloc.get_traced_memory()[1] - result.soft.nbytes - result.bits.nbytes
                tracemalloc.stop()
                row.append(f"{peak / 1e6:.0f}")
            yield row


def main():
    print_table(["work", "ns a block", "beside"], [compare(*row) for row in work()])
    forms = ["int8, MB", "float32, MB", "float64 with known bits, MB"]
    print_table(["code", "termination", *forms], scratch_memory())
    if not ITPP.installed:
        return print(ITPP.install_line)
    for generators, length in ((WIMAX, 100), ("133,171,165", 40), (GSM, 224)):
        llrs = noisy(generators, 5000, length, 0, **ZERO_TAIL)
        theirs = tailbite.encode(ITPP.bind(llrs, generators, True)(), generators, **ZERO_TAIL)
        metrics = tailbite.decode(llrs, generators, **ZERO_TAIL).metric
        same = (metrics == reference.metric(llrs, theirs)).sum()
        print(f"{generators}, 0 dB: IT++'s decode_tail has our metric on {same} of {len(llrs)}")
