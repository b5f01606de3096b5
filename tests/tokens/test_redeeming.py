"""The issuer and the verifier, with no gate in the way."""

import contextlib
import json
import shutil
import sqlite3
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from beamd.wire._tokens import parse_token
from tests.lab.api import b64, start, unb64
from tests.lab.clocks import shifted
from tests.lab.hosts import wait_for
from tests.lab.tokens import OPEN, PRIVATE, PUBLIC, element, message, outcome, tokens, verify

SPENT, FORGED, MALFORMED = (401, "replay_detected"), (401, "verification_failed"), (400, "invalid_request")


@pytest.fixture
def api(network):
    return start(network, OPEN)


def one_of_each(api):
    return [*tokens(api), *tokens(api, version=5)]


def verify_all(api, texts):
    answer = api.post("/v1/verify/batch", {"tokens": [{"token_b64": each} for each in texts]}).body
    codes = [each.get("code", each["status"]) for each in answer["results"]]
    assert (answer["successful"], answer["failed"]) == (
        codes.count("success"),
        len(codes) - codes.count("success"),
    )
    return codes


def test_the_metadata_and_answers_have_the_specs_shapes(api):
    issuer, keys = (api.get(f"/.well-known/{name}").body for name in ("issuer", "keys"))
    general, exit_key = keys["public"]
    assert (issuer["voprf"], issuer["issuer_id"]) == (keys["voprf"], general["issuer_id"])
    assert (issuer["voprf"]["suite"], issuer["sybil"]["mode"]) == ("OPRF(P-256, SHA-256)-verifiable", "none")
    assert issuer["public"] == {
        "token_type": "public_bearer_pass",
        "token_key_id": general["token_key_id"],
        "rfc9474_variant": "RSABSSA-SHA384-PSS-Deterministic",
        "modulus_bits": 2048,
        "spend_policy": "single_use",
    }
    today = int(time.time()) // 86400
    assert (keys["current_epoch"], keys["valid_epochs"], keys["epoch_duration_sec"]) == (
        today,
        [today - 2, today - 1, today],
        86400,
    )
    assert ("audience" in general, exit_key["audience"]) == (False, "exit")
    assert [each["valid_until"] - each["valid_from"] for each in keys["public"]] == [60 * 86400, 2 * 86400]
    assert api.get("/health").body.keys() > {"status", "version"}
    for name in ("blinded_element_b64", "blinded"):
        single = api.post(PRIVATE, {name: element(), "ctx_b64": "AA", "unknown": 1}).body
        assert (single.keys(), len(unb64(single["token"]))) == ({"token", "kid", "issuer_id"}, 131)
    assert api.post(PUBLIC, {"blinded_msg_b64": message()}).body.keys() == {
        "blind_signature_b64",
        "token_key_id",
        "issuer_id",
    }
    batch = api.post(
        f"{PRIVATE}/batch", {"blinded_elements": ["=", element(), b64(b"\2" + b"\xff" * 32), "AA"]}
    ).body
    assert [each.get("code") for each in batch["results"]] == [
        "validation_failed",
        None,
        "voprf_evaluation_failed",
        "validation_failed",
    ]
    assert batch.keys() == {"results", "successful", "failed", "processing_time_ms", "throughput"}

    [token] = tokens(api)
    assert api.post("/v1/verify", {"token_b64": token}).body.keys() == {"ok", "verified_at"}
    again = api.post("/v1/verify", {"token_b64": token})
    assert (
        again.body.items() > {"ok": False, "error": "verification failed", "code": "replay_detected"}.items()
    )
    assert again.headers["Access-Control-Allow-Origin"] == "*"
    preflight = api.call("OPTIONS", "/v1/verify")
    assert (preflight.status, "content-type" in preflight.headers["Access-Control-Allow-Headers"]) == (
        204,
        True,
    )
    assert "Access-Control-Allow-Origin" not in api.admin("GET", "/admin/stats").headers


def test_bad_requests_for_tokens_are_refused_with_their_cause(api):
    good = message()
    for path, body, cause in (
        (PRIVATE, {}, "no blinded_element_b64"),
        (PRIVATE, {"blinded": element() + "="}, "33 bytes"),
        (PRIVATE, {"blinded": b64(bytes(33))}, "not a compressed point"),
        (PRIVATE, {"blinded": element(), "ctx_b64": "+"}, "ctx_b64"),
        (PRIVATE, {"blinded": element(), "kid": "old"}, "token_key_not_active"),
        (f"{PRIVATE}/batch", {"blinded_elements": []}, "length >= 1"),
        (f"{PRIVATE}/batch", {"blinded_elements": [""] * 10_001}, "length <= 10000"),
        (PUBLIC, {"blinded_msg_b64": good[4:]}, "256 bytes"),
        (PUBLIC, {"blinded_msg_b64": b64(bytes(256))}, "above 0"),
        (PUBLIC, {"blinded_msg_b64": good, "more": 1}, "unknown field"),
        (PUBLIC, {"blinded_msg_b64": good, "token_key_id": "AB"}, "64 hex digits"),
        (PUBLIC, {"blinded_msg_b64": good, "token_key_id": "0" * 64}, "token_key_not_active"),
        (f"{PUBLIC}/batch", {"blinded_msgs": [good, b64(b"\xff" * 256)]}, "blinded message 1"),
        ("/v1/verify", "{", "not JSON"),
    ):
        answer = api.post(path, body)
        assert (answer.status, cause in answer.body["error"]) == (400, True), answer.body
    assert api.post(f"{PUBLIC}/batch", {"blinded_msgs": [good] * 200}).status == 413


def test_only_an_authentic_token_is_accepted_and_only_once(api):
    for token in one_of_each(api):
        raw = unb64(token)
        altered = [b64(raw[:at] + bytes([raw[at] ^ 1]) + raw[at + 1 :]) for at in range(len(raw))]
        assert set(verify_all(api, altered)) == {"verification_failed"}
        assert verify(api, altered[-1]) == verify(api, altered[-1], "/v1/check") == FORGED
        for bad in (token + "=", f" {token}", b64(raw + b"\0"), b64(raw[:-1]), b64(b"\6" + raw[1:]), ""):
            assert verify(api, bad) == MALFORMED
        assert [verify(api, token, "/v1/check"), verify(api, token), verify(api, token)] == [200, 200, SPENT]
        assert verify(api, token, "/v1/check") == 200
    padded = (parsed := parse_token(token))._replace(signature=b"\0" + parsed.signature)
    assert verify(api, b64(padded.pack())) == FORGED
    one, other = one_of_each(api)
    assert verify_all(api, [one, "!", other, one, token]) == [
        *("success", "verification_failed", "success", "replay_detected", "replay_detected")
    ]
    [scoped] = tokens(api)
    api.box.config.write_text(OPEN + 'tokens.audience = "another"\n')
    api.box.run("reload")
    assert (verify(api, scoped), verify(api, *tokens(api))) == (FORGED, 200)


def test_an_independent_client_gets_a_pass_that_verifies(api):
    library = Path(sys.prefix, "node/node_modules/@cloudflare/blindrsa-ts/lib/src/index.js")
    script = Path(__file__).with_name("independent_client.mjs")
    token = api.host.run([shutil.which("node"), script, library, "http://127.0.0.1:8081"]).strip()
    assert [verify(api, token), verify(api, token)] == [200, SPENT]


def test_fifty_simultaneous_redemptions_succeed_once(api):
    for token in one_of_each(api):
        line = threading.Barrier(50)

        def redeem(_, token=token, line=line):
            line.wait()
            return verify(api, token)

        with ThreadPoolExecutor(50) as pool:
            outcomes = list(pool.map(redeem, range(50)))
        assert (outcomes.count(200), outcomes.count(SPENT)) == (1, 49)


def test_a_token_accepted_just_before_a_kill_is_refused_after_it(api):
    kept = one_of_each(api)
    for token in one_of_each(api):
        assert verify(api, token) == 200
        api.box.kill()
        api.box.start()
        assert verify(api, token) == SPENT
    with contextlib.closing(sqlite3.connect(api.box.state / "beamd.db")) as other:
        other.execute("BEGIN EXCLUSIVE")
        assert (verify(api, kept[0]), verify_all(api, kept)) == ((500, "internal_error"), ["store_error"] * 2)
    assert verify_all(api, kept) == ["success"] * 2


def test_a_full_batch_does_not_hold_up_other_requests(api):
    forged, [small] = b64(unb64(tokens(api)[0])[:-1] + b"\0"), tokens(api)
    for path, body in (
        ("/v1/verify/batch", {"tokens": [{"token_b64": forged}] * 8500}),
        (f"{PRIVATE}/batch", {"blinded_elements": [element()] * 1300}),
        (f"{PUBLIC}/batch", {"blinded_msgs": [message()] * 185}),
    ):
        with ThreadPoolExecutor(2) as pool:
            batches, served = [pool.submit(api.post, path, body) for _ in range(2)], 0
            while not all(each.done() for each in batches):
                assert api.get("/healthz").status == 200
                served += 1 if served % 4 else verify(api, small, "/v1/check") == 200
        assert ([each.result().status for each in batches], served > 8) == ([200, 200], True), served
    assert api.post("/v1/verify/batch", b" " * (3 << 20)).status == 413


def test_keys_rotate_with_grace_and_nullifiers_go_only_with_their_key(api):
    box, spent, kept, lost = api.box, one_of_each(api), one_of_each(api), one_of_each(api)
    verify_all(api, spent)
    old = api.get("/.well-known/keys").body
    rotated = api.admin("POST", "/admin/keys/rotate", {"new_kid": "second"}).body
    assert (rotated["old_kid"], rotated["grace_period_secs"]) == (old["voprf"]["kid"], 30 * 86400)
    box.run("keys rotate pass")
    box.kill()
    box.start()
    new = api.get("/.well-known/keys").body
    assert (new["voprf"]["kid"], new["voprf_retiring"], new["public"][1:]) == (
        "second",
        [old["voprf"]],
        old["public"],
    )
    old_id = old["public"][0]["token_key_id"]
    assert outcome(api.post(PUBLIC, {"blinded_msg_b64": message(), "token_key_id": old_id})) == (
        400,
        "token_key_not_active",
    )
    assert verify_all(api, [*spent, *kept, *one_of_each(api)]) == ["replay_detected"] * 2 + ["success"] * 4
    assert box.sql("SELECT count(*) FROM nullifier") == "6"
    for name in (old["voprf"]["kid"], old_id):
        assert api.admin("DELETE", f"/admin/keys/{name}").status == 200
    wait_for(lambda: box.sql("SELECT count(*) FROM nullifier") == "2")
    assert verify_all(api, [*spent, *lost]) == ["verification_failed"] * 4


def test_keys_change_by_themselves_and_a_restore_revives_no_token(api):
    box, exit_ids = api.box, []
    held = one_of_each(api)
    for days in (0, 1, 2):
        box.stop()
        box.start(**shifted(f"+{24 * days + 1}h"))
        listed = api.get("/.well-known/keys").body["public"]
        exit_ids.append([each["token_key_id"] for each in listed if "audience" in each])
    assert [len(each) for each in exit_ids] == [1, 2, 2]
    assert (exit_ids[1][1], exit_ids[2][1]) == (exit_ids[0][0], exit_ids[1][0])
    box.run("backup saved")
    assert verify_all(api, held) == ["success"] * 2
    box.run("restore saved")
    wait_for(lambda: "restored" in box.run("audit"))
    assert verify_all(api, held) == ["verification_failed"] * 2


def test_the_public_routes_take_30_requests_a_second_from_an_address(network):
    api = start(network, "")
    began, answers = time.monotonic(), []
    while not answers or answers[-1].status == 200:
        answers.append(api.get("/.well-known/verifier"))
        assert len(answers) <= 32 + 30 * (time.monotonic() - began) < 900
    assert (len(answers) > 30, outcome(answers[-1]), answers[-1].headers["Retry-After"]) == (
        True,
        (429, "rate_limited"),
        "1",
    )
    assert api.get("/healthz").status == 200


def test_large_bodies_are_held_only_a_few_at_a_time(network):
    api = start(network, "")
    head = b"POST /v1/verify/batch HTTP/1.1\r\nHost: box\r\nContent-Length: 99999\r\n\r\n"
    large = json.dumps({"tokens": [{"token_b64": "A" * 70_000}]})
    with api.dial() as one, api.dial() as other:
        for connection in (one, other):
            connection.sendall(head)
        wait_for(lambda: api.post("/v1/verify/batch", large).status == 429)
        assert verify_all(api, ["AA"]) == ["verification_failed"]
    wait_for(lambda: api.post("/v1/verify/batch", large).status == 200)
