from functools import partial

import pytest

import tailbite
from support import cuda_stand_in
from support.servers import running_server
from tailbite._engine import selection


def pytest_addoption(parser):
    parser.addoption("--require-gpu", action="store_true", help="fail where there is no real GPU")


def pytest_configure(config):
    if config.getoption("--require-gpu") and not cuda_stand_in.has_real_gpu():
        raise pytest.UsageError("no NVIDIA driver with a device was found")
    # Otherwise backend="auto" would take the stand-in once another test had installed it.
    selection._started[None] = "tests ask for CUDA by name"


def pytest_collection_modifyitems(items):
    for item in items:
        backend = getattr(item, "callspec", None) and item.callspec.params.get("engine")
        if backend == "cuda" or "gpu" in getattr(item, "fixturenames", ()):
            item.add_marker("cuda")


@pytest.fixture(scope="session")
def gpu():
    """Makes CUDA usable. Gives the stand-in's controls, or None on a real GPU."""
    if cuda_stand_in.has_real_gpu():
        return None
    if reason := cuda_stand_in.obstacle():
        pytest.skip(reason)
    return cuda_stand_in.install()


@pytest.fixture
def stand_in(gpu):
    """The stand-in's controls, for tests that count its calls or make it fail."""
    if gpu is None:
        pytest.skip("needs the stand-in's controls, and a real GPU is in use")
    gpu.reset()
    yield gpu
    gpu.reset()


@pytest.fixture(params=["cpu", "cuda"])
def engine(request):
    """A Decoder's settings for each back end in turn."""
    if request.param == "cpu":
        return {"backend": "cpu"}
    request.getfixturevalue("gpu")
    return {"backend": "cuda", "devices": [0]}


@pytest.fixture
def decode(engine):
    return partial(tailbite.decode, **engine)


@pytest.fixture(scope="session")
def server():
    """A real server process on loopback."""
    with running_server() as running:
        yield running
