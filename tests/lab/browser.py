"""Headless Chromium on a test host, and a plain reader of the same pages."""

import contextlib
import html
import re
import shlex
import shutil
import subprocess
from urllib.parse import urlencode

from playwright.sync_api import sync_playwright

WIDE, PHONE = {"width": 1280, "height": 800}, {"width": 375, "height": 720}


class Browser:
    def __init__(self, chromium, directory):
        self._chromium, self._directory, self.complaints = chromium, directory, []

    def tab(self, viewport=WIDE, **options):
        """With cookies of its own."""
        page = self._chromium.new_context(viewport=viewport, **options).new_page()
        page.set_default_timeout(20_000)
        page.on("pageerror", lambda error: self.complaints.append(str(error)))
        page.on("console", lambda line: "Content Security" in line.text and self.complaints.append(line.text))
        page.on("dialog", lambda dialog: self.complaints.append(dialog.message))
        return page

    def scan(self, page):
        """The QR code in a screenshot of the whole page."""
        page.wait_for_selector(".qr")
        page.screenshot(path=(path := self._directory / "screen.png"), full_page=True)
        return subprocess.run(
            ["zbarimg", "--quiet", "--raw", "--nodbus", path], capture_output=True, text=True, check=True
        ).stdout


@contextlib.contextmanager
def browser_on(host, trusting=None):
    chromium = shutil.which("chromium")
    assert chromium, "these tests need Debian's chromium"
    launcher = host.write("chromium", f'#!/bin/sh\nexec {shlex.join(host.command([chromium]))} "$@"\n')
    launcher.chmod(0o700)
    flags = ["--disable-gpu", "--disable-quic", "--no-proxy-server"]
    flags += [f"--ignore-certificate-errors-spki-list={trusting.pin}"] if trusting else []
    with sync_playwright() as driver, driver.chromium.launch(executable_path=launcher, args=flags) as running:
        yield (browser := Browser(running, host.directory))
        assert browser.complaints == []


def plug_in_authenticator(page):
    """Returns a function that gives its credentials."""
    debugger = page.context.new_cdp_session(page)
    debugger.send("WebAuthn.enable")
    options = {
        "protocol": "ctap2",
        "transport": "internal",
        "hasResidentKey": True,
        "hasUserVerification": True,
        "isUserVerified": True,
    }
    added = debugger.send("WebAuthn.addVirtualAuthenticator", {"options": options})
    return lambda: debugger.send("WebAuthn.getCredentials", added)["credentials"]


def press(page, name):
    with page.expect_navigation():
        page.get_by_role("button", name=name, exact=True).or_(
            page.get_by_role("link", name=name, exact=True)
        ).first.click()


def text_of(page):
    return page.locator("main").inner_text()


class Visitor:
    """Keeps cookies and the forms' token, and follows redirections."""

    def __init__(self, api):
        self.api, self.cookies, self.csrf = api, {}, ""

    def _ask(self, method, path, body=None, headers=None):
        cookies = {"Cookie": "; ".join(f"{name}={value}" for name, value in self.cookies.items())}
        answer = self.api.call(method, path, body, headers=cookies | (headers or {}))
        for name, value in (
            each.partition(";")[0].split("=", 1) for each in answer.headers.get_all("Set-Cookie", ())
        ):
            self.cookies[name] = value
        if answer.status == 303:
            return self._ask("GET", answer.headers["Location"])
        self.path, page = path, str(answer.body)
        self.csrf = next(iter(re.findall(r'name="csrf" value="(\w+)"', page)), self.csrf)
        self.text = " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page.partition("<main")[2])).split())
        return answer

    def get(self, path):
        return self._ask("GET", path)

    def post(self, path, headers=None, /, **fields):
        return self._ask("POST", path, urlencode({"csrf": self.csrf} | fields), headers)

    def confirm(self, path, /, **fields):
        assert self.post(path, confirmed="yes", **fields).status == 200, self.text


def admin_of(api):
    admin = Visitor(api)
    assert admin.post("/admin/sign-in", key=api.admin_key).status == 200
    return admin


def path_of(link):
    return "/" + link.strip().partition("#")[0].split("/", 3)[3]
