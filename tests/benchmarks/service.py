"""What the client and the server cost, on loopback, with one decode thread."""

import time
from functools import partial

import httpx
import numpy as np

import tailbite
from support.channel import wimax_blocks
from support.servers import running_server
from tailbite_client import Client

from .measuring import best_times, print_table


def medians(*functions):
    times = np.empty((1000, len(functions)))
    for place in np.ndindex(times.shape):
        start = time.perf_counter()
        functions[place[1]]()
        times[place] = time.perf_counter() - start
    return 1e3 * np.median(times, axis=0)


def main():
    llrs = np.tile(wimax_blocks(100_000, 3), (20, 1))
    decoder = tailbite.Decoder("wimax", backend="cpu", threads=1)
    with (
        running_server("--threads", 1) as server,
        Client(server.url) as client,
        httpx.Client(base_url=server.url, trust_env=False) as http,
    ):
        remote = partial(client.decode, code="wimax")
        local, whole, tenth = best_times(
            partial(decoder.decode, llrs), partial(remote, llrs), partial(remote, llrs[:200_000])
        )
        probe, single = medians(partial(http.get, "/healthz"), partial(remote, llrs[0]))
    share = 100 * local / whole
    rows = [
        ["library, blocks/s", f"{len(llrs) / local:,.0f}"],
        ["client and server, blocks/s", f"{len(llrs) / whole:,.0f}"],
        ["share of the library's speed, %", f"{share:.0f}"],
        ["time of 2,000,000 blocks over 200,000", f"{whole / tenth:.1f}×"],
        ["/healthz, median ms", f"{probe:.2f}"],
        ["one block, median ms", f"{single:.2f}"],
    ]
    print_table(["", "measured"], rows)
