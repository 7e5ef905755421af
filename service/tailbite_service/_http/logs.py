"""Logs as JSON, one object a line, on standard error."""

import json
import logging
from datetime import UTC, datetime

log = logging.getLogger("tailbite.server")


class JsonFormatter(logging.Formatter):
    """Escapes all but printable ASCII, so that no caller's text can start a line of its own."""

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


def log_as_json(level: str) -> None:
    # No line shows these.
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    logging.basicConfig(handlers=[handler], force=True)
    logging.captureWarnings(True)
    for name in ("tailbite", "uvicorn"):
        logging.getLogger(name).setLevel(level.upper())
