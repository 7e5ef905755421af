"""No body gives a 5xx."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.bodies import NPY, npy
from support.channel import wimax_blocks
from tailbite._coding.options import OPTIONS

seeded = settings(max_examples=400, derandomize=True, database=None, deadline=None)

LLRS = wimax_blocks(2, 3)[:, :24]
DOCUMENT = {"code": "lte-pdcch", "block_length": 20, "list_size": 4, "llrs": (LLRS / 2).tolist()}
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.integers(-2, 50)
    | st.floats()
    | st.text(st.characters(), max_size=5)
    | st.sampled_from(["wimax", "7,5", "lte16", "0x3", "hard", "none", "10", "ia*", 10**400]),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=8,
)
CHANGES = st.dictionaries(st.sampled_from(["code", "llrs", "bits", *OPTIONS]), VALUES, max_size=2)


@st.composite
def damaged(draw, body):
    body = bytearray(body)
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(body)))
        end = start + draw(st.sampled_from([0, 1, 1, 1, 4, 1000]))
        tokens = [b"-", b"9999999999", b"[", b"(", b",", b"O", b"V", b"\\", b"True", b"\xff" * 4]
        body[start:end] = draw(st.binary(max_size=2) | st.sampled_from(tokens))
    return bytes(body)


def assert_answered(response):
    assert response.status_code in (200, 400, 413, 422), response.text
    assert response.status_code == 200 or response.json()["detail"]


@pytest.mark.parametrize("route", ["decode", "encode"])
@seeded
@given(body=damaged(npy(LLRS.astype("f4"))) | damaged(npy(LLRS > 0)))
def test_damaged_npy(http, route, body):
    assert_answered(http.post(f"/v1/{route}?code=wimax", content=body, headers=NPY))


@seeded
@given(body=damaged(json.dumps(DOCUMENT).encode()))
def test_damaged_json(http, body):
    assert_answered(http.post("/v1/decode", content=body))


@pytest.mark.parametrize(
    ("route", "document"), [("decode", DOCUMENT), ("encode", {"code": "lte", "bits": [1] * 20})]
)
@seeded
@given(changes=CHANGES)
def test_any_value_in_any_field(http, route, document, changes):
    assert_answered(http.post(f"/v1/{route}", content=json.dumps(document | changes)))


@pytest.mark.slow
def test_schemathesis(server, tmp_path):
    before = server.metric("tailbite_requests_total", route="/v1/decode", status="200")
    checks = "not_a_server_error,status_code_conformance,content_type_conformance"
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json"]
    command += ["--checks", f"{checks},response_schema_conformance", "--seed", "1", "-n", "100"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert server.metric("tailbite_requests_total", route="/v1/decode", status="200") > before
