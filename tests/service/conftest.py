from contextlib import ExitStack

import httpx
import pytest
from fastapi.testclient import TestClient

from tailbite_service._http.app import create_app
from tailbite_service._http.service import Service
from tailbite_service._http.settings import Settings


@pytest.fixture(scope="session")
def http(server):
    with httpx.Client(base_url=server.url, timeout=120, trust_env=False) as client:
        yield client


@pytest.fixture
def app_with():
    """Runs the application in this process, with the given settings."""
    with ExitStack() as stack:

        def start(wait=True, **settings):
            service = Service(Settings(**{"backend": "cpu", "threads": 1, **settings}))
            client = stack.enter_context(TestClient(create_app(service)))
            client.service = service
            if wait:
                service.warm.result()
            return client

        yield start
