"""The routes of a real server process."""

import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tailbite
from support import outside, reference
from support.bodies import NPY, detail, load, npy
from support.channel import wimax_blocks
from support.frames import lengths_for
from tailbite._coding.options import OPTIONS
from tailbite._hosting import Task
from tailbite._result import columns
from tailbite_client import Client

EVERYTHING = {"crc": "0x13", "list_size": 4, "margin": True, "count_work": True, "method": "ea*"}


def test_every_capture_reaches_its_ml_metric(server):
    rows = outside.rows("captures")
    with Client(server.url) as client:
        for row in rows:
            result = client.decode(row["llr"], row["generators"])
            actual = reference.metric(row["llr"], reference.encode(result.bits, row["generators"]))
            assert result.metric == pytest.approx(actual)
            assert abs(actual - row["ml_metric"]) <= 1e-5 * np.abs(row["llr"]).sum(), row["name"]
    assert len(rows) == 746


@pytest.mark.parametrize("leading", [(), (1,), (7,), (2, 3), (3000,)])
@pytest.mark.parametrize("options", [{}, EVERYTHING], ids=["plain", "everything"])
def test_json_and_npy_give_the_librarys_result(http, leading, options):
    llrs = wimax_blocks(3000, 2)[: int(np.prod(leading))].reshape(*leading, 96)
    expected = columns(tailbite.decode(llrs, "wimax", **options))
    query = {"code": "wimax", **options}
    records = load(http.post("/v1/decode", params=query, content=npy(llrs), headers=NPY))
    document = http.post("/v1/decode", json={**query, "llrs": llrs.tolist()}).json()
    assert document.pop("backend") == "cpu"
    assert list(records.dtype.names) == list(document) == list(expected)
    for name, array in expected.items():
        assert_array_equal(records[name], array, strict=True)
        assert document[name] == array.tolist()


def test_an_empty_batch(http):
    answer = http.post("/v1/decode", json={"code": "wimax", "llrs": []}).json()
    assert answer == {"bits": [], "metric": [], "searched": [], "backend": "cpu"}


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize("shape", [(2000, 96), (20, 100, 96), (192_000,)])
def test_large_json_in_any_shape(http, shape, indent):
    llrs = wimax_blocks(2000, 3).astype(float).reshape(shape)
    llrs.flat[-1] = np.inf
    body = json.dumps({"llrs": llrs.tolist(), "code": "wimax"}, indent=indent)
    answer = http.post("/v1/decode", content=body).json()
    assert answer["bits"] == tailbite.decode(llrs, "wimax").bits.tolist()


@pytest.mark.parametrize(
    ("spoil", "status", "message"),
    [
        (lambda text: text.replace("[2, 2", "[2", 1), 422, "ragged"),
        (lambda text: text.replace("2]]", "NaN]]"), 422, "block 1999, position 95"),
        (lambda text: text.replace("2]]", '"2"]]'), 422, "text"),
        (lambda text: text.replace("2]]", "null]]"), 422, "not a number"),
        (lambda text: text.replace("]]", "],]"), 400, "line 1"),
        (lambda text: text[:-2], 400, "line 1"),
    ],
)
def test_faults_in_large_json(http, spoil, status, message):
    body = spoil(json.dumps({"code": "wimax", "llrs": [[2] * 96] * 2000}))
    assert message in detail(http.post("/v1/decode", content=body), status)


def test_a_npy_body_may_be_answered_in_json(http):
    llrs = np.asfortranarray(wimax_blocks(5, 3).astype(">f4"))
    answer = http.post("/v1/decode?code=171,133", content=npy(llrs)).json()
    assert answer["bits"] == tailbite.decode(llrs, "wimax").bits.tolist()


def test_an_infinite_metric_is_null_in_json(http):
    body = '{"code": "wimax", "llrs": [' + "Infinity, " * 95 + "-Infinity]}"
    assert http.post("/v1/decode", content=body).json()["metric"] is None


def test_encode(http):
    bits = np.random.default_rng(0).integers(0, 2, (3, 24))
    expected = tailbite.encode(bits, "lte-pbch", coded_length=480, crc_masks=[0xFFFF])
    body = {"code": "lte-pbch", "coded_length": 480, "crc_masks": [0xFFFF], "bits": bits.tolist()}
    assert http.post("/v1/encode", json=body).json() == {"coded": expected.tolist()}
    route = "/v1/encode?code=lte-pbch&coded_length=480&crc_masks=0xFFFF&crc_masks=0"
    assert_array_equal(load(http.post(route, content=npy(bits), headers=NPY)), expected)


def test_each_listed_code_equals_its_generators_with_its_options(http):
    codes = http.get("/v1/codes").json()["codes"]
    assert [code["name"] for code in codes] == list(tailbite.PRESETS)
    for code in codes:
        options = lengths_for(code["options"])
        length = (code["options"] | options)["block_length"] - Task(code["name"], {}).crc_bits
        bits = np.arange(length) % 3 // 2
        spelled = tailbite.encode(bits, code["generators"], **code["options"] | options)
        assert_array_equal(spelled, tailbite.encode(bits, code["name"], **options))


def test_the_openapi_examples_work(http):
    paths = http.get("/openapi.json").json()["paths"]
    for route in ("/v1/decode", "/v1/encode"):
        content = paths[route]["post"]["requestBody"]["content"]["application/json"]
        assert set(OPTIONS) < set(content["schema"]["properties"])
        answers = {
            name: http.post(route, json=example["value"]).raise_for_status().json()
            for name, example in content["examples"].items()
        }
        assert route != "/v1/decode" or answers["one wrong value"]["metric"] == [2]


def test_probes(http):
    assert http.get("/healthz").json() == {"status": "alive"}
    ready = http.get("/readyz").json()
    assert (ready["backend"], ready["limits"]["max_seconds"]) == ("cpu", 60)


BLOCK = [2.5] * 96


@pytest.mark.parametrize(
    ("request_", "status", "message"),
    [
        ({"json": {"llrs": BLOCK}}, 422, 'give "code"'),
        ({"json": {"code": "wimax"}}, 422, 'needs "llrs"'),
        ({"json": [BLOCK]}, 422, "must be an object"),
        ({"json": {"code": "109,79", "llrs": BLOCK}}, 422, "no octal digit"),
        ({"json": {"code": "wimax", "llrs": BLOCK, "listsize": 2}}, 422, "mean list_size"),
        ({"json": {"code": "wimax", "llrs": BLOCK, "backend": "cpu"}}, 422, "not an option"),
        ({"json": {"code": "wimax", "llrs": [BLOCK, BLOCK[1:]]}}, 422, "row 1 has 95"),
        ({"json": {"code": "wimax", "llrs": [0, 1] * 48}}, 422, "input_format"),
        ({"json": {"code": "wimax", "llrs": BLOCK[1:]}}, 422, "valid lengths"),
        ({"json": {"code": "wimax", "llrs": BLOCK}, "params": {"code": "lte"}}, 422, "both"),
        ({"content": '{"code": "wimax",'}, 400, "not UTF-8 JSON"),
        ({"content": "1,2", "headers": {"Content-Type": "text/csv"}}, 415, "text/csv"),
        ({"content": b"junk", "headers": NPY, "params": {"code": "lte"}}, 422, "no .npy"),
        ({"content": npy(BLOCK)[:-8], "params": {"code": "lte"}}, 422, "promises 768"),
        ({"content": npy(BLOCK) + b"x", "params": {"code": "lte"}}, 422, "769 follow"),
        ({"content": npy(np.array(BLOCK, object)), "params": {"code": "lte"}}, 422, "not object"),
        ({"content": npy(np.array(BLOCK, complex)), "params": {"code": "lte"}}, 422, "demodulate"),
        ({"content": npy(BLOCK), "params": "code=lte&code=wimax"}, 422, "twice"),
    ],
)
def test_problems(http, request_, status, message):
    assert message in detail(http.post("/v1/decode", **request_), status)


def test_unknown_routes_and_methods_are_problems_too(http):
    assert "/docs" in detail(http.get("/v2/decode"), 404)
    assert "/docs" in detail(http.get("/v1/decode"), 405)
