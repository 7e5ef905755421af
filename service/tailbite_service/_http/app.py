"""The routes."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, Literal

from fastapi import FastAPI, Request, Response, Security
from fastapi.responses import PlainTextResponse
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import BaseModel

from tailbite import PRESETS, __version__

from . import openapi
from .gate import Gate
from .problems import HANDLERS, Problem, unavailable
from .service import Service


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


def create_app(service: Service) -> FastAPI:
    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        service.start()
        yield
        service.stop()

    app = FastAPI(
        title="tailbite",
        version=__version__,
        summary="Exact maximum-likelihood decoding of tail-biting convolutional codes.",
        lifespan=lifespan,
        exception_handlers=HANDLERS,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    settings = service.settings
    key = settings.api_key.get_secret_value() if settings.api_key else None
    app.add_middleware(Gate, api_key=key, metrics=service.metrics)
    # The gate checks the token; this only puts it in the OpenAPI document.
    secured = [Security(HTTPBearer(auto_error=False))] if key else []

    @app.post("/v1/decode", dependencies=secured, **openapi.DECODE)
    async def decode(request: Request) -> Response:
        """Find the maximum-likelihood codeword of every block."""
        return await service.decode(request)

    @app.post("/v1/encode", dependencies=secured, **openapi.ENCODE)
    async def encode(request: Request) -> Response:
        """Append the CRC, encode, and puncture or rate-match."""
        return await service.encode(request)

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
