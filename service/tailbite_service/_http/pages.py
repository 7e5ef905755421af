"""The pages for people: `/`, and `/docs`, which needs nothing from the internet."""

from importlib.resources import files

from fastapi import FastAPI, Request, Response
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import JSONResponse, RedirectResponse
from fastapi.staticfiles import StaticFiles

from tailbite import __version__

_ASSETS = "/docs/assets"
_ROUTES = ("/docs", "/openapi.json", "/v1/decode", "/v1/encode", "/v1/codes", "/readyz")


def add_pages(app: FastAPI, root_path: str) -> None:
    @app.get("/", include_in_schema=False)
    async def index(request: Request) -> Response:
        if "text/html" in request.headers.get("accept", ""):
            return RedirectResponse(f"{root_path}/docs")
        routes = [root_path + route for route in _ROUTES]
        return JSONResponse({"name": "tailbite", "version": __version__, "routes": routes})

    @app.get("/docs", include_in_schema=False)
    async def docs() -> Response:
        return get_swagger_ui_html(
            openapi_url=f"{root_path}/openapi.json",
            title="tailbite",
            swagger_js_url=f"{root_path}{_ASSETS}/swagger-ui-bundle.js",
            swagger_css_url=f"{root_path}{_ASSETS}/swagger-ui.css",
            swagger_favicon_url="data:,",
            swagger_ui_parameters={"validatorUrl": None},
        )

    app.mount(_ASSETS, StaticFiles(directory=str(files("fastapi_offline") / "static")))
