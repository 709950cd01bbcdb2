"""Uses the dashboard in Chromium as a person would, with the keyboard alone.

scripts/browser.sh starts the cluster, runs this, and then compares the files that were downloaded
and restored. In that cluster node0 is paired with node1 to node5.
"""

import argparse
import re
import shutil
import sys
from pathlib import Path
from typing import Literal

from playwright.sync_api import Page, expect, sync_playwright

# Long enough for a debug build to back up or restore the test folder on a busy machine.
TIMEOUT_MS = 120_000
NOT_EMPTY = re.compile(r"\S")
# The dashboard is on loopback, so Chromium has no need to look up any name.
CHROMIUM_FLAGS = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


def expect_text(page: Page, text: str) -> None:
    """Waits until the text is visible somewhere on the page."""
    expect(page.locator("body")).to_contain_text(text, use_inner_text=True)


def focus(page: Page, selector: str) -> None:
    """Focuses the first match. This fails for a control that the keyboard cannot use."""
    control = page.locator(selector).first
    expect(control).to_be_visible()
    control.focus()
    expect(control).to_be_focused()


def type_into(page: Page, selector: str, text: str) -> None:
    focus(page, selector)
    page.keyboard.insert_text(text)


def press_enter(page: Page, selector: str) -> None:
    focus(page, selector)
    page.keyboard.press("Enter")


def screenshot(page: Page, path: Path, width: int, scheme: Literal["light", "dark"]) -> None:
    """Saves a picture of the whole page, and checks that it needs no sideways scrolling."""
    page.emulate_media(color_scheme=scheme)
    page.set_viewport_size({"width": width, "height": 600})
    page_width = page.evaluate("document.documentElement.scrollWidth")
    assert page_width <= width, f"the page is {page_width} px wide on a {width} px screen"
    page.screenshot(path=path, full_page=True)


def invite(page: Page, url: str, screenshots: Path) -> str:
    """Makes an invite, checks that its QR code loads, and returns its text."""
    page.goto(url)
    expect_text(page, "node0")
    press_enter(page, "#invite button")
    code = page.locator("#code-text")
    expect(code).to_have_value(NOT_EMPTY)
    expect(page.locator("#qr")).not_to_have_js_property("naturalWidth", 0)
    # These daemons listen on loopback alone, so no other home could reach them.
    expect(page.locator("#offer")).to_contain_text("Strangers there would learn")
    expect(page.locator("#go-public")).to_be_visible()
    screenshot(page, screenshots / "first-run.png", 1000, "light")
    return code.input_value()


def join(page: Page, url: str, code: str) -> None:
    page.goto(url)
    expect_text(page, "node0")
    expect(page.locator("#code")).to_have_js_property("hidden", True)
    type_into(page, "#join input", code)
    press_enter(page, "#join button")
    expect_text(page, "Paired with node1")


def confirm_phrase(page: Page) -> None:
    """Reads the 24 words, and types back the ones that the page asks for."""
    press_enter(page, "#show-words button")
    shown = page.locator("#words li")
    expect(shown).to_have_count(24)
    words = shown.all_inner_texts()

    press_enter(page, "#written")
    questions = page.locator("#asked input")
    expect(questions.first).to_be_visible()
    for question in questions.all():
        # Each input is named after the index of the word that it asks for.
        index = question.get_attribute("name")
        assert index is not None
        type_into(page, f"#asked [name='{index}']", words[int(index)])
    press_enter(page, "#confirm button")
    expect(page.locator("#phrase")).to_have_js_property("hidden", True)


def back_up(page: Page, folder: Path) -> None:
    type_into(page, "#add-folder input", str(folder))
    press_enter(page, "#add-folder button")
    expect_text(page, f"{folder.name} is not backed up yet")
    press_enter(page, "#controls button")
    expect_safe_snapshot(page)
    expect_text(page, "It survives the loss of any 3")


def expect_safe_snapshot(page: Page) -> None:
    expect_text(page, "Your data is safe.")
    expect(page.locator("#snapshots")).to_have_value(NOT_EMPTY)


def browse(page: Page) -> None:
    """Opens the newest snapshot. A file name that looks like markup must be shown as text."""
    press_enter(page, "#browse button")
    expect_text(page, "<img src=x")


def restore(page: Page, target: Path) -> None:
    type_into(page, "#restore input", str(target))
    press_enter(page, "#restore button")
    expect_text(page, "Restored 2 files")


def download(page: Page, downloads: Path) -> None:
    """Opens the snapshot's subfolder, and saves the file in it under the name that is offered."""
    press_enter(page, "#files button")
    expect_text(page, "beach.jpg")
    with page.expect_download() as started:
        press_enter(page, "#files a")
    started.value.save_as(downloads / started.value.suggested_filename)


def pause(page: Page) -> None:
    press_enter(page, "#pause")
    expect_text(page, "Resume")


def use_dashboard(page: Page, args: argparse.Namespace) -> None:
    code = invite(page, args.inviter, args.screenshots)
    join(page, args.joiner, code)

    page.goto(args.owner)
    expect_text(page, "node5")
    confirm_phrase(page)
    back_up(page, args.work / "Photos")

    # A freshly loaded page must show the same result.
    page.goto(args.owner)
    expect_safe_snapshot(page)
    screenshot(page, args.screenshots / "dashboard.png", 1000, "light")

    browse(page)
    screenshot(page, args.screenshots / "phone.png", 360, "dark")
    restore(page, args.work / "restored")
    download(page, args.work / "downloads")
    pause(page)
    # The script in the file's name would have changed the title, had it run.
    expect(page).to_have_title("p2pbackup")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, required=True, help="the folder that holds Photos")
    parser.add_argument("--screenshots", type=Path, required=True, help="where pictures go")
    parser.add_argument("--owner", required=True, help="the address of node0's dashboard")
    parser.add_argument("--inviter", required=True, help="the address of node1's dashboard")
    parser.add_argument("--joiner", required=True, help="the address of node2's dashboard")
    return parser.parse_args()


def main() -> None:
    args = parse_arguments()
    chromium = shutil.which("chromium")
    if chromium is None:
        sys.exit("chromium is not on PATH")
    expect.set_options(timeout=TIMEOUT_MS)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS) as browser,
    ):
        page = browser.new_page()
        page.set_default_timeout(TIMEOUT_MS)
        use_dashboard(page, args)


if __name__ == "__main__":
    main()
