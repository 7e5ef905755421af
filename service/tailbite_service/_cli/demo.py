"""`tailbite demo`."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from tailbite import BackendError
from tailbite_client import Client, UnavailableError

from . import flags, sample


@contextmanager
def _own_server(backend: str) -> Iterator[str]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "tailbite_service", "serve", "--port", str(port)]
    command += ["--backend", backend, "--log-level", "warning"]
    environment = {k: v for k, v in os.environ.items() if not k.startswith("TAILBITE_")}
    with subprocess.Popen(command, env=environment) as process:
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
    bits, llrs = sample.noisy_blocks(blocks)
    with _own_server(backend) as url, Client(url) as client:
        print(f"Sending {blocks:,} {sample.DESCRIPTION}, to {url}")
        seconds, result = sample.best_of_three(lambda: client.decode(llrs, sample.CODE))
    errors, searched = (result.bits != bits).any(axis=1), result.searched
    print(f"back end          {result.backend}")
    print(f"block errors      {errors.sum():,} ({errors.mean():.2e})")
    print(f"needed phase two  {searched.sum():,} ({searched.mean():.4%})")
    print(f"throughput        {blocks / seconds:,.0f} blocks/s through client and server")
