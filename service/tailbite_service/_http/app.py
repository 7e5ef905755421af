"""The routes."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, Literal

from fastapi import FastAPI, Response, Security
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import PlainTextResponse
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel
from starlette.types import ASGIApp, Receive, Scope, Send

from tailbite import PRESETS, __version__

from . import openapi
from .gate import Gate
from .pages import add_pages
from .problems import HANDLERS, Problem, unavailable
from .service import Service

_EXPOSED = (
    "Retry-After",
    "X-Request-ID",
    "X-Tailbite-Backend",
    "X-Tailbite-Packed-Bits",
    "X-Tailbite-Warning",
)


class PresetInfo(BaseModel):
    name: str
    description: str
    generators: str
    constraint_length: int
    options: dict[str, Any]


class Presets(BaseModel):
    codes: list[PresetInfo]


class Health(BaseModel):
    status: Literal["alive"] = "alive"


class Readiness(BaseModel):
    status: Literal["ready"] = "ready"
    version: str = __version__
    backend: str
    threads: int
    limits: dict[str, int | float]


class _App(FastAPI):
    """The gate stands before the framework's own layers, which cost more than a small decode."""

    outer_layers: ASGIApp

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self.outer_layers(scope, receive, send)


def _outer_layers(service: Service, app: ASGIApp) -> ASGIApp:
    gate, origins = Gate(app, service), service.settings.cors_origins
    if not origins:
        return gate
    return CORSMiddleware(gate, origins, ["GET", "HEAD", "POST"], ["*"], expose_headers=_EXPOSED)


def create_app(service: Service) -> FastAPI:
    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        service.start()
        yield
        service.stop()

    settings = service.settings
    app = _App(
        title="tailbite",
        version=__version__,
        summary="Exact maximum-likelihood decoding of tail-biting convolutional codes.",
        lifespan=lifespan,
        exception_handlers=HANDLERS,
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.outer_layers = _outer_layers(service, partial(FastAPI.__call__, app))
    add_pages(app, settings.root_path)
    # The gate checks the token; this only puts it in the OpenAPI document.
    secured = [Security(HTTPBearer(auto_error=False))] if settings.api_key else []

    # The gate hands these two to the service itself. Here they get their documents, and their 405.
    @app.post("/v1/decode", dependencies=secured, **openapi.DECODE)
    async def decode() -> None:
        """Find the maximum-likelihood codeword of every block."""

    @app.post("/v1/encode", dependencies=secured, **openapi.ENCODE)
    async def encode() -> None:
        """Append the CRC, encode, and puncture or rate-match."""

    @app.get("/v1/codes", dependencies=secured, responses=openapi.refusals(401))
    async def codes() -> Presets:
        """List the presets."""
        return Presets(
            codes=[
                PresetInfo(
                    name=preset.name,
                    description=preset.description,
                    generators=str(preset.code),
                    constraint_length=preset.code.constraint_length,
                    options=dict(preset.options),
                )
                for preset in PRESETS.values()
            ]
        )

    @app.get("/healthz", responses=openapi.refusals(503))
    async def healthz() -> Health:
        """Liveness. It fails only where a restart is the cure."""
        if failure := service.failure:
            raise Problem(503, failure)
        return Health()

    @app.get("/readyz", responses=openapi.refusals(503))
    async def readyz() -> Readiness:
        """Readiness, with the back end and the limits."""
        if service.failure or not service.warm.done():
            raise unavailable(service.failure or "warming up", limits=settings.limits)
        backend = service.warm.result().host.backend
        return Readiness(backend=backend, threads=service.threads, limits=settings.limits)

    @app.get("/metrics", response_class=PlainTextResponse)
    async def metrics() -> Response:
        """Prometheus metrics."""
        return Response(generate_latest(service.metrics.registry), media_type=CONTENT_TYPE_LATEST)

    return app
