"""The page, in real Chromium, against a real `rcdh serve`."""

import contextlib
import re
import shutil
from pathlib import Path

import pytest
import requests
from playwright.sync_api import expect, sync_playwright

import rcdh_keras as rk
from benchmarks.serving import serving
from tests.app.conftest import MARKUP
from tests.samples import rcdh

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


@contextlib.contextmanager
def visiting(*arguments):
    with serving(*arguments) as (url, _), sync_playwright() as playwright:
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


def test_browsing(index, photos):
    with visiting(index.place) as page:
        cards, title, status = map(page.locator, (".card", "#query-title", "#status"))
        expect(cards).to_have_count(48)
        expect(cards.first).to_contain_text(MARKUP)
        cards.last.scroll_into_view_if_needed()
        expect(cards.nth(95)).to_be_attached()

        cards.first.locator(".open").press("Enter")
        expect(page.locator("#view-title")).to_contain_text(MARKUP)
        expect(page.locator("#view-photo")).to_have_js_property("naturalWidth", 48)
        expect(page.locator("#delete")).to_be_hidden()
        page.keyboard.press("ArrowRight")
        page.reload()
        expect(page.locator("#view-title")).to_have_text("001.jpg")
        expect(cards.nth(1)).to_be_attached()
        page.keyboard.press("Escape")
        expect(cards.nth(1).locator(".open")).to_be_focused()
        page.keyboard.press("Enter")
        page.keyboard.press("ArrowLeft")
        page.keyboard.press("s")
        expect(title).to_contain_text(MARKUP)
        expect(title).to_be_focused()
        expect(cards.first.locator(".shared")).to_have_count(int(photos.labels[0].sum()))
        expect(page.locator("#look")).to_be_hidden()

        chip = page.locator("#filters button", has_text=MARKUP)
        expect(chip.locator("small")).to_have_text(str(photos.labels[:, 0].sum()))
        chip.click()
        expect(cards.filter(has_not_text=MARKUP)).to_have_count(0)
        page.go_back()
        expect(chip).to_have_attribute("aria-pressed", "false")
        page.get_by_role("combobox", name="Search").fill("YEL")
        page.keyboard.press("ArrowDown")
        page.keyboard.press("Enter")
        expect(page.locator("#filters [aria-pressed=true]")).to_contain_text("yellow")
        page.go_back()

        page.set_input_files("#file", photos.paths[5])
        expect(title).to_have_text("005.jpg")
        for event in ("drop", "paste"):
            page.evaluate(SEND_FILE, [event, list(b"not a photo")])
            expect(status).to_contain_text("not a photo in a known format")
            page.evaluate(SEND_FILE, [event, list(Path(photos.paths[5]).read_bytes())])
            expect(status).to_have_text("The 48 nearest photos")

        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert requests.get(page.url, headers={"Host": "other.example"}).status_code == 400


def test_words_looks_and_editing(label_export, photos, tmp_path):
    rk.Library(tmp_path, label_export).add(photos)
    with visiting(tmp_path, "--writable") as page:
        cards, box = page.locator(".card"), page.get_by_placeholder("Search by words")
        box.fill("re")
        expect(page.get_by_role("option").first).to_have_text("redsearch")
        box.fill("reds and bleu, xyzzy")
        box.press("Enter")
        expect(cards.first.locator(".shared")).to_have_count(2)
        expect(page.locator("#query-words button")).to_have_text(["red ✕", "blue ✕"])
        expect(page.locator("#understood")).to_contain_text("“bleu” for blue. No label is called")
        box.fill("pink")
        box.press("Enter")
        expect(page.locator("#status")).to_contain_text("no label 'pink'")

        page.set_input_files("#file", photos.paths[77])
        tags = page.locator("#query-labels button")
        expect(tags).to_have_count(len(photos.labels_of(77)))
        expect(page.locator("#look")).to_have_value("0.6")
        page.locator("#look").fill("1")
        expect(cards.first).to_contain_text("077.jpg")
        tags.first.click()
        page.get_by_role("button", name="Add to the library").click()
        labels = page.locator("#view-labels button")
        expect(page.locator("#view-title")).to_have_text("077.jpg")
        expect(page.locator("#viewer .last-edit")).to_contain_text("is identical to 077.jpg")
        expect(labels).to_have_count(len(photos.labels_of(77)) - 1)
        page.get_by_label("New label").fill(MARKUP)
        page.keyboard.press("Enter")
        expect(labels.last).to_contain_text(MARKUP)
        id = re.search("view=([^&]+)", page.url)[1]
        assert MARKUP in rk.Library(tmp_path).entry(id).labels
        page.get_by_role("button", name="Remove", exact=True).click()
        page.get_by_role("button", name="Remove? Its file stays").click()
        expect(page.locator("#viewer")).to_be_hidden()
        expect(page.locator("#size")).to_contain_text("120 photos")

        page.set_input_files("#files", [*photos.paths[:2], __file__])
        expect(page.locator("#status")).to_contain_text("Added 2 photos. test_page.py: This photo")
        expect(cards.nth(1).locator(".open img")).to_have_attribute("src", re.compile("upload-"))


@pytest.mark.slow
def test_tagging_by_keyboard_reaches_the_next_encoder(
    label_export, backbone_file, photos, tmp_path
):
    old, new, run = (tmp_path / name for name in ("old", "new", "run"))
    bare = [row for row in range(120) if len(photos.labels_of(row)) > 1][:4]
    first, second, *others = (photos.ids[row] for row in bare)
    lines = (
        f"{id},{'' if row in bare else '|'.join(photos.labels_of(row))}"
        for row, id in enumerate(photos.ids)
    )
    (source := tmp_path / "tags.csv").write_text("\n".join(["image,labels", *lines]))
    folder = Path(photos.paths[0]).parent
    assert rcdh("index", label_export, source, "--images", folder, "--out", old).status == 0
    yes, no, *_ = (tag["label"] for tag in rk.Library(old).suggest_tags(id=first))
    all_of_second = [tag["label"] for tag in rk.Library(old).suggest_tags(id=second)]
    with visiting(old, "--writable") as page:
        cards, labels, keys = (
            page.locator(".card"),
            page.locator("#view-labels button"),
            page.keyboard,
        )
        page.get_by_role("button", name="Untagged").press("Enter")
        expect(cards).to_have_count(4)
        cards.first.locator(".open").press("Enter")
        for key in ("y", "n", "ArrowRight", "a", "t"):
            keys.press(key)
        keys.type("my cat, Sofa\nmistake\n")
        expect(labels.last).to_have_text("mistake ✕")
        keys.press("Control+z")
        expect(labels).to_have_text([f"{name} ✕" for name in (*all_of_second, "my cat", "Sofa")])
        keys.press("Escape")
        expect(page.locator("#viewer")).to_be_hidden()
        for at in (2, 3):
            cards.nth(at).locator(".select").press("Space")
        keys.type("tholiday\noops\n")
        expect(cards.nth(3)).to_contain_text("oops")
        page.get_by_role("button", name="Undo").click()
        expect(cards.nth(3)).not_to_contain_text("oops")

        flags = f"--method label-first --backbone {backbone_file} --bits 16 --epochs 2 --queries 0"
        assert rcdh("train", old, "--out", run, *flags.split()).status == 0
        assert rcdh("index", run, old, "--out", new).status == 0
        assert requests.get(page.url.partition("?")[0] + "search?word=holiday").ok
    assert rcdh("index", run, source, "--images", folder, "--out", new).status == 0
    library = rk.Library(new)
    assert {"my cat", "holiday"} <= set(library.encoder.label_names) and len(library) == 120
    assert (library.entry(first).labels, library.entry(first).absent_labels) == ([yes], [no])
    assert set(library.entry(second).labels) == {*all_of_second, "my cat", "Sofa"}
    assert [library.entry(id).labels for id in others] == [["holiday"]] * 2
