"""A real Dask scheduler with worker processes, on loopback."""

import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager

from .servers import free_port


@contextmanager
def dask_cluster(count):
    """The scheduler's address, a client of it, and the workers' processes."""
    from distributed import Client

    port, local = free_port(), ["--host", "127.0.0.1", "--no-dashboard"]
    address = f"tcp://127.0.0.1:{port}"
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())

        def start(*words):
            command = [sys.executable, "-m", "dask", *words, *local]
            process = subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", str(port), "--dashboard-address", "127.0.0.1:0")
        settings = "--nthreads", "1", "--no-nanny", "--local-directory", folder
        workers = [start("worker", address, *settings) for _ in range(count)]
        client = stack.enter_context(Client(address, timeout=120, set_as_default=False))
        client.wait_for_workers(count, timeout=120)
        yield address, client, workers
