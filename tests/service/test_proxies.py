"""What proxies, browsers and probes need of the server."""

import gzip

import pytest
from pydantic import ValidationError

from support.bodies import NPY, detail, npy
from support.channel import wimax_blocks
from tailbite_service._http.settings import Settings

REQUEST = {"code": "wimax", "llrs": [-2] * 96}
LAB = "https://lab.example.org"


@pytest.mark.parametrize("headers", [{}, {"Content-Encoding": "gzip"}])
def test_a_compressed_body_is_refused_as_such(http, headers):
    body = gzip.compress(npy(wimax_blocks(3, 3)))
    response = http.post("/v1/decode?code=wimax", content=body, headers=NPY | headers)
    assert "gzip" in detail(response, 415)


@pytest.mark.parametrize("route", ["/healthz", "/readyz", "/metrics"])
def test_head_on_the_probes(http, route):
    response = http.head(route)
    assert (response.status_code, response.content) == (200, b"")
    assert http.get("/healthz").json() == {"status": "alive"}


@pytest.mark.parametrize("prefix", ["", "/radio"], ids=["stripped", "kept"])
def test_a_root_path(app_with, prefix):
    app, key = app_with(root_path="radio/", api_key="k"), {"Authorization": "Bearer k"}
    assert app.post(f"{prefix}/v1/decode", json=REQUEST, headers=key).json()["bits"] == [1] * 48
    assert app.get(f"{prefix}/v1/codes", headers=key).status_code == 200
    assert app.post(f"{prefix}/v1/decode", json=REQUEST).status_code == 401
    assert app.get(f"{prefix}/v1/codes").status_code == 401
    assert app.get(f"/radio/radio{prefix}/v1/codes").status_code == 404
    assert "/radio/openapi.json" in app.get(f"{prefix}/docs").text
    assert app.get(f"{prefix}/openapi.json").json()["servers"] == [{"url": "/radio"}]


@pytest.mark.parametrize(
    ("origins", "origin", "allowed"),
    [([], LAB, False), (f"{LAB}/, http://b:81", LAB, True), (LAB, "https://other.example", False)],
)
def test_cors_is_for_listed_origins_only(app_with, origins, origin, allowed):
    app = app_with(cors_origins=origins, api_key="k")
    asking = {"Access-Control-Request-Method": "POST", "Origin": origin}
    preflight = app.options("/v1/decode", headers=asking)
    assert (preflight.status_code == 200) == allowed
    for key, status in (("k", 200), ("wrong", 401)):
        headers = {"Origin": origin, "Authorization": f"Bearer {key}"}
        response = app.post("/v1/decode", json=REQUEST, headers=headers)
        assert response.status_code == status
        assert (response.headers.get("access-control-allow-origin") == origin) == allowed


def test_settings_from_the_environment(monkeypatch):
    monkeypatch.setenv("TAILBITE_LOG_LEVEL", "INFO")
    monkeypatch.setenv("TAILBITE_SSL_CERTFILE", "")
    assert (Settings().log_level, Settings().ssl_certfile) == ("info", None)
    monkeypatch.setenv("TAILBITE_CORS_ORIGINS", "lab.example.org")
    with pytest.raises(ValidationError, match="a scheme and a host"):
        Settings()
