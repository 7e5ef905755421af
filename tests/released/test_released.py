"""Programs written against a release keep working, and what they stored still opens."""

import json
import pickle
from pathlib import Path

import httpx
import pytest

import tailbite
from released import record
from support.results import assert_same

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def assert_still_offered(release, part, facts):
    promised = json.loads((release / "interface.json").read_text(encoding="utf-8"))[part]
    assert len(promised) > 100
    assert not set(promised) - set(facts)


def test_there_is_a_release_to_compare_with():
    assert "7821c77" in [folder.name for folder in RELEASES]


def test_names_keywords_and_presets(release):
    assert_still_offered(release, "python", record.python_facts())


def test_commands_flags_and_variables(release, run):
    assert_still_offered(release, "command", record.command_facts(lambda line: run(line).out))


def test_routes_fields_and_metrics(release, server):
    with httpx.Client(base_url=server.url, trust_env=False) as http:
        assert_still_offered(release, "http", record.http_facts(http))


def test_pickles_load(release):
    now = record.values()
    old = {name: pickle.loads((release / f"{name}.pickle").read_bytes()) for name in now}
    assert_same(old["result"], now["result"])
    assert (old["result"].backend, repr(old["result"])) == ("cpu", repr(now["result"]))
    assert (old["code"], hash(old["code"])) == (now["code"], hash(now["code"]))
    assert tailbite.Decoder(old["code"]).code.states == 16
    assert old["error_rates"] == now["error_rates"]
    assert old["error_rates"].ber_interval == now["error_rates"].ber_interval


@pytest.mark.parametrize("name", record.COMMAND_LINES)
def test_output_formats(release, run, name):
    record.write_inputs(".")
    assert run(f"{record.COMMAND_LINES[name]} -o {name}").status == 0
    found, stored = Path(name).read_bytes(), (release / name).read_bytes()
    if name == "rates.json":
        found, stored = (json.loads(text) | {"version": ""} for text in (found, stored))
    assert found == stored


@pytest.mark.parametrize("kind", ["bits", "npy"])
def test_stored_codewords_decode(release, run, kind):
    out = run(f"decode {release}/encoded.{kind} --code 13,17 --crc 0x13 --input-format hard").out
    assert [(line[:6], line.split()[1]) for line in out.splitlines()] == [
        (message, "pass") for message in record.MESSAGES
    ]
