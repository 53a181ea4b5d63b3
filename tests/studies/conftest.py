"""Headless Chromium, for the pages."""

import json
import os
import shutil
import subprocess
import time
from contextlib import suppress

import pytest


class Browser:
    """Chromium's DevTools protocol, over two pipes. The browser can resolve no host name."""

    def __init__(self, program, profile):
        (its_input, self.commands), (replies, its_output) = os.pipe(), os.pipe()
        flags = ["--headless", "--disable-gpu", "--remote-debugging-pipe", f"--user-data-dir={profile}"]
        flags += ["--disable-background-networking", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND"]
        flags += ["--window-size=1000,2000", *["--no-sandbox"] * (os.getuid() == 0)]  # root cannot have the sandbox
        as_3_and_4 = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
        self.process = subprocess.Popen([*as_3_and_4, program, *flags], stdin=its_input, stdout=its_output)
        os.close(its_input)
        os.close(its_output)
        self.replies, self.unread, self.events, self.session = replies, b"", [], {}
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Runtime", "Network", "Log"):
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        os.write(
            self.commands, json.dumps({"id": 1, "method": method, "params": params, **self.session}).encode() + b"\0"
        )
        while True:
            while b"\0" not in self.unread:
                self.unread += (received := os.read(self.replies, 1 << 20))
                assert received, "the browser has gone"
            text, _, self.unread = self.unread.partition(b"\0")
            if "id" in (message := json.loads(text)):
                return message["result"]
            self.events.append(message)

    def value(self, code):
        return self.call("Runtime.evaluate", expression=code, returnByValue=True)["result"].get("value")

    def open(self, page, ready="document.getElementById('about')?.textContent"):
        self.events.clear()
        self.call("Page.navigate", url=page.as_uri())
        deadline = time.monotonic() + 120
        while not self.value(ready):
            assert time.monotonic() < deadline and not self.complaints()
            time.sleep(0.05)

    def complaints(self):
        """Errors, blocked content, and requests for anything but the page itself."""
        sent = [e for e in self.events if e["method"] == "Network.requestWillBeSent"]
        requests = [e for e in sent if not e["params"]["request"]["url"].startswith("data:")]
        logged = [e for e in self.events if e["params"].get("entry", {}).get("level") == "error"]
        return [e for e in self.events if e["method"] == "Runtime.exceptionThrown"] + logged + requests[1:]

    def point_at(self, across, up):
        """The tip's lines and the map's colour, at shares of the frame's width and height."""
        box = self.value("document.getElementById('map').getBoundingClientRect().toJSON()")
        x, y = 76 + across * (box["width"] - 96), 14 + (1 - up) * (box["height"] - 64)
        self.call("Input.dispatchMouseEvent", type="mouseMoved", x=box["x"] + x, y=box["y"] + y)
        pixel = self.value(f"[...document.getElementById('map').getContext('2d').getImageData({x}, {y}, 1, 1).data]")
        return set(self.value("document.querySelector('#tip:not([hidden])')?.textContent ?? ''").split("\n")), pixel

    def choose(self, selector, value):
        events = "for (const kind of ['input', 'change']) control.dispatchEvent(new Event(kind))"
        self.value(f"{{ const control = document.querySelector({selector!r}); control.value = {value!r}; {events} }}")

    def close(self):
        os.close(self.commands)  # which ends the browser
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(20)
        self.process.kill()
        os.close(self.replies)


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("needs Chromium")
    browser = Browser(program, tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()
