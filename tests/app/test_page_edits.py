"""Tagging on the page, also while things fail."""

import asyncio
import re
import shutil

import pytest
from playwright.sync_api import expect

import rcdh_keras as rk
from tests.app.browser import NEEDS_CHROMIUM, card, is_on_top, search, send_files, tag, view
from tests.app.conftest import MARKUP

pytestmark = [*NEEDS_CHROMIUM, pytest.mark.slow]


def saved(page, text):
    expect(page.locator("#last-edit")).to_have_text(text)


def test_edits_outlast_a_stopped_service_and_a_reload(page, service, album, tmp_path):
    view(page, "000.jpg")
    service.stop()
    for name in ("ant", MARKUP, "cow"):
        tag(page, name)
        page.keyboard.press("ArrowRight")
    unsaved = page.locator("#unsaved li")
    due = ["Add ant to 000.jpg", f"Add {MARKUP} to 001.jpg", "Add cow to 002.jpg"]
    expect(unsaved).to_contain_text(due)
    assert is_on_top(unsaved.first)
    # The reload fails before the error page has loaded, which would abort the next navigation.
    with page.expect_event("load"), pytest.raises(Exception, match="ERR_CONNECTION_REFUSED"):
        page.reload()
    assert page.context.warnings

    own, service.index = service.index, shutil.copytree(album, tmp_path / "another")
    service.start()
    page.goto(service.url)
    expect(page.locator("#size")).to_have_text("120 photos")
    service.stop()
    assert not service.log()
    service.index = own
    service.start()
    page.reload()
    saved(page, "Added cow to 002.jpg.")
    assert [change["labels"] for change in service.log()] == [["ant"], [MARKUP], ["cow"]]


def test_an_undo_that_fails_stays_and_the_list_outlasts_a_reload(page, service):
    for name in ("000.jpg", "001.jpg"):
        view(page, name)
        tag(page, "ant")
        saved(page, f"Added ant to {name}.")
        page.keyboard.press("Escape")
    view(page, "001.jpg")
    tag(page, "ANT")
    saved(page, "Nothing changed for 001.jpg.")
    page.reload()
    page.route("**/undo?*", lambda route: route.abort())
    page.locator("#undo").click()
    expect(page.locator("#unsaved li")).to_have_text(["Undo: Added ant to 001.jpg: not saved yet"])
    page.keyboard.press("u")
    page.unroute_all()
    saved(page, "Undone: Added ant to 001.jpg.")
    expect(page.locator("#view-labels button")).to_have_count(0)
    assert [service.labels(id) for id in ("000.jpg", "001.jpg")] == [["ant"], []]


def test_a_search_finds_the_tags_that_were_on_their_way(page, service):
    async def slow_writes(app, scope, receive, send):
        await asyncio.sleep(scope["method"] == "PATCH")
        await app(scope, receive, send)

    service.disturb = slow_writes
    view(page, "000.jpg")
    for key in ("ArrowRight", "Escape"):
        tag(page, "holiday")
        page.keyboard.press(key)
    search(page, "holiday")
    expect(page.locator(".card .shared")).to_have_text(["holiday"] * 2)


def test_a_refused_edit_names_its_photo_and_lets_later_ones_pass(page, service):
    view(page, "000.jpg")
    tag(page, "x" * 201)
    page.keyboard.press("ArrowRight")
    tag(page, "ant")
    saved(page, "Added ant to 001.jpg.")
    expect(page.locator("#unsaved li")).to_contain_text("to 000.jpg: not saved. A label must be")
    page.locator("#unsaved").get_by_text("Dismiss").click()
    expect(page.locator("#unsaved")).to_be_hidden()


def test_a_removal_needs_a_second_decision_and_can_be_undone(page, service):
    view(page, "000.jpg")
    page.locator("#delete").dblclick()
    page.locator("#keep-photo").click()
    for _ in range(15):
        page.keyboard.down("Enter")
        page.wait_for_timeout(60)
    page.keyboard.up("Enter")
    assert not service.log()
    page.locator("#really-delete").dblclick()
    saved(page, "Removed 000.jpg.")
    page.keyboard.press("Escape")
    expect(card(page, "000.jpg")).to_have_count(0)
    page.get_by_role("button", name="Changes").click()
    page.locator("#removed").get_by_role("button", name="Bring back: Removed 000.jpg").click()
    expect(page.locator("#changes li")).to_contain_text(["Undid change 1", "Undone"])
    page.go_back()
    expect(card(page, "000.jpg")).to_be_visible()
    assert len(service.log()) == 2


def test_uploads_say_what_became_of_each_and_interrupt_nothing(page, service, photos):
    expect(page.locator(".card").first).to_be_visible()
    send_files(page, "drop", photos.paths[70], __file__, *photos.paths[71:73])
    held = []

    def cut_off(route):
        """The third is stored, and its answer is lost."""
        if len(held) < 2:
            route.continue_()
        elif len(held) == 2:
            route.fulfill(response=route.fetch(), status=502)
        else:
            route.abort()
        held.append(route)

    expect(page.locator("#query-labels button")).to_have_count(len(photos.labels_of(70)))
    page.locator("#query-labels button").first.click()
    page.route(re.compile(r"/photos\?(?!.*cursor)"), cut_off)
    page.get_by_role("button", name="Add all 4").click()
    rows = page.locator("#uploads li")
    due = ["py: not saved. This photo", "070.jpg: saved, and identical to 070.jpg", "071.jpg: not"]
    expect(rows).to_contain_text([*due, "072.jpg: not saved yet"])
    page.reload()
    expect(rows).to_contain_text(due)
    page.locator(".open").first.click()
    title = page.locator("#view-title").inner_text()
    page.keyboard.press("t")
    page.keyboard.type("half a wo")
    page.unroute_all()
    expect(page.locator("#uploads-count")).to_have_text(
        "Added 3 of 4 photos. 1 could not be added."
    )
    page.keyboard.type("rd\n")
    saved(page, f"Added half a word to {title}.")
    expect(rows.first).to_contain_text(due[0])
    uploads = [one for one in rk.open_index(service.index).entries() if "upload" in one.id]
    assert sorted(one.name for one in uploads) == ["070.jpg", "071.jpg", "072.jpg"]
    first = next(one for one in uploads if one.name == "070.jpg")
    assert len(first.absent_labels) == 1 == len(photos.labels_of(70)) - len(first.labels)


def test_another_tabs_tags_make_the_list_skip_no_photo(page, service):
    page.route("**/page/results.js", smaller_pages)
    page.set_viewport_size({"width": 500, "height": 300})
    page.goto(f"{service.url}?untagged")
    expect(page.locator(".card").first).to_be_attached()
    other = page.context.new_page()
    other.goto(f"{service.url}?untagged")
    card(other, "000.jpg").press("x")
    other.get_by_label("Select 009.jpg").click(modifiers=["Shift"])
    tag(other, "ant")
    saved(other, "Added ant to 000.jpg, 001.jpg, 002.jpg and 7 more.")
    expect(page.locator(".card.tagged").first).to_be_attached()
    expect(page.locator(".card").first).to_have_attribute("aria-setsize", "-1")
    page.mouse.wheel(0, 2000)
    expect(page.locator(".card").first).to_have_attribute("aria-setsize", "60")


def smaller_pages(route):
    script = route.fetch()
    route.fulfill(response=script, body=script.text().replace("PAGE = 200", "PAGE = 45"))


def test_keys_work_after_typing_and_a_spelling_is_free_after_an_undo(page, service):
    view(page, "000.jpg")
    labels = page.locator("#view-labels button")
    tag(page, "Rome, rome")
    saved(page, "Added Rome to 000.jpg.")
    page.keyboard.press("u")
    saved(page, "Undone: Added Rome to 000.jpg.")
    expect(page.locator("#known-labels option[value=Rome]")).to_have_count(0)
    tag(page, "rome")
    saved(page, "Added rome to 000.jpg.")
    page.keyboard.press("y")
    expect(labels).to_have_count(2)
    expect(page.locator("#new-label")).to_have_value("")
    assert "rome" in service.labels("000.jpg")


def test_the_review_takes_a_key_for_each_answer(page, service):
    first, second, third = rk.Library(service.index).questions(3)
    page.get_by_role("button", name="Review").click()
    for question, key in ((first, "y"), (second, "y"), (third, "u"), (second, "n")):
        expect(page.locator("#review-name")).to_have_text(question["id"])
        expect(page.locator("#question")).to_have_text(f"Does it show “{question['label']}”?")
        expect(page.locator("#review-picture img")).to_have_count(1)
        page.wait_for_timeout(300)
        page.keyboard.press(key)
    saved(page, f"Ruled out {second['label']} for {second['id']}.")
    entries = [rk.Library(service.index).entry(one["id"]) for one in (first, second)]
    said = [(entry.labels, entry.absent_labels) for entry in entries]
    assert said == [([first["label"]], []), ([], [second["label"]])]
