"""The client's exceptions, and its warning."""

import re

import httpx


class ClientError(Exception):
    """Base of every error that the client raises. Its text is the server's own message.

    Attributes:
        status: The HTTP status, or None if no answer came.
        block: The index of the block at fault in the flattened batch, where there is one.
        request_id: The key to the server's log.
    """

    def __init__(
        self,
        message: str,
        status: int | None = None,
        block: int | None = None,
        request_id: str | None = None,
    ) -> None:
        super().__init__(message)
        self.status, self.block, self.request_id = status, block, request_id
        self._wants_less = status == 413  # the same blocks may pass in smaller chunks


class RequestError(ClientError, ValueError):
    """The code, an option or the values were refused. Sending them again would not help."""


class AuthenticationError(ClientError):
    """The API key is missing or wrong."""


class UnavailableError(ClientError):
    """The server stayed unreachable or busy through every retry, or did not answer in time."""


class ServerError(ClientError):
    """The server failed, or what answered is not a tailbite server."""


class InputWarning(UserWarning):
    """The call is valid, but very likely not what was meant. Its text is the server's."""


_BY_STATUS = {
    **dict.fromkeys((400, 413, 415, 422), RequestError),
    **dict.fromkeys((401, 403), AuthenticationError),
    **dict.fromkeys((408, 429, 502, 503, 504), UnavailableError),
}


def error_from(response: httpx.Response, first_block: int) -> ClientError:
    """The error for a chunk's answer, with blocks counted as in the caller's whole batch."""
    status = response.status_code
    try:
        problem = response.json()
        message, block = str(problem["detail"]), problem.get("block")
    except (ValueError, KeyError, TypeError):
        where = response.url.copy_with(query=None, userinfo=b"")
        message, block = f"{where} answered {status} {response.reason_phrase}", None
        problem = {}
    if isinstance(block, int):
        block += first_block
        message = re.sub(r"^block \d+", f"block {block}", message)
    kind = _BY_STATUS.get(status, ServerError)
    error = kind(message, status, block, response.headers.get("x-request-id"))
    error._wants_less |= problem.get("limit") == "max_seconds"
    return error
