"""The server and the command with a GPU."""

import re
import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tailbite
from support.bodies import NPY, load, npy
from support.channel import to_int8, wimax_blocks
from support.regions import control_regions
from support.servers import metric, wait_until
from tailbite._background import wait_for_background
from tailbite._engine.pipeline import Pipeline

pytestmark = pytest.mark.usefixtures("gpu")


def decode(app, llrs, query="code=wimax"):
    return app.post(f"/v1/decode?{query}", content=npy(llrs), headers=NPY)


def assert_right(response, llrs, **options):
    expected = tailbite.decode(llrs, "wimax", backend="cpu", **options)
    assert_array_equal(load(response)["bits"], expected.bits)
    assert_array_equal(load(response)["metric"], expected.metric)


def test_a_request_on_cuda(app_with):
    llrs = wimax_blocks(40, 1)
    response = decode(app_with(backend="cuda", devices=[0]), llrs, "code=wimax&method=ea*")
    assert response.headers["x-tailbite-backend"] == "cuda"
    assert_right(response, llrs, method="ea*")


@pytest.mark.usefixtures("_gpus_take_part")
def test_under_auto_a_gpu_shares_a_request_with_the_threads(app_with):
    app, llrs = app_with(backend="auto", devices=[0], threads=2), wimax_blocks(400, 2)
    response = decode(app, llrs)
    assert response.headers["x-tailbite-backend"] == "both"
    assert_right(response, llrs)
    text = app.get("/metrics").text
    on_cpu, on_gpu = (metric(text, "tailbite_blocks_total", backend=n) for n in ("cpu", "cuda"))
    assert on_cpu + on_gpu == len(llrs)
    assert on_gpu > on_cpu
    assert app.get("/readyz").json()["backend"] == "cuda"


@pytest.mark.usefixtures("_gpus_take_part")
def test_a_bad_value_in_a_gpus_chunk_is_refused_with_its_place(app_with):
    llrs = np.float32(wimax_blocks(400, 2))
    llrs[200, 7] = np.nan
    response = decode(app_with(backend="auto", devices=[0]), llrs)
    assert (response.status_code, response.json()["block"]) == (422, 200)


@pytest.mark.usefixtures("_gpus_take_part")
def test_under_auto_a_gpu_shares_a_blind_search(app_with):
    regions = to_int8(control_regions(np.random.default_rng(9), 20, 8, 0.3)[0])
    route = "/v1/blind-search?code=lte-pdcch&block_lengths=31,43&spans=72,144,288,576"
    headers, answers = NPY | {"Accept": "application/json"}, {}
    for backend in ("cpu", "auto"):
        app = app_with(backend=backend, devices=[0])
        answers[backend] = app.post(route, content=npy(regions), headers=headers).json()
    assert answers["cpu"]["hits"]
    assert answers["auto"] == answers["cpu"] | {"backend": "both"}


@pytest.mark.usefixtures("_fresh_start")
def test_under_auto_neither_readiness_nor_a_request_waits_for_the_gpu(app_with, monkeypatch):
    from tailbite._cuda.device import Gpu

    may_start, start = threading.Event(), Gpu.start
    monkeypatch.setattr(Gpu, "start", lambda gpu: (may_start.wait(120), start(gpu)))
    monkeypatch.setattr("tailbite._engine.selection.check_every_kernel", lambda gpu: None)
    llrs = np.tile(wimax_blocks(1000, 3), (600, 1))
    try:
        app = app_with(backend="auto", devices=[0])
        wait_until(lambda: app.get("/readyz").json()["backend"] == "cuda", 60)
        response = decode(app, llrs)
        # It was lent a chunk, and still has it.
        assert app.service.warm.result().host._engine.cuda.gpus[0].loans
    finally:
        may_start.set()
    assert response.headers["x-tailbite-backend"] == "cpu"
    assert_right(response, llrs)


@pytest.mark.parametrize("backend", ["auto", "cuda"])
def test_work_that_stays_on_the_host_is_cut_for_all_its_threads(app_with, monkeypatch, backend):
    app, sizes, run = app_with(backend=backend, devices=[0], threads=16), [], Pipeline.run
    wait_for_background(600)

    def counted(pipeline, plan, received, *more):
        sizes.append(len(received))
        return run(pipeline, plan, received, *more)

    monkeypatch.setattr(Pipeline, "run", counted)
    llrs = np.float32(wimax_blocks(1000, 3)) / 20
    assert len(load(decode(app, llrs, "code=wimax&probability=true"))) == 1000
    assert max(sizes) < 200


@pytest.mark.usefixtures("_fresh_start", "_gpus_take_part")
@pytest.mark.parametrize(("backend", "status"), [("cuda", 503), ("auto", 200)])
def test_after_a_sticky_error(app_with, stand_in, backend, status):
    app = app_with(backend=backend, devices=[0])
    wait_for_background(600)
    assert app.get("/readyz").json()["backend"] == "cuda"
    stand_in.fail_next_launch()
    assert decode(app, wimax_blocks(40, 3)).status_code == status
    assert stand_in.sticky_error
    assert app.get("/readyz").status_code == app.get("/healthz").status_code == status


def test_doctor_with_a_gpu(run):
    out = run("doctor --blocks 40 --devices 0").out
    assert re.search(r"device 0 .*sm_\d+.*self-check +passed.*cuda +[\d,]+ blocks/s", out, re.S)


def test_the_benchmark_for_a_real_gpu_runs(capsys):
    """A server in another process would have no stand-in, so it decodes on the CPU."""
    from benchmarks import gpu as benchmark

    names = ["int8, pinned", "blind search", "K=9, zero-tail", "simulate, fast"]
    assert benchmark.report(names, scale=5e-6, servers=["cpu"])
    rows = [row.split("|")[1:-1] for row in capsys.readouterr().out.splitlines() if row[:1] == "|"]
    assert [row[0].strip() for row in rows[2:]] == names
    assert all(float(cell.replace(",", "")) > 0 for cell in rows[2][2:])
