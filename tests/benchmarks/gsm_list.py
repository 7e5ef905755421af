"""What a list gains on GSM's control channel, whose 40-bit check lets no wrong word through."""

import numpy as np

import tailbite

from .measuring import print_table


def main():
    rows, levels, plain = [], np.arange(1, 6, 0.25), None
    for size in (1, 8, 32, 256):
        points = []
        for level in levels:
            points += tailbite.simulate("gsm-xcch", level, list_size=size, min_errors=400)
            if points[-1].bler < 1e-3:
                break
        falls = -np.log10([point.bler for point in points])
        needed = np.interp([2, 3], falls, levels[: len(points)])
        plain = needed if plain is None else plain
        cells = [f"{db:.2f} ({before - db:.2f})" for db, before in zip(needed, plain, strict=True)]
        rows.append([size, *cells, sum(point.undetected_errors for point in points)])
    print_table(["list", "dB for BLER 1e-2 (gain)", "for 1e-3 (gain)", "undetected"], rows)
