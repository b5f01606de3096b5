"""Freebird's admin routes, on the shared members, invites, bans, keys and audit log."""

import csv
import io
import time

import pytest

from beamd._errors import RefusedError
from beamd.identity._limits import Lockout
from beamd.wire._addresses import plain_address
from tests.lab.api import Api, User, start, unb64
from tests.lab.tokens import EXEMPT, ask, outcome

LONG_ID = "npub:" + "Ab" * 40


@pytest.fixture
def api(network):
    return start(network, EXEMPT)


def get(api, path):
    answer = api.admin("GET", f"/admin/{path}")
    assert answer.status == 200, answer.body
    return answer.body


def post(api, path, **body):
    return api.admin("POST", f"/admin/{path}", body)


def log_in(api):
    answer = api.post("/admin/login", {"api_key": api.admin_key})
    assert answer.body == {"status": "ok"}
    cookie, *attributes = answer.headers["Set-Cookie"].split("; ")
    return {"Cookie": cookie}, set(attributes)


def test_a_cookie_opens_only_admin_routes_until_it_is_revoked(api):
    (cookie, attributes), (other, _) = log_in(api), log_in(api)
    assert attributes > {"HttpOnly", "SameSite=Strict", "Max-Age=86400", "Path=/admin"}
    assert api.get("/admin/health", headers=cookie).body["invitation_system_status"] == "operational"
    assert api.get("/v1/admin/stats", headers=cookie).status == 401
    assert api.post("/v1/auth/refresh", None, cookie["Cookie"].partition("=")[2]).refusal == (
        401,
        "invalid_token",
    )
    assert (
        api.get("/admin/health", headers={"Cookie": f"freebird_session={api.device('laptop').token}"}).status
        == 401
    )
    for site, status in (
        ({"Origin": "http://127.0.0.1:8081"}, 200),
        ({"Origin": "http://127.0.0.1:9000"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
    ):
        assert api.post("/admin/save", headers=cookie | site).status == status
    assert "Max-Age=0" in api.post("/admin/logout", headers=cookie).headers["Set-Cookie"]
    assert api.post("/admin/logout").body == {"status": "ok"}
    api.box.kill()
    api.box.start()
    assert [api.get("/admin/stats", headers=each).status for each in (cookie, other)] == [401, 200]
    secure = api.host.run(
        ["curl", "-ski", "https://127.0.0.1:8443/admin/login", "-d", f'{{"api_key": "{api.admin_key}"}}']
    )
    assert "; Secure" in secure
    api.box.config.write_text(f'server.admin_key = "{"k" * 32}"\n')
    api.box.run("reload")
    assert api.get("/admin/stats", headers=other).status == 401


def test_five_wrong_keys_lock_an_address_out(network):
    api = start(network, "")
    cookie, _ = log_in(api)
    for _ in range(3):
        assert api.post("/admin/login", {"api_key": "wrong"}).status == api.get("/admin/stats").status == 401
    for _ in range(2):
        assert api.get("/admin/stats", headers={"X-Admin-Key": "wrong"}).status == 401
    locked = api.post("/admin/login", {"api_key": api.admin_key})
    assert (locked.status, 890 < int(locked.headers["Retry-After"]) <= 900) == (429, True)
    assert (api.admin("GET", "/admin/stats").status, api.get("/admin/stats", headers=cookie).status) == (
        429,
        200,
    )
    assert Api(api.box, source="127.0.0.2").admin("GET", "/admin/stats").status == 200


def test_the_lockout_counts_five_minutes_and_lasts_fifteen():
    lockout, address = Lockout(), plain_address("192.0.2.1")
    for now in (0, 100, 200, 290, 301):
        lockout.note_failure(address, now)
    lockout.check(address, 301)
    lockout.note_failure(address, 302)
    with pytest.raises(RefusedError, match="wait 1 s"):
        lockout.check(address, 1201.5)
    lockout.check(address, 1202)


def test_users_and_invitations_are_the_members_and_invites(api):
    assert get(api, "stats")["owner"] is None
    assert post(api, "register-owner", user_id=LONG_ID).body == {"success": True, "owner": LONG_ID}
    assert post(api, "register-owner", user_id="other").status == 400
    for count in (2, 9):
        assert post(api, "bootstrap/add", user_id="alice", invite_count=count).body == {
            "ok": True,
            "user_id": "alice",
            "invites_granted": count,
        }
    assert post(api, "invitations/create", inviter_id="alice", count=3).status == 400
    assert post(api, "invites/grant", user_id="alice", count=2).body["new_total"] == 4
    first, second, third = post(api, "invitations/create", inviter_id="alice", count=3).body["invitations"]
    assert abs(first["expires_at"] - time.time() - 30 * 86400) < 60
    assert (
        outcome(
            ask(api, proof={"type": "invitation", "code": first["code"], "signature": first["signature"]})
        )
        == 200
    )
    bob = api.device("bob", second["link"])

    alice = get(api, "users/alice")
    assert (alice["invites_remaining"], alice["reputation"], alice["invitees"][1]) == (1, 1, "bob")
    assert alice["invites_sent"] == [third["code"], second["code"], first["code"]]
    assert (alice["invites_used"], get(api, f"users/{LONG_ID}")["invites_remaining"]) == (
        alice["invites_sent"][1:],
        5,
    )
    [pending] = get(api, "invitations?status=pending&inviter_id=alice")["invitations"]
    assert bytes.fromhex(pending.pop("signature")) == unb64(third["signature"])
    assert get(api, f"invitations/{third['code']}") == pending
    assert get(api, f"invitations/{second['code']}").items() > {"invitee_id": "bob", "redeemed": True}.items()
    filters = (
        "status=redeemed",
        "inviter_id=bob",
        f"date_from={pending['created_at'] + 1}",
        f"date_to={pending['created_at']}",
    )
    assert [get(api, f"invitations?{each}")["total"] for each in filters] == [2, 0, 0, 3]
    page = get(api, "users?limit=2&offset=0")
    assert (page.pop("users")[0]["user_id"], page) == (
        "bob",
        {"total": 5, "offset": 0, "limit": 2, "has_more": True},
    )
    assert (get(api, "users?limit=999")["limit"], get(api, "users?offset=4")["has_more"]) == (100, False)

    assert post(api, "users/ban", user_id="nobody").body["banned_count"] == 0
    assert [
        post(api, "users/ban", user_id="alice", ban_tree=tree).body["banned_count"] for tree in (False, True)
    ] == [1, 2]
    assert (bob.login().status, User(api).register("x", third["link"]).status) == (403, 403)
    assert get(api, "users/alice").items() > {"banned": True, "reputation": 0}.items()
    assert list(get(api, "stats")["stats"].values()) == [3, 2, 1, 5, 3]
    assert "freebird_users_banned 3.0" in get(api, "metrics")
    audit = get(api, "audit?level=success")
    assert {each["action"] for each in audit["entries"]} == {
        *("owner_registered", "bootstrap_user_added", "invites_granted", "invitations_created")
    }
    assert (
        get(api, "audit?level=warning&limit=1")["entries"][0].items()
        > {"action": "user_banned", "admin_id": "admin"}.items()
    )
    for answer, status in (
        (post(api, "invitations/create", inviter_id="alice", count=1), 400),
        (post(api, "invitations/create", inviter_id="nobody", count=1), 404),
        (post(api, "invitations/create", inviter_id=LONG_ID, count=101), 400),
        (post(api, "invites/grant", user_id="alice", count=1), 400),
        (post(api, "invites/grant", user_id=LONG_ID, count=10_000), 400),
        (post(api, "bootstrap/add", user_id="a b", invite_count=1), 400),
        (post(api, "users/ban", user_id="owner"), 400),
        *(
            (api.admin("GET", f"/admin/{path}"), 404)
            for path in ("users/x", "invitations/AAAA", "invitations/!")
        ),
        *(
            (api.admin("GET", f"/admin/{path}"), 400)
            for path in ("users?limit=-1", "invitations?status=x", "export/users?format=x")
        ),
    ):
        assert (answer.status, answer.body.keys() > {"error", "code"}) == (status, True), answer.body


def test_keys_are_listed_rotated_and_removed(api):
    [first] = get(api, "keys")["keys"]
    assert first == {
        "kid": first["kid"],
        "status": "active",
        "pubkey_b64": api.get("/.well-known/issuer").body["voprf"]["pubkey"],
    }
    for bad in ({"new_kid": first["kid"]}, {"new_kid": "a/b"}, {"new_kid": "x", "grace_period_secs": 5}):
        assert post(api, "keys/rotate", **bad).status == 400
    rotated = post(api, "keys/rotate", new_kid="v2", grace_period_secs=3600).body
    listed = get(api, "keys")
    assert [each["status"] for each in listed["keys"]] == ["active", "deprecated"]
    assert abs(listed["stats"].pop("oldest_expires_at") - rotated["expires_at"]) < 3
    assert listed["stats"] == {"total_keys": 2, "active_keys": 1, "deprecated_keys": 1, "expiring_soon": 1}
    assert post(api, "keys/cleanup").body == {"ok": True, "removed_count": 0, "removed_kids": []}
    api.box.run("keys rotate session")
    old_session = api.box.sql("SELECT id FROM keys WHERE purpose = 'session' AND retires_at")
    statuses = [
        api.admin("DELETE", f"/admin/keys/{kid}").status
        for kid in ("v2", old_session, first["kid"], first["kid"])
    ]
    assert (statuses, get(api, "config")["sybil"]["mode"]) == ([400, 404, 200, 404], "invitation")


def test_exports_hold_no_cell_that_a_spreadsheet_would_run(api):
    for user_id in ("@SUM", "-1"):
        post(api, "bootstrap/add", user_id=user_id, invite_count=1)
    post(api, "invitations/create", inviter_id="@SUM", count=1)
    api.host.run(["beamd", "ban", "sum", "--reason", 'x;=1+1;" =2", "+3'])
    columns = {
        "users": "user_id,invites_remaining,banned,joined_at,reputation",
        "invitations": "code,inviter_id,invitee_id,created_at,expires_at,redeemed",
        "audit": "timestamp,level,action,user_id,details,admin_id",
    }
    for name, heading in columns.items():
        answer, plain = api.admin("GET", f"/admin/export/{name}?format=csv"), get(api, f"export/{name}")
        assert (answer.body.splitlines()[0], ",".join(plain[0])) == (heading, heading)
        assert (answer.headers["Content-Type"][:8], name in answer.headers["Content-Disposition"]) == (
            "text/csv",
            True,
        )
        assert ("'@SUM" in answer.body, "'@SUM" in str(plain).replace("'@SUM'", "")) == (True, False)
        for delimiter in ",;":
            rows = list(csv.reader(io.StringIO(answer.body), delimiter=delimiter))
            assert len(rows) == len(plain) + 1
            assert not any(cell.strip(' "').startswith(tuple("=+-@")) for row in rows for cell in row)
