"""The clients against a scripted server on loopback, and against replicas behind a proxy."""

import shutil
import subprocess
import threading
from contextlib import ExitStack
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from time import time

import httpx
import pytest
from numpy.testing import assert_array_equal

import tailbite
from support.channel import wimax_blocks
from support.outside import ROOT
from support.servers import free_port, is_ready, running_server, wait_until
from tailbite_client import Client, RequestError, ServerError, UnavailableError, _exchange


@pytest.fixture
def scripted(monkeypatch):
    """A server that gives the listed statuses in turn, and then an empty list of codes."""
    monkeypatch.setattr(_exchange, "_FIRST_PAUSE", 0.001)
    script, ended = [], threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            step = script.pop(0) if script else 200
            if step == "stall":
                ended.wait(60)
            elif step != "hang up":
                self.send_response(200 if step == "html" else step)
                self.end_headers()
                self.wfile.write(b'{"codes": []}' if step == 200 else b"<html>")

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield script, {"url": f"http://127.0.0.1:{server.server_port}"}
        ended.set()
        server.shutdown()


def test_passing_failures_are_retried(call, scripted):
    script, settings = scripted
    script += [502, "hang up", 503, 504]
    assert call(settings, "codes") == []
    assert not script


@pytest.mark.parametrize(
    ("steps", "error", "message", "unused"),
    [
        ([503] * 5, UnavailableError, "answered 503", 2),
        ([500, 500], ServerError, "answered 500", 1),
        ([422, 422], RequestError, "answered 422", 1),
        (["html"], ServerError, "check the URL", 0),
        (["stall", 200], UnavailableError, "timeout", 1),
    ],
)
def test_giving_up(call, scripted, steps, error, message, unused):
    script, settings = scripted
    script += steps
    with pytest.raises(error, match=message):
        call(settings | {"retries": 2, "timeout": 2}, "codes")
    assert len(script) == unused


def test_no_server(call):
    settings = {"url": f"http://127.0.0.1:{free_port()}", "retries": 1}
    with pytest.raises(UnavailableError, match="cannot reach") as caught:
        call(settings, "decode", [2.0] * 96, "wimax")
    assert caught.value.status is None


def test_a_url_without_a_scheme():
    with pytest.raises(RequestError, match="must look like"):
        Client("127.0.0.1:8000")


def pauses(headers):
    request = httpx.Request("GET", "http://127.0.0.1/")
    exchange = _exchange.send(request, retries=4)
    for _ in range(4):
        assert next(exchange) is request
        yield exchange.send(httpx.Response(503, headers=headers, request=request))


def test_pauses_double_and_honour_retry_after():
    assert all(0.1 * 2**n <= pause <= 0.151 * 2**n for n, pause in enumerate(pauses({})))
    assert min(pauses({"Retry-After": "7"})) >= 7
    assert min(pauses({"Retry-After": formatdate(time() + 60, usegmt=True)})) > 30


@pytest.mark.skipif(not shutil.which("haproxy"), reason="needs haproxy: apt-get install haproxy")
@pytest.mark.slow
def test_no_block_is_lost_when_a_replica_is_killed(tmp_path):
    llrs, port, config = wimax_blocks(100_000, 2), free_port(), tmp_path / "haproxy.cfg"
    with ExitStack() as stack:
        replicas = [stack.enter_context(running_server("--threads", 1)) for _ in range(2)]
        text = (ROOT / "docker" / "haproxy.cfg").read_text().replace(":8000", f":{port}")
        for number, replica in enumerate(replicas, 8001):
            text = text.replace(f":{number} ", f":{replica.port} ")
        config.write_text(text)
        stack.callback(stack.enter_context(subprocess.Popen(["haproxy", "-db", "-f", config])).kill)
        url, victim = f"http://127.0.0.1:{port}", replicas[0]
        wait_until(lambda: is_ready(url), 60)

        def kill_midway(done, total):
            if done >= total // 3 and victim.process.poll() is None:
                assert victim.metric("tailbite_blocks_total") > 0
                victim.process.kill()
                victim.process.wait()

        client = stack.enter_context(Client(url, chunk_bytes=50_000, in_flight=6))
        result = client.decode(llrs, "wimax", progress=kill_midway)
        assert victim.process.returncode == -9
    assert_array_equal(result.bits, tailbite.decode(llrs, "wimax").bits)
