"""`codes`, `doctor`, `serve`'s settings and `simulate`."""

import csv
import json
import os
import re
import subprocess
from pathlib import Path

import pytest

import tailbite
from support.servers import COMMAND
from tailbite._jit.compiling import KERNELS
from tailbite._simulate import trials
from tailbite_service._http import server


def test_codes(run):
    out = run("codes").out
    assert all(name in out for name in tailbite.PRESETS)
    assert "--code 171,133 --puncture 110110" in out


def test_doctor_without_a_gpu(run):
    out = run("doctor --blocks 500").out
    assert re.search(r"(128|256|512)-bit vectors", out)
    assert "none in use" in out
    assert all(kernel.dispatcher for kernel in KERNELS.values())
    assert re.search(r"cpu, threads=1 +[\d,]+ blocks/s", out)


def test_the_demo_shows_the_search(run):
    status, out, err = run("demo --blocks 20000 --backend cpu")
    auto, paper = re.findall(r"(?m)^(?:auto|ea\*) +cpu +(\d+) \S+ +\S+ \((.*)%\).* blocks/s", out)
    assert float(auto[1]) < 0.1 < 10 < float(paper[1]) < 20
    assert 40 < int(auto[0]) < 100
    assert "metrics are equal on all 20,000 blocks" in out
    assert (status, err) == (0, "")


def test_the_demo_tells_its_servers_failure_in_plain_words(run, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    status, _, err = run("demo --blocks 10 --backend cuda")
    assert status == 1
    assert "tailbite: cannot start: the CUDA back end is unavailable" in err
    assert "{" not in err


def test_flags_override_variables(run, monkeypatch):
    seen = []
    monkeypatch.setattr(server, "serve", lambda settings: seen.append(settings) or True)
    for name, value in {"PORT": "9", "THREADS": "3", "DEVICES": "0,1"}.items():
        monkeypatch.setenv(f"TAILBITE_{name}", value)
    assert run("serve --port 10 --max-seconds 2.5").status == 0
    assert [(s.port, s.threads, s.devices, s.max_seconds) for s in seen] == [(10, 3, [0, 1], 2.5)]
    assert "--threads (TAILBITE_THREADS)" in run("serve --threads 0").err


def test_simulate_writes_what_the_library_counts(run):
    line = "simulate --code lte --crc lte8 --block-length 30 --ebn0 -1:0:0.5 --list-size 1,4"
    assert "undet." in run(f"{line} -o a.csv --plot a.png").out
    rows = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    document = json.loads(run(f"{line} --to json").out)
    assert rows == [{k: str(v) for k, v in point.items()} for point in document["points"]]
    points = tailbite.simulate("lte", [-1, -0.5, 0], crc="lte8", block_length=30, list_size=4)
    assert [(p["bler"], p["undetected_errors"]) for p in document["points"][3:]] == [
        (point.bler, point.undetected_errors) for point in points
    ]
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_simulate_with_the_fast_generator(run):
    document = json.loads(run("simulate --code wimax --ebn0 1 --rng fast --to json").out)
    (fast,), (default,) = (tailbite.simulate("wimax", 1, rng=rng) for rng in ("fast", "default"))
    assert document["rng"] == "fast"
    assert document["points"][0]["bit_errors"] == fast.bit_errors != default.bit_errors


def test_a_plot_with_no_errors_to_show(run):
    assert run("simulate --code wimax --ebn0 20 --max-blocks 1e2 --plot a.svg").status == 0
    assert "<svg" in Path("a.svg").read_text(encoding="utf-8")


def test_ctrl_c_keeps_the_finished_points(run, monkeypatch):
    transmit = trials.transmit

    def interrupt_at_2_db(scheme, steps, ebn0, *more):
        if ebn0 == 2:
            raise KeyboardInterrupt
        return transmit(scheme, steps, ebn0, *more)

    monkeypatch.setattr(trials, "transmit", interrupt_at_2_db)
    assert run("simulate --code wimax --ebn0 0:3 -o a.json").status == 130
    assert [point["ebn0"] for point in json.loads(Path("a.json").read_text())["points"]] == [0, 1]
    with pytest.raises(tailbite.SimulationInterrupted) as caught:
        tailbite.simulate("wimax", [0, 1, 2])
    assert [point.ebn0 for point in caught.value.points] == [0, 1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--ebn0 3:1", "START:STOP:STEP"),
        ("--ebn0 nan", "ebn0 must be"),
        ("--plot a.doc", "ends in png"),
        ("--list-size 8", "needs a crc"),
        ("-o nowhere/a.csv", "No such file"),
    ],
)
def test_simulate_refuses_before_it_starts(run, flags, message):
    assert message in run(f"simulate --code wimax {flags}").err
    assert not os.listdir()


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_table_is_printed_in_a_narrow_encoding(encoding):
    """As into a pipe on Windows."""
    line = "simulate --code wimax --ebn0 0 --max-blocks 100 --backend cpu"
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    assert b"BLER" in subprocess.check_output([*COMMAND, *line.split()], env=environment)
