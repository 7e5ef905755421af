"""Each kind of job on the first GPU, on all the host's cores, under "auto", and through HTTP.

Rows are printed as they are measured, so that a run which is cut short keeps them. Every result is
compared with the CPU's.
"""

import argparse
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np

import tailbite
from support import cuda_stand_in
from support.channel import to_int8
from support.regions import LENGTHS, SPANS, as_tuples, control_regions
from support.results import to_host
from support.servers import is_ready, running_server, wait_until
from tailbite._background import wait_for_background
from tailbite._engine import selection
from tailbite._hosting import Host
from tailbite._result import columns
from tailbite_client import Client

BACKENDS = "cpu", "cuda", "auto"
# A cell is the best of up to five calls. After so many seconds it takes no further one.
SECONDS_A_CELL = 0.6
# HTTP is slower than any back end, so it gets this share of a batch.
SHARE_OVER_HTTP = 1 / 4
K9, K11, K15 = "561,753", "2335,3661", "46321,51271"
ZERO_TAIL = {"termination": "zero-tail"}


class Decode(NamedTuple):
    """The counts take 16 cores about a tenth of a second."""

    blocks: float
    length: int = 48
    code: str = "171,133"
    options: dict = {}  # noqa: RUF012
    form: Callable = to_int8
    ebn0: float | None = 3
    is_pinned: bool = False

    def values(self, scale):
        count, rng = max(int(self.blocks * scale), 1), np.random.default_rng(0)
        bits = rng.integers(0, 2, (min(count, max(4_000_000 // self.length, 1)), self.length))
        framing = {name: self.options[name] for name in self.options.keys() & ZERO_TAIL.keys()}
        sent = 1.0 - 2 * tailbite.encode(bits, self.code, **framing)
        llrs = rng.standard_normal(sent.shape)
        if self.ebn0 is not None:
            llrs = sent + llrs * np.sqrt(sent.shape[1] / self.length / 2 / 10 ** (self.ebn0 / 10))
        return np.resize(self.form(llrs), (count, sent.shape[1]))

    def cells(self, scale, clients):
        import cupy
        import cupyx

        llrs = self.values(scale)
        if self.is_pinned:
            llrs, pageable = cupyx.empty_like_pinned(llrs), llrs
            llrs[:] = pageable
        decode = partial(tailbite.decode, code=self.code, devices=[0], **self.options)
        expected = decode(llrs, backend="cpu")

        def is_right(result):
            fields = columns(to_host(result))
            count = len(fields["bits"])
            return all(np.array_equal(fields[k], v[:count]) for k, v in columns(expected).items())

        # Short blocks are counted, and long ones measured in bits.
        unit, size = ("M blocks/s", 1e-6) if self.length < 100 else ("Mbit/s", 1e-6 * self.length)
        yield unit
        for name in BACKENDS:
            yield rate(len(llrs) * size, partial(decode, llrs, backend=name), is_right)
        on_device = partial(decode, cupy.asarray(llrs), backend="cuda", on_device=True)
        yield rate(len(llrs) * size, on_device, is_right)
        some = llrs[: max(int(len(llrs) * SHARE_OVER_HTTP), 1)]
        for client in clients:
            post = partial(client.decode, some, self.code, **self.options)
            yield rate(len(some) * size, post, is_right)


class BlindSearch(NamedTuple):
    regions: float

    def cells(self, scale, clients):
        count = max(int(self.regions * scale), 1)
        some = control_regions(np.random.default_rng(0), min(count, 50), 88, 0.7, share=0.05)[0]
        regions = np.resize(to_int8(some), (count, some.shape[1]))
        given = {"code": "lte-pdcch", "block_lengths": LENGTHS, "spans": SPANS}
        search = partial(tailbite.blind_search, regions, devices=[0], **given)
        expected = as_tuples(search(backend="cpu"))
        calls = [partial(search, backend=name) for name in BACKENDS]
        calls += [None, *(partial(client.blind_search, regions, **given) for client in clients)]
        yield "regions/s"
        for call in calls:
            yield rate(count, call, lambda hits: as_tuples(hits) == expected) if call else ""


class Simulation(NamedTuple):
    blocks: float
    rng: str

    def cells(self, scale, clients):
        count = max(int(self.blocks * scale), 1)
        settings = {"min_errors": count, "max_blocks": count, "rng": self.rng, "devices": [0]}
        simulate = partial(tailbite.simulate, "wimax", 4, **settings)
        expected = simulate(backend="cpu")
        yield "M blocks/s"
        for name in BACKENDS:
            yield rate(count / 1e6, partial(simulate, backend=name), expected.__eq__)
        yield from [""] * (1 + len(clients))


JOBS = {
    "int8": Decode(8e6),
    "int8, a million a call": Decode(1e6),
    "int8, pinned": Decode(8e6, is_pinned=True),
    "int8, packed": Decode(8e6, options={"packed": True}),
    "float32": Decode(3e6, form=np.float32),
    "float64": Decode(1.5e6, form=np.float64),
    "noise": Decode(2e6, ebn0=None),
    "LTE (120,40)": Decode(6e6, 40, "133,171,165"),
    "ea*": Decode(1e6, options={"method": "ea*"}),
    "margin": Decode(1e6, options={"margin": True}),
    "list of 8, every CRC failing": Decode(5e4, options={"crc": "lte16", "list_size": 8}),
    "blind search": BlindSearch(2000),
    "soft, L = 48": Decode(1.5e5, options={"soft": "bits"}),
    "soft, L = 1,000": Decode(1e4, 1000, options={"soft": "bits"}),
    "K=9, zero-tail": Decode(2e5, 1000, K9, ZERO_TAIL),
    "K=11, zero-tail": Decode(5e4, 1000, K11, ZERO_TAIL),
    "K=15, zero-tail": Decode(4000, 1000, K15, ZERO_TAIL),
    "L = 8,000": Decode(4e4, 8000),
    "L = 100,000": Decode(3000, 100_000),
    "one block of a million bits": Decode(1, 1_000_000),
    "simulate, fast": Simulation(2e7, "fast"),
    "simulate, default": Simulation(4e6, "default"),
}


def rate(amount, call, is_right):
    """The first call compiles. Under "auto", that goes on after it has returned."""
    result, times = call(), []
    wait_for_background(600)
    while len(times) < 5 and sum(times) < SECONDS_A_CELL:
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
        wait_for_background(600)
    if not is_right(result):
        raise AssertionError(f"the result differs from the CPU's: {call.func}")
    shared = " *" if getattr(result, "backend", None) == "both" else ""
    return f"{float(f'{amount / min(times):.3g}'):,g}{shared}"


def print_row(cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def start_servers(stack, backends):
    """They compile side by side. Returns a client for each."""
    flags = "--devices", 0, "--max-trellis", 1 << 26, "--max-seconds", 3600, "--log-level", "error"
    started = [running_server("--backend", name, *flags, wait=False) for name in backends]
    clients = []
    for server in list(map(stack.enter_context, started)):
        wait_until(lambda server=server: server.process.poll() is not None or is_ready(server.url))
        assert server.process.poll() is None, server.log.read_text()
        clients.append(stack.enter_context(Client(server.url, timeout=3600)))
    return clients


def report(names, scale, servers=BACKENDS):
    """Return whether every job gave the CPU's results."""
    Host("cuda", [0])
    cores, failures = tailbite.Decoder("wimax", backend="cpu").threads, []
    print("Blocks are (96,48) of code 171,133, in int8 at 3 dB, unless stated. Input and results")
    print("are in the host's pageable memory, but for the column of those on the device. A star")
    print("means that the CPU and the GPU shared the last call.\n")
    header = ["job", "unit", f"`cpu`, {cores} threads", "`cuda`", "`auto`", "on the device"]
    header += [f"HTTP, `{name}`" for name in servers]
    with ExitStack() as stack:
        clients = start_servers(stack, servers)
        # The rates are those of a process that has long been at work.
        stack.enter_context(mock.patch.object(selection, "_SECONDS_BEFORE_SHARING", 0))
        print_row(header)
        print_row(["---"] * len(header))
        for name in names:
            cells = [name.replace("*", r"\*")]
            try:
                for cell in JOBS[name].cells(scale, clients):
                    cells.append(cell)
            except Exception:
                cells.append("**failed**")
                failures.append(f"{name}:\n\n```text\n{traceback.format_exc()}```")
            print_row(cells + [""] * (len(header) - len(cells)))
    print("", *failures, sep="\n")
    return not failures


def main(arguments=()):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the jobs whose names have one of these")
    parser.add_argument("--scale", type=float, default=1, help="of every batch's size")
    given = parser.parse_args(arguments)
    names = [name for name in JOBS if any(word in name for word in given.words or [""])]
    if not names:
        parser.error(f"no job is named so; there are: {'; '.join(JOBS)}")
    if not cuda_stand_in.has_real_gpu():
        return print("There is no GPU here, so nothing was timed.")
    if not report(names, given.scale):
        sys.exit(1)


if __name__ == "__main__":
    main(sys.argv[1:])
