"""Drives each flow of the dashboard in Chromium. scripts/browser.sh runs this."""

import argparse
import re
import shutil
import sys
from pathlib import Path

from browser_user import User
from browser_world import MARKUP, World, contents
from playwright.sync_api import expect, sync_playwright

# Long enough for a debug build to back up or restore the test folder on a busy machine.
TIMEOUT_MS = 120_000
# The dashboard is on loopback, so Chromium has no need to look up any name.
CHROMIUM_FLAGS = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


def pair(user: User, world: World) -> None:
    user.page.goto(world.ask(1, "web"))
    user.press("Friends and disks")
    user.press("Invite a friend")
    user.sees("This code offers")
    expect(user.page.locator("#qr")).not_to_have_js_property("naturalWidth", 0)
    # These daemons listen on loopback alone, so no other home could reach them.
    user.sees("Strangers there would learn")
    user.audit("invite")
    code = user.field("Send this privately").input_value()

    user.page.goto(world.ask(2, "web"))
    user.press("Friends and disks")
    user.type("Or a friend", code)
    user.press("Join")
    user.sees("Paired with node1")


def start_new(user: User, world: World) -> str:
    """Reads the 24 words, types back the ones that the page asks for, and returns them all."""
    user.page.goto(world.ask(0, "web"))
    user.press("Start a new backup")
    user.press("Show the words")
    shown = user.page.locator("#words li")
    expect(shown).to_have_count(24)
    words = shown.all_inner_texts()
    user.press("I have written them down")
    for label in user.page.locator("#asked label").all_inner_texts():
        user.type(label, words[int(label.split()[1]) - 1])
    user.press("Confirm")
    user.no_longer_sees("Write down your 24 words")
    return " ".join(words)


def add_folders(user: User) -> None:
    user.press("Folders")
    user.press("Choose: Folder to back up")
    user.is_in("Choose a folder")
    user.sees("30.0 MB")
    user.audit("picker")
    user.press("Photos")
    user.sees("2026")
    user.press("Choose this folder")
    user.is_back()
    expect(user.field("Folder to back up")).to_have_value(re.compile("Photos$"))
    user.press("Add")
    user.sees("Photos will be backed up")
    user.type("Folder to back up", "~/Documents")
    user.press("Add")
    user.press("Edit: Documents")
    user.type("Leave out", "*.tmp")
    user.press("Save")
    user.sees("Documents has been changed")


def edit_friends(user: User) -> None:
    user.press("Friends and disks")
    for number, name in enumerate(["Ben", "Chloe", "Dev", "Eva", "Femi"], 1):
        user.press(f"Edit: node{number}")
        user.type("Name", name)
        user.press("Save")
        user.sees(f"is now called {name}")
    user.press("Edit: Ben")
    user.type("Space you offer", "50")
    user.press("Save")
    user.sees("you may mean 50GB")
    user.audit("friend")
    user.type("Space you offer", "2GB")
    user.press("Save")
    user.sees("Ben may now use 2.0 GB")


def set_limit(user: User, limit: str) -> None:
    user.press("Settings")
    user.type("Upload speed", limit)
    user.press("Save")
    user.sees("Saved.")


def back_up(user: User) -> None:
    set_limit(user, "200kB/s")
    user.press("Overview")
    user.press("Back up now")
    user.sees("until restorable")
    user.sees("until safe")
    bar = user.page.get_by_role("progressbar")
    expect(bar).to_have_attribute("aria-label", "Sending")
    assert bar.evaluate("bar => bar.position") < 0.9
    user.audit("sending")
    set_limit(user, "none")
    user.sees("Your data is safe.")
    expect(user.page.get_by_role("button", name="Stop", exact=True)).to_have_count(0)

    user.page.reload()
    user.press("Folders")
    user.sees("It survives the loss of any")
    user.audit("folders")
    user.press("Friends and disks")
    user.sees("Help them recover")
    user.audit("friends")


def check(user: User) -> None:
    user.press("Settings")
    user.type("Daily", "7")
    user.press("Save")
    user.agrees("keep fewer snapshots", "Save them")
    user.sees("Saved.")
    user.press("Doctor")
    user.sees("Folder Photos: readable")
    user.audit("settings")
    user.press("Check and repair")
    user.sees("No damage found")
    user.press("Try a restore")
    user.sees("The drill has passed")
    user.page.reload()
    expect(user.field("Daily")).to_have_value("7")
    user.press("Overview")
    user.sees("can be spared")
    expect(user.page.locator("#events li")).to_have_count(3)
    user.audit("overview")


def get_versions_back(user: User, world: World) -> None:
    letter = world.home / "Documents/letter.txt"
    picture = world.home / "Photos/2026/beach.png"
    before = picture.read_bytes()
    letter.write_text("Dear Ben, this is a worse draft.")
    picture.unlink()
    user.press("Back up now")
    expect(user.page.locator("#events li")).to_have_count(5)
    expect(user.page.get_by_role("button", name="Stop", exact=True)).to_have_count(0)

    user.press("Get files back")
    user.type("Part of a name", "lett")
    user.press("Search")
    user.press("Documents/letter.txt")
    user.sees("a worse draft")
    user.tick("there until")
    user.sees("the first draft")
    user.audit("versions")
    user.press("Restore")
    user.sees("What was in the way is kept beside it")
    assert "first draft" in letter.read_text()
    assert any(b"worse" in data for data in contents(letter.parent).values())

    user.type("Part of a name", "")
    user.tick("Only deleted files")
    user.press("Search")
    user.press("Photos/2026/beach.png")
    expect(user.page.locator(".preview img")).to_have_js_property("naturalWidth", 640)
    user.audit("picture")
    user.press("Restore")
    user.sees("Photos/2026.")
    assert picture.read_bytes() == before


def browse(user: User, world: World) -> None:
    user.field("Or a folder").select_option("Photos")
    user.field("As it was on").fill("2001-01-01")
    user.press("Browse")
    user.sees("Photos has no snapshot from before that day")
    user.field("As it was on").fill("2999-01-01")
    user.press("Browse")
    user.press(f"{MARKUP}.svg")
    user.sees("<svg onload=")
    user.page.keyboard.press("Escape")
    user.is_back()
    user.press("2026/")
    user.sees("beach.png deleted")
    user.audit("files")
    user.press("waves.mp4")
    user.sees("There is no preview")
    with user.page.expect_download() as download:
        user.press("Download")
    assert download.value.suggested_filename == "waves.mp4"
    film = world.home / "Photos/2026/waves.mp4"
    assert download.value.path().read_bytes() == film.read_bytes()
    user.press("Close")
    user.is_back()

    # The older snapshot opens at the same directory.
    user.field("Snapshot").select_option(index=1)
    user.press("Browse")
    user.no_longer_sees("beach.png deleted")
    user.press("Restore this folder…")
    user.type("Restore into", str(world.work / "restored"))
    user.press("Restore")
    user.sees("Restored 2 files")
    assert contents(world.work / "restored/2026") == contents(world.home / "Photos/2026")
    expect(user.page).to_have_title("p2pbackup")


def rearrange(user: User, world: World) -> None:
    (world.home / "Photos").rename(world.home / "Pictures")
    user.press("Folders")
    user.press("It has moved: Photos")
    user.type("Where it is now", "~/Pictures")
    user.press("Follow it")
    user.sees("Photos is now read from")
    user.press("Remove: Documents")
    user.agrees("Its files and its snapshots stay", "Stop backing it up")
    user.sees("Documents is no longer backed up")
    user.press("Back up now")
    user.press("Overview")
    expect(user.page.locator("#events li")).to_have_count(6)
    user.sees("Your data is safe.")

    (world.work / "usb").mkdir()
    user.press("Friends and disks")
    user.type("A folder on the disk", str(world.work / "usb"))
    user.press("Add a disk")
    user.sees("usb: plugged in")
    for name in ["usb", "Femi"]:
        user.press(f"Remove: {name}")
        user.agrees("goes to other holders first", "Remove")
        user.is_back()
        user.no_longer_sees(f"{name}: ")

    user.press("Pause")
    user.is_in("Pause backups")
    user.press("Pause")
    user.press("Resume")
    user.press("Settings")
    user.press("Stop hosting")
    user.agrees("Nothing is deleted", "Stop hosting")
    user.sees("it is safe to uninstall")
    user.press("Host again")
    user.no_longer_sees("it is safe to uninstall")


def give_words(user: User, answer: str, phrase: str, contact: str) -> None:
    user.press(answer)
    user.type("Your 24 words", phrase)
    user.type("contact, or a disk", contact)
    user.audit("words")
    user.press("Find my backup")


def recover(user: User, world: World, phrase: str) -> None:
    user.page.goto(world.ask(2, "web"))
    user.press("Friends and disks")
    user.press("Help them recover: node0")
    contact = user.field("Your contact").input_value()
    sleepers_contact = world.ask(1, "contact")

    photos = contents(world.home / "Pictures")
    shutil.rmtree(world.home)
    world.home = world.home.with_name("ada")
    world.home.mkdir()
    world.cluster("stop", "1")
    world.cluster("crash", "0")
    user.page.goto(world.ask(0, "web"))
    user.sees("Is this a new backup?")
    user.audit("first-start")
    give_words(user, "Get my backup back", phrase, sleepers_contact)
    user.sees("ask them to switch their computer on")
    user.audit("waiting")

    # The page is left open through a restart.
    world.cluster("stop", "0")
    user.sees("The daemon does not answer")
    world.cluster("wake", "0")
    user.no_longer_sees("The daemon does not answer")
    user.type("Another friend", contact)
    user.press("Try this too")
    user.sees("It backed up Photos")
    user.audit("found")
    user.press("This computer replaces node0")
    user.agrees("If node0 still works", "Replace node0")
    user.sees("3 files, 30.0 MB, as of")
    expect(user.field("Place for Photos")).to_have_value(str(world.home / "Pictures"))
    user.audit("places")
    user.press("Restore")
    user.sees("Your files are back, and backups go on.")
    assert contents(world.home / "Pictures") == photos


def add_computer(user: User, world: World, phrase: str) -> None:
    user.press("Settings")
    user.press("Add another computer")
    contact = user.field("The way to").input_value()
    world.cluster("crash", "5")
    user.page.goto(world.ask(5, "web"))
    give_words(user, "Add this computer to my others", phrase, contact)
    user.press("Add this computer as another one")
    user.type("A name for this computer", "laptop")
    user.press("Add it")
    user.press("Settings")
    user.sees("This is laptop. The same 24 words back up node0.")
    user.press("Friends and disks")
    user.sees("Chloe: online")


def use_dashboard(user: User, world: World) -> None:
    pair(user, world)
    phrase = start_new(user, world)
    add_folders(user)
    edit_friends(user)
    back_up(user)
    check(user)
    get_versions_back(user, world)
    browse(user, world)
    rearrange(user, world)
    recover(user, world, phrase)
    add_computer(user, world, phrase)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, required=True, help="an empty folder")
    parser.add_argument("--screenshots", type=Path, required=True, help="where pictures go")
    parser.add_argument("--axe", type=Path, required=True, help="axe-core's script")
    args = parser.parse_args()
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
        errors: list[str] = []
        page.on("pageerror", lambda error: errors.append(str(error)))
        try:
            use_dashboard(User(page, args.screenshots, args.axe), World(args.work))
        except Exception:
            page.screenshot(path=args.screenshots / "failure.png", full_page=True)
            print(page.locator("body").inner_text(), *errors, sep="\n", file=sys.stderr)
            raise
        assert not errors, errors


if __name__ == "__main__":
    main()
