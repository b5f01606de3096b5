"""What the pages do, and whom they refuse."""

import csv
import io
import json
import re
from unittest.mock import MagicMock

import pytest

from beamd.web._console import declare
from tests.lab.api import start
from tests.lab.browser import Visitor, admin_of, path_of
from tests.lab.epochs import BY_HAND, report, rotate
from tests.lab.hosts import wait_for
from tests.lab.machines import Machine, add_machine
from tests.lab.nats import attach_relay, relays
from tests.lab.traffic import connects

DOORS = "/admin/sign-in", "/admin/enter/<code>", "/join/<text>", "/me/sign-in"
OPEN_TO_ALL = {f"{method} {path}" for method in ("GET", "POST") for path in DOORS}
OPEN_TO_ALL |= {"GET /", "GET /admin", "POST /passkey-challenge", "POST /join/<text>/options"}
ONLY_NAS = (
    '[[allow]]\r\nname = "just </textarea> the NAS"\r\nsource = "*"\r\ndestination = "nas"\r\nports = 445\r\n'
)


@pytest.fixture
def api(network):
    return start(network, BY_HAND)


def accepted(api, options="", visitor=None, name="Bob"):
    visitor, link = (
        visitor or Visitor(api),
        json.loads(api.box.run(f"invite create --json {options}"))["browser_link"],
    )
    assert (visitor.post(path_of(link), name=name).status, visitor.path) == (200, "/me"), visitor.text
    return visitor


def places_of(visitor):
    return re.findall(r'name="place" value="(\d+)"', visitor.get("/me").body)


def test_every_route_needs_its_cookie_and_every_form_its_token_and_the_boxs_own_site(api):
    routes = declare(MagicMock(), MagicMock()).routes
    assert {f"{each.method} {each.path}" for each in routes if not each.access.value} == OPEN_TO_ALL
    admin, member, stranger = admin_of(api), accepted(api), Visitor(api)
    stranger.cookies = {
        "freebird_session": member.cookies["beam_member"],
        "beam_member": admin.cookies["freebird_session"],
    }
    before = api.box.run("audit --json")
    for route in routes:
        path, rightful = re.sub("<.*?>", "x", route.path), member if route.path.startswith("/me") else admin
        if route.access.value:
            for visitor in {admin, member, stranger} - {rightful}:
                visitor.get(path) if route.method == "GET" else visitor.post(path, confirmed="yes")
                assert visitor.path == route.access.value, route
        if route.method == "POST":
            for headers in ({"Sec-Fetch-Site": "same-site"}, {"Origin": "https://other.example"}):
                assert rightful.post(path, headers, confirmed="yes").status == 403, route
            if route.access.value:
                assert rightful.post(path, csrf="é", confirmed="yes").status == 403, route
                assert rightful.post(path, csrf=(admin if rightful is member else member).csrf).status == 403
    assert api.box.run("audit --json") == before

    for route in routes:  # a form with nothing or nonsense in it is refused, and is never a failure of ours
        if "sign-out" not in route.path:
            visitor = member if route.path.startswith("/me") else admin
            for value in ("", "\0\u202e9" * 40):
                path, names = (
                    re.sub("<.*?>", "owner", route.path),
                    "name kind uses expires id place passkey text target source",
                )
                fields = dict.fromkeys(names.split(), value)
                answer = (
                    visitor.post(path, confirmed="yes", **fields)
                    if route.method == "POST"
                    else visitor.get(f"{path}?page=0&q=%00&to=%ff")
                )
                assert answer.status < 500, route
                if "html" in answer.headers["Content-Type"]:
                    assert "default-src 'none'" in answer.headers["Content-Security-Policy"]
                assert answer.headers["Cache-Control"] == "no-store"

    stolen = dict(admin.cookies)
    admin.post("/admin/sign-out")
    stranger.cookies = stolen
    assert (stranger.get("/admin/").status, stranger.path) == (200, "/admin/sign-in")
    for name in ("..%2f__init__.py", "base.html"):
        assert api.get(f"/static/{name}").status == 404


def test_nothing_is_destroyed_without_an_answer(api):
    asked = {each.path.rpartition("/")[2] for each in declare(MagicMock(), MagicMock()).routes if each.ask}
    assert asked == {
        "remove",
        "revoke",
        "retire",
        "rotate",
        "bans",
        "lift",
        "save",
        "gate",
        "ungate",
        "sign-out",
    }
    admin = admin_of(api)
    api.box.run("device add phone")
    admin.post("/admin/devices/phone/remove")
    assert ("Remove phone?" in admin.text, list(api.box.devices())) == (True, ["phone"])
    admin.confirm("/admin/devices/phone/remove")
    assert ("Removed phone." in admin.text, api.box.devices()) == (True, {})
    assert "Removed" not in admin.get("/admin/devices").body


def test_a_member_has_only_the_places_that_invites_gave(api):
    box = api.box
    box.set_policy('[[allow]]\nsource = "*"\ndestination = "printer"\n')
    box.run("device add owners-laptop")
    friend, bob = accepted(api, "--group guests"), accepted(api, "--new-members")
    [place], [bobs] = places_of(friend), places_of(bob)
    assert friend.post("/me/add", place=bobs, name="x").status == 404
    assert (
        friend.post("/me/add", place=place, name="<b>").status,
        'value="&lt;b&gt;"' in friend.get("/me").body,
    ) == (400, False)
    assert "PrivateKey" in friend.post("/me/add", place=place, name="printer").body
    assert "already" in friend.post("/me/add", place=place, name="second").body
    assert (box.devices()["printer-2"]["member"], box.devices()["printer-2"]["groups"]) == (
        "owner",
        ["guests"],
    )
    assert bob.post("/me/remove", place=place, confirmed="yes").status == 404
    for visitor, hidden in ((friend, ("owners-laptop", "bob")), (bob, ("owner", "printer"))):
        page = visitor.get("/me").body
        assert not any(each in page for each in hidden)

    box.run("ban printer-2")
    assert friend.post("/me/remove", place=place, confirmed="yes").status == 403
    box.run("unban printer-2")
    friend.confirm("/me/remove", place=place)
    friend.confirm("/me/add", place=place, name="replacement")
    box.run("device remove replacement")
    assert (places_of(friend), friend.path) == ([], "/me/sign-in")

    accepted(api, "--member bob --name printer", bob)
    bob.confirm("/me/add", place=places_of(bob)[1], name="ignored")
    box.stop()
    box.start()
    assert (box.devices()["printer"]["member"], len(places_of(bob))) == ("bob", 2)
    box.run("ban bob")
    assert (bob.get("/me").status, bob.post("/me/add", place=bobs, name="x").status) == (403, 403)
    box.run("unban bob")
    admin_of(api).confirm("/admin/members/bob/sign-out")
    assert (bob.get("/me").status, bob.path, "printer" in box.devices()) == (200, "/me/sign-in", True)


def test_a_members_page_undoes_nothing_that_the_admin_did(api):
    box, visitor = api.box, accepted(api, "--group admins")
    first, second = places_of(accepted(api, "", visitor))
    visitor.confirm("/me/add", place=first, name="phone")
    box.run("device groups phone guests")
    visitor.confirm("/me/remove", place=first)
    visitor.confirm("/me/add", place=first, name="phone", public_key="not asked for")
    assert box.devices()["phone"]["groups"] == ["guests"]
    box.run("ban phone")
    assert visitor.post("/me/add", place=second, name="other").status == 403
    box.run("device remove phone")
    assert box.sql("SELECT count(*) FROM account") == "0"

    revoked, lapsed = accepted(api), accepted(api, "--member dave")
    box.run(f"invite revoke {json.loads(box.run('invite list --json'))[-2]['id']}")
    assert (places_of(revoked), len(places_of(lapsed))) == ([], 1)
    box.sql("UPDATE place SET expires_at = '2020-01-01T00:00:00Z'")
    assert places_of(lapsed) == []

    carol, eve = accepted(api, "--member carol --name nas"), accepted(api, "--new-members")
    eve.confirm("/me/add", place=places_of(eve)[0], name="nas")
    assert (list(box.devices()), len(places_of(carol))) == (["nas-2"], 1)
    box.run("device add nas")
    assert places_of(carol) == []


def test_an_invites_page_spends_nothing_until_it_is_accepted_and_beam_takes_its_address(network, api):
    box, visitor = api.box, Visitor(api)
    link = json.loads(box.run("invite create --json --new-members"))["browser_link"]
    assert [visitor.get(path_of(link)).status, visitor.post(path_of(link), name="!!").status] == [200, 400]
    Machine(network.client("laptop").host).join(link)
    assert (visitor.get(path_of(link)).status, "has been used" in visitor.text) == (403, True)
    for options in ("--gated", "--role exit"):
        issued = json.loads(box.run(f"invite create --json {options}"))
        assert (issued["browser_link"], visitor.post(f"/join{path_of(issued['link'])}").status) == (None, 403)

    box.run("member add carol --allowance 1")
    own = api.device("tablet", api.invite("--member carol")).call("POST", "/v1/invites", {"own": True}).data
    visitor.post(path_of(own["browser_link"]))
    assert len(places_of(visitor)) == 1
    box.run("ban tablet")
    assert places_of(visitor) == []


def test_the_policy_is_checked_and_edited_and_holds_until_the_file_is_asked_for(network, api):
    box, admin = api.box, admin_of(api)
    box.set_policy('[[allow]]\nsource = "*"\ndestination = "*"\n')
    phone, nas = network.join("phone"), network.join("nas")

    def digest():
        return re.search(r'name="based_on" value="(\w+)"', admin.get("/admin/policy").body)[1]

    admin.post("/admin/policy", source="phone", target="nas", port="22", protocol="tcp", text=ONLY_NAS)
    assert ("Refused: no rule" in admin.text, connects(phone.host, nas.host, nas.address, 22)) == (True, True)
    assert "no device named x" in admin.post("/admin/policy", source="x", target="nas").body
    answer = admin.post(
        "/admin/policy/save", text=ONLY_NAS + "port = 1", based_on=(old := digest()), confirmed="yes"
    )
    assert (answer.status, "line 6: unknown key" in admin.text, answer.body.count("</textarea>")) == (
        400,
        True,
        1,
    )
    admin.confirm("/admin/policy/save", text=ONLY_NAS, based_on=old)
    assert admin.post("/admin/policy/save", text="#", based_on=old, confirmed="yes").status == 409
    assert [connects(phone.host, nas.host, nas.address, port) for port in (22, 445)] == [False, True]

    assert "edited in the console" in box.host.attempt("beamd reload").stderr
    box.stop()
    box.start()
    assert box.run("policy show").strip() == ONLY_NAS.replace("\r", "").strip()
    box.set_policy(box.policy.read_text() + "# as it was\n")
    assert ("NAS" in box.run("policy show"), "use-file" in box.run("status --json")) == (True, True)
    admin.confirm("/admin/policy/save", text=ONLY_NAS, based_on=digest())
    box.run("reload")
    assert ("NAS" in box.run("policy show"), "use-file" in box.run("status --json")) == (True, False)
    box.run("policy use-file")
    assert "NAS" not in box.run("policy show")


def test_the_map_shows_the_paths_that_machines_use(network, api):
    admin, laptop, _ = admin_of(api), add_machine(network, "laptop"), add_machine(network, "nas")
    laptop.run("ping nas -c 1")
    wait_for(
        lambda: (
            admin.get("/admin/map")
            and "laptop nas Direct laptop the box Direct nas the box Direct" in admin.text
        )
    )
    rule = "chain out { type filter hook output priority 0; meta l4proto udp udp dport != 4000 drop; }"
    laptop.host.run(["nft", f"table inet block {{ {rule}; }}"])
    wait_for(
        lambda: (
            admin.get("/admin/map?q=lap") and "laptop nas UDP relay laptop the box WebSocket" in admin.text
        ),
        40,
    )
    api.box.run("ban nas")
    assert "/admin/devices/nas" not in admin.get("/admin/map").body


def test_the_other_pages_change_what_the_commands_show(network, api):
    box, admin, relay = api.box, admin_of(api), attach_relay(network)
    user = api.device("laptop", api.invite("--member alice"))
    api.device("bob", api.invite("--member alice --new-members"))
    user.call("PUT", "/v1/device", {"routes": ["192.168.5.0/24"]})
    admin.confirm("/admin/routes/approve", device="laptop", network="192.168.5.0/24")
    admin.confirm("/admin/devices/laptop/groups", groups="b, a")
    admin.confirm("/admin/devices/laptop/gate")
    report(user, "laptop", 0.5)
    rotate(api)
    assert [box.devices()["laptop"][each] for each in ("routes", "groups", "quarantined")] == [
        ["192.168.5.0/24"],
        ["a", "b"],
        True,
    ]
    assert (
        "Denied" in admin.get("/admin/epochs").body,
        "Allowed" in admin.get("/admin/epochs?threshold=.4").body,
    ) == (True, True)
    admin.confirm("/admin/devices/laptop/ungate")
    admin.confirm("/admin/members/alice/allowance", allowance="3")
    admin.confirm("/admin/bans", kind="member", target="alice", tree="on", reason="=1+1", expires="1d")
    assert box.sql("SELECT name, allowance FROM members WHERE banned") == "alice|3\nbob|0"
    admin.confirm("/admin/relays/remove", id=relay.id)
    admin.confirm("/admin/keyring/rotate", purpose="lease")
    admin.confirm("/admin/keyring/retire", id=box.sql("SELECT id FROM keys WHERE retires_at IS NOT NULL"))
    admin.confirm("/admin/new-invite", kind="exit", uses="2", expires="1h")
    admin.confirm(admin.path.replace("link", "revoke"))
    admin.confirm("/admin/members/alice/remove")
    assert (len(relays(box)), list(box.devices()), box.sql("SELECT role FROM invites WHERE revoked")) == (
        1,
        ["bob"],
        "exit",
    )

    def exported(query):
        return list(csv.DictReader(io.StringIO(admin.get(f"/admin/log/export?{query}").body)))

    assert [each["action"] for each in exported("q=LEASE")] == ["key_retired", "key_rotated"]
    assert ([each["subject"] for each in exported("action=banned&q=alice")], exported("to=2020-01-01")) == (
        ["alice"],
        [],
    )
    assert admin.get("/admin/log/export?format=json&from=2020-01-01").body[0]["action"] == "member_removed"


def test_long_lists_come_in_pages_and_can_be_searched(api):
    rows = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 5000)"
    api.box.sql(
        f"{rows} INSERT INTO member (name, inviter_id) SELECT 'm' || i, i FROM n;"
        f"{rows} INSERT INTO device (name, member_id, address)"
        " SELECT printf('d%04d', i), i, '10.250.' || (i / 250) || '.' || (i % 250) FROM n"
    )
    api.box.run("reload")
    admin = admin_of(api)
    for path, count, words in (
        ("devices", 50, "Page 1 of 100"),
        ("devices?page=999", 50, "d5000"),
        ("devices?q=D499", 10, "d4999"),
        ("devices?state=online", 0, "No device matches"),
        ("members?page=101", 1, "m5000 invited by m4999"),
    ):
        assert (admin.get(f"/admin/{path}").body.count('scope="row"'), words in admin.text) == (
            count,
            True,
        ), path
