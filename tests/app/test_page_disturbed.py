"""Random edits, undos, reloads and Back presses, while requests fail, wait and come twice."""

import asyncio
import json
import random

import pytest
from playwright.sync_api import expect
from starlette.responses import Response

import rcdh_keras as rk
from tests.app.browser import NEEDS_CHROMIUM, card, tag

pytestmark = [*NEEDS_CHROMIUM, pytest.mark.slow]
IDS = [f"{number:03}.jpg" for number in range(6)]


class BadNetwork:
    def __init__(self, seed):
        self._random, self._late, self.writes_fail = random.Random(seed), set(), False
        self._failures_in_a_row = 0

    async def __call__(self, app, scope, receive, send):
        is_write = scope["method"] != "GET"
        if scope["path"] in ("/", "/thumbnail") or scope["path"].startswith("/page/"):
            return await app(scope, receive, send)
        fate = self._fate_of_a_write() if is_write else self._random.choice(["fine", "late"])
        body = await receive()

        async def deliver(seconds, answer):
            await asyncio.sleep(seconds)
            await app(dict(scope), lambda: asyncio.sleep(0, body), answer)

        async def ignore(_):
            pass

        if fate in ("twice", "unanswered"):  # The copy arrives after later edits.
            self._late.add(task := asyncio.create_task(deliver(self._random.random(), ignore)))
            task.add_done_callback(self._late.discard)
        if fate in ("lost", "unanswered"):
            return await Response(status_code=502)(scope, receive, send)
        return await deliver(self._random.random() / 3 if fate == "late" else 0, send)

    def _fate_of_a_write(self):
        if self.writes_fail:
            return "lost"
        # Each failure doubles the page's pause, so a long row of them would outlast the test.
        failures = ["lost", "unanswered"] if self._failures_in_a_row < 3 else []
        fate = self._random.choice(["fine", "fine", "late", "twice", *failures])
        self._failures_in_a_row = self._failures_in_a_row + 1 if fate in failures else 0
        return fate

    def is_quiet(self):
        return not self._late


@pytest.mark.parametrize("seed", range(3))
def test_every_edit_is_stored_once_or_shown_as_unsaved(seed, page, service):
    chance, service.disturb = random.Random(seed), (network := BadNetwork(seed))
    labels, stack, changes = {id: [] for id in IDS}, [], 0
    for step in range(40):
        act = chance.choice(["add"] * 4 + ["take off", "undo", "undo", "reload", "back"])
        id = chance.choice(IDS)
        if act == "reload":
            page.reload()
        elif act == "back":
            card(page, id).click()
            page.go_back()
        elif act == "undo" and stack:
            # A press while an undo has failed only tries that again, so this waits for it.
            page.wait_for_function(
                "() => !document.querySelector('#unsaved-list').textContent.includes('Undo')"
            )
            expect(page.locator("#undo")).to_be_visible()
            page.keyboard.press("u")
            labels, changes = stack.pop(), changes + 1
        elif act == "add" or (act == "take off" and labels[id]):
            card(page, id).click()
            stack.append(json.loads(json.dumps(labels)))
            if act == "add":
                tag(page, f"tag {step}")
                labels[id].append(f"tag {step}")
            else:
                page.get_by_label(f"Take off {labels[id].pop()}", exact=True).click()
            page.keyboard.press("Escape")
            changes += 1
        expect(page.locator("#viewer")).to_be_hidden()

    expect(page.locator("#unsaved-list li")).to_have_count(0, timeout=120_000)
    network.writes_fail = True
    card(page, IDS[0]).click()
    tag(page, "stranded")
    page.reload()
    expect(page.locator("#unsaved li")).to_have_text([f"Add stranded to {IDS[0]}: not saved yet"])
    while not network.is_quiet():
        page.wait_for_timeout(100)
    library = rk.Library(service.index)
    assert {id: sorted(library.entry(id).labels) for id in IDS} == {
        id: sorted(labels[id]) for id in IDS
    }
    assert len(service.log()) == changes
