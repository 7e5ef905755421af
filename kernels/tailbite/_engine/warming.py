"""Loading every host kernel ahead of its first use, with idle cores helping to compile.

Numba compiles under one lock, so the helpers are processes. They leave their work in the disk
cache. If one fails, this process simply finds its kernel missing and compiles it.
"""

import contextlib
import logging
import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterator

from .._jit.compiling import KERNELS
from .workers import allowed_cores

# Each takes a few hundred megabytes, and the longest kernel limits what more could gain.
_MOST_HELPERS = 3
_HELPER = f"from {__name__} import help_compile; help_compile()"


def load_all_kernels(most_helpers: int = _MOST_HELPERS) -> None:
    pending = deque(KERNELS)
    count = min(allowed_cores() - 1, most_helpers)
    helpers: list[threading.Thread] = []

    def call_for_help() -> None:
        while len(helpers) < count:
            helpers.append(threading.Thread(target=_feed_helper, args=[pending], daemon=True))
            helpers[-1].start()

    try:
        for name in _drain(pending):
            KERNELS[name].load(call_for_help)
    finally:
        pending.clear()
    for helper in helpers:
        helper.join()
    for kernel in KERNELS.values():
        kernel.load()


def _drain(pending: deque[str]) -> Iterator[str]:
    with contextlib.suppress(IndexError):
        while True:
            yield pending.popleft()


def _feed_helper(pending: deque[str]) -> None:
    with (
        contextlib.suppress(OSError),
        subprocess.Popen(
            [sys.executable, "-P", "-c", _HELPER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            text=True,
        ) as process,
    ):
        assert process.stdin
        assert process.stdout
        while process.stdout.readline() and (name := next(_drain(pending), None)):
            print(name, file=process.stdin, flush=True)


def help_compile() -> None:
    """A helper's life. Its input ends when the work or the process that started it does."""
    logging.disable()
    print("idle", flush=True)
    for line in sys.stdin:
        KERNELS[line.strip()].load()
        print("idle", flush=True)
