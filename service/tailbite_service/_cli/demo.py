"""`tailbite demo`."""

import json
import logging
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Annotated, Final

import numpy as np
import typer

from tailbite import BackendError
from tailbite_client import Client, UnavailableError

from . import flags, sample
from .console import say

_METHODS: Final = ("auto", "ea*")
# A first request also waits for its kernels to be compiled, which a slow machine takes long over.
_PATIENCE = 600


class _Once(logging.Filter):
    """Passes each message once, whether this process or the server has it first."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def is_new(self, message: str) -> bool:
        is_new = message not in self._said
        self._said.add(message)
        return is_new

    def filter(self, record: logging.LogRecord) -> bool:
        return self.is_new(record.getMessage())


def _relay(log: Iterable[str], once: _Once) -> None:
    """Tell the server's warnings and errors in plain words."""
    for line in log:
        with suppress(ValueError, KeyError, TypeError):
            line = json.loads(line)["message"]
        if once.is_new(line):
            say(line.rstrip())


@contextmanager
def _own_server(backend: str, once: _Once) -> Iterator[str]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "tailbite_service", "serve", "--port", str(port)]
    command += ["--backend", backend, "--log-level", "warning"]
    command += ["--compile", "on-demand", "--max-seconds", str(_PATIENCE)]
    environment = {k: v for k, v in os.environ.items() if not k.startswith("TAILBITE_")}
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        relay = threading.Thread(target=_relay, args=[process.stderr, once])
        relay.start()
        try:
            url = f"http://127.0.0.1:{port}"
            with Client(url, retries=0) as client:
                while not _is_ready(client):
                    if process.poll() is not None:
                        raise BackendError("the server did not start; its message is above")
                    time.sleep(0.1)
            yield url
        finally:
            process.terminate()
            relay.join()


def _is_ready(client: Client) -> bool:
    try:
        return bool(client.ready())
    except UnavailableError:
        return False


def demo(
    blocks: Annotated[int, typer.Option(min=1, help="Blocks to send.")] = 500_000,
    backend: flags.Backend = "auto",
) -> None:
    """Start a server, send it noisy blocks through the client, and stop it."""
    once = _Once()
    logging.getLogger("tailbite.compile").addFilter(once)
    bits, llrs = sample.noisy_blocks(blocks)
    with _own_server(backend, once) as url, Client(url, timeout=_PATIENCE) as client:
        print(f"Sending {blocks:,} {sample.DESCRIPTION}, to {url}\n", flush=True)
        print(
            f"{'method':<8}{'back end':<10}{'block errors':<20}{'needed phase two':<20}throughput"
        )
        metrics = []
        for method in _METHODS:
            decode = partial(client.decode, llrs, sample.CODE, method=method)
            seconds, result = sample.best_of_three(decode)
            wrong, searched = (result.bits != bits).any(axis=1), result.searched
            errors = f"{wrong.sum():,} ({wrong.mean():.2e})"
            share = f"{searched.sum():,} ({searched.mean():.2%})"
            speed = f"{blocks / seconds:,.0f} blocks/s"
            print(f"{method:<8}{result.backend:<10}{errors:<20}{share:<20}{speed}", flush=True)
            metrics.append(result.metric)
    print("\nThroughput is through client and server. ea* is the paper's search after one pass.")
    if differing := np.count_nonzero(metrics[0] != metrics[1]):
        raise BackendError(
            f"the methods' metrics differ on {differing:,} blocks: please report this"
        )
    print(f"Both methods are exact: their metrics are equal on all {blocks:,} blocks.")
