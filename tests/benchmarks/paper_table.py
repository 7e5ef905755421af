"""Table I of the paper: the work of phase two on the (96,48) code, beside the published values."""

import numpy as np

import tailbite
from support.channel import transmit

from .measuring import print_table

# By Eb/N0: mean evaluations of f, and mean operations.
PUBLISHED = {
    "ia*": {2: (295, 6623), 3: (76, 1634), 4: (24, 556), 5: (11, 332)},
    "ea*": {2: (177, 4201), 3: (35, 814), 4: (9, 226), 5: (3, 114)},
}


def mean_work(ebn0, searched):
    """Each method's means over at least `searched` blocks that enter phase two."""
    rng, counts = np.random.default_rng(ebn0), {method: [] for method in PUBLISHED}
    while len(counts["ea*"]) < searched:
        llrs = transmit(rng, "171,133", 20_000, 48, ebn0)[1]
        for method, rows in counts.items():
            result = tailbite.decode(llrs, "wimax", method=method, count_work=True)
            rows += np.c_[result.f_evaluations, result.operations][result.searched].tolist()
    return {method: np.mean(rows, axis=0) for method, rows in counts.items()}


def main():
    work = {ebn0: mean_work(ebn0, 50_000) for ebn0 in PUBLISHED["ea*"]}
    rows = [
        [
            f"{name}, {method.upper()}",
            *(f"{work[db][method][i]:.{1 - i}f} ({both[i]})" for db, both in published.items()),
        ]
        for i, name in enumerate(["f evaluations", "operations"])
        for method, published in PUBLISHED.items()
    ]
    print_table(["measured (published)", *(f"{ebn0} dB" for ebn0 in work)], rows)
