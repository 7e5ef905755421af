"""What the two clients share: their settings, and all that needs no I/O."""

import contextlib
import ipaddress
import os
import ssl
from collections.abc import Iterator
from typing import Any, ClassVar, Generic, TypeVar

import httpx

from ._errors import RequestError
from ._exchange import Exchange, get_json
from ._transfer import Transfer

_Http = TypeVar("_Http", httpx.Client, httpx.AsyncClient)

# A body this small goes without asking for the server's limits first.
_SMALL_BYTES = 1 << 14

# Connections that came through a fork. Closing them here could disturb the process that owns them.
_INHERITED: list[object] = []


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Core(Generic[_Http]):
    _http_type: ClassVar[Any]
    _transport_type: ClassVar[Any]

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        api_key: str | None = None,
        timeout: float | None = 120.0,
        retries: int = 6,
        chunk_bytes: int = 8 << 20,
        in_flight: int = 3,
        verify: bool | ssl.SSLContext = True,
    ) -> None:
        """Connections open when they are first needed.

        Args:
            url: The server, or a proxy in front of several.
            api_key: The bearer token; by default the variable TAILBITE_API_KEY.
            timeout: Seconds to wait for each answer; None for no limit.
            retries: Further tries for each chunk, after a connection error, 502, 503 or 504.
            chunk_bytes: The most bytes of values in one request.
            in_flight: Requests under way at once for one call.
            verify: Whether, or under which context, to check the TLS certificate.
        """
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL:
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host:
            raise RequestError(f"the URL must look like http://127.0.0.1:8000, not {url!r}")
        if retries < 0 or chunk_bytes < 1 or in_flight < 1:
            raise RequestError("chunk_bytes and in_flight must be positive, retries not negative")
        key = (api_key or os.environ.get("TAILBITE_API_KEY", "")).strip()
        self._retries, self._chunk_bytes, self._in_flight = retries, chunk_bytes, in_flight
        self._most_bytes: int | None = None
        self._arguments = address, key, timeout, verify
        self._connect()

    def _connect(self) -> None:
        address, key, timeout, verify = self._arguments
        # A proxy named in the environment cannot reach this machine's loopback. A transport of
        # our own ignores it, and still honours SSL_CERT_FILE.
        transport = None
        if _is_loopback(address.host):
            transport = self._transport_type(verify=verify, trust_env=address.scheme == "https")
        self._own: _Http = self._http_type(
            base_url=address,
            headers={b"Authorization": b"Bearer " + key.encode()} if key else None,
            timeout=httpx.Timeout(timeout, connect=timeout and min(timeout, 5.0), pool=None),
            verify=verify,
            transport=transport,
        )
        self._process = os.getpid()

    @property
    def _http(self) -> _Http:
        """This process's connections. On one shared with a fork, answers would go to either."""
        if self._process != os.getpid():
            _INHERITED.append(self._own)
            self._connect()
        return self._own

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_own"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._connect()

    def _plan(self, transfer: Transfer) -> Exchange[Iterator[range]]:
        """Cut a transfer into chunks that leave the server room for their results."""
        if self._most_bytes is None and transfer.size > _SMALL_BYTES:
            answer = yield self._http.build_request("GET", "readyz")
            # Without an answer, a 413 still shrinks the chunks.
            with contextlib.suppress(AttributeError, ValueError, KeyError, TypeError):
                limits = answer.json()["limits"]
                queue_share = limits["max_queue_bytes"] // (4 * self._in_flight)
                self._most_bytes = min(limits["max_body_bytes"] // 2, queue_share)
        return transfer.chunks(min(self._chunk_bytes, self._most_bytes or self._chunk_bytes))

    def _chunk(self, transfer: Transfer, blocks: range) -> Exchange[None]:
        return transfer.exchange(self._http.build_request, blocks, self._retries)

    def _judge(self, transfer: Transfer) -> Exchange[None]:
        return transfer.judge(self._http.build_request, self._retries)

    def _get(self, route: str, field: str) -> Exchange[dict[str, Any]]:
        return get_json(self._http.build_request("GET", route), self._retries, field)
