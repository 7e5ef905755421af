"""The options for other frames, and soft output, over HTTP, the client and the command."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import tailbite
from support.bodies import NPY, detail, npy
from support.results import assert_same
from tailbite._hosting import Host, Task
from tailbite_client import Client, InputWarning, RequestError

# The second generator has no tap on the input, so the first of its bits is the same in all words.
CODE, FRAME = "13,5", {"termination": "zero-tail", "feedback": "13", "invert": "01"}
FLAGS = f"--code {CODE} --termination zero-tail --feedback 13 --invert 01"
LLRS = np.random.default_rng(0).standard_normal((7, 30)).astype(np.float32)


def with_nulls(soft):
    return np.where(np.isinf(soft), np.nan, soft)


@pytest.mark.parametrize("soft", ["bits", "coded"])
def test_http_and_the_client(http, server, soft):
    options = FRAME | {"soft": soft, "crc": 1 << 5 | 5, "crc_init": 3, "crc_reversed": True}
    expected = tailbite.decode(LLRS, CODE, **options)
    assert np.isinf(expected.soft).any() == (soft == "coded")
    with Client(server.url, chunk_bytes=300) as client:
        assert_same(client.decode(LLRS, CODE, **options), expected)
        assert client.decode(LLRS[0], CODE, **options).soft.shape == expected.soft.shape[1:]
    answer = http.post("/v1/decode", json={"code": CODE, "llrs": LLRS.tolist(), **options}).json()
    assert_array_equal(np.array(answer["soft"], np.float32), with_nulls(expected.soft))


def test_numbers_mean_the_same_through_the_client(server):
    options = {"feedback": 0o13, "invert": [False, True], "crc": 1 << 63 | 3, "crc_init": 1 << 62}
    with Client(server.url) as client:
        coded = client.encode([1, 1], "13,15", **options)
        with pytest.warns(InputWarning, match="as text"):
            client.encode([1] * 8, "13,15", feedback=13)
        with pytest.raises(RequestError, match="invert must be"):
            client.encode([1] * 8, "13,15", invert=10)
    assert_array_equal(coded, tailbite.encode([1, 1], "13,15", **options))


def test_soft_output_counts_against_the_limits(app_with):
    app, body = app_with(max_body_bytes=40_000), npy(np.full((100, 96), -3, np.int8))
    for query, headers, status in (
        ("soft=bits", NPY, 200),
        ("soft=coded", NPY, 413),
        ("soft=bits", {}, 413),
    ):
        response = app.post(f"/v1/decode?code=wimax&{query}", content=body, headers=headers)
        assert response.status_code == status
    assert "the result exceeds" in detail(response, 413)


def test_the_batcher_is_told_the_cost():
    def cost(**options):
        return Host("cpu", None).plan(Task("wimax", options), np.ones((1, 96))).cost.usual

    tail = {"termination": "zero-tail"}
    assert cost(soft="bits") > 10 * cost(soft="bits", **tail) > 20 * cost(**tail)


def test_the_command_writes_soft_output(run):
    np.save("in.npy", LLRS)
    expected = tailbite.decode(LLRS, CODE, **FRAME, soft="coded").soft
    for kind in ("npy", "csv", "jsonl"):
        assert run(f"decode in.npy {FLAGS} --soft coded --margin -o out.{kind}").status == 0
    assert_array_equal(np.load("out.npy")["soft"], expected)
    assert_array_equal(pd.read_csv("out.csv").loc[:, "soft0":].to_numpy(np.float32), expected)
    rows = [json.loads(line)["soft"] for line in Path("out.jsonl").read_text().splitlines()]
    assert_array_equal(np.array(rows, np.float32), with_nulls(expected))
    assert "--to npy, csv or jsonl" in run(f"decode in.npy {FLAGS} --soft bits").err


def test_the_command_encodes_and_decodes_a_raw_stream(run):
    Path("in.txt").write_text("1\n0\n1\n")
    assert run(f"encode in.txt {FLAGS} --block-length 1 -o coded.npy").status == 0
    np.load("coded.npy").tofile("coded.u8")
    assert run(f"decode coded.u8 {FLAGS} --block-length 1 --input-format hard").out == "1\n0\n1\n"
    assert '171,133" with --invert 01' in run("decode coded.npy --code 79,-109").err


def test_packed_bits_through_every_interface(run, http, server):
    expected = tailbite.decode(LLRS, "wimax", packed=True)
    with Client(server.url) as client:
        assert_same(client.decode(LLRS, "wimax", packed=True), expected)
    answer = http.post("/v1/decode?code=wimax&packed=true", content=npy(LLRS))
    assert answer.json()["bits"] == expected.bits.tolist()
    np.save("in.npy", LLRS)
    assert "7 × 15 bits" in run("decode in.npy --code wimax --packed -o out.npy").err
    assert_array_equal(np.load("out.npy")["bits"], expected.bits)
    assert "--to hex" in run("decode in.npy --code wimax --packed").err
