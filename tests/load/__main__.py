"""Run the scenarios against a server of our own on loopback, or against `--host`."""

# Locust must patch the standard library before anything else uses it.
from locust.env import Environment  # isort: skip

import argparse
import sys
from collections import Counter, defaultdict
from contextlib import nullcontext

import gevent
import httpx
import numpy as np

from benchmarks.measuring import print_table
from support.servers import metric, running_server

from .callers import REFUSED, WRONG, Bulk, Caller, Heavy, Probe, Small, paced, samples

SCENARIOS = {"small": {Small: 64}, "bulk": {Bulk: 4}, "mixed": {Small: 16, Bulk: 2, Heavy: 1}}
# Above five, since capacity is only estimated beforehand.
OVERLOAD, OVERLOAD_CALLERS, QUEUE_BYTES = 7, 500, 32 << 20
HEADER = [
    "scenario",
    "callers",
    "requests/s",
    "blocks/s",
    "p50 ms",
    "p99 ms",
    "refused",
    "wrong",
    "other",
]


class Run:
    """One scenario, and what its callers saw."""

    def __init__(self, host, callers, seconds):
        self.callers, self.seconds = callers, seconds
        self.times, self.faults, self.memory = defaultdict(list), defaultdict(Counter), []
        for kind, count in callers.items():
            kind.fixed_count = count
            if issubclass(kind, Caller):
                samples(kind.blocks, kind.is_heavy)
        environment = Environment(user_classes=list(callers), host=host, catch_exceptions=False)
        environment.events.request.add_listener(self._count)
        runner = environment.create_local_runner()
        runner.start(sum(callers.values()), spawn_rate=100)
        watcher = gevent.spawn(self._watch_memory, host)
        gevent.sleep(seconds)
        environment.events.request.remove_listener(self._count)
        watcher.kill()
        runner.quit()

    def _count(self, name, response_time, exception, **_):
        if exception:
            self.faults[name][str(exception)] += 1
        else:
            self.times[name].append(response_time)

    def _watch_memory(self, host):
        with httpx.Client(base_url=host, trust_env=False) as http:
            while True:
                self.memory.append(
                    metric(http.get("/metrics").text, "process_resident_memory_bytes")
                )
                gevent.sleep(1)

    def offered(self, name):
        return (len(self.times[name]) + self.faults[name].total()) / self.seconds

    def rows(self, scenario):
        for kind, count in self.callers.items():
            times, faults = self.times[name := kind.__name__], self.faults[name]
            yield [
                scenario,
                f"{count} {name.lower()}",
                f"{self.offered(name):,.0f}",
                f"{len(times) * kind.blocks / self.seconds:,.0f}",
                *(f"{value:,.1f}" for value in np.percentile(times or [np.nan], [50, 99])),
                faults[REFUSED],
                faults[WRONG],
                faults.total() - faults[REFUSED] - faults[WRONG],
            ]

    @property
    def passed(self):
        answered = all(self.times[kind.__name__] for kind in self.callers)
        return answered and all(set(faults) <= {REFUSED} for faults in self.faults.values())


def overload(host, seconds):
    capacity = Run(host, {Heavy: 4}, 8).offered("Heavy")
    flood = paced(OVERLOAD_CALLERS / (OVERLOAD * capacity))
    run = Run(host, {flood: OVERLOAD_CALLERS, Probe: 1}, seconds)
    halves = [max(half) / 1e6 for half in np.array_split(run.memory, 2)]
    capacity = max(capacity, len(run.times["Heavy"]) / seconds)
    print(
        f"Overload: {run.offered('Heavy') / capacity:.1f}× the capacity for {seconds} s. "
        f"Peak server memory: {halves[0]:.0f} MB in the first half, {halves[1]:.0f} in the second."
    )
    return run


def main():
    parser = argparse.ArgumentParser(prog="load", description=__doc__)
    parser.add_argument("--host", help="the URL of a server of yours")
    parser.add_argument("--seconds", type=int, help="for each scenario: 10, and 60 for overload")
    parser.add_argument("--only", choices=[*SCENARIOS, "overload"])
    options = parser.parse_args()
    own = running_server("--threads", 1, "--max-queue-bytes", QUEUE_BYTES)
    runs = {}
    with nullcontext() if options.host else own as server:
        host = options.host or server.url
        for name in [options.only] if options.only else [*SCENARIOS, "overload"]:
            if name == "overload":
                runs[name] = overload(host, options.seconds or 60)
            else:
                runs[name] = Run(host, SCENARIOS[name], options.seconds or 10)
    print_table(HEADER, [row for name, run in runs.items() for row in run.rows(name)])
    if failed := {name: dict(run.faults) for name, run in runs.items() if not run.passed}:
        sys.exit(f"failed: {failed}")


main()
