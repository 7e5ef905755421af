"""Running the application under uvicorn."""

import gc
import ipaddress
import math
import signal
import sys
from concurrent.futures import Future

import uvicorn

from .app import create_app
from .connection import connection_type
from .logs import log, log_as_json
from .service import Service, Warm
from .settings import Settings


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def serve(settings: Settings) -> bool:
    """Serve until SIGTERM or SIGINT, then drain. Return whether the back end started."""
    log_as_json(settings.log_level)
    if not settings.api_key and not _is_loopback(settings.host):
        log.warning("listening beyond loopback with no API key: set TAILBITE_API_KEY")
    service = Service(settings)
    config = uvicorn.Config(
        create_app(service),
        host=settings.host,
        port=settings.port,
        ssl_certfile=settings.ssl_certfile,
        ssl_keyfile=settings.ssl_keyfile,
        log_config=None,
        access_log=False,
        server_header=False,
        http=connection_type(settings.max_seconds),
        ws="none",
        # Longer than a proxy keeps an idle connection, so that the proxy closes it first.
        timeout_keep_alive=75,
        timeout_graceful_shutdown=math.ceil(settings.max_seconds) + 10,
    )
    server = uvicorn.Server(config)

    def after_warm_up(warm: Future[Warm]) -> None:
        if warm.exception():
            server.should_exit = True
        # Numba leaves a great many lasting objects, which every full collection would visit.
        gc.freeze()

    service.warm.add_done_callback(after_warm_up)
    # Decode threads take the interpreter's lock between kernels; 5 ms each time would stall them.
    sys.setswitchinterval(0.0005)
    # uvicorn raises the signal again once it has drained. A clean stop should exit with 0.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, server.handle_exit)
    server.run()
    return not (service.warm.done() and service.warm.exception())
