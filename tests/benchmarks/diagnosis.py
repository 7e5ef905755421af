"""How long `diagnose` takes on 100 blocks with no code given, and how it judges noise."""

from functools import partial

import numpy as np

import tailbite

from .frames import noisy
from .measuring import best_times, print_table


def main():
    rows = []
    for name, bits, options in (
        ("wimax", 48, {}),
        ("lte", 40, {}),
        ("lte-pbch", 24, {"coded_length": 480}),
        ("lte-pbch", 24, {}),
        ("gsm-xcch", 184, {}),
        ("dab-fic", 768, {}),
    ):
        llrs = noisy(name, 100, bits, 3, **options)
        best = tailbite.diagnose(llrs)[0]
        (seconds,) = best_times(partial(tailbite.diagnose, llrs), rounds=2)
        rows.append([name, llrs.shape[1], f"{seconds:.2f}", best.code, f"{best.fit:.0f}"])
    print_table(["sent", "values a block", "seconds", "found", "fit"], rows)
    rng = np.random.default_rng(1)
    found = [tailbite.diagnose(rng.standard_normal((20, 96)))[0] for _ in range(200)]
    alarms, highest = sum(c.plausible for c in found), max(c.fit for c in found)
    print(f"200 batches of noise, no code given: {alarms} plausible; highest fit {highest:.1f}")
