"""The server's settings. Each is a flag of `tailbite serve` and a TAILBITE_* variable."""

import re
from typing import Annotated, Any, Literal

from pydantic import Field, FilePath, SecretStr, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from tailbite._hosting import CEILINGS


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="TAILBITE_", env_ignore_empty=True)

    host: str = Field("127.0.0.1", description="Address to listen on.")
    port: int = Field(8000, ge=0, le=65535, description="Port to listen on.")
    backend: Literal["auto", "cuda", "cpu"] = Field("auto", description="auto, cuda or cpu.")
    threads: int | None = Field(None, ge=1, description="Decode threads; all cores if not set.")
    devices: Annotated[list[int] | None, NoDecode] = Field(
        None, description="GPUs to use, such as 0,1; all if not set."
    )
    compile: Literal["at-start", "on-demand"] = Field(
        "at-start", description="at-start: no request waits for a compile; or on-demand."
    )
    api_key: SecretStr | None = Field(
        None, description="Bearer token for /v1. Prefer the variable: others can see a flag."
    )
    ssl_certfile: FilePath | None = Field(None, description="TLS certificate chain, PEM.")
    ssl_keyfile: FilePath | None = Field(None, description="TLS private key, PEM.")
    root_path: str = Field(
        "",
        pattern=r"^(/[\w.~-]+)*$",
        description="The prefix under which a proxy offers the routes.",
    )
    cors_origins: Annotated[list[str], NoDecode] = Field(
        [], description="Origins whose web pages may call, such as https://lab.example.org, or *."
    )
    log_level: Literal["debug", "info", "warning", "error"] = Field(
        "info", description="debug, info, warning or error."
    )
    max_body_bytes: int = Field(256 << 20, ge=1, description="Largest body, and largest result.")
    max_json_bytes: int = Field(64 << 20, ge=1, description="Largest JSON body.")
    max_json_depth: int = Field(8, ge=3, le=17, description="Deepest nesting of a JSON body.")
    max_trellis: int = Field(
        1 << 24, ge=1, le=CEILINGS["max_trellis"], description="Most states × block length."
    )
    max_list_size: int = Field(
        1 << 16, ge=1, le=CEILINGS["max_list_size"], description="Largest list_size."
    )
    max_queue_bytes: int = Field(
        1 << 30, ge=1, description="Bodies and results held at once; beyond it, 503."
    )
    max_seconds: float = Field(
        60,
        gt=0,
        allow_inf_nan=False,
        description="Time for a request; and again to read its answer.",
    )

    @field_validator("devices", "cors_origins", mode="before")
    @classmethod
    def _split(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        return [word.strip("\"' /") for word in value.strip().strip("[]").split(",")]

    @field_validator("cors_origins")
    @classmethod
    def _check_origins(cls, origins: list[str]) -> list[str]:
        if not all(re.fullmatch(r"\*|null|[\w+.-]+://[^/\s]+", origin) for origin in origins):
            raise ValueError("an origin is a scheme and a host, such as https://lab.example.org")
        return [origin.lower() for origin in origins]

    @field_validator("backend", "compile", "log_level", mode="before")
    @classmethod
    def _in_any_case(cls, value: Any) -> Any:
        return value.strip().lower() if isinstance(value, str) else value

    @field_validator("root_path", mode="before")
    @classmethod
    def _with_one_slash(cls, value: Any) -> Any:
        return f"/{value.strip('/')}".rstrip("/") if isinstance(value, str) else value

    @property
    def limits(self) -> dict[str, Any]:
        return {name: value for name, value in self if name.startswith("max_")}
