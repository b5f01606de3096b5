"""The epoch protocol, through a client that shares no code with `beam`."""

import base64
import contextlib
import json
import re
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import jsonschema
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from tests.lab.api import Api, User, b64, start
from tests.lab.clocks import shifted
from tests.lab.epochs import BY_HAND, memberships, post, preshared_keys, report, rotate, signed
from tests.lab.hosts import wait_for
from tests.lab.leases import lease_between


@pytest.fixture
def api(network):
    return start(network, BY_HAND)


def gated(api, *names):
    link = api.invite(f"--gated --uses {len(names)}")
    return [api.device(name, link) for name in names]


def refusal(answer):
    assert answer.body["api_version"] == "v1"
    return answer.status, answer.body["detail"]


def config(user, name):
    return user.call("GET", f"/v1/config/{name}").body


def test_the_specs_walk_through(api):
    a, b, c, _ = gated(api, "node-a", "node-b", "node-c", "node-d")
    api.device("ungated")
    assert api.get("/health").body.items() > {"status": "ok", "epoch_id": 1, "api_version": "v1"}.items()
    assert set(memberships(api).values()) == {"UNKNOWN"}
    assert (config(a, "node-a")["allowed"], "psk_base64" in config(a, "node-a")) == (False, False)
    assert (
        report(a, "node-a", 0.92).items()
        >= {"status": "received", "node_id": "node-a", "epoch_id": 1}.items()
    )
    report(b, "node-b", 0.85, ahead=-151)
    assert "DENIED: benchmark stale" in report(c, "node-c", 0.4)["outlook"]  # by the end of this hour
    assert memberships(api)["node-a"] == "UNKNOWN"
    rotated = api.admin("POST", "/v1/rotate")
    assert rotated.body == {"status": "rotate triggered", "epoch_id": 2, "api_version": "v1"}

    epoch = c.call("GET", "/v1/epoch").body
    assert epoch == json.loads((api.box.state / "status.json").read_text())
    assert re.fullmatch("sha256:[0-9a-f]{64}", epoch["secret_hash"])
    assert re.fullmatch(r".{19}\.\d{3}Z", epoch["expiry_utc"])
    assert 3590 < datetime.fromisoformat(epoch["expiry_utc"]).timestamp() - time.time() <= 3600
    assert "benchmark stale" in epoch["nodes"]["node-b"].pop("reason")
    assert epoch["nodes"] == {
        "node-a": {"membership": "ALLOWED", "reason": "score 0.92 >= threshold 0.70, fresh"},
        "node-b": {"membership": "DENIED"},
        "node-c": {"membership": "DENIED", "reason": "score 0.40 < threshold 0.70"},
        "node-d": {"membership": "DENIED", "reason": "no benchmark submitted"},
    }
    allowed, common = (
        config(a, "node-a"),
        {"epoch_id": 2, "api_version": "v1", "expiry_utc": epoch["expiry_utc"]},
    )
    assert len(base64.b64decode(key := allowed.pop("psk_base64"))) == 32
    assert allowed == common | {"node_id": "node-a", "allowed": True, "reason": "membership approved"}
    assert config(c, "node-c") == common | {
        "node_id": "node-c",
        "allowed": False,
        "reason": "score below threshold",
    }
    assert sorted(preshared_keys(api.box.host).values()) == sorted([key, "(none)"])
    rotate(api)
    assert config(a, "node-a")["psk_base64"] != key

    description = api.get("/openapi.json").body
    for path, status, answer in (
        ("/v1/epoch", "200", a.call("GET", "/v1/epoch")),
        ("/v1/config/{node_id}", "200", c.call("GET", "/v1/config/node-c")),
        ("/v1/config/{node_id}", "default", c.call("GET", "/v1/config/node-a")),
    ):
        schema = description["paths"][path]["get"]["responses"][status]["content"]["application/json"][
            "schema"
        ]
        jsonschema.validate(answer.body, schema | {"components": description["components"]})


def test_each_route_takes_only_its_own_credential(network):
    api = start(network, BY_HAND + 'server.registration = "open"\n')
    [node], plain, guest = gated(api, "node"), api.device("plain"), User(api)
    guest.token = guest.register("guest").data["session_token"]
    admin_token = api.admin("POST", "/v1/admin/login").data["session_token"]
    assert refusal(api.get("/v1/epoch"))[0] == refusal(api.get("/v1/config/node"))[0] == 401
    assert guest.call("GET", "/v1/epoch").body["nodes"] == {}
    assert list(api.get("/v1/epoch", admin_token).body["nodes"]) == ["node"]
    for token in (plain.token, guest.token, admin_token):
        assert refusal(api.get("/v1/config/node", token))[0] == 403
    assert refusal(api.admin("GET", "/v1/config/node"))[0] == 401
    assert refusal(node.call("POST", "/v1/rotate"))[0] == 403
    assert refusal(api.get("/v1/rotate"))[0] == 405
    assert refusal(api.post("/v1/benchmarks/"))[0] == 404
    assert api.get("/health").body["epoch_id"] == 1
    assert config(plain, "plain")["psk_base64"] == base64.b64encode(bytes(32)).decode()

    api.box.run("member allowance owner 5")
    link = plain.call("POST", "/v1/invites", {}).data["link"]
    report(node, "node", 1)
    rotate(api)
    for method, path in (("POST", "/v1/invites"), ("GET", "/v1/invites"), ("DELETE", "/v1/invites/x")):
        assert "a gated device may not" in node.call(method, path, {"own": True}).message
    api.box.run("epoch gate plain")
    assert "was revoked" in User(api).register("escape", link).message


def test_a_bad_benchmark_is_refused_with_its_cause_and_the_stored_one_stays(api):
    (node, other), plain = gated(api, "node", "other"), api.device("plain")
    scores = {"z": 450, "overall": 0.9, "größe": -1e-7, "detail": {"list": [1, None, "x"]}}
    first = signed(node.key, "node", scores, notes="line one\n\x1b[2Jtwo")
    assert (
        api.post(
            "/v1/benchmarks/node", json.dumps(first, separators=(",", ":"), ensure_ascii=False).encode()
        ).status
        == 200
    )

    def made(scores=None, **more):
        return signed(node.key, "node", {"overall": 0.1} if scores is None else scores, **more)

    for benchmark, status, cause in (
        (made({"overall": float("nan")}), 400, "NaN"),
        (made({"overall": 0.1, "custom": float("-inf")}), 400, "Infinity"),
        (made({"overall": True}), 400, "'overall' is a boolean"),
        (made({"overall": 0.1, "patched": False}), 400, "'patched' is a boolean"),
        (made({"policy": 0.1}), 400, 'no "overall"'),
        (made({"overall": 1.01}), 400, "out of range"),
        (made({"overall": -0.1}), 400, "out of range"),
        (made({"overall": 10**400}), 400, "out of range"),
        (made({"overall": "0.1"}), 400, "not a number"),
        (made({"overall": None}), 400, "not a number"),
        (made({"overall": 0.1, "more": "x" * 9000}), 400, "over 8 KiB"),
        (made({"overall": 0.1, "more": "\ud800"}), 400, "not JSON"),
        (made([0.1]), 400, "$.scores"),
        (made(suite_version=None), 400, "$.suite_version"),
        (made(notes="x" * 1025), 400, "$.notes"),
        (made(ahead=40), 400, "in the future"),
        (made(timestamp="2026-01-05T12:34:50"), 400, "not RFC 3339"),
        (made(timestamp="2026-13-05T12:34:50Z"), 400, "not RFC 3339"),
        (made(timestamp="0001-01-01T00:00:00+23:59"), 400, "replay"),
        (made(timestamp="9999-12-31T23:59:59-23:59"), 400, "in the future"),
        (made(timestamp=first["timestamp"]), 400, "replay"),
        (first, 400, "replay"),
        (made() | {"node_id": "other"}, 400, "node_id mismatch"),
        (made() | {"signature": "!"}, 400, "not base64"),
        (made() | {"signature": None}, 401, "no signature"),
        (made() | {"scores": {"overall": 0.2}}, 401, "signature is not"),
        (made() | {"timestamp": made(ahead=1)["timestamp"]}, 401, "signature is not"),
        (signed(other.key, "node", {"overall": 0.1}), 401, "signature is not"),
    ):
        got, detail = refusal(api.post("/v1/benchmarks/node", benchmark))
        assert (got, cause in detail) == (status, True), detail
    api.box.run("device add phone")
    wrong = refusal(post(api, signed(other.key, "node", {"overall": 1})))
    for name in ("nobody", "phone"):  # by the key that stands in for a missing one, too
        assert (
            refusal(post(api, signed(Ed25519PrivateKey.from_private_bytes(bytes(32)), name, {"overall": 1})))
            == wrong
        )
    assert refusal(post(api, signed(plain.key, "plain", {"overall": 1}))) == (
        403,
        "plain is not gated, so it needs no benchmark",
    )
    api.box.run("ban other")
    assert refusal(post(api, signed(other.key, "other", {"overall": 1})))[0] == 403

    api.box.kill()
    api.box.start()
    assert "replay" in refusal(post(api, first))[1]
    rotate(api)
    assert memberships(api) == {"node": "ALLOWED", "other": "DENIED"}
    assert json.loads(api.box.run("epoch show node --json"))["benchmark"] == first
    assert json.loads(api.box.sql("SELECT scores FROM gated_devices WHERE name = 'node'")) == scores
    assert "line one  [2Jtwo" in api.box.run("epoch show node")


def test_clocks_get_30_seconds_either_way(api):
    fast, slow, slower = gated(api, "fast", "slow", "slower")
    report(fast, "fast", 1, ahead=28)
    report(slow, "slow", 1, timestamp=datetime.fromtimestamp(time.time() - 140, UTC).astimezone().isoformat())
    report(slower, "slower", 1, ahead=-151)
    rotate(api)
    assert memberships(api) == {"fast": "ALLOWED", "slow": "ALLOWED", "slower": "DENIED"}


def test_each_node_has_a_rate_of_its_own_which_strangers_cannot_use_up(network):
    api = start(network, "epoch.seconds = 3600\n")
    one, other = gated(api, "one", "other")
    for _ in range(3):
        assert post(api, signed(other.key, "one", {"overall": 1})).status == 401
    report(one, "one", 0.9)
    limited = post(api, signed(one.key, "one", {"overall": 0.1}))
    assert refusal(limited) == (429, "too many benchmarks for one; send at most one in 5 s")
    report(other, "other", 0.9)
    assert api.box.sql("SELECT overall FROM gated_devices") == "0.9\n0.9"
    time.sleep(int(limited.headers["Retry-After"]))
    report(one, "one", 0.1)


def test_a_quarantined_device_gets_no_peers_leases_or_keys_and_nobody_gets_its(api):
    (node, peer), plain = gated(api, "node", "peer"), api.device("plain")
    hidden = api.device("hidden", api.invite("--gated --name hidden"))
    api.box.set_policy(
        '[[allow]]\nsource = ["node", "peer", "plain"]\ndestination = ["node", "peer", "plain"]\n'
    )
    wish = {"add": ["node", "peer", "plain", "hidden", "absent"]}
    assert node.call("POST", "/v1/device/pairs", wish).refusal == (409, "conflict")
    for user, name in ((node, "node"), (peer, "peer"), (hidden, "hidden")):
        report(user, name, 1)
    rotate(api)
    with node.events() as its, plain.events() as theirs:
        assert (its.receive()["place"]["gated"], "gated" in theirs.receive()["place"]) == (True, False)
        news = its.receive()["epoch"]
        assert news["box_psk"] == config(node, "node")["psk_base64"]
        assert (news["standing"]["attest_every"], 3700 < news["lapses_in"] <= 3720) == (30, True)
        for user in (node, plain):
            user.call("POST", "/v1/device/pairs", wish)
        own, others = (each.receive()["epoch"]["pair_psks"] for each in (its, theirs))
        assert (own.keys(), others.keys(), own["plain"]) == (
            {"peer", "plain"},
            {"node", "peer"},
            others["node"],
        )
        assert len({*own.values(), others["peer"], news["box_psk"]}) == 4
        session = lease_between(node, plain).data["session_id"]
        assert [each.receive()["offers"][0]["session_id"] for each in (its, theirs)] == [session] * 2

        report(node, "node", 0)
        rotate(api)
        assert (its.receive().keys(), theirs.receive()) == ({"place"}, {"gone": ["node"]})
        for notice, pairs in ((its.receive(), set()), (theirs.receive(), {"peer"})):
            assert [(each["session_id"], each["ended"]) for each in notice["offers"]] == [(session, True)]
            assert (notice["epoch"].get("pair_psks", {}).keys(), "box_psk" in notice["epoch"]) == (
                pairs,
                False,
            )
        assert lease_between(node, plain).body["error"]["details"]["quarantined"]
        assert lease_between(plain, node).refusal == (403, "forbidden")
        for daemon in ("box:tunnel", "plain:tunnel"):
            answer = node.call("POST", "/api/trpc/relay.createSession", {"json": {"daemonId": daemon}})
            assert (answer.status, "node is quarantined" in answer.message) == (403, True)
        api.box.run("device groups peer changed")
        node.call("POST", "/v1/device/pairs", wish)
        assert its.receive()["epoch"].keys() == {"epoch_id", "expiry_utc", "lapses_in", "standing"}
        plain.call("POST", "/v1/device/pairs", {"drop": wish["add"]})
        rotate(api)
        assert theirs.is_quiet()


def test_only_the_attester_speaks_for_a_device_that_has_one(api):
    harness = Ed25519PrivateKey.generate()
    public = b64(harness.public_key().public_bytes_raw())
    [node], born = gated(api, "node"), api.device("born", api.invite(f"--gated --attester={public}"))
    report(node, "node", 1, ahead=25)
    api.box.run(f"epoch attester node -- {public}")
    rotate(api)
    assert "no benchmark submitted by its attester" in api.box.run("epoch show node")
    for user, name in ((node, "node"), (born, "born")):
        assert post(api, signed(user.key, name, {"overall": 1})).status == 401
        assert post(api, signed(harness, name, {"overall": 1})).status == 200
    rotate(api)
    assert set(memberships(api).values()) == {"ALLOWED"}
    api.box.run("epoch attester node --none")
    assert post(api, signed(harness, "node", {"overall": 1})).status == 401
    report(node, "node", 1)

    better = signed(harness, "born", {"overall": 1})
    assert [post(api, each).status for each in (better, signed(harness, "born", {"overall": 0}))] == [
        200,
        200,
    ]
    born.call("DELETE", "/v1/device")
    api.device("born", api.invite(f"--gated --attester={public}"))
    assert "replay" in refusal(post(api, better))[1]
    assert "not a usable Ed25519" in api.box.refusal(f"epoch attester node {b64(bytes(32))}")


def test_a_threshold_can_be_tried_before_it_is_enforced(network):
    api = start(network, BY_HAND + 'epoch.mode = "report-only"\n')
    box, (good, poor) = api.box, gated(api, "good", "poor")

    def listed(options=""):
        devices = json.loads(box.run(f"epoch --json {options}"))["devices"]
        return [(each["membership"], each["has_network"]) for each in devices]

    assert listed() == [("UNKNOWN", True)] * 2
    report(good, "good", 0.8)
    report(poor, "poor", 0.699)
    assert "score 0.699 < threshold 0.70" in box.run("epoch rotate")
    assert (listed(), len(preshared_keys(box.host))) == ([("ALLOWED", True), ("DENIED", True)], 2)
    assert "Report only" in box.run("epoch")
    assert config(poor, "poor")["reason"] == "not enforced: score below threshold"
    assert config(poor, "poor")["psk_base64"] in preshared_keys(box.host).values()
    with poor.events() as events:
        assert (len(events.receive()["peers"]), events.receive()["epoch"]["lapses_in"]) == (1, None)

    box.config.write_text(BY_HAND)
    box.run("reload")
    assert (listed(), len(preshared_keys(box.host))) == ([("ALLOWED", True), ("DENIED", False)], 1)
    assert listed("--threshold 0.9") == [("DENIED", False)] * 2
    assert listed("--threshold 0.5") == [("ALLOWED", True)] * 2
    box.run("reload")
    assert (api.get("/health").body["epoch_id"], len(preshared_keys(box.host))) == (3, 1)
    assert (box.devices()["poor"]["quarantined"], "2, of which 1 quarantined" in box.run("status")) == (
        True,
        True,
    )

    box.run("epoch ungate poor")
    assert "(none)" in preshared_keys(box.host).values()
    box.run("epoch ungate good")
    assert "is out until" in box.run("epoch gate good")
    assert listed() == [("UNKNOWN", False)]
    box.run("device add phone")
    for command, cause in (
        ("gate phone", "stock client"),
        ("gate good", "gated already"),
        ("ungate poor", "not gated"),
        ("show poor", "not gated"),
        ("attester poor --none", "not gated"),
        ("gate nobody", "no device named"),
    ):
        assert cause in box.refusal(f"epoch {command}")


def test_the_four_events_reach_the_log_and_the_audit_table(network):
    box = network.box
    box.config.write_text('limits.exempt = ["127.0.0.1"]\n')
    box.start(EPOCH_SECONDS="1", THRESHOLD="0.5", MAX_BENCHMARK_AGE="99")
    api = Api(box)
    wait_for(lambda: api.get("/health").body["epoch_id"] > 2)
    assert ("_event" in box.process.log, box.sql("SELECT count(*) FROM audit_entries")) == (False, "0")
    [node] = gated(api, "node")
    stamp = signed(node.key, "node", {"overall": 0.6})
    post(api, stamp)
    wait_for(lambda: box.process.log.count("membership=ALLOWED") > 2)
    entries = json.loads(box.run("audit --all --json"))
    for line in (
        r"epoch_rotation_event epoch_id=\d+ expiry_utc=\S+Z secret_hash=sha256:\w{64}",
        f"benchmark_received_event node_id=node timestamp={stamp['timestamp']} overall_score=0.6",
        "membership_evaluated_event node_id=node membership=ALLOWED reason=score_ok",
        f"status_flushed_event filepath={box.state}/status.json node_count=1",
    ):
        assert re.search(line, box.process.log)
        assert any(re.match(line, f"{each['action']} {each['details']}") for each in entries)
    assert (box.run("audit").count("=ALLOWED"), "epoch_rotation" in box.run("audit")) == (1, False)
    assert "0.5, at most 99 s old" in box.run("epoch")
    metrics = box.host.run(["curl", "-sH", f"X-Admin-Key: {api.admin_key}", "127.0.0.1:8081/metrics"])
    assert 'beamd_gated_devices{membership="ALLOWED"} 1.0' in metrics


def test_a_locked_database_keeps_nobody_in_and_puts_nobody_out(api):
    box, (good, bad) = api.box, gated(api, "good", "bad")
    crowd = dict(zip("abcdefghijkl", gated(api, *"abcdefghijkl"), strict=True))
    report(bad, "bad", 1)
    rotate(api)
    report(bad, "bad", 0)
    with contextlib.closing(sqlite3.connect(box.state / "beamd.db")) as other:
        other.execute("BEGIN EXCLUSIVE")
        with ThreadPoolExecutor(13) as pool:  # they share a write, and do not each wait 1.5 s for their own
            answers = pool.map(lambda name: post(api, signed(crowd[name].key, name, {"overall": 0})), crowd)
            assert refusal(post(api, signed(good.key, "good", {"overall": 1})))[0] == 500
            assert {each.status for each in answers} == {500}
        began = time.monotonic()
        rotate(api)
        assert time.monotonic() - began < 10
        assert list(preshared_keys(box.host).values()) == [config(good, "good")["psk_base64"]]
        assert "epochs are enforced, but not being saved" in box.run("status")
        box.kill()
    box.start()  # with "bad" still stored as allowed
    assert (memberships(api)["bad"], api.get("/health").body["epoch_id"] > 3) == ("DENIED", True)


def test_numbers_rise_across_restarts_and_a_restore_forgets_verdicts(api):
    box, [node] = api.box, gated(api, "node")
    report(node, "node", 1)
    rotate(api)
    key, since = config(node, "node")["psk_base64"], box.sql("SELECT since FROM gated_devices")
    box.run("backup saved")
    box.stop()
    box.start()
    assert (config(node, "node")["epoch_id"], config(node, "node")["psk_base64"] != key) == (3, True)
    assert box.sql("SELECT membership, since FROM gated_devices") == f"ALLOWED|{since}"
    box.run("device remove node")
    box.run("restore saved")
    wait_for(lambda: "node" in box.run("epoch"))
    assert (memberships(api), api.get("/health").body["epoch_id"] > 3) == ({"node": "UNKNOWN"}, True)


def test_restarts_neither_undo_an_unsaved_denial_nor_put_off_judgement_for_ever(network):
    api = start(network, BY_HAND + "epoch.max_benchmark_age = 2\n")
    box, (early, late) = api.box, gated(api, "early", "late")
    report(early, "early", 1)
    rotate(api)
    time.sleep(2)
    box.stop()
    box.start(EPOCH_SECONDS="30")
    report(late, "late", 1)
    assert memberships(api) == {"early": "ALLOWED", "late": "DENIED"}
    ends = api.admin("GET", "/v1/epoch").body["expiry_utc"]
    box.kill()
    box.start()
    assert (memberships(api)["early"], api.admin("GET", "/v1/epoch").body["expiry_utc"]) == ("ALLOWED", ends)
    with contextlib.closing(sqlite3.connect(box.state / "beamd.db")) as other:
        other.execute("BEGIN EXCLUSIVE")
        rotate(api)
        box.kill()
    box.start()
    assert memberships(api)["early"] == "DENIED"
    box.stop()
    box.start(**shifted("+31s"), MAX_BENCHMARK_AGE="999")
    assert set(memberships(api).values()) == {"ALLOWED"}
