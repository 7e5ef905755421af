"""`tests/platforms/gpu.sh`, as far as seconds allow. `make rehearse-gpu` runs all of it."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from support.outside import ROOT
from support.servers import wait_until

SCRIPT = ROOT / "tests" / "platforms" / "gpu.sh"

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the script is for Linux")


def executable(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return str(path)


def start(part, folder, **variables):
    """In a process group of its own, with the report's folder given from another directory."""
    environment = os.environ | {"PYTHON": sys.executable} | variables
    command = [SCRIPT, part, "my reports"]
    return subprocess.Popen(command, cwd=folder, env=environment, start_new_session=True)


def report_of(part, folder):
    return (folder / "my reports" / f"{part}.md").read_text()


@pytest.mark.parametrize("part", ["tests", "bench", "sanitize"])
def test_with_no_gpu_it_fails_and_says_so(tmp_path, part):
    assert start(part, tmp_path, CUDA_VISIBLE_DEVICES="").wait(120) == 1
    assert "**Failed**" in report_of(part, tmp_path)
    assert "There is no GPU" in report_of(part, tmp_path)


def is_running(process):
    status = Path(f"/proc/{process}/status")
    return status.exists() and "zombie" not in status.read_text()


@pytest.mark.parametrize(
    ("kill", "number"), [(os.kill, signal.SIGTERM), (os.killpg, signal.SIGKILL)]
)
def test_cut_short_it_leaves_its_report_so_far_and_no_process(tmp_path, kill, number):
    slow = 'case "$*" in *benchmarks*) echo "| a row | $$ |"; exec sleep 120;; esac'
    script = start("bench", tmp_path, PYTHON=executable(tmp_path / "python", slow))
    report = tmp_path / "my reports" / "bench.md"
    try:
        wait_until(lambda: report.exists() and "a row" in report.read_text(), 60)
    finally:
        kill(script.pid, number)
    assert script.wait(60) != 0
    assert "**Cut short**" in report.read_text()
    process = report.read_text().split("|")[-2].strip()
    wait_until(lambda: not is_running(process), 60)


@pytest.mark.parametrize(
    ("racecheck", "status"), [("", 0), ("exit 0", 1), ('shift 8; "$@"; exit 1', 1)]
)
def test_a_tool_is_clean_only_if_the_work_has_run_and_it_finds_nothing(tmp_path, racecheck, status):
    works = """case "$*" in *sanitize*) echo "All kernels gave the CPU's results";; esac"""
    tool = f'case $2 in racecheck) {racecheck};; esac; shift 8; exec "$@"'
    executable(tmp_path / "compute-sanitizer", tool)
    variables = {"PYTHON": executable(tmp_path / "python", works)}
    variables["PATH"] = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
    assert start("sanitize", tmp_path, **variables).wait(60) == status
    report = report_of("sanitize", tmp_path)
    assert (report.count(": clean"), "racecheck: failed" in report) == (4 - status, bool(status))


def test_every_cuda_test_is_where_the_script_looks(request):
    places = "tests/kernels", "tests/service/test_gpu.py"
    assert " ".join(places) in SCRIPT.read_text()
    marked = [item.nodeid for item in request.session.items if item.get_closest_marker("cuda")]
    assert [name for name in marked if not name.startswith(places)] == []
