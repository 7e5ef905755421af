import shlex
from collections import namedtuple
from contextlib import ExitStack

import httpx
import pytest
from fastapi.testclient import TestClient

from tailbite_service._cli import main
from tailbite_service._http.app import create_app
from tailbite_service._http.service import Service
from tailbite_service._http.settings import Settings

Outcome = namedtuple("Outcome", "status out err")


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


@pytest.fixture
def run(monkeypatch, capfdbinary, tmp_path):
    """Runs the command in this process, in an empty folder; gives status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def run(line):
        monkeypatch.setattr("sys.argv", ["tailbite", *shlex.split(line)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capfdbinary.readouterr()
        return Outcome(stop.value.code, out.decode(errors="replace"), err.decode())

    return run
