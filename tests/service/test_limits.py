"""Limits, the token and readiness, with the application in this process."""

import threading
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tailbite
from support.bodies import NPY, detail, load, npy
from support.channel import wimax_blocks
from tailbite_service import _npy
from tailbite_service._http import service


def decode(app, llrs, query="code=wimax"):
    return app.post(f"/v1/decode?{query}", content=npy(llrs), headers=NPY)


def test_body_size(app_with):
    app = app_with(max_body_bytes=20_000, max_json_bytes=1000)
    assert decode(app, wimax_blocks(200, 3)).status_code == 200
    assert "max_body_bytes of 20000" in detail(decode(app, wimax_blocks(210, 3)), 413)
    chunked = app.post("/v1/decode?code=wimax", content=iter([bytes(9000)] * 3), headers=NPY)
    assert "max_body_bytes" in detail(chunked, 413)
    as_json = app.post("/v1/decode", json={"code": "wimax", "llrs": [[2.25] * 96] * 3})
    assert "max_json_bytes" in detail(as_json, 413)


def test_a_chunked_body_within_the_limit(http):
    body = npy(llrs := wimax_blocks(3000, 3))
    pieces = (body[start : start + 7001] for start in range(0, len(body), 7001))
    records = load(http.post("/v1/decode?code=wimax", content=pieces, headers=NPY))
    assert_array_equal(records["bits"], tailbite.decode(llrs, "wimax").bits)


LONG_TEXT = b'{"llrs": ["' + b"x" * 10**5 + b'"' + b",1" * 10**5 + b"]}"


@pytest.mark.parametrize(
    ("route", "body", "status", "message"),
    [
        ("decode?code=wimax", _npy.header_bytes(np.dtype("f4"), (10**9, 96)), 422, "promises"),
        ("decode?code=wimax", _npy.header_bytes(np.dtype("f4"), (10**9, 0, 96)), 413, "result"),
        ("decode?code=lte-pdcch&block_length=200000", npy(np.full((2000, 1), 2.0)), 413, "result"),
        ("decode?code=46321,51271", npy(np.full(4000, 2.0)), 422, "max_trellis"),
        ("decode?code=lte-pbch&list_size=1000000", npy(np.full(9, 2.0)), 422, "max_list_size"),
        ("encode?code=lte-pbch&coded_length=4000000", npy(np.ones((99, 24))), 413, "result"),
        ("decode", b"[" * 100_000, 422, "max_json_depth"),
        ("decode?code=lte", LONG_TEXT, 422, "text"),
    ],
    ids=["header", "empty", "output", "trellis", "list", "encode", "nesting", "text"],
)
def test_refusals_come_before_any_large_allocation(app_with, route, body, status, message):
    app = app_with()
    tracemalloc.start()
    try:
        response = app.post(f"/v1/{route}", content=body)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert message in detail(response, status)
    assert peak < 10e6


def test_what_users_really_bring_is_within_the_defaults(http):
    assert decode(http, np.full(146_176 * 5 // 2, 2.0), "code=hdradio-fm").status_code == 200
    assert decode(http, np.full(72_000, 2.0), "code=hdradio-am-e1").status_code == 200
    assert decode(http, np.full(1920, 2.0), "code=lte-pbch&list_size=4096").status_code == 200


def test_a_request_that_could_never_fit_the_queue(app_with):
    app = app_with(max_queue_bytes=100_000)
    assert "max_queue_bytes" in detail(decode(app, wimax_blocks(600, 3)), 413)
    assert decode(app, wimax_blocks(300, 3)).status_code == 200


def test_the_token(app_with):
    app = app_with(api_key="sesame")
    for header in (b"", "Bearer sésame".encode(), b"Basic sesame", b"Bearer "):
        response = app.get("/v1/codes", headers={"Authorization": header})
        assert "Bearer" in detail(response, 401)
        assert response.headers["www-authenticate"] == "Bearer"
    assert app.get("/healthz").status_code == app.get("/readyz").status_code == 200
    assert "HTTPBearer" in app.get("/openapi.json").json()["components"]["securitySchemes"]
    assert app.get("/v1/codes", headers={"Authorization": "bearer sesame"}).status_code == 200


def test_not_ready_until_warm(app_with, monkeypatch):
    go, engine = threading.Event(), service.Host
    monkeypatch.setattr(service, "Host", lambda *settings: go.wait() and engine(*settings))
    app = app_with(wait=False, max_seconds=0.3)
    assert app.get("/healthz").status_code == 200
    assert detail(app.get("/readyz"), 503) == "warming up"
    assert "warming up" in detail(decode(app, wimax_blocks(1, 3)), 503)
    go.set()
    app.service.warm.result()
    assert app.get("/readyz").status_code == 200


@pytest.mark.parametrize(("settings", "calls"), [({}, 1), ({"compile": "on-demand"}, 0)])
def test_everything_is_compiled_before_ready_unless_on_demand(
    app_with, monkeypatch, settings, calls
):
    made = []
    monkeypatch.setattr(service, "compile_everything", lambda: made.append(True))
    app = app_with(**settings)
    assert len(made) == calls
    assert decode(app, wimax_blocks(2, 3)).status_code == 200
    assert app.post("/v1/encode", json={"code": "3,1", "bits": [0, 1]}).json()["coded"] == [
        1,
        1,
        1,
        0,
    ]


def test_a_fault_of_ours_is_a_500_problem_with_a_logged_id(app_with, monkeypatch, caplog):
    app = app_with()
    monkeypatch.setattr(service.rendering, "render_result", lambda *_: 1 / 0)
    response = decode(app, wimax_blocks(1, 3))
    assert "log" in detail(response, 500)
    (record,) = (record for record in caplog.records if record.exc_info)
    assert record.fields["request_id"] == response.headers["x-request-id"]
