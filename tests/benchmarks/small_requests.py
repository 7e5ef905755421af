"""Requests of one block beside /healthz, from wrk, which leaves the server most of the cores."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from support.bodies import npy
from support.channel import wimax_blocks
from support.servers import running_server

from .measuring import print_table

SCRIPT = """
wrk.method, wrk.body = "POST", io.open("{path}", "rb"):read("*a")
wrk.headers["Content-Type"], wrk.headers["Accept"] = "{kind}", "{kind}"
"""


def rate(url, *flags):
    out = subprocess.check_output(["wrk", "-t1", "-c32", "-d1s", *flags, url], text=True)
    assert "Non-2xx" not in out, out
    return float(re.search(r"Requests/sec:\s*([\d.]+)", out)[1])


def main():
    if not shutil.which("wrk"):
        return print("wrk is not installed: sudo apt-get install wrk")
    block = wimax_blocks(1, 3)[0]
    bodies = {
        "application/x-npy": npy(block),
        "application/json": f'{{"llrs": {block.tolist()}}}'.encode(),
    }
    with running_server() as server, tempfile.TemporaryDirectory() as folder:
        runs = {"/healthz": [f"{server.url}/healthz"]}
        for number, (kind, body) in enumerate(bodies.items()):
            (path := Path(folder, str(number))).write_bytes(body)
            (script := path.with_suffix(".lua")).write_text(SCRIPT.format(path=path, kind=kind))
            runs[f"one block, {kind}"] = [f"{server.url}/v1/decode?code=wimax", "-s", script]
        rounds = np.array([[rate(*arguments) for arguments in runs.values()] for _ in range(9)])
    # Each round has its own ratio, so that a slow spell of the machine cancels out.
    medians = zip(runs, np.median(rounds, 0), np.median(rounds / rounds[:, :1], 0), strict=True)
    rows = [[name, f"{requests:,.0f}", f"{ratio:.2f}"] for name, requests, ratio in medians]
    print_table(["32 connections", "requests/s", "over /healthz"], rows)
