import os
import shlex
from collections import namedtuple
from functools import partial

import pytest

import tailbite
from support import cuda_stand_in
from support.gpu_counters import real_gpu_counters
from support.kept import forget_calls
from support.servers import running_server
from tailbite._background import wait_for_background
from tailbite._cuda import register_code
from tailbite._engine import chunk_queue, paces, selection
from tailbite._engine.chunk_queue import ChunkQueue
from tailbite_service._cli import main

Outcome = namedtuple("Outcome", "status out err")


def pytest_addoption(parser):
    parser.addoption("--require-gpu", action="store_true", help="fail where there is no real GPU")


def pytest_configure(config):
    if config.getoption("--require-gpu") and not cuda_stand_in.has_real_gpu():
        raise pytest.UsageError("no NVIDIA driver with a device was found")
    # Otherwise backend="auto" would take the stand-in once another test had installed it.
    selection._opened[None] = "tests ask for CUDA by name"


def pytest_generate_tests(metafunc):
    if "engine" in metafunc.fixturenames:
        engines = ["cpu", "cuda"]
        if metafunc.config.getoption("--require-gpu"):
            # The register kernels are compiled for each code, which takes too long on the stand-in.
            engines.append("registers")
        metafunc.parametrize("engine", engines, indirect=True)


def pytest_collection_modifyitems(items):
    for item in items:
        backend = getattr(item, "callspec", None) and item.callspec.params.get("engine")
        fixtures = getattr(item, "fixturenames", ())
        if (backend and backend != "cpu") or "gpu" in fixtures:
            item.add_marker("cuda")
        if "stand_in" in fixtures:
            item.add_marker("stand_in")
    # The longest first, so that no worker is left to finish one alone.
    items.sort(key=lambda item: not any(map(item.get_closest_marker, ("install", "recompile"))))


@pytest.fixture(scope="session")
def gpu():
    """Makes CUDA usable. Gives the stand-in's controls, or None on a real GPU."""
    if cuda_stand_in.has_real_gpu():
        # They have to be in place before the first kernel is compiled.
        real_gpu_counters()
        return None
    if reason := cuda_stand_in.obstacle():
        pytest.skip(reason)
    return cuda_stand_in.install()


@pytest.fixture
def stand_in(gpu):
    """The stand-in's controls, for tests that inject a fault or run its kernels in another way."""
    if gpu is None:
        pytest.skip("needs the stand-in's controls, and a real GPU is in use")
    gpu.reset()
    yield gpu
    gpu.reset()


@pytest.fixture
def counters(gpu):
    """What the library asks of CUDA, and a limit on the device's memory, on any GPU."""
    counters = gpu or real_gpu_counters()
    counters.reset()
    yield counters
    counters.reset()


@pytest.fixture
def _two_gpus(gpu):
    if not gpu and cuda_stand_in.has_real_gpu() < 2:
        pytest.skip("needs a second GPU")


@pytest.fixture
def _fresh_start(monkeypatch):
    """CUDA has yet to be looked for, and no rate is known."""
    monkeypatch.setattr(selection, "_opened", {})
    selection._announce.cache_clear()
    paces.pace_of.cache_clear()
    yield
    wait_for_background(600)


@pytest.fixture
def _nothing_kept():
    """Calls get nothing that was kept before the test, and leave nothing for later tests. A test
    needs this if it patches what goes into a plan or a workspace."""
    forget_calls()
    yield
    forget_calls()


@pytest.fixture
def _gpus_take_part(monkeypatch, gpu):
    """Under backend="auto", a GPU then gets most of any batch that is not small, however slow it
    is. The CPU takes a few items at a time, and first waits until the GPUs have had enough."""
    take, run_on_cpu = ChunkQueue.take, ChunkQueue.run_on_cpu

    def take_few(queue, most):
        return take(queue, min(most, 4) if queue._job else most)

    def wait_and_run(queue, *work):
        if queue._job:
            wait_for_background(600)
        return run_on_cpu(queue, *work)

    def a_third(queue, _job, gpu):
        is_usable = not gpu.loans and not gpu.failure
        return len(queue._untaken[0]) // 3 if queue._untaken and is_usable else 0

    monkeypatch.setattr(ChunkQueue, "take", take_few)
    monkeypatch.setattr(ChunkQueue, "run_on_cpu", wait_and_run)
    monkeypatch.setattr(ChunkQueue, "_loan_size", a_third)
    monkeypatch.setattr(selection, "_SECONDS_BEFORE_SHARING", 0)
    for name in ("_LEAST_SHARED_WORK", "_BETWEEN_CALLS"):
        monkeypatch.setattr(chunk_queue, name, 0)
    yield
    wait_for_background(600)


@pytest.fixture
def _small_batches_take_registers(monkeypatch):
    monkeypatch.setattr(register_code, "_FEWEST_BLOCKS_PER_MULTIPROCESSOR", 0)


@pytest.fixture
def engine(request):
    """A Decoder's settings for each back end in turn."""
    if request.param == "cpu":
        return {"backend": "cpu"}
    request.getfixturevalue("gpu")
    if request.param == "registers":
        request.getfixturevalue("_small_batches_take_registers")
    return {"backend": "cuda", "devices": [0]}


@pytest.fixture
def decode(engine):
    return partial(tailbite.decode, **engine)


@pytest.fixture(scope="session")
def server():
    """A real server process on loopback."""
    with running_server() as running:
        yield running


@pytest.fixture
def run(monkeypatch, capfdbinary, tmp_path):
    """Runs the command in this process, in an empty folder; gives status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def run(line):
        monkeypatch.setattr("sys.argv", ["tailbite", *shlex.split(line.replace(os.sep, "/"))])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capfdbinary.readouterr()
        return Outcome(stop.value.code, out.decode(errors="replace"), err.decode())

    return run
