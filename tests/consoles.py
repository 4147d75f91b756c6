"""Using a console as a person does, in Chromium and by keys, or as a bare HTTP client."""

import base64
import json
import re
import subprocess
import sys
from contextlib import contextmanager

import httpx

from parties import ROOT, Page, until


def opened(side, folder, log):
    """The real command, for the side `client` or `server`. Gives the process, with its address."""
    return console_of([sys.executable, "-m", side, "open", folder, "--no-browser"], log, ROOT)


@contextmanager
def console_of(command, log, cwd):
    with (
        log.open("wb") as file,
        subprocess.Popen(command, stdout=file, stderr=file, cwd=cwd) as process,
    ):
        try:

            def address():
                found = re.search(r"^http://\S+/$", log.read_text(), re.MULTILINE)
                assert found or process.poll() is None, log.read_text()
                return found and found[0]

            process.address, process.said = until(address), log.read_text
            yield process
        finally:
            process.terminate()


class Visitor:
    """Without a browser. Long work is waited for."""

    def __init__(self, address):
        origin = {"origin": address.rsplit("/", 2)[0]}
        self.options = {
            "headers": origin,
            "trust_env": False,
            "timeout": 120,
            "follow_redirects": True,
        }
        self.address = address

    def _settled(self, response):
        while 'id="working"' in response.text:
            response = httpx.get(response.url, **self.options)
        response.page = Page(response.text)
        response.said = " ".join(response.page.text.split())
        inputs = (own for tag, own in response.page.tags if tag == "input")
        response.hidden = {
            own["name"]: own["value"] for own in inputs if own.get("type") == "hidden"
        }
        return response

    def get(self, page="", **fields):
        return self._settled(httpx.get(self.address + page, params=fields or None, **self.options))

    def post(self, action, files=None, **fields):
        return self._settled(
            httpx.post(self.address + action, data=fields, files=files, **self.options)
        )


class Person:
    """At a `rig.Browser`. Controls are found by their words, and used through the keyboard."""

    def __init__(self, browser):
        self.browser = browser

    def visit(self, address):
        self.browser.open(address)
        return self

    @property
    def text(self):
        return self.browser.js("document.readyState == 'complete' && document.body.innerText") or ""

    def sees(self, words, seconds=120):
        try:
            until(lambda: words in self.text, seconds)
        except AssertionError:
            raise AssertionError(f"{words!r} never appeared in:\n{self.text}") from None
        return self

    def _focus(self, selector, words):
        find = f"""(() => {{
            const found = [...document.querySelectorAll({json.dumps(selector)})].find((one) =>
                one.checkVisibility() &&
                (one.ariaLabel ?? one.labels?.[0]?.innerText ?? one.innerText).trim().startsWith({json.dumps(words)}));
            found?.focus();
            return document.readyState == 'complete' && !!found && document.activeElement == found;
        }})()"""
        try:
            until(lambda: self.browser.js(find), 60)
        except AssertionError:
            raise AssertionError(f"There is no control {words!r} in:\n{self.text}") from None

    def uses(self, words):
        """A link, a button or a summary. A question is answered with yes."""
        self._focus("a, button, summary", words)
        self.browser.js("window.confirm = () => true")
        self.browser.press("Enter")
        return self

    def types(self, label, text):
        self._focus("input, textarea", label)
        self.browser.js("document.activeElement.select()")
        self.browser.call("Input.insertText", text=str(text))
        return self

    def ticks(self, label):
        self._focus("input", label)
        self.browser.press(" ")
        return self

    def chooses(self, label, option):
        self._focus("select", label)
        for letter in option:
            self.browser.call("Input.dispatchKeyEvent", type="char", text=letter)
        assert self.browser.js("document.activeElement.selectedOptions[0].text").startswith(option)
        return self

    def attaches(self, label, *paths):
        self._focus("input[type=file]", label)
        field = self.browser.call("Runtime.evaluate", expression="document.activeElement")
        files = list(map(str, paths))
        self.browser.call(
            "DOM.setFileInputFiles", files=files, objectId=field["result"]["objectId"]
        )
        return self

    def photographs(self, path):
        size = self.browser.call("Page.getLayoutMetrics")["cssContentSize"]
        shot = self.browser.call(
            "Page.captureScreenshot", captureBeyondViewport=True, clip=size | {"scale": 1}
        )
        path.write_bytes(base64.b64decode(shot["data"]))
        return self
