"""`/` and `/docs`, also in a real browser that can reach nothing but the server."""

import shutil

import pytest

from support.bodies import detail
from support.servers import running_server


def test_the_index(app_with):
    app = app_with(root_path="/radio", api_key="k")
    assert "/radio/v1/decode" in app.get("/").json()["routes"]
    assert "swagger" in app.get("/radio", headers={"Accept": "text/html"}).text
    assert "/radio/docs" in detail(app.get("/nothing"), 404)
    assert app.get("/docs/assets/%2e%2e/core.py").status_code == 404


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs apt-get install chromium")
@pytest.mark.parametrize("root_path", ["", "/radio"])
def test_the_decode_example_runs_in_a_browser(root_path):
    from playwright.sync_api import expect, sync_playwright

    flags = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with running_server("--root-path", root_path) as server, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        page, asked = browser.new_page(), []
        page.set_default_timeout(120_000)
        page.on("request", lambda request: asked.append(request.url))
        page.goto(f"{server.url}{root_path}/")
        page.get_by_text("/v1/decode").first.click()
        page.get_by_role("button", name="Try it out").click()
        page.get_by_role("button", name="Execute").click()
        answer = page.locator(".live-responses-table .highlight-code").first
        expect(answer).to_contain_text("bits", timeout=120_000)
        assert '"bits":[[1,0,0,0,0,0,0,0]]' in "".join(answer.inner_text().split())
        browser.close()
    assert all(url.startswith((f"{server.url}{root_path}/", "data:")) for url in asked)
