"""The page by keyboard, by touch, in Firefox, and as axe sees it."""

import os
import shutil

import pytest
from playwright.sync_api import expect

import rcdh_keras as rk
from tests.app.browser import AXE, NEEDS_CHROMIUM, PHONE, card, search, tag, view, visiting

pytestmark = [*NEEDS_CHROMIUM, pytest.mark.slow]
FIREFOX = shutil.which("firefox-esr") or shutil.which("firefox")
GECKODRIVER = shutil.which("geckodriver")


def tab_to(page, target, key="Tab"):
    expect(target).to_be_visible()
    for _ in range(60):
        if target.evaluate("(one) => one === document.activeElement"):
            return
        page.keyboard.press(key)
    raise AssertionError(f"Tab does not reach {target}")


def test_every_job_by_keyboard(page, service, photos):
    keys = page.keyboard

    def press(name):
        tab_to(page, page.get_by_role("button", name=name).first)
        keys.press("Enter")

    press("Untagged")
    expect(page.locator("#status")).to_contain_text("Photos without tags")
    press("View 000.jpg")
    expect(page.locator("#suggested li").first).to_be_visible()
    keys.press("a")
    keys.press("ArrowRight")
    expect(page.locator("#view-title")).to_have_text("001.jpg")
    press("No, ")
    press("Remove")
    tab_to(page, page.locator("#really-delete:enabled"))
    keys.press("Enter")
    keys.press("Escape")
    expect(card(page, "002.jpg")).to_be_focused()
    for key in ("x", "ArrowRight", "x"):
        keys.press(key)
    tag(page, "holiday")
    keys.press("Escape")
    expect(page.locator("#selection")).to_be_hidden()
    keys.press("/")
    keys.type("holiday\n")
    expect(page.locator(".card .shared")).to_have_text(["holiday"] * 2)
    press("Filters")
    tab_to(page, page.locator("#from"))
    keys.type("2020\n")
    press("Drop the filters")
    press("Changes")
    press("Bring back")
    keys.press("Escape")
    press("Review")
    expect(page.locator("#review-picture img")).to_have_count(1)
    page.wait_for_timeout(300)
    keys.press("n")
    keys.press("Escape")
    with page.expect_file_chooser() as chooser:
        press("Search by photo")
    chooser.value.set_files(photos.paths[70])
    press("Add to the library")
    press("Show: 070.jpg")
    expect(page.locator("#view-title")).to_have_text("070.jpg")
    done = [change["what"].split()[0] for change in service.log()]
    assert done == ["Edited", "Edited", "Removed", "Edited", "Undid", "Edited", "Uploaded"]


def test_by_touch_at_a_phones_width(chromium, service):
    with visiting(chromium, service, **PHONE) as page:
        finger = page.context.new_cdp_session(page)

        def swipe(start, end):
            for kind, places in (("Start", [start]), ("Move", [200]), ("Move", [end]), ("End", [])):
                points = [{"x": x, "y": 100} for x in places]
                finger.send(
                    "Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points}
                )

        card(page, "001.jpg").tap()
        for start, end, name in ((300, 80, "002.jpg"), (80, 300, "001.jpg")):
            swipe(start, end)
            expect(page.locator("#view-title")).to_have_text(name)
        box = page.locator("#delete").bounding_box()
        for _ in range(2):
            page.touchscreen.tap(box["x"] + 20, box["y"] + 20)
        page.locator("#keep-photo").tap()
        page.get_by_label("Yes, ").first.tap()
        expect(page.locator("#last-edit")).to_contain_text("to 001.jpg.")
        page.locator("#close").tap()
        page.get_by_label("Select 004.jpg").tap()
        page.locator("#many-labels").fill("holiday")
        page.get_by_role("button", name="Add", exact=True).tap()
        expect(page.locator("#last-edit")).to_have_text("Added holiday to 004.jpg.")
        page.locator("#more-filters").tap()
        search(page, "holiday")
        expect(page.locator(".card").first).to_contain_text("004.jpg")
        assert (
            page.evaluate("document.documentElement.scrollWidth") <= 375 and len(service.log()) == 2
        )


@pytest.mark.skipif(not AXE.is_file(), reason="npm install --prefix build/axe axe-core")
@pytest.mark.parametrize("device", [{"color_scheme": "light"}, {"color_scheme": "dark", **PHONE}])
def test_axe_finds_nothing_serious(device, chromium, service, photos):
    def check(shown):
        expect(page.locator(shown).first).to_be_visible()
        found = page.evaluate("axe.run()")["violations"]
        serious = [one for one in found if one["impact"] in ("serious", "critical")]
        assert not [
            (one["id"], one["nodes"][0]["html"], one["nodes"][0]["failureSummary"])
            for one in serious
        ]

    with visiting(chromium, service, **device) as page:
        page.evaluate(AXE.read_text())
        page.locator("#more-filters").click()
        check("#tree button")
        page.set_input_files("#file", photos.paths[70:72])
        page.locator("#text").fill("re")
        check("#options li")
        search(page, "red")
        page.get_by_role("button", name="Add all 2").click()
        page.locator(".select").first.click()
        check("#uploads [data-status=saved]")
        page.locator("#clear").click()
        page.route("**/photos/labels?*", lambda route: route.abort())
        view(page, "000.jpg")
        tag(page, "ant")
        page.locator("#delete").click()
        check("#unsaved li")
        for closer, opener, shown in (
            ("close", "review", "#yes"),
            ("close-review", "changes", "#changes img"),
        ):
            page.locator(f"#{closer}").click()
            page.locator(f"#to-{opener}").click()
            check(shown)


@pytest.mark.skipif(not (FIREFOX and GECKODRIVER), reason="It needs Firefox and geckodriver")
def test_the_main_paths_in_firefox(service, photos):
    from selenium import webdriver
    from selenium.webdriver.common.keys import Keys
    from selenium.webdriver.support.wait import WebDriverWait

    options = webdriver.FirefoxOptions()
    options.binary_location = os.path.realpath(FIREFOX)
    options.add_argument("--headless")

    def find(selector, text=""):
        script = "const one = document.querySelector(arguments[0]); "
        script += "return one?.checkVisibility() && one.textContent.includes(arguments[1]) && one"
        return WebDriverWait(firefox, 30, 0.1).until(
            lambda _: firefox.execute_script(script, selector, text)
        )

    def press(*keys):
        webdriver.ActionChains(firefox).send_keys(*keys).perform()

    with webdriver.Firefox(options, webdriver.FirefoxService(GECKODRIVER)) as firefox:
        firefox.get(service.url)
        find(".card", "000.jpg")
        find("#text").send_keys("reds", Keys.ENTER)
        find("#status", "likely photos")
        firefox.find_element("id", "file").send_keys(photos.paths[77])
        find("#query-labels button")
        find("#status", "nearest photos")
        find(".open").click()
        press("s")
        find("#query-labels:not(:has(button))+*+*+#look-control")
        firefox.back()
        firefox.refresh()
        find("#query-title", "077.jpg")
        find("#query-actions button").click()
        find("#uploads-count", "Added 1 of 1")
        find("#clear").click()
        find(".card", "000.jpg").click()
        find("#suggested li")
        service.stop()
        press("t", "ant", Keys.ENTER, Keys.ARROW_RIGHT, "t", "bee", Keys.ENTER)
        find("#unsaved", "Add bee to 001.jpg")
        service.start()
        firefox.refresh()
        find("#last-edit", "Added bee to 001.jpg")
        press("u")
        find("#last-edit", "Undone")
    service.stop()
    library = rk.Library(service.index)
    assert [library.entry(id).labels for id in ("000.jpg", "001.jpg")] == [["ant"], []]
