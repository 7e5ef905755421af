"""The reader and writer that work in pieces, beside the standard library's."""

import json
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from support.bodies import detail
from tailbite_service._json import array, reading, writing


@pytest.fixture
def _small_pieces(monkeypatch):
    for module in (array, reading, writing):
        monkeypatch.setattr(module, "PIECE", 64)


def random_values(rng):
    shape = [*rng.integers(1, 5, rng.integers(0, 4)), rng.choice([1, 2, 40])]
    values = rng.normal(0, 50, shape)
    return [values.round(2), values.astype(int), values > 0][rng.integers(3)]


def as_read(load, text):
    """The values as an array of numbers; None where they are refused."""
    try:
        values = np.array(load(text)["llrs"])
    except (ValueError, KeyError, TypeError):
        return None
    return values if values.dtype.kind in "bif" and values.size else None


@pytest.mark.usefixtures("_small_pieces")
@pytest.mark.parametrize("seed", range(4))
def test_reading_agrees_with_json_even_when_spoilt(seed):
    rng, outcomes = np.random.default_rng(seed), []
    for trial in range(300):
        fields = {"code": 'a"[,\\', "llrs": random_values(rng).tolist(), "crc_masks": [1, 2]}
        text = json.dumps(fields, indent=[None, 1][trial % 2])
        if trial % 3:
            at = rng.integers(len(text))
            text = text[:at] + rng.choice(["", *'[],1 "{:']) + text[at + rng.integers(2) :]
        found = as_read(lambda text: reading.loads(memoryview(text.encode()), "llrs", 8), text)
        expected = as_read(json.loads, text)
        assert_array_equal(found, expected, text)
        assert np.shape(found) == np.shape(expected)
        outcomes.append(found is None)
    assert 50 < sum(outcomes) < 200


@pytest.mark.usefixtures("_small_pieces")
def test_writing_agrees_with_json():
    rng = np.random.default_rng(0)
    for _ in range(100):
        values = random_values(rng)
        text = b"".join(writing.dumps({"a": values, "b": "cpu"}))
        assert json.loads(text) == {"a": values.tolist(), "b": "cpu"}


BLOCK = "[" + ",".join(["-1"] * 96) + "]"


@pytest.mark.parametrize(
    ("key", "item", "end", "message"),
    [
        ("llrs", BLOCK.replace("-1", "[-1]"), "", "1 values"),
        ("llrs", f"[{BLOCK},{BLOCK}]", ",[[1]]", "ragged"),
        ("llrs", "-1", "", "max_trellis"),
        ("llr", BLOCK, "", "'llr' is too large for an option"),
        ("llrs", "{}", "", "an object"),
        ("llrs", '"1"', "", "the text '1'"),
    ],
    ids=["columns", "ragged", "flat", "misspelt", "objects", "strings"],
)
def test_no_large_body_becomes_python_objects(app_with, key, item, end, message):
    app, items = app_with(), ",".join([item] * (6_000_000 // (len(item) + 1) // 2 * 2))
    body = f'{{"code": "wimax", "{key}": [{items}{end}]}}'.encode()
    tracemalloc.start()
    response = app.post("/v1/decode", content=body)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert message in detail(response, 422)
    assert peak < 6 * len(body)


def test_parsed_values_count_against_the_queue(app_with):
    body = f'{{"code": "wimax", "llrs": [{",".join([BLOCK] * 1000)}]}}'
    for factor, status in ((3, 413), (6, 200)):
        app = app_with(max_queue_bytes=factor * len(body))
        assert app.post("/v1/decode", content=body).status_code == status


def test_warnings_are_headers_and_a_field(http):
    request = {"code": "wimax", "llrs": [7, 0, 7, 0, 0, 0, 7, 7, 7, 0, 0, 7, 7, 7, 7, 7]}
    response = http.post("/v1/decode", json=request)
    (text,) = response.json()["warnings"]
    assert "offset_bits=3" in text
    assert response.headers.get_list("x-tailbite-warning") == [text]
    response = http.post("/v1/decode", json=request | {"input_format": "offset", "offset_bits": 3})
    assert response.json()["bits"] == [1, 0, 1, 1, 0, 0, 1, 0]
    assert "warnings" not in response.json()
    assert "x-tailbite-warning" not in response.headers
