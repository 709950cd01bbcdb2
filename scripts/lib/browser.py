"""The dashboard, used by keyboard through Chromium's debugging pipe. browser.sh runs this."""

import base64
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any


class Browser:
    def __init__(self, work: Path) -> None:
        flags = "--headless --hide-scrollbars --no-sandbox --disable-gpu --no-first-run --disable-background-networking"
        # The page is on loopback, and no name may resolve.
        command = f"exec chromium {flags} --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'"
        command += ' --remote-debugging-pipe --user-data-dir="$0" 3<&0 4>&1 >/dev/null 2>&1'
        self.process = subprocess.Popen(
            ["sh", "-c", command, work / "profile"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        self.unread, self.number = b"", 0
        self.session: dict[str, str] = {}
        self.call("Browser.setDownloadBehavior", behavior="allow", downloadPath=str(work / "downloads"))
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)

    def call(self, method: str, **params: Any) -> Any:
        assert self.process.stdin and self.process.stdout
        self.number += 1
        request = {"id": self.number, "method": method, "params": params, **self.session}
        os.write(self.process.stdin.fileno(), json.dumps(request).encode() + b"\0")
        while True:
            while b"\0" not in self.unread:
                more = os.read(self.process.stdout.fileno(), 1 << 20)
                assert more, "Chromium has stopped"
                self.unread += more
            message, self.unread = self.unread.split(b"\0", 1)
            answer = json.loads(message)
            if answer.get("id") == self.number:
                assert "result" in answer, answer
                return answer["result"]

    def value(self, script: str) -> Any:
        return self.call("Runtime.evaluate", expression=script, returnByValue=True)["result"].get("value")

    def until(self, script: str) -> Any:
        for _ in range(1200):
            if value := self.value(script):
                return value
            time.sleep(0.1)
        sys.exit(f"never true: {script}\n{self.value('document.body.innerText')}")

    def sees(self, text: str) -> None:
        self.until(f"document.body.innerText.includes({json.dumps(text)})")

    def open(self, url: str, name: str) -> None:
        self.call("Page.navigate", url=url)
        self.sees(name)

    def focus(self, selector: str) -> None:
        self.until(f"(e => (e.focus(), document.activeElement === e))(document.querySelector({json.dumps(selector)}))")

    def type(self, selector: str, text: str) -> None:
        self.focus(selector)
        self.call("Input.insertText", text=text)

    def enter(self, selector: str) -> None:
        self.focus(selector)
        self.call("Input.dispatchKeyEvent", type="keyDown", key="Enter", text="\r", windowsVirtualKeyCode=13)

    def shoot(self, path: Path, width: int, scheme: str) -> None:
        self.call("Emulation.setEmulatedMedia", features=[{"name": "prefers-color-scheme", "value": scheme}])
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=600, deviceScaleFactor=1, mobile=False)
        assert self.value("document.documentElement.scrollWidth") <= width, "the page is wider than the screen"
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot", captureBeyondViewport=True)["data"]))


def use(page: Browser, work: Path, shots: Path, urls: list[str]) -> None:
    page.open(urls[1], "node0")
    page.enter("#invite button")
    code = page.until("document.getElementById('qr').naturalWidth && document.getElementById('code-text').value")
    page.shoot(shots / "first-run.png", 1000, "light")
    page.open(urls[2], "node0")
    page.until("document.getElementById('code').hidden")
    page.type("#join input", code)
    page.enter("#join button")
    page.sees("Paired with node1")

    page.open(urls[0], "node5")
    page.enter("#show-words button")
    words = page.until("document.getElementById('words').innerText").split()
    page.enter("#written")
    for place in page.until("[...document.querySelectorAll('#asked input')].map(input => input.name)"):
        page.type(f"#asked [name='{place}']", words[int(place)])
    page.enter("#confirm button")
    page.until("document.getElementById('phrase').hidden")
    page.type("#add-folder input", str(work / "Photos"))
    page.enter("#add-folder button")
    page.sees("Photos is not backed up yet")
    page.enter("#controls button")
    page.sees("Your data is safe.")
    page.sees("It survives the loss of any 2")
    page.until("document.getElementById('snapshots').value")
    page.open(urls[0], "Your data is safe.")
    page.until("document.getElementById('snapshots').value")
    page.shoot(shots / "dashboard.png", 1000, "light")

    page.enter("#browse button")
    page.sees("<img src=x")
    page.shoot(shots / "phone.png", 360, "dark")
    page.type("#restore input", str(work / "restored"))
    page.enter("#restore button")
    page.sees("Restored 2 files")
    page.enter("#files button")
    page.sees("beach.jpg")
    page.enter("#files a")
    page.enter("#pause")
    page.sees("Resume")
    assert page.value("document.title") == "p2pbackup"
    for _ in range(1200):
        if (work / "downloads/beach.jpg").exists():
            break
        time.sleep(0.1)


if __name__ == "__main__":
    browser = Browser(Path(sys.argv[1]))
    try:
        use(browser, Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
    finally:
        browser.process.terminate()
        browser.process.wait()
