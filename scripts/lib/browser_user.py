"""A person at the dashboard, who has only a keyboard."""

from pathlib import Path
from typing import Literal

from playwright.sync_api import Locator, Page, expect

# What each view is checked in.
SCREENS: list[tuple[str, int, Literal["light", "dark"]]] = [
    ("phone", 360, "dark"),
    ("desktop", 1000, "light"),
]
RUN_AXE = """async () => (await axe.run()).violations.map(
    (it) => `${it.id}: ${it.nodes.map((node) => node.html + node.failureSummary)}`)"""


class User:
    def __init__(self, page: Page, screenshots: Path, axe: Path) -> None:
        self.page = page
        self.screenshots = screenshots
        self.axe = axe.read_text()

    def front(self) -> Locator:
        """The dialog on top, or else the page."""
        return self.page.locator("body, dialog[open]").last

    def focus(self, control: Locator) -> None:
        """This fails for a control that the keyboard cannot use."""
        expect(control).to_be_visible()
        control.focus()
        expect(control).to_be_focused()

    def press(self, name: str) -> None:
        """Presses the button or follows the link with this name."""
        front = self.front()
        button = front.get_by_role("button", name=name, exact=True)
        self.focus(button.or_(front.get_by_role("link", name=name, exact=True)).first)
        self.page.keyboard.press("Enter")

    def field(self, label: str) -> Locator:
        labels = self.front().locator("label:visible", has_text=label)
        return labels.first.locator("input, textarea, select")

    def type(self, label: str, text: str) -> None:
        self.focus(self.field(label))
        self.page.keyboard.press("Control+A")
        self.page.keyboard.insert_text(text)

    def tick(self, label: str) -> None:
        self.focus(self.field(label))
        self.page.keyboard.press("Space")

    def sees(self, text: str) -> None:
        expect(self.front()).to_contain_text(text, use_inner_text=True)

    def no_longer_sees(self, text: str) -> None:
        expect(self.front()).not_to_contain_text(text, use_inner_text=True)

    def is_in(self, title: str) -> None:
        """Waits for the dialog with this title to be on top."""
        expect(self.front()).to_have_attribute("aria-label", title)

    def is_back(self) -> None:
        expect(self.page.locator("dialog")).to_have_count(0)

    def agrees(self, question: str, answer: str) -> None:
        self.is_in("Are you sure?")
        self.sees(question)
        self.press(answer)

    def audit(self, view: str) -> None:
        """Checks the view with axe-core and for sideways scrolling, and saves pictures of it."""
        if not self.page.evaluate("'axe' in window"):
            self.page.evaluate(self.axe)
        for screen, width, scheme in SCREENS:
            self.page.emulate_media(color_scheme=scheme)
            self.page.set_viewport_size({"width": width, "height": 720})
            is_whole = self.page.locator("dialog").count() == 0
            self.page.screenshot(path=self.screenshots / f"{view}-{screen}.png", full_page=is_whole)
            page_width = self.page.evaluate("document.documentElement.scrollWidth")
            assert page_width <= width, f"{view} is {page_width} px wide on a {width} px screen"
            violations = self.page.evaluate(RUN_AXE)
            assert not violations, f"{view} on a {screen}: {violations}"
