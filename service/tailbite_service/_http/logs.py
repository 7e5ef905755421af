"""Logs as JSON, one object a line, on standard error."""

import asyncio
import contextlib
import json
import logging
import sys
import time
from datetime import UTC, datetime
from typing import Any

log = logging.getLogger("tailbite.server")


def _line(created: float, level: int, message: str, fields: dict[str, Any]) -> str:
    """Escapes all but printable ASCII, so that no caller's text can start a line of its own."""
    when = datetime.fromtimestamp(created, UTC).isoformat(timespec="milliseconds")
    level_name = logging.getLevelName(level).lower()
    return json.dumps({"time": when, "level": level_name, "message": message, **fields})


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = getattr(record, "fields", {})
        if record.exc_info:
            fields = fields | {"exception": self.formatException(record.exc_info)}
        return _line(record.created, record.levelno, record.getMessage(), fields)


class RequestLog:
    """A line for each request. Those of one turn of the event loop are written together, since
    a record and a write for each would cost a fifth of a small request."""

    def __init__(self) -> None:
        self._lines: list[str] = []

    def add(self, level: int, fields: dict[str, Any]) -> None:
        if log.isEnabledFor(level):
            if not self._lines:
                asyncio.get_running_loop().call_soon(self._write)
            self._lines.append(_line(time.time(), level, "request", fields) + "\n")

    def _write(self) -> None:
        lines, self._lines = self._lines, []
        with contextlib.suppress(OSError):
            sys.stderr.write("".join(lines))


def log_as_json(level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(handlers=[handler], force=True)
    logging.captureWarnings(True)
    for name in ("tailbite", "uvicorn"):
        logging.getLogger(name).setLevel(level.upper())
