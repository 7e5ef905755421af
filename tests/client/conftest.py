import asyncio

import pytest

from tailbite_client import AsyncClient, Client


def call_blocking(settings, method, *arguments, **options):
    with Client(**settings) as client:
        return getattr(client, method)(*arguments, **options)


def call_async(settings, method, *arguments, **options):
    async def run():
        async with AsyncClient(**settings) as client:
            return await getattr(client, method)(*arguments, **options)

    return asyncio.run(run())


@pytest.fixture(params=[call_blocking, call_async], ids=["Client", "AsyncClient"])
def call(request):
    """Makes a client with these settings and calls one of its methods."""
    return request.param
