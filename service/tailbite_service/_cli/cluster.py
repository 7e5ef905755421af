"""A Dask cluster as an executor."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from tailbite import BackendError, OptionError
from tailbite._hosting import quote

from .console import say


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise OptionError('--scheduler needs Dask: install the extra "dask" of tailbite') from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BackendError(f"no Dask scheduler answers at {quote(address)}: {error}") from None
    with client:
        if not client.nthreads():
            say("the scheduler has no workers yet; waiting for some")
        try:
            yield client.get_executor(pure=False)
        except ModuleNotFoundError as error:
            raise BackendError(
                f"a worker lacks a package ({error}): install tailbite there"
            ) from None
