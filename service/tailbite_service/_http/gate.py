"""What every request passes through: an id, the token check, a log line and the counters."""

import hashlib
import hmac
import logging
import os
import re
import time
from typing import Any

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from .logs import log
from .metrics import Metrics
from .problems import Problem

_PROBES = ("/healthz", "/readyz", "/metrics")
_ROUTES = ("/v1/decode", "/v1/encode", "/v1/codes", *_PROBES)
_PLAIN_ID = re.compile(rb"[\w.-]{1,64}")


def _digest(token: bytes) -> bytes:
    """Digests have one length, so comparing them gives away not even the token's."""
    return hashlib.sha256(token.strip()).digest()


class Gate:
    def __init__(self, app: ASGIApp, api_key: str | None, metrics: Metrics) -> None:
        self.app, self.metrics = app, metrics
        self.key = _digest(api_key.encode()) if api_key else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        started, headers = time.perf_counter(), dict(scope["headers"])
        request_id = headers.get(b"x-request-id", b"")
        if not _PLAIN_ID.fullmatch(request_id):
            request_id = os.urandom(8).hex().encode()
        fields: dict[str, Any] = {"request_id": request_id.decode()}
        scope.setdefault("state", {})["log"] = fields

        async def send_with_id(message: Message) -> None:
            if message["type"] == "http.response.start":
                fields["status"] = message["status"]
                message["headers"] = [*message["headers"], (b"x-request-id", request_id)]
            await send(message)

        try:
            app = self.app if self._admits(scope["path"], headers) else _UNAUTHORISED.response()
            await app(scope, receive, send_with_id)
        except Exception:
            log.exception("request failed", extra={"fields": fields})
            if "status" not in fields:
                await _INTERNAL.response()(scope, receive, send_with_id)
        self._record(scope, fields, time.perf_counter() - started)

    def _admits(self, path: str, headers: dict[bytes, bytes]) -> bool:
        if self.key is None or not path.startswith("/v1/"):
            return True
        scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
        return hmac.compare_digest(_digest(token), self.key) and scheme.lower() == b"bearer"

    def _record(self, scope: Scope, fields: dict[str, Any], seconds: float) -> None:
        path = scope["path"]
        route = path if path in _ROUTES else "other"
        self.metrics.requests.labels(route, fields.get("status", 500)).inc()
        self.metrics.request_seconds.labels(route).observe(seconds)
        fields |= {"method": scope["method"], "path": path[:200], "ms": round(1e3 * seconds, 2)}
        level = logging.DEBUG if path in _PROBES else logging.INFO
        log.log(level, "request", extra={"fields": fields})


_UNAUTHORISED = Problem(
    401,
    'this server needs its API key: send the header "Authorization: Bearer <key>"',
    {"WWW-Authenticate": "Bearer"},
)
_INTERNAL = Problem(500, "an internal error; the server's log has it under this X-Request-ID")
