"""Simulated callers. Each sends known blocks and checks every bit of the answer."""

import io
import os
import random
import time
from functools import cache

import gevent
import numpy as np
from locust import FastHttpUser, constant, task

import tailbite
from support.bodies import NPY, npy
from support.channel import to_int8, transmit

WRONG, REFUSED = "wrong answer", "refused"


@cache
def samples(blocks, is_heavy):
    """Different requests with their results, so that swapped answers show."""
    rng, found = np.random.default_rng(blocks), []
    code, options = ("lte-pbch", {"list_size": 32}) if is_heavy else ("wimax", {})
    query = "&".join(f"{name}={value}" for name, value in {"code": code, **options}.items())
    for _ in range(16 if blocks > 100 else 512):
        llrs = (
            rng.standard_normal((blocks, 120))
            if is_heavy
            else transmit(rng, "171,133", blocks, 48, 3)[1]
        )
        result = tailbite.decode(llrs := to_int8(llrs), code, backend="cpu", threads=1, **options)
        found.append((f"/v1/decode?{query}", npy(llrs), result))
    return found


class Caller(FastHttpUser):
    abstract = True
    network_timeout = connection_timeout = 90
    blocks, is_heavy = 1, False

    @task
    def decode(self):
        route, body, expected = random.choice(samples(self.blocks, self.is_heavy))
        key = os.environ.get("TAILBITE_API_KEY")
        headers = NPY | ({"Authorization": f"Bearer {key}"} if key else {})
        request = {"data": body, "headers": headers, "name": type(self).__name__}
        with self.client.post(route, catch_response=True, **request) as response:
            if response.status_code == 503 and response.headers.get("retry-after"):
                response.failure(REFUSED)
            elif response.status_code == 200:
                found = np.load(io.BytesIO(response.content))
                if not all(
                    np.array_equal(found[n], getattr(expected, n)) for n in ("bits", "metric")
                ):
                    response.failure(WRONG)
            else:
                response.failure(f"status {response.status_code}")


class Small(Caller):
    """One block at a time, without a pause."""


class Bulk(Caller):
    blocks = 16_384


class Heavy(Caller):
    """A list search on noise: slow enough that one machine can offer five times too much."""

    blocks, is_heavy = 1000, True


def paced(seconds):
    """`Heavy`, with a request every so many seconds whether or not the last was refused."""

    def on_start(self):
        gevent.sleep(random.uniform(0, seconds))
        self.due = time.monotonic()

    def wait_time(self):
        self.due += seconds
        return max(self.due - time.monotonic(), 0)

    return type("Heavy", (Heavy,), {"wait_time": wait_time, "on_start": on_start})


class Probe(FastHttpUser):
    blocks, wait_time = 0, constant(0.1)

    @task
    def alive(self):
        self.client.get("/healthz", name="Probe")
