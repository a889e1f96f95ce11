"""A real `rcdh serve` behind a real nginx, both on loopback."""

import contextlib
import re
import shutil
import subprocess
import time
from pathlib import Path

import pytest
import requests
from playwright.sync_api import expect, sync_playwright

import rcdh_keras as rk
from benchmarks.serving import serving
from tests.app.browser import CHROMIUM
from tests.serving.servers import free_port

NGINX = shutil.which("nginx")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not NGINX, reason="nginx is not on the PATH")]
(DOCUMENTED,) = re.findall(
    r"```nginx\n(.*?)```", (Path(__file__).parents[2] / "docs/serving.md").read_text(), re.DOTALL
)
OTHERS = """
location /bare/ { proxy_pass http://127.0.0.1:8000/; }
location /silent/ { proxy_pass http://127.0.0.1:8000/; proxy_http_version 1.1; }
location /stock/ {
    proxy_pass http://127.0.0.1:8000/;
    proxy_http_version 1.1;
    proxy_set_header Host $host;
    proxy_set_header X-Real-IP $remote_addr;
}
"""


@contextlib.contextmanager
def behind_nginx(folder, *arguments, printed=None):
    """Yields the service's own address, and the proxy's port."""
    port, config = free_port(), folder / "nginx.conf"
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    scratch = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    scratch += (
        "client_body_buffer_size 4m; proxy_buffering off;"  # Its workers may not write there.
    )
    with serving(*arguments, printed=printed) as (url, _):
        places = (DOCUMENTED + OTHERS).replace("http://127.0.0.1:8000", url)
        config.write_text(
            f"daemon off; pid {folder}/pid; events {{}} http {{ access_log off;"
            f"{scratch} server {{ listen 127.0.0.1:{port}; {places} }} }}"
        )
        with subprocess.Popen([NGINX, "-c", config, "-e", "stderr"]) as nginx:
            try:
                for _ in range(200):
                    with contextlib.suppress(requests.ConnectionError):
                        if requests.get(f"http://127.0.0.1:{port}/bare/health").ok:
                            break
                    time.sleep(0.1)
                yield url, port
            finally:
                nginx.terminate()


def relabel(url, **headers):
    return requests.put(f"{url}/photo/labels?id=003.jpg", json=["new"], headers=headers)


def test_no_proxy_reads_or_writes_without_the_token(index, tmp_path, monkeypatch):
    monkeypatch.delenv("RCDH_TOKEN", raising=False)
    with behind_nginx(tmp_path, index.place, "--writable") as (url, port):
        proxies = [f"http://127.0.0.1:{port}/{at}" for at in ("bare", "stock", "photos", "silent")]
        for place in (url, *proxies):
            assert relabel(place).status_code == requests.get(f"{place}/info").status_code == 401
    assert rk.Library(index.place).entry("003.jpg").labels != ["new"]


@pytest.mark.browser
@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the PATH")
def test_the_printed_address_lets_anyone_edit(index, tmp_path, monkeypatch):
    monkeypatch.delenv("RCDH_TOKEN", raising=False)
    printed = []
    with (
        behind_nginx(tmp_path, index.place, "--writable", printed=printed) as (_, port),
        sync_playwright() as driver,
    ):
        token, proxy = re.search(r"\?token=(\S+)", printed[0])[1], f"http://127.0.0.1:{port}/bare"
        assert relabel(proxy, Authorization="Bearer wrong").status_code == 401
        assert relabel(proxy, Authorization=f"Bearer {token}").ok
        page = driver.chromium.launch(executable_path=CHROMIUM).new_page()
        page.goto(f"{proxy}/?token={token}")
        assert page.url == f"{proxy}/"
        page.goto(f"{proxy}/?view=003.jpg")
        page.locator("#new-label").fill("proxied")
        page.locator("#new-label").press("Enter")
        expect(page.locator("#last-edit")).to_contain_text("Added proxied")


@pytest.mark.browser
@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the PATH")
def test_with_a_token_the_page_and_the_docs_work_under_a_sub_path(index, tmp_path, monkeypatch):
    monkeypatch.setenv("RCDH_TOKEN", "secret")
    with (
        behind_nginx(tmp_path, index.place, "--writable") as (_, port),
        sync_playwright() as driver,
    ):
        # A name that is not localhost, so that the browser sends no Sec-Fetch-Site.
        rules = "--host-resolver-rules=MAP *.test 127.0.0.1"
        browser = driver.chromium.launch(
            executable_path=CHROMIUM, args=[rules, "--no-proxy-server"]
        )
        page = browser.new_page(http_credentials={"username": "", "password": "secret"})
        expect.set_options(timeout=20_000)
        for place in ("bare", "stock", "photos"):
            page.goto(f"http://photos.test:{port}/{place}/?view=003.jpg")
            page.locator("#new-label").fill(place)
            page.locator("#new-label").press("Enter")
            expect(page.locator("#last-edit")).to_contain_text(f"Added {place}")
        assert {"bare", "stock", "photos"} <= {*rk.Library(index.place).entry("003.jpg").labels}

        page.goto(f"http://photos.test:{port}/photos/docs")
        page.locator('.opblock-summary [data-path="/info"]').click()
        page.get_by_role("button", name="Try it out").click()
        page.get_by_role("button", name="Execute").click()
        expect(page.locator(".live-responses-table")).to_contain_text('"photos": 120')

        own, other = (f"http://{name}.test:{port}/photos" for name in ("photos", "other"))
        page.goto(f"{other}/health")
        send = """([url, more]) => fetch(url, {method: "POST", credentials: "include", ...more})
            .then(() => "answered", () => "blocked")"""
        with page.expect_response(f"{own}/photos") as plain:
            page.evaluate(send, [f"{own}/photos", {"mode": "no-cors"}])
        assert plain.value.status in (401, 403)
        marked = {"headers": {"X-Requested-With": "rcdh"}}
        assert page.evaluate(send, [f"{own}/photos", marked]) == "blocked"

        large = {"image": Path(rk.Library(index.place).path("003.jpg")).read_bytes() + bytes(2**21)}
        reply = requests.post(
            f"http://127.0.0.1:{port}/photos/search", files=large, auth=("", "secret")
        )
        assert reply.ok
