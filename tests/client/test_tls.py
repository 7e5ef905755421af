"""The clients against a server with a certificate of its own making."""

import shutil
import ssl
import subprocess

import numpy as np
import pytest

from support.servers import is_ready, running_server, wait_until
from tailbite_client import UnavailableError, _exchange

BLOCK = np.full(96, -2.0)


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    """The server's URL and its certificate."""
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    folder = tmp_path_factory.mktemp("tls")
    key, certificate = folder / "key.pem", folder / "certificate.pem"
    command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test"]
    command += ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    trust = ssl.create_default_context(cafile=certificate)
    with running_server("--ssl-certfile", certificate, "--ssl-keyfile", key, wait=False) as server:
        url = server.url.replace("http", "https")
        wait_until(lambda: is_ready(url, verify=trust))
        yield url, certificate


def test_a_context_gives_trust(call, secure):
    settings = {"url": secure[0], "verify": ssl.create_default_context(cafile=secure[1])}
    assert call(settings, "decode", BLOCK, "wimax").bits.all()


def test_the_environment_gives_trust_on_loopback(call, secure, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(secure[1]))
    monkeypatch.setenv("HTTPS_PROXY", "http://127.0.0.1:9")
    assert call({"url": secure[0]}, "decode", BLOCK, "wimax").bits.all()


def test_failures_of_tls_are_not_retried(call, secure, server, monkeypatch):
    monkeypatch.setattr(_exchange.random, "uniform", lambda *_: pytest.fail("a pause to retry"))
    with pytest.raises(UnavailableError, match=r"CERTIFICATE.*SSL_CERT_FILE"):
        call({"url": secure[0]}, "codes")
    with pytest.raises(UnavailableError, match="try http://"):
        call({"url": server.url.replace("http", "https")}, "codes")
