"""Admin scope, bans, keys and the audit log."""

import base64
import json
import time

from tests.lab.api import User, unb64
from tests.lab.hosts import wait_for


def test_admin_scope_comes_from_the_admin_key_alone_and_ends_with_it(api):
    owners_device = api.device("laptop")
    assert owners_device.call("GET", "/v1/admin/stats").refusal == (403, "forbidden")
    assert owners_device.call("POST", "/v1/admin/login").refusal == (401, "unauthorized")
    session = api.admin("POST", "/v1/admin/login").data
    assert session["scope"] == ["admin"]
    assert api.post("/v1/admin/login", token=session["session_token"]).refusal == (401, "unauthorized")
    token = api.post("/v1/auth/refresh", token=session["session_token"]).data["session_token"]
    assert api.get("/v1/network", token).refusal == (403, "forbidden")

    api.invite()
    with owners_device.events():
        stats = api.get("/v1/admin/stats", token).data
    assert stats | {"uptime_secs": 0} == {
        "users": 1, "members": 1, "devices": 1, "devices_online": 0,
        "connected": 1, "open_invites": 1, "bans": 0, "uptime_secs": 0,
        "relays": 1, "sessions": 0, "sbrp_connections": 0,
    }  # fmt: skip
    (api.box.state / "admin.key").unlink()
    api.box.run("reload")
    assert api.get("/v1/admin/stats", token).refusal == (401, "token_revoked")


def test_a_ban_ends_tokens_and_sockets_and_outlasts_removal_and_restart(api):
    user = api.device("laptop")
    with user.events() as events:
        events.receive()
        answer = api.admin(
            "POST", "/v1/admin/bans", {"target_type": "user", "target_id": user.id, "reason": "why"}
        )
        assert events.receive() == (1008, "user_banned")
    assert (answer.status, answer.data["name"], answer.data["expires_at"]) == (201, "laptop", None)
    assert api.admin("GET", "/v1/admin/bans").data == {"bans": [answer.data]}
    for refused in (user.call("POST", "/v1/auth/refresh"), user.call("DELETE", "/v1/device"), user.login()):
        assert refused.refusal == (403, "user_banned")
        assert "why" not in refused.message

    path = f"/v1/admin/bans/{answer.data['ban_id']}"
    assert api.admin("DELETE", path).status == 200
    assert api.admin("DELETE", path).refusal == (404, "not_found")
    assert user.call("GET", "/v1/network").refusal == (401, "token_revoked")
    assert user.login().status == 200

    api.box.run("ban laptop")
    api.box.run("device remove laptop")
    api.box.kill()
    api.box.start()
    assert user.register("other", api.invite()).refusal == (403, "user_banned")
    api.box.run("unban laptop")
    assert user.register("other", api.invite()).status == 201


def test_bans_expire_cover_unknown_ids_and_refuse_nonsense(api):
    user, relay = api.device("laptop"), User(api)
    api.admin("POST", "/v1/admin/bans", {"target_type": "relay", "target_id": relay.id})
    assert relay.register("relay", api.invite()).refusal == (403, "relay_banned")
    ban = {"target_type": "device", "target_id": "laptop"}
    assert api.admin("POST", "/v1/admin/bans", ban | {"expires_at": int(time.time()) + 3}).status == 201
    assert "banned until" in user.login().message
    wait_for(lambda: user.login().status == 200)
    wait_for(lambda: not api.box.devices()["laptop"]["banned"])

    for change in (
        {"expires_at": "2020-01-01T00:00:00Z"},
        {"expires_at": "9999-12-31T23:59:59Z"},
        {"expires_at": "2099-01-01T00:00:00"},
        {"expires": "2099-01-01T00:00:00Z"},
        {"reason": "a\x1b[2J"},
        {"target_type": "user"},
        {"target_type": "member", "target_id": "owner"},
    ):
        assert api.admin("POST", "/v1/admin/bans", ban | change).refusal == (400, "invalid_request"), change
    assert api.admin("POST", "/v1/admin/bans", ban | {"target_id": "nobody"}).refusal == (404, "not_found")
    assert user.login().status == 200


def test_a_tree_ban_reaches_invitees_and_their_invites(api):
    box, shared = api.box, api.invite("--member alice --uses 2")
    alice, bystander = api.device("a1", shared), api.device("desk")
    box.run("member allowance alice 2")
    link = alice.call("POST", "/v1/invites", {"uses": 2}).data["link"]
    bob = api.device("bob", link)
    assert "add --device or --member" in box.refusal("ban bob")
    assert "still open" in box.host.attempt("beamd ban bob --device").stderr
    box.run("unban bob")

    assert box.run("ban alice --tree") == "Banned alice, bob, with 2 device(s).\n"
    assert [user.login().status for user in (alice, bob, bystander)] == [403, 403, 200]
    assert [User(api).register("x", each).status for each in (shared, link)] == [403, 403]
    assert "banned" in box.refusal("device add a2 --member alice")
    box.run("unban alice --tree")
    assert (bob.login().status, box.run("ban --list")) == (200, "No bans.\n")
    assert [User(api).register("x", each).status for each in (shared, link)] == [201, 403]


def test_a_ban_outlasts_a_tree_ban_over_it_and_its_members_removal(api):
    box, link = api.box, api.invite("--member alice --new-members --uses 5")
    bob, carol = api.device("bob", link), api.device("carol", link)
    box.run("ban bob --member")
    box.run("ban alice --tree --expires 1h")
    assert User(api).register("x", link).body["error"]["details"] == {"invite": "suspended"}
    assert "2 bans name bob" in box.refusal("unban bob")
    box.run("unban alice --tree")
    assert (bob.login().status, carol.login().status) == (403, 200)
    box.run("member remove bob --with-devices")
    assert bob.register("bob", link).refusal == (403, "user_banned")
    box.run(f"unban {json.loads(box.run('ban --list --json'))[0]['ban_id']}")
    assert bob.register("bob", link).status == 201


def test_a_ban_by_id_reaches_that_id_and_no_device_named_after_it(api):
    target = api.device("laptop")
    decoy = api.device(target.id)
    box, standard = api.box, base64.b64encode(unb64(target.id)).decode()
    box.run(f"ban -- {target.id}")
    assert (target.login().status, decoy.login().status) == (403, 200)
    box.run(f"unban -- {standard}")
    assert target.login().status == 200


def test_a_lost_root_key_is_never_replaced_in_silence(api):
    box, root = api.box, api.box.state / "root.key"
    link, key = api.invite(), root.read_text()
    root.unlink()
    assert "root.key is missing" in box.refusal("backup saved")
    box.stop()
    assert "root.key is missing" in box.host.attempt("beamd serve").stderr
    root.write_text(base64.b64encode(b"x" * 32).decode())
    assert "root.key is not this box's key" in box.host.attempt("beamd serve").stderr
    root.write_text(key)
    box.start()
    assert api.invite().partition("#")[2] == link.partition("#")[2]


def test_keys_rotate_with_overlap_and_retire_at_once(api):
    box, user = api.box, api.device("laptop")
    kept, lost = api.invite(), api.invite()
    old = {key["purpose"]: key["id"] for key in json.loads(box.run("keys list --json"))}
    assert "is in use" in box.refusal(f"keys retire {old['session']}")
    assert "one of session, invite, lease, sbrp" in box.refusal("keys rotate root")
    for purpose in old:
        box.run(f"keys rotate {purpose}")
    box.kill()
    box.start()

    published = api.get("/.well-known/beam-keys").body
    assert sorted((key["purpose"], key["status"]) for key in published["keys"]) == [
        (purpose, status)
        for purpose in ("cohort", "invite", "lease", "sbrp")
        for status in ("active", "retiring")
    ]
    for_invites = [key for key in published["keys"] if key["purpose"] == "invite"]
    for key, link in zip(for_invites, (api.invite(), kept), strict=True):
        assert unb64(link.partition("#")[0].rpartition("/")[2])[16:48] == unb64(key["public_key"])
    assert published["root_key"] == kept.partition("#")[2]
    newer = api.device("nas", kept)
    with user.events() as events:
        events.receive()
        for key_id in old.values():
            box.run(f"keys retire {key_id}")
        assert events.receive() == (1008, "token_revoked")
    assert user.call("GET", "/v1/network").refusal == (401, "invalid_token")
    assert newer.call("GET", "/v1/network").status == 200
    assert "was revoked" in User(api).register("x", lost).message


def test_the_audit_log_says_who_did_what(api):
    user = api.device("admin")
    user.login()
    api.get("/v1/admin/stats", headers={"X-Admin-Key": "a guess"})
    api.box.run("ban admin --reason 'lost on a train'")
    api.box.run("unban admin")
    api.call("DELETE", "/v1/device", token=user.login().data["session_token"])
    entries = json.loads(api.box.run("audit --json"))
    told = [(each["action"], each["actor"].partition(":")[0]) for each in entries]
    assert [each for each in told if each[0] not in ("login", "wrong_admin_key")] == [
        ("invite_created", "admin"),
        ("device_joined", "invite"),
        ("banned", "admin"),
        ("unbanned", "admin"),
        ("device_removed", "device"),
    ]
    assert {("login", "device"), ("wrong_admin_key", "127.0.0.1")} < set(told)
    assert "a guess" not in str(entries)
    assert api.box.run("audit --action banned").count("lost on a train") == 1
