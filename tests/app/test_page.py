"""The page, in real Chromium, against a real `rcdh serve`."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import requests
from playwright.sync_api import expect, sync_playwright

from tests.app.conftest import MARKUP

CHROMIUM = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
pytestmark = [
    pytest.mark.browser,
    pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the PATH"),
]

SEND_FILE = """([type, bytes]) => {
  const data = new DataTransfer();
  data.items.add(new File([new Uint8Array(bytes)], `${type}.jpg`));
  dispatchEvent(type === "drop"
    ? new DragEvent(type, {dataTransfer: data})
    : new ClipboardEvent(type, {clipboardData: data}));
}"""


@pytest.fixture
def url(index, tmp_path):
    command = [sys.executable, "-m", "rcdh_keras", "serve", tmp_path / "index", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield re.search(r"http://127\.0\.0\.1:\d+/", process.stdout.readline())[0]
        finally:
            process.terminate()


@pytest.fixture
def page(url):
    with sync_playwright() as playwright:
        page, faults = playwright.chromium.launch(executable_path=CHROMIUM).new_page(), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog.message))
        page.on(
            "request",
            lambda asked: (
                asked.url.removeprefix("blob:").startswith(url) or faults.append(asked.url)
            ),
        )
        expect.set_options(timeout=20_000)
        page.goto(url)
        yield page
        assert not faults


def test_a_visit(page, url, photos):
    cards, title, status = (
        page.locator(".card"),
        page.locator("#query-title"),
        page.locator("#status"),
    )
    expect(cards).to_have_count(48)
    expect(cards.first).to_contain_text(MARKUP)
    page.get_by_role("button", name="Show more").click()
    expect(cards).to_have_count(96)

    cards.first.focus()
    page.keyboard.press("Enter")
    expect(title).to_contain_text(MARKUP)
    expect(title).to_be_focused()
    expect(cards.first).to_contain_text("0 bits away")
    expect(cards.first.locator(".shared")).to_have_count(int(photos.labels[0].sum()))
    expect(cards.first.locator("img")).to_have_js_property("naturalWidth", 48)

    page.get_by_label("Only with").select_option(MARKUP)
    page.get_by_role("button", name="Add", exact=True).click()
    expect(cards.filter(has_not_text=MARKUP)).to_have_count(0)
    page.go_back()
    expect(page.locator("#filters button")).to_have_count(0)

    page.set_input_files("#file", photos.paths[5])
    expect(title).to_have_text("005.jpg")
    for event in ("drop", "paste"):
        page.evaluate(SEND_FILE, [event, list(b"not a photo")])
        expect(status).to_contain_text("not a photo in a known format")
        page.evaluate(SEND_FILE, [event, list(Path(photos.paths[5]).read_bytes())])
        expect(status).to_have_text("The 48 nearest photos")

    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert requests.get(url, headers={"Host": "other.example"}, timeout=10).status_code == 400
