"""Callers that offer HTTP/2, stall, or never read, against real processes."""

import json
import shutil
import subprocess
from contextlib import ExitStack, suppress
from http.client import HTTPConnection

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tailbite
from support.bodies import npy
from support.channel import wimax_blocks
from support.servers import connect, open_request, running_server, wait_until

pytestmark = pytest.mark.slow

# What Java's HttpClient sends by default.
OFFER = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAEAAEAA"}
# 9 kB of messages, and 18 MB of answer.
LONG_ANSWER = "/v1/encode?code=lte-pbch&coded_length=30000", npy(np.ones((300, 24), np.uint8))


def curl(*arguments):
    if not shutil.which("curl"):
        pytest.skip("needs curl")
    return json.loads(subprocess.check_output(["curl", "-s", "--noproxy", "*", *arguments]))


@pytest.mark.parametrize("chunked", [False, True])
def test_an_offer_to_upgrade_is_declined(server, chunked):
    connection = HTTPConnection("127.0.0.1", server.port, timeout=60)
    for count in (1, 20_000, 3):
        body = npy(llrs := wimax_blocks(count, 3))
        pieces = iter([body[:50], body[50:]]) if chunked else body
        connection.request("POST", "/v1/decode?code=wimax", pieces, OFFER)
        bits = json.load(connection.getresponse())["bits"]
        assert_array_equal(bits, tailbite.decode(llrs, "wimax").bits)
    connection.close()


def test_curl(server, tmp_path):
    np.save(path := tmp_path / "in.npy", llrs := wimax_blocks(30, 3))
    url = f"{server.url}/v1/decode?code=wimax"
    bits = curl("--http2", "--data-binary", f"@{path}", url)["bits"]
    assert_array_equal(bits, tailbite.decode(llrs, "wimax").bits)
    assert "--data-binary" in curl("-d", f"@{path}", url)["detail"]


def test_unread_answers_count_against_the_queue():
    route, body = LONG_ANSWER
    with running_server("--max-queue-bytes", 50_000_000) as server, ExitStack() as stack:
        statuses = []
        for _ in range(4):
            connection = stack.enter_context(open_request(server, route, len(body), body))
            statuses.append(connection.recv(12)[-3:])
        assert statuses == [b"200", b"200", b"503", b"503"]
        assert server.metric("tailbite_queue_bytes") > 36_000_000
        stack.close()
        wait_until(lambda: not server.metric("tailbite_queue_bytes"), 20)


@pytest.fixture(scope="module")
def impatient():
    with running_server("--max-seconds", 1) as server:
        yield server


def rest_of(connection):
    """All that arrives until the server closes. A connection left open raises TimeoutError."""
    size = 0
    with suppress(ConnectionResetError):
        while piece := connection.recv(1 << 20):
            size += len(piece)
    return size


def test_a_caller_that_does_not_read_is_dropped(impatient):
    route, body = LONG_ANSWER
    with open_request(impatient, route, len(body), body) as connection:
        assert connection.recv(12) == b"HTTP/1.1 200"
        wait_until(lambda: not impatient.metric("tailbite_queue_bytes"), 20)
        assert rest_of(connection) < 18_000_000


@pytest.mark.parametrize("before", [b"", b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n"])
@pytest.mark.parametrize("head", [b"P", b"POST /v1/decode HTTP/1.1\r\nHo"])
def test_half_a_head_is_dropped(impatient, before, head):
    with connect(impatient) as connection:
        connection.sendall(before)
        if before:
            assert connection.recv(12) == b"HTTP/1.1 200"
        connection.sendall(head)
        assert rest_of(connection) < 500


def test_a_silent_caller_is_dropped(impatient):
    with connect(impatient) as connection:
        assert rest_of(connection) == 0
