"""`simulate` on a Dask scheduler with two worker processes, beside two local threads."""

from functools import partial

import tailbite
from support.cluster import dask_cluster

from .measuring import best_times, print_table

BLOCKS = 20_000_000


def main():
    simulate = partial(tailbite.simulate, "wimax", 4, min_errors=BLOCKS, max_blocks=BLOCKS)
    with dask_cluster(2) as (_, client, workers):
        local, far = partial(simulate, threads=2), partial(simulate, executor=client.get_executor())
        times = best_times(local, far, rounds=3)

        def kill_midway(point):
            if point.blocks > BLOCKS / 2:
                workers[0].kill()

        results = [local()]
        times += best_times(lambda: results.append(far(progress=kill_midway)), rounds=1)
        assert results[0] == results[1]
    names = "two local threads", "two Dask workers", "the same, one killed half-way"
    rows = [
        [n, f"{BLOCKS / t:,.0f}", f"{times[0] / t:.0%}"] for n, t in zip(names, times, strict=True)
    ]
    print_table(["(96,48), 4 dB", "blocks/s", "of the threads' speed"], rows)
