"""A service that a test can stop and disturb, and a page in Chromium."""

import contextlib
import os
import shutil
import socket
import threading
import time
from pathlib import Path

import pytest
import uvicorn
from playwright.sync_api import expect

import rcdh_keras as rk
from rcdh_keras.app.api import create_app

CHROMIUM = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
NEEDS_CHROMIUM = [
    pytest.mark.browser,
    pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the PATH"),
]
AXE = Path(__file__).parents[2] / "build/axe/node_modules/axe-core/axe.min.js"
PHONE = {"viewport": {"width": 375, "height": 700}, "has_touch": True, "is_mobile": True}
SEND_FILES = """([type, files]) => {
  const data = new DataTransfer();
  for (const [name, bytes] of files) data.items.add(new File([new Uint8Array(bytes)], name));
  dispatchEvent(type === "drop"
    ? new DragEvent(type, {dataTransfer: data})
    : new ClipboardEvent(type, {clipboardData: data}));
}"""
expect.set_options(timeout=20_000)


class Service:
    """On a loopback port, which stays the same when it starts again.

    Attributes:
        disturb: An ASGI middleware of `(app, scope, receive, send)`, or None.
    """

    def __init__(self, index, writable=True):
        self.index, self.port, self.disturb, self._writable = index, 0, None, writable
        self.start()
        self.url = f"http://127.0.0.1:{self.port}/"

    def start(self):
        app = create_app(rk.open_index(self.index), writable=self._writable)

        async def disturbed(scope, receive, send):
            if self.disturb and scope["type"] == "http":
                return await self.disturb(app, scope, receive, send)
            return await app(scope, receive, send)

        listener = socket.create_server(("127.0.0.1", self.port))
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.port = listener.getsockname()[1]
        config = uvicorn.Config(disturbed, log_level="critical", timeout_graceful_shutdown=1)
        self._server = uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=([listener],), daemon=True)
        self._thread.start()
        while not self._server.started:
            time.sleep(0.01)

    def stop(self):
        self._server.should_exit = True
        self._thread.join()
        # One that came in during the shutdown stays open, and a browser would wait on it for good.
        while self._server.server_state.connections:
            late = self._server.server_state.connections.pop().transport.get_extra_info("socket")
            with contextlib.suppress(OSError):
                late.shutdown(socket.SHUT_RDWR)

    def labels(self, id):
        return rk.Library(self.index).entry(id).labels

    def log(self):
        """The oldest first."""
        return rk.Library(self.index).changes(10_000)[::-1]


@contextlib.contextmanager
def visiting(browser, service, **options):
    """It fails on a script's error, on markup that runs, and on a request to anywhere else."""
    context, faults = browser.new_context(**options), []
    context.warnings = []

    def answer(dialog):
        (context.warnings if dialog.type == "beforeunload" else faults).append(dialog.message)
        dialog.accept()

    def note(request):
        if not request.url.removeprefix("blob:").startswith(service.url):
            faults.append(request.url)

    context.on("weberror", lambda error: faults.append(error.error.stack))
    context.on("dialog", answer)
    context.on("request", note)
    try:
        page = context.new_page()
        page.goto(service.url)
        yield page
    finally:
        context.close()
        service.stop()
        assert not faults


def send_files(page, event, *paths):
    files = [[os.path.basename(path), list(Path(path).read_bytes())] for path in paths]
    page.evaluate(SEND_FILES, [event, files])


def search(page, text):
    page.locator("#text").fill(text)
    page.keyboard.press("Enter")


def card(page, name):
    return page.get_by_role("button", name=f"View {name}", exact=True)


def view(page, name):
    card(page, name).click()
    expect(page.locator("#view-title")).to_have_text(name)


def tag(page, text):
    page.keyboard.press("t")
    page.keyboard.type(f"{text}\n")


def is_on_top(locator):
    """On the screen, and covered by nothing."""
    return locator.evaluate("""(one) => {
      const box = one.getBoundingClientRect();
      return one.contains(document.elementFromPoint(box.x + box.width / 2, box.y + box.height / 2));
    }""")
