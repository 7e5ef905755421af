"""Threads that no caller waits for, such as those that start a GPU and compile its kernels.

A process that exits in the middle of a compile can crash, since the compiler's static objects are
destroyed beneath it. So an exit waits for the step that each of these threads has under way, and
they stop before their next one.
"""

import atexit
import threading
import time
from collections.abc import Callable

# A driver that hangs must not keep the process alive. No compile should take this long.
_MOST_SECONDS_AT_EXIT = 60

_is_exiting = False


class _BackgroundThread(threading.Thread):
    pass


def run_in_background(name: str, task: Callable[[], object]) -> bool:
    """Return whether it started. It does not where the process has no thread to spare."""
    if _is_exiting:
        return False
    try:
        _BackgroundThread(target=task, name=name, daemon=True).start()
    except RuntimeError:
        return False
    return True


def stop_if_exiting() -> None:
    """Called before a step that an exit would have to wait for. It ends a background thread."""
    if _is_exiting and isinstance(threading.current_thread(), _BackgroundThread):
        raise SystemExit


def wait_for_background(seconds: float) -> None:
    """Until no such thread is left, or the time is up. It polls, since they start each other."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        if not any(isinstance(thread, _BackgroundThread) for thread in threading.enumerate()):
            return
        time.sleep(0.005)


@atexit.register
def _stop_all() -> None:
    global _is_exiting
    _is_exiting = True
    wait_for_background(_MOST_SECONDS_AT_EXIT)
