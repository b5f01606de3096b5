"""The console and the member's page, in Chromium."""

import json
import os
import time
from pathlib import Path

from playwright.sync_api import expect

from tests.lab.api import start
from tests.lab.browser import PHONE, WIDE, browser_on, plug_in_authenticator, press, text_of
from tests.lab.certificates import NAME, Issued, name_the_box, with_own_certificate
from tests.lab.epochs import BY_HAND, report, rotate
from tests.lab.hosts import wait_for
from tests.lab.machines import add_machine
from tests.lab.network import BOX4, WEB4
from tests.lab.seats import attach_node
from tests.lab.traffic import connected, exchange_files, seen_from, send_intact

MARKUP = '<img src=x onerror="alert(1)"> & </textarea>'


def browser_link(box, options=""):
    return json.loads(box.run(f"invite create --json {options}"))["browser_link"]


def test_sign_in_add_a_device_by_its_code_and_ban_a_member(network, box):
    with browser_on(network.client("desk").host) as browser:
        page = browser.tab(ignore_https_errors=True, color_scheme="dark")
        page.goto(f"https://{BOX4}:8443/")
        assert "passkey" not in text_of(page)
        page.get_by_label("Admin key").fill("x" * 40)
        press(page, "Sign in")
        assert "not the admin key" in text_of(page)
        page.get_by_label("Admin key").fill((box.state / "admin.key").read_text())
        press(page, "Sign in")
        expect(page.locator("#findings")).not_to_contain_text("Checking", timeout=20_000)
        assert "Your network is ready" in text_of(page)

        # By the keyboard alone.
        for key in ("Tab", "Enter", "Tab"):
            page.keyboard.press(key)
        with page.expect_navigation():
            page.keyboard.press("Enter")
        for key in ("Tab", "Enter", "Tab"):
            page.keyboard.press(key)
        for typed in ("Zoë's iPhone", "alice", "family, Kids", " ", ""):
            page.keyboard.type(typed)
            page.keyboard.press("Tab")
        with page.expect_navigation():
            page.keyboard.press("Enter")

        scanned = browser.scan(page)
        with page.expect_download() as download:
            page.get_by_text("Download the file", exact=True).click()
        assert download.value.suggested_filename == "zoes-iphone.conf"
        assert download.value.path().read_text().replace(" ", "").strip() == scanned.strip()
        phone = network.client("phone").load(scanned)
        assert seen_from(phone.host, network.router, WEB4) == BOX4
        device = box.devices()["zoes-iphone"]
        assert (device["member"], device["groups"], device["full_tunnel"]) == (
            "alice",
            ["family", "kids"],
            True,
        )

        press(page, "Overview")
        exchange_files(phone.host, network.router, WEB4, 2)
        expect(page.locator(".scale")).to_contain_text("Mbit/s", timeout=20_000)
        press(page, "Devices")
        assert {"Online", "Direct"} <= set(text_of(page).split())

        press(page, "alice")
        page.get_by_label("Reason").fill(MARKUP)
        press(page, "Ban member")
        assert phone.host.pings(WEB4)
        press(page, "Ban")
        assert (MARKUP in text_of(page), phone.host.pings(WEB4, 1)) == (True, False)
        press(page, "Lift")
        press(page, "Lift it")
        wait_for(lambda: phone.host.pings(WEB4, 1), 20)

        # Without a trusted certificate, a member has a cookie.
        theirs = browser.tab(PHONE, ignore_https_errors=True)
        press(page, "Invites")
        press(page, "Invite someone")
        press(page, "Make invite")
        theirs.goto(browser.scan(page).strip())
        theirs.get_by_label("Your name").fill("Bob")
        press(theirs, "Accept the invite")
        theirs.get_by_label("Name").fill("tablet")
        press(theirs, "Add device")
        tablet = network.client("tablet").load(browser.scan(theirs))
        assert (tablet.host.pings(phone.address, 8), box.devices()["tablet"]["member"]) == (True, "bob")
        theirs.goto(f"https://{BOX4}:8443/")
        press(theirs, "Remove")
        press(theirs, "Remove")
        assert ("tablet" in box.devices(), tablet.host.pings(phone.address, 1)) == (False, False)
    assert scanned.split("PrivateKey=")[1][:43] not in box.process.log + box.sql(".dump")


def test_passkeys_open_the_console_and_a_members_page_and_not_each_other(network):
    box, issued = network.box, Issued(NAME, Issued("authority"))
    start(network, with_own_certificate(box, issued))
    with browser_on(name_the_box(network.client("desk").host, BOX4), issued) as browser:
        admin, member = browser.tab(), browser.tab(PHONE)
        admins_keys, members_keys = plug_in_authenticator(admin), plug_in_authenticator(member)
        admin.goto(link := box.run("console"))
        press(admin, "Sign in")
        press(admin, "Keys")
        press(admin, "Your passkeys")
        admin.get_by_label("Name").fill(MARKUP)
        press(admin, "Add passkey")
        assert (MARKUP in text_of(admin), len(admins_keys())) == (True, 1)
        press(admin, "Sign out")
        admin.goto(link)
        press(admin, "Sign in")
        assert "used or too old" in text_of(admin)
        admin.goto(f"https://{NAME}:8443/admin/devices")
        press(admin, "Sign in with a passkey")
        assert admin.locator("h1").inner_text() == "Overview"

        member.goto(
            browser_link(box)
        )  # which is for the owner's devices, and must not make its holder the admin
        press(member, "Accept with a passkey")
        member.get_by_label("Name").fill("phone")
        press(member, "Add device")
        member.context.clear_cookies()
        member.goto(f"https://{NAME}:8443/me")
        press(member, "Sign in with a passkey")
        assert ("phone" in text_of(member), members_keys()[0]["signCount"]) == (True, 2)
        for page, other_door in ((member, "admin"), (admin, "me")):
            page.goto(f"https://{NAME}:8443/{other_door}/sign-in")
            press(page, "Sign in with a passkey")
            assert "does not open this page" in text_of(page)
        assert [each["opens"] for each in json.loads(box.run("member passkeys --json"))] == [
            "console",
            "page",
        ]

        (box.state / "admin.key").unlink()
        box.run("reload")
        admin.goto(f"https://{NAME}:8443/admin/")
        press(admin, "Sign in with a passkey")
        assert "does not open this page" in text_of(admin)


def furnish(network):
    """A little of everything. Returns the API, and two devices that can make traffic."""
    api = start(network, BY_HAND + 'exit.enabled = true\nexit.region = "de-hesse"\n')
    box = api.box
    laptop = add_machine(network, "laptop", "--member alice --group admins")
    nas = add_machine(network, "nas", join_options="--offer-route 192.168.40.0/24")
    phone = network.join("pixel", "--member alice --group family --full-tunnel")
    laptop.run("ping nas -c 1")
    for name, inviter in (("bob", "alice"), ("carol", "bob"), ("dave", "alice")):
        api.device(name, api.invite(f"--member {inviter} --new-members"))
    for name, score in (("build-1", 0.92), ("build-2", 0.41)):
        report(api.device(name, api.invite("--gated")), name, score, notes=MARKUP)
    rotate(api)
    box.run("device add a-device-with-a-name-that-goes-on-for-as-long-as-any-name-may")
    box.run("ban dave --member --reason 'Lost his laptop' --expires 7d")
    box.run("keys rotate lease")
    attach_node(network, "hop", "forwarder")
    return api, phone, nas


def test_every_page_fits_both_widths_and_labels_its_fields(network):
    """With BEAMD_SCREENSHOTS naming a folder, it leaves a picture of each there."""
    api, phone, nas = furnish(network)
    box, folder = api.box, os.environ.get("BEAMD_SCREENSHOTS")
    invite = json.loads(box.run("invite create --json --new-members --uses 2"))
    paths = "devices new-device devices/laptop devices/build-2 map members members/alice invites"
    paths += " new-invite bans policy"
    paths += (
        f" routes epochs relays keyring passkeys log invites/{invite['invite']['id']}/link devices/nobody"
    )
    for mebibytes in (1, 6, 14, 9, 2, 0, 3, 18, 22, 7, 1, 0, 5, 12, 4) * 4 if folder else ():
        with connected(phone.host, nas.host, nas.address) as (near, far):
            send_intact(far, near, mebibytes)
        with connected(phone.host, box.host, box.addresses()[0]) as (near, far):
            send_intact(far, near, mebibytes // 2)
        time.sleep(2)

    with browser_on(network.client("desk").host) as browser:
        for size, viewport, scheme in (("wide", WIDE, "light"), ("phone", PHONE, "dark")):
            page = browser.tab(viewport, ignore_https_errors=True, color_scheme=scheme)

            def look(name, page=page, size=size):
                assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), name
                tables = "[...document.querySelectorAll('.flush')]"
                assert page.evaluate(f"{tables}.every(each => each.scrollWidth <= each.clientWidth)"), name
                fields = "[...document.querySelectorAll('input:not([type=hidden]), select, textarea')]"
                assert page.evaluate(
                    f"{fields}.every(each => each.labels.length || each.ariaLabelledByElements)"
                ), name
                if folder:
                    page.screenshot(path=Path(folder, f"{size}-{name.replace('/', '-')}.png"), full_page=True)

            page.goto(f"https://{BOX4}:8443/admin/")
            look("sign-in")
            page.goto(box.run("console"))
            press(page, "Sign in")
            expect(page.locator("#findings")).not_to_contain_text("Checking", timeout=20_000)
            look("overview")
            for path in paths.split():
                assert page.goto(f"https://{BOX4}:8443/admin/{path}").status == (
                    404 if "nobody" in path else 200
                )
                look("invite" if path.endswith("link") else path)
                assert (MARKUP in text_of(page)) == (path == "devices/build-2")
            page.goto(f"https://{BOX4}:8443/admin/devices/pixel")
            press(page, "Remove")
            look("confirm")

            page.goto(invite["browser_link"])
            look("join")
            page.get_by_label("Your name").fill("Erin")
            press(page, "Accept the invite")
            look("me-empty")
            page.get_by_label("Name").fill("iphone")
            press(page, "Add device")
            look("code")
            press(page, "Done")
            look("me")
