"""One request with its retries, written once for both clients.

An `Exchange` is a generator. It yields a request to send, or seconds to sleep, and is handed
back the response or the transport's error.
"""

import contextlib
import os
import random
import ssl
import time
from collections.abc import Generator
from email.utils import parsedate_to_datetime
from typing import Any, TypeAlias, TypeVar

import httpx

from ._errors import ClientError, ServerError, UnavailableError, error_from

T = TypeVar("T")
Exchange: TypeAlias = Generator[httpx.Request | float, Any, T]

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 5.0
_LONGEST_RETRY_AFTER = 120.0
_PROBLEM = "application/problem+json"


def send(
    request: httpx.Request, retries: int, first_block: int = 0, can_split: bool = False
) -> Exchange[httpx.Response]:
    """Return a successful response. Every route is a pure function, so a retry is always safe."""
    attempt = 0
    while True:
        sent_id = os.urandom(8).hex()
        request.headers.update({"X-Request-ID": sent_id, "X-Tailbite-Request-ID": sent_id})
        outcome = yield request
        pause = min(_FIRST_PAUSE * 2 ** min(attempt, 16), _LONGEST_PAUSE)
        error: ClientError
        if isinstance(outcome, httpx.Response):
            # A proxy's own refusals need not carry our id.
            if outcome.is_success or outcome.headers.get("content-type") == _PROBLEM:
                _check_id(outcome, sent_id, is_needed=request.method == "POST")
            if outcome.is_success:
                return outcome
            error, asked = error_from(outcome, first_block), _retry_after(outcome)
            if not isinstance(error, UnavailableError) or asked > _LONGEST_RETRY_AFTER:
                raise error
            if can_split and error._wants_less:
                raise error
            pause = max(pause, asked)
        else:
            error = _unreached(request, outcome)
            # The server may still be at work on it; asking again would double the load.
            if isinstance(outcome, httpx.ReadTimeout) or _tls_remedy(outcome):
                raise error
        if attempt >= retries:
            raise error
        attempt += 1
        # Never sooner than asked, and spread out so that refused callers do not return together.
        yield pause * random.uniform(1, 1.5)


def _check_id(response: httpx.Response, sent_id: str, is_needed: bool) -> None:
    """An answer to someone else's request looks just like ours, but for its id."""
    found = response.headers.get("x-request-id")
    # Where a proxy has replaced our id with its own, the server names both.
    if found == sent_id or response.headers.get("x-tailbite-request-id") == f"{sent_id} {found}":
        return
    if found is None and is_needed and response.is_success:
        raise not_tailbite(response)
    if found is not None:
        raise ServerError(
            f"the answer is to request {found[:64]!r}, not to ours, {sent_id!r}: a connection "
            f"is shared with another caller, or a proxy mixes up or caches answers",
            response.status_code,
            request_id=sent_id,
        )


def _tls_remedy(error: BaseException | None) -> str:
    """For a failure of TLS that no retry can cure; otherwise empty."""
    while error:
        if isinstance(error, ssl.SSLCertVerificationError):
            return "; to trust its certificate, set SSL_CERT_FILE or pass an SSLContext as verify"
        if isinstance(error, ssl.SSLError) and "WRONG_VERSION_NUMBER" in str(error):
            return "; it does not speak TLS, so try http://"
        error = error.__cause__ or error.__context__
    return ""


def _unreached(request: httpx.Request, cause: Exception) -> UnavailableError:
    server = f"{request.url.scheme}://{request.url.netloc.decode()}"
    if isinstance(cause, httpx.ReadTimeout):
        error = UnavailableError(f"{server} did not answer in time: raise the client's timeout")
    else:
        why = str(cause) or type(cause).__name__
        error = UnavailableError(f"cannot reach {server}: {why}{_tls_remedy(cause)}")
    error.__cause__ = cause
    return error


def _retry_after(response: httpx.Response) -> float:
    text = response.headers.get("retry-after", "")
    with contextlib.suppress(ValueError):
        return float(text)
    with contextlib.suppress(ValueError):
        return parsedate_to_datetime(text).timestamp() - time.time()
    return 0.0


def not_tailbite(response: httpx.Response) -> ServerError:
    return ServerError(
        f"the answer to {response.url.path} is not a tailbite server's: check the URL",
        response.status_code,
    )


def get_json(request: httpx.Request, retries: int, field: str) -> Exchange[dict[str, Any]]:
    """A JSON object that has `field`."""
    response = yield from send(request, retries)
    with contextlib.suppress(ValueError):
        if isinstance(answer := response.json(), dict) and field in answer:
            return answer
    raise not_tailbite(response)
