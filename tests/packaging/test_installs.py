"""Installing in a clean environment, and running outside the checkout."""

import re
import subprocess
import sys

import pytest

from support.outside import ROOT

CONSTRAINTS = ["-c", ROOT / "requirements" / "constraints.txt"]


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(folder, what):
    run(sys.executable, "-m", "venv", "env", cwd=folder)
    run("env/bin/pip", "install", "--no-compile", *CONSTRAINTS, what, cwd=folder)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs(tmp_path, source):
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, cwd=ROOT)
        install(tmp_path, next(tmp_path.glob("tailbite-*-py3-none-any.whl")))
    elif (ROOT / ".git").exists():
        install(tmp_path, f"git+{ROOT.as_uri()}")
    else:
        pytest.skip("not a git checkout")
    assert list(tmp_path.glob("env/lib/*/site-packages/tailbite/_phase_one/cuda/warp_k7.cu"))
    out = run("env/bin/tailbite", "demo", "--blocks", "50000", cwd=tmp_path)
    assert re.search(r"back end +cpu.*needed phase two.*throughput", out, re.DOTALL)
    assert float(re.search(r"block errors.*\((.*)\)", out)[1]) == pytest.approx(3.4e-3, rel=0.3)


def test_the_client_installs_alone(tmp_path, server):
    install(tmp_path, ROOT / "client")
    script = f"""
import importlib.util, tailbite_client
print([name for name in ("tailbite", "numba", "fastapi") if importlib.util.find_spec(name)])
print(tailbite_client.Client("{server.url}").decode([-2.0] * 96, "wimax").bits.sum())
"""
    assert run("env/bin/python", "-c", script, cwd=tmp_path).split() == ["[]", "48"]
