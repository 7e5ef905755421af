"""What the benchmarks share: timing side by side, and tables."""

import platform
import re
import time
from pathlib import Path

from tailbite._jit.target import vector_bits


def best_times(*functions, rounds=9):
    """The least time of each function. They take turns, so a noisy spell hits them alike."""
    best = [float("inf")] * len(functions)
    for _ in range(rounds):
        for place, function in enumerate(functions):
            start = time.perf_counter()
            function()
            best[place] = min(best[place], time.perf_counter() - start)
    return best


def hardware():
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return f"{model[1] if model else platform.machine()}, {vector_bits()}-bit vectors"


def print_table(header, rows):
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
