"""uvicorn's HTTP/1.1 connection, with deadlines, and with offers to upgrade declined."""

import asyncio
from typing import Any, ClassVar, cast

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from .logs import log

_MOST_HEAD_SECONDS = 20.0


def connection_type(max_seconds: float) -> type[asyncio.Protocol]:
    return type("Connection", (_Connection,), {"seconds": max_seconds})


def _stopped(timer: asyncio.TimerHandle | None) -> asyncio.TimerHandle | None:
    if timer:
        timer.cancel()
    return None


class _Corked:
    """A transport that sends a result's head with its body. A write costs a tenth of a request."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self.close, self._write = transport.close, transport.write
        self._transport, self._head, self._has_begun = transport, b"", False

    def write(self, data: bytes) -> None:
        if not self._has_begun and data.startswith(b"HTTP/1.1 200"):
            self._head, self._has_begun = data, True
        else:
            head, self._head = self._head, b""
            self._write(head + data)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)


class _Connection(HttpToolsProtocol):
    """The application's deadline runs only while it has a request. These cover the rest."""

    seconds: ClassVar[float]

    _head_timer: asyncio.TimerHandle | None = None
    _send_timer: asyncio.TimerHandle | None = None
    _declined: bytes | None = None  # a head that is to be parsed again

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._await_head()

    def connection_lost(self, exc: Exception | None) -> None:
        self._head_timer, self._send_timer = _stopped(self._head_timer), _stopped(self._send_timer)
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        try:
            while (rest := self._parse(data)) is not None:
                data = rest
        except httptools.HttpParserError:
            self.send_400_response("Invalid HTTP request received.")
        # Half a head, or more of a body that has already been refused.
        if self.cycle is None or self.cycle.response_complete:
            self._await_head()

    def _parse(self, data: bytes) -> bytes | None:
        """Java and `curl --http2` offer to upgrade, and the parser then skips their body.

        Return such a request without its offer, for a new parser.
        """
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as stop:
            head, self._declined = self._declined, None
            if head is None:
                raise httptools.HttpParserError from None
            self.parser = httptools.HttpRequestParser(self)
            return head + data[stop.args[0] :]
        return None

    def on_headers_complete(self) -> None:
        if self.parser.should_upgrade():
            fields = [b"%b: %b" % field for field in self.headers if field[0] != b"upgrade"]
            method, version = self.parser.get_method(), self.parser.get_http_version().encode()
            if method != b"CONNECT":
                start = b"%b %b HTTP/%b" % (method, self.url, version)
                self._declined = b"\r\n".join([start, *fields, b"\r\n"])
            return
        self._head_timer = _stopped(self._head_timer)
        super().on_headers_complete()
        if self.scope["method"] == "POST":
            self.cycle.transport = cast(asyncio.Transport, _Corked(self.transport))

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()
            if self.cycle.response_complete:
                # The refused body has ended, and the connection is merely idle.
                self._head_timer = _stopped(self._head_timer)
                self.timeout_keep_alive_task = self.loop.call_later(
                    self.timeout_keep_alive, self.timeout_keep_alive_handler
                )

    def _await_head(self) -> None:
        if not self._head_timer and not self.timeout_keep_alive_task:
            seconds = self.seconds if self.cycle and self.cycle.more_body else _MOST_HEAD_SECONDS
            self._head_timer = self.loop.call_later(
                min(seconds, self.seconds), self._give_up, "sending its request"
            )

    def pause_writing(self) -> None:
        super().pause_writing()
        if not self._send_timer:
            self._send_timer = self.loop.call_later(
                self.seconds, self._give_up, "reading an answer"
            )

    def on_response_complete(self) -> None:
        if not self.flow.write_paused:
            self._send_timer = _stopped(self._send_timer)
        super().on_response_complete()

    def resume_writing(self) -> None:
        super().resume_writing()
        if self.cycle.response_complete:
            self._send_timer = _stopped(self._send_timer)

    def timeout_keep_alive_handler(self) -> None:
        # Closing would wait for ever to flush what the caller does not read.
        if self.transport.get_write_buffer_size():
            self.transport.abort()
        super().timeout_keep_alive_handler()

    def _give_up(self, activity: str) -> None:
        log.info("dropped a caller that stalled in %s", activity)
        self.transport.abort()
