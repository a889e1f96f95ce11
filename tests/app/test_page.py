"""Finding photos on the page, in real Chromium."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

import rcdh_keras as rk
from rcdh_keras.library.indexing import changes
from tests.app.browser import (
    NEEDS_CHROMIUM,
    Service,
    card,
    is_on_top,
    search,
    send_files,
    view,
    visiting,
)
from tests.app.conftest import MARKUP
from tests.library.albums import shoot

pytestmark = NEEDS_CHROMIUM
FIRST_SHOWN = """() => [...document.querySelectorAll(".card")].find((one) => {
  const box = one.getBoundingClientRect();
  return box.bottom > 100 && box.top < innerHeight;
})?.querySelector(".name").textContent"""


def test_browsing_without_the_right_to_write(chromium, index, photos):
    with visiting(chromium, Service(index.place, writable=False)) as page:
        cards, title = page.locator(".card"), page.locator("#query-title")
        view(page, "001.jpg")
        expect(page.locator("#view-picture .large")).to_have_js_property("naturalWidth", 48)
        expect(page.locator("#delete")).to_be_hidden()
        page.keyboard.press("ArrowRight")
        page.reload()
        expect(page.locator("#view-title")).to_have_text("002.jpg")
        expect(cards.first).to_be_attached()
        page.keyboard.press("Escape")
        expect(card(page, "002.jpg")).to_be_focused()

        chip = page.locator("#filters button", has_text=MARKUP)
        expect(chip.locator("small")).to_have_text(str(photos.labels[:, 0].sum()))
        chip.click()
        expect(page.locator("#status")).to_have_text(f"{photos.labels[:, 0].sum()} photos")
        expect(cards.filter(has_not_text=MARKUP)).to_have_count(0)
        cards.last.locator(".similar").click()
        expect(title).to_contain_text(".jpg")
        expect(page.locator("#look")).to_be_hidden()
        for event in ("drop", "paste"):
            send_files(page, event, __file__)
            expect(page.locator("#failure")).to_contain_text("not a photo in a known format")
            send_files(page, event, photos.paths[5])
            expect(page.locator("#status")).to_have_text("The nearest photos come first.")
            expect(page.locator("#failures")).to_be_hidden()


def test_back_leads_to_ones_own_photo_and_no_press_does_nothing(page, photos):
    title = page.locator("#query-title")
    expect(page.locator(".card").first).to_be_visible()
    page.set_input_files("#file", photos.paths[77])
    expect(title).to_have_text("077.jpg")
    page.locator("#look").fill("1")
    for _ in range(2):
        view(page, "077.jpg")
        page.keyboard.press("ArrowRight")
        page.locator("#close").click()
    page.locator(".open").nth(3).click()
    page.keyboard.press("s")
    expect(title).not_to_have_text("077.jpg")
    page.go_back()
    for _ in range(2):
        expect(title).to_have_text("077.jpg")
        expect(page.locator("#query-photo")).to_have_js_property("naturalWidth", 48)
        expect(page.locator(".card").first).to_contain_text("077.jpg")
        page.reload()
    page.go_back()
    expect(page.locator("#query")).to_be_hidden()


def test_the_box_holds_what_is_in_force(page, photos):
    box, chips = page.locator("#text"), page.locator("#filters button")
    search(page, "reds and bleu, xyzzy")
    expect(page.locator("#understood")).to_contain_text("“bleu” for blue. No label is called")
    expect(box).to_have_value("reds and bleu, xyzzy")
    expect(page.locator("#divider")).to_be_attached()
    search(page, "pink")
    expect(page.locator("#status")).to_contain_text("No label is called “pink”, and this library")
    page.locator("#status-actions").get_by_role("button", name="green").click()
    expect(box).to_have_value("green")
    page.go_back()
    expect(box).to_have_value("pink")
    box.fill("")
    expect(page).to_have_url(re.compile("/$"))

    box.fill("YEL")
    expect(page.get_by_role("option").first).to_have_text("yellowsearch")
    page.keyboard.press("ArrowUp")
    page.keyboard.press("Enter")
    expect(chips.and_(page.locator("[aria-pressed=true]"))).to_contain_text("yellow")
    search(page, "003.jpg")  # It has no tag.
    expect(page.locator(".card")).to_have_text([re.compile("003.jpg")])
    page.get_by_role("button", name="Untagged").click()
    expect(box).to_have_value("")


def test_the_counts_follow_the_search(page, service):
    found = rk.Library(service.index).search(words=["red"], k=120)
    likely = [one["labels"] for one in found if one["likely"]]
    page.goto(f"{service.url}?word=red")  # As an earlier release wrote it.
    expect(page.locator("#status")).to_have_text(
        f"{len(likely)} likely photos, then the next nearest"
    )
    count = page.locator("#filters [data-key=blue] small")
    expect(count).to_have_text(str(sum("blue" in labels for labels in likely)))


def test_a_failure_shows_wherever_one_is_and_can_be_tried_again(page):
    page.set_viewport_size({"width": 800, "height": 500})
    expect(page.locator(".card").first).to_be_visible()
    page.mouse.wheel(0, 9000)
    page.route("**/photo?*", lambda route: route.abort())
    page.route("**/thumbnail?id=119.jpg&size=*", lambda route: route.abort())
    view(page, "119.jpg")
    expect(page.locator("#failure")).to_contain_text("Could not load this photo. The service does")
    assert is_on_top(page.locator("#failure"))
    page.unroute_all()
    page.locator("#load-again").click()
    expect(page.locator("#failures")).to_be_hidden()
    page.locator("#view-picture button").click()
    expect(page.locator("#view-picture .large")).to_have_js_property("naturalWidth", 48)


def test_the_viewer_never_shows_the_photo_before(page):
    page.route("**/thumbnail?id=001.jpg*", lambda route: None)  # It never arrives.
    view(page, "000.jpg")
    expect(page.locator("#view-picture .large")).to_have_js_property("naturalWidth", 48)
    page.evaluate("window.before = [...document.querySelectorAll('#view-picture img')]")
    page.keyboard.press("ArrowRight")
    expect(page.locator("#view-title")).to_have_text("001.jpg")
    assert not page.evaluate("before.some((one) => one.isConnected)")


def test_dates_folders_ratings_the_tree_and_progress(chromium, exported, tmp_path):
    keywords = ["Places|France|Paris"], ["Places|France|Lyon"], ["Places|Peru", "cat"], []
    for at, own in enumerate(keywords):
        path = tmp_path / f"p/{('trips/a', 'home')[at % 2]}/{at}.jpg"
        shoot(path, at, at + 1, own, f"202{at}:05:17 09:30:00")
    rk.Library(tmp_path / "index", exported).add(rk.data.load(tmp_path / "p", format="keywords"))
    with visiting(chromium, Service(tmp_path / "index")) as page:
        names, tree = page.locator(".card .name"), page.locator("#tree")
        page.get_by_role("button", name="Filters", exact=True).click()
        expect(tree.locator("[aria-pressed]")).to_have_text(["Places3", "cat1"])
        for name in ("Places", "France"):
            page.get_by_label(f"Labels under {name}").click()
        tree.locator("[data-key=France]").click()
        expect(names).to_have_text(["1.jpg", "0.jpg"])
        expect(tree.locator("[aria-pressed]")).to_have_text(
            ["Places2", "France2", "Lyon1", "Paris1"]
        )
        page.go_back()
        expect(folders := page.locator("#folders option")).to_have_count(3)
        assert folders.evaluate_all("(all) => all.map((one) => one.value)") == [
            "home",
            "trips",
            "trips/a",
        ]
        for field, value, due in (
            ("folder", "trips", "02"),
            ("from", "2021", "2"),
            ("folder", "", "132"),
        ):
            page.locator(f"#{field}").fill(value)
            page.keyboard.press("Enter")
            expect(names).to_have_text([f"{number}.jpg" for number in due])
        page.locator("#rating").select_option("3")
        page.locator("#until").fill("2022-05")
        page.keyboard.press("Enter")
        page.reload()
        expect(names).to_have_text(["2.jpg"])
        page.get_by_role("button", name="Drop the filters").click()
        expect(names).to_have_count(4)

        with changes.published(tmp_path / "index", 900) as advance:
            advance(100)
            page.reload()
            expect(page.locator("#indexing")).to_contain_text("100 of 900 photos. You can search")
            rk.Library(tmp_path / "index").add(shoot(tmp_path / "new.jpg", 9))
            advance(1)
            page.get_by_role("button", name="Show the new photos too").click()
            expect(names).to_have_count(5)
        expect(page.locator("#indexing")).to_be_hidden()


@pytest.mark.slow
@pytest.mark.parametrize("query", ["", "?id=00000"])
def test_10000_photos_take_few_nodes_and_back_keeps_the_place(query, chromium, album, tmp_path):
    source = rk.open_index(album)
    entry, index = source.get(["000.jpg"])[0], rk.open_index(tmp_path / "large", source.bits)
    codes = np.random.default_rng(0).integers(0, 16, (10_000, len(entry.code)), np.uint8) << 4
    index.encoder = source.encoder
    index.put(entry.changed(id=f"{at:05}", code=code) for at, code in enumerate(codes))
    index.commit()
    with visiting(chromium, Service(tmp_path / "large", writable=False)) as page:
        page.route("**/thumbnail?*", lambda route: route.fulfill(path=entry.file.path))
        page.goto(page.url + query + "&look=0" * bool(query))
        last, most = page.locator('.card[aria-posinset="10000"]'), 0
        while not last.count():
            page.keyboard.press("End")
            page.wait_for_timeout(100)
            most = max(most, page.evaluate("document.querySelectorAll('*').length"))
        assert most < 1500
        page.evaluate("scrollTo(0, 123456)")
        page.wait_for_timeout(300)
        place, top = page.wait_for_function(FIRST_SHOWN).json_value(), page.evaluate("scrollY")
        search(page, "red")
        expect(page.locator("#understood")).to_contain_text("red")
        assert page.evaluate("scrollY") == 0
        for again in (page.go_back, page.reload):
            again()
            page.wait_for_function(f"() => Math.abs(scrollY - {top}) < 3")
            page.wait_for_function(f"(place) => ({FIRST_SHOWN})() === place", arg=place)
