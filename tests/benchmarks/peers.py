"""Speed and block error rate beside other decoders, on the same (96,48) blocks."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import tailbite
from support import reference
from support.channel import to_int8, transmit
from support.outside import ROOT

from .measuring import best_times, hardware, print_table
from .other_decoders import GNURADIO, ITPP, OSMOCORE

CODE, BLOCKS, LEVELS = "171,133", 300_000, (0, 1, 2, 3, 4)
# IT++ is too slow for them all, so its metrics are compared with ours on the first few.
EXACT_BLOCKS = 2000
FIGURE = ROOT / "build" / "peers.png"
STYLES = {
    "tailbite": {"color": "#0072B2", "marker": "o", "zorder": 3},
    "libosmocore": {"color": "#D55E00", "marker": "s", "ms": 9, "mfc": "none", "ls": "--"},
    "GNU Radio": {"color": "#009E73", "marker": "^"},
    "IT++": {"color": "0.5"},
}


def error_rates(peers):
    rates = {name: [] for name in ("tailbite", *(peer.name for peer in peers if peer is not ITPP))}
    for ebn0 in LEVELS:
        bits, llrs = transmit(np.random.default_rng(ebn0), CODE, BLOCKS, 48, ebn0)
        ours = tailbite.decode(llrs := to_int8(llrs), CODE, backend="cpu")
        rates["tailbite"].append((ours.bits != bits).any(axis=1).mean())
        for peer in peers:
            if peer is not ITPP:
                rates[peer.name].append((peer.bind(llrs, CODE)() != bits).any(axis=1).mean())
                continue
            few = llrs[:EXACT_BLOCKS]
            theirs = reference.metric(few, reference.encode(ITPP.bind(few, CODE)(), CODE))
            np.testing.assert_array_equal(ours.metric[:EXACT_BLOCKS], theirs)
    return rates


def speeds(peers):
    llrs = to_int8(transmit(np.random.default_rng(3), CODE, 50_000, 48, 3)[1])
    counts = [len(llrs), *({ITPP: 20, OSMOCORE: 2000, GNURADIO: 10_000}[peer] for peer in peers)]
    decoders = [partial(tailbite.Decoder(CODE, backend="cpu", threads=1).decode, llrs)]
    decoders += [peer.bind(llrs[:n], CODE) for peer, n in zip(peers, counts[1:], strict=True)]
    names = ["tailbite", *(peer.name for peer in peers)]
    return dict(zip(names, np.divide(counts, best_times(*decoders, rounds=25)), strict=True))


def draw(speed, rates, path: Path):
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    names = sorted(speed, key=speed.get)
    bars = left.barh(names, [speed[n] for n in names], color=[STYLES[n]["color"] for n in names])
    left.bar_label(bars, [f"{speed[name]:,.0f}" for name in names], padding=3)
    left.set(
        xscale="log", xlim=(100, 20 * speed["tailbite"]), xlabel="blocks/s at 3 dB, one thread"
    )
    for name, values in rates.items():
        right.semilogy(LEVELS, values, label=name, **STYLES[name])
    right.set(xlabel="$E_b/N_0$ (dB)", ylabel="Block error rate", xticks=LEVELS)
    right.grid(color="0.85")
    right.legend()
    figure.suptitle(f"(96,48), int8; {hardware()}", fontsize=10)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=130)


def main():
    peers = [
        peer for peer in (GNURADIO, OSMOCORE, ITPP) if peer.installed or print(peer.install_line)
    ]
    speed, rates = speeds(peers), error_rates(peers)
    rows = [
        [
            name,
            f"{value:,.0f}",
            f"{speed['tailbite'] / value:,.1f}×",
            *([f"{rate:.2e}" for rate in rates[name][2:]] if name in rates else ["ML"] * 3),
        ]
        for name, value in speed.items()
    ]
    print_table(
        ["decoder", "blocks/s", "tailbite is", *(f"BLER, {x} dB" for x in LEVELS[2:])], rows
    )
    if ITPP in peers:
        print(f"Our metrics equal IT++'s on all {EXACT_BLOCKS * len(LEVELS):,} blocks compared.")
    draw(speed, rates, FIGURE)
    print(f"The plot is in {FIGURE.relative_to(ROOT)}.")
