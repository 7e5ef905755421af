"""What a 60 MB JSON body of each shape does to the probes and to the server's memory."""

import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

import httpx

from support.servers import running_server

from .measuring import print_table

SIZE = 60_000_000
BLOCK = "[" + ",".join(["-12"] * 96) + "]"
SHAPES = {
    "a table": ("llrs", BLOCK, ""),
    "3-D": ("llrs", f"[{BLOCK},{BLOCK}]", ""),
    "flat, of single digits": ("llrs", "1", ""),
    "ragged": ("llrs", BLOCK, ",[1]"),
    "a misspelt key": ("llr", BLOCK, ""),
    "column vectors": ("llrs", BLOCK.replace("-12", "[-12]"), ""),
}


def memory(server, field):
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", status)[1])


def measure(key, item, end):
    items = ",".join([item] * (SIZE // (len(item) + 1) // 2 * 2))
    body, slowest = f'{{"code": "wimax", "{key}": [{items}{end}]}}'.encode(), 0
    with (
        running_server() as server,
        httpx.Client(base_url=server.url, timeout=60, trust_env=False) as http,
        tempfile.NamedTemporaryFile() as file,
    ):
        Path(file.name).write_bytes(body)
        # From another process, or the upload would hold up this one's clock.
        command = ["curl", "-so", os.devnull, "-w%{http_code}", "--data-binary", f"@{file.name}"]
        before = memory(server, "VmRSS")
        upload = subprocess.Popen([*command, f"{server.url}/v1/decode"], stdout=subprocess.PIPE)
        while upload.poll() is None:
            start = time.perf_counter()
            http.get("/healthz")
            slowest = max(slowest, time.perf_counter() - start)
            time.sleep(0.02)
        growth = (memory(server, "VmHWM") - before) / SIZE
        return int(upload.communicate()[0]), f"{1e3 * slowest:.0f}", f"{growth:.1f}×"


def main():
    rows = [[name, *measure(*shape)] for name, shape in SHAPES.items()]
    print_table(["body", "status", "slowest /healthz, ms", "memory over the body's size"], rows)
