"""The server's settings. Each is a flag of `tailbite serve` and a TAILBITE_* variable."""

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
        60, gt=0, allow_inf_nan=False, description="Time for a request, upload included."
    )

    @field_validator("devices", mode="before")
    @classmethod
    def _split(cls, value: Any) -> Any:
        return value.strip("[] ").split(",") if isinstance(value, str) else value

    @property
    def limits(self) -> dict[str, Any]:
        return {name: value for name, value in self if name.startswith("max_")}
