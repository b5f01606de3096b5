"""Who gets tokens, how many, and what the box remembers of it."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import cbor2
import pytest

from beamd.wire._tokens import work_hash
from tests.lab.api import Api, User, b64, start, unb64
from tests.lab.clocks import shifted
from tests.lab.tokens import (
    EXEMPT,
    PRIVATE,
    PUBLIC,
    Authenticator,
    ask,
    element,
    invitation,
    message,
    outcome,
    tokens,
    verify,
)

FAILED, FORBIDDEN, OVER = (403, "sybil_failed"), (403, "forbidden"), (429, "quota_exceeded")


@pytest.fixture
def api(network):
    return start(network, EXEMPT + 'tokens.quota = 10\nserver.registration = "open"\n')


def as_user(name):
    return {"type": "registered_user", "user_id": name}


def test_an_invitation_pays_once_and_a_refused_request_does_not_spend_it(api):
    proof = invitation(link := api.invite("--member alice --new-members"))
    for bad in (None, {"type": "none"}, {"type": "rate_limit", "client_id": "x"}, {"type": "proof_of_work"}):
        assert outcome(ask(api, proof=bad)) == FAILED
    for bad in ({"signature": b64(bytes(64))}, {"code": b64(bytes(16))}, {"signature": None}, {"code": "!"}):
        assert outcome(ask(api, proof=proof | bad)) == FORBIDDEN
    for options in ("--gated", "--role relay"):
        assert outcome(ask(api, proof=invitation(api.invite(options)))) == FORBIDDEN
    assert api.post(PRIVATE, {"blinded": "AA", "sybil_proof": proof}).status == 400
    assert (
        api.post(f"{PUBLIC}/batch", {"blinded_msgs": [message(), "AA"], "sybil_proof": proof}).status == 400
    )
    assert (
        api.post(f"{PRIVATE}/batch", {"blinded_elements": ["AA"], "sybil_proof": proof}).body["failed"] == 1
    )
    assert outcome(ask(api, 11, proof)) == OVER
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda _: ask(api, 10, proof), range(8)))
    [paid] = [each.body for each in answers if each.status == 200]
    assert paid["sybil_info"] == {"required": True, "passed": True, "cost": 0}
    assert "has been used" in User(api).register("x", link).message
    assert api.box.sql("SELECT count(*) FROM members WHERE inviter = 'alice'") == "1"
    later = invitation(api.invite("--member alice --new-members"))
    api.box.run("ban alice")
    assert outcome(ask(api, proof=later)) == FORBIDDEN


def test_a_member_needs_their_own_session_and_has_one_quota_a_day(api):
    link = api.invite("--member alice --uses 3")
    laptop, desktop, bob = (
        api.device("laptop", link),
        api.device("desktop", link),
        api.device("b", api.invite("--member bob")),
    )
    gated, guest = api.device("gated", api.invite("--gated")), User(api)
    guest.token = guest.register("guest").data["session_token"]
    assert (
        outcome(ask(api, proof=as_user("alice")))
        == outcome(ask(api, 1, as_user("alice"), bob.token))
        == FAILED
    )
    assert outcome(ask(api, token=api.admin("POST", "/v1/admin/login").data["session_token"])) == FAILED
    assert [outcome(ask(api, token=each.token)) for each in (gated, guest)] == [FORBIDDEN] * 2
    assert outcome(ask(api, token="v4.local.AAAA")) == (401, "invalid_token")
    assert outcome(ask(api, 6, as_user("alice"), laptop.token)) == 200
    assert outcome(api.post(f"{PUBLIC}/batch", {"blinded_msgs": [message()] * 3}, desktop.token)) == 200
    api.box.kill()
    api.box.start()
    over = ask(api, 2, invitation(link))
    assert (outcome(over), over.body["details"]["remaining"]) == (OVER, 1)
    assert abs(int(over.headers["Retry-After"]) - (86400 - time.time() % 86400)) < 5
    assert [outcome(ask(api, token=each.token)) for each in (laptop, laptop, bob)] == [200, OVER, 200]
    api.box.run("ban bob")
    assert outcome(ask(api, token=bob.token)) == (403, "user_banned")
    api.box.stop()
    api.box.start(**shifted("+1d"))
    assert outcome(ask(api, 10, token=laptop.login().data["session_token"])) == 200


def test_exit_passes_are_for_members_whatever_the_gate_and_open_no_app(network):
    api = start(network, EXEMPT + 'tokens.sybil = "none"\n')
    key_id, user = api.get("/.well-known/keys").body["public"][1]["token_key_id"], api.device("laptop")
    order = {"blinded_msg_b64": message(), "token_key_id": key_id}
    assert outcome(api.post(PUBLIC, order)) == FAILED
    passes = tokens(api, 3, version=5, audience="exit", session_token=user.token)
    assert outcome(api.post(PUBLIC, order, user.token)) == OVER
    assert "another audience" in api.post("/v1/verify", {"token_b64": passes[0]}).body["details"]["reason"]


def test_proof_of_work_is_checked_bound_and_spent_once(network):
    api = start(network, EXEMPT + 'tokens.sybil = "proof_of_work"\ntokens.difficulty = 8\n')
    assert [verify(api, *tokens(api, version=version)) for version in (4, 5)] == [200, 200]

    def mined(text="anything", ago=0, enough=True):
        stamp = int(time.time()) - ago
        nonce = next(n for n in itertools.count() if (work_hash(text, n, stamp)[0] == 0) == enough)
        return {"type": "proof_of_work", "input": text, "nonce": nonce, "timestamp": stamp}

    blinded, issuer_id = element(), api.get("/.well-known/issuer").body["issuer_id"]
    bound = mined(f"freebird:issue:v1:{issuer_id}:{blinded}")
    for bad in (
        None,
        mined(enough=False),
        mined(ago=310),
        mined(ago=-310),
        bound,
        mined() | {"nonce": 1 << 64},
    ):
        assert outcome(ask(api, proof=bad)) == FAILED
    assert api.post(PRIVATE, {"blinded": blinded, "sybil_proof": bound}).body["sybil_info"]["cost"] == 256
    assert [outcome(ask(api, count, proof)) for proof in [mined()] for count in (101, 100, 1)] == [
        FAILED,
        200,
        FAILED,
    ]
    api.box.kill()
    api.box.start()
    assert outcome(api.post(PRIVATE, {"blinded": blinded, "sybil_proof": bound})) == FAILED


def test_with_no_gate_an_address_has_the_quota_and_no_invite_is_spent(network):
    api = start(network, 'tokens.sybil = "none"\ntokens.quota = 10\n')
    link = api.invite()
    assert [outcome(ask(api, count, invitation(link))) for count in (7, 4, 3, 1)] == [200, OVER, 200, OVER]
    assert outcome(ask(Api(api.box, source="127.0.0.2"), 10)) == 200
    assert User(api).register("x", link).status == 201


def test_a_passkey_needs_an_invite_or_a_session_and_its_proof_works_once(api):
    laptop, gated = api.device("laptop", api.invite("--member alice")), api.device("g", api.invite("--gated"))
    alice, carol, link = (
        Authenticator(api, "alice"),
        Authenticator(api, "carol@example.org"),
        api.invite("--new-members"),
    )
    assert outcome(alice.begin()) == outcome(alice.begin(gated.token)) == FORBIDDEN
    assert outcome(alice.begin(invite=api.invite("--gated"))) == FORBIDDEN
    assert outcome(alice.begin(invite=link)) == (409, "conflict")
    assert alice.enrol(laptop.token).body.keys() == {"ok", "cred_id", "user_id_hash", "registered_at"}
    assert alice.begin(laptop.token).body["options"]["publicKey"]["excludeCredentials"][0]["id"] == b64(
        alice.id
    )
    assert outcome(alice.enrol(laptop.token)) == (409, "conflict")

    origin, carol.origin = carol.origin, "https://elsewhere.example"
    assert "origin" in carol.enrol(invite=link).body["error"]
    carol.origin = origin
    result = carol.attestation(carol.begin(invite=invitation(link)))
    assert [outcome(api.post("/webauthn/register/finish", result)) for _ in range(2)] == [
        200,
        (404, "not_found"),
    ]
    assert outcome(Authenticator(api, "dave").enrol(invite=link)) == FORBIDDEN
    assert api.box.sql("SELECT member, maker FROM passkeys") == "alice|laptop\ncarol-example-org|"

    api.box.kill()
    api.box.start()
    proof = alice.proof()
    assert [outcome(ask(api, 6, proof)) for _ in range(2)] == [200, FAILED]
    assert outcome(ask(api, 5, alice.proof("web_authn"))) == outcome(ask(api, 5, token=laptop.token)) == OVER
    assert outcome(ask(api, 1, alice.proof() | {"username": "carol"})) == FAILED
    assert api.post("/webauthn/authenticate/start", {"username": "nobody"}).status == 400
    thief, clone = Authenticator(api, "alice"), Authenticator(api, "alice")
    thief.id, thief.count, clone.id, clone.key, carol.username = alice.id, 99, alice.id, alice.key, "alice"
    assert [each.sign_in().status for each in (thief, clone, carol)] == [401] * 3
    for junk in (
        {},
        {"id": b64(alice.id), "rawId": b64(alice.id), "type": "public-key", "response": {"signature": []}},
    ):
        assert (
            api.post("/webauthn/authenticate/finish", alice.assertion() | {"credential": junk}).status == 401
        )

    carol.username = "carol@example.org"
    proof = carol.proof()
    api.box.run("ban carol-example-org")
    assert outcome(ask(api, 1, proof)) == outcome(carol.sign_in()) == (403, "user_banned")
    api.box.run("ban laptop")
    assert "alice" not in api.box.run("member passkeys")
    api.box.run(f"member passkeys --remove={b64(carol.id)}")
    assert api.box.run("member passkeys") == "No passkeys.\n"


def test_nothing_on_the_box_ties_a_token_to_its_issuance(network):
    network.box.config.write_text(EXEMPT)
    network.box.process = network.box.host.spawn("beamd serve --verbose")
    network.box.process.wait_until(lambda: "is ready" in network.box.process.log)
    api, box = Api(network.box), network.box
    user = api.device("laptop")
    held = [each for version in (4, 5) for each in tokens(api, 2, version=version, session_token=user.token)]

    def rows():
        return set(box.sql(".dump").splitlines())

    before, log = rows(), box.process.log
    assert [verify(api, each) for each in held] == [200] * 4
    added = rows() - before
    assert (box.process.log, sorted(each.split()[2] for each in added)) == (
        log,
        ["nullifier"] * 4 + ["token_key"] * 2,
    )
    assert box.sql("SELECT group_concat(name) FROM pragma_table_info('nullifier')") == "key_id,digest"
    stored = b"".join(each.read_bytes() for each in box.state.iterdir() if each.is_file()) + log.encode()
    for token in held:
        for part in (unb64(token)[1:33], unb64(token)[-32:]):
            assert not any(form in stored for form in (part, part.hex().encode(), b64(part[:30]).encode()))


def test_cbor_that_would_swell_is_refused_before_the_library_sees_it(api):
    laptop, key = api.device("laptop", api.invite("--member alice")), Authenticator(api, "alice")
    assert key.enrol(laptop.token).status == 200
    doubling = b"\x83\xd8\x1c\x41a" + b"".join(
        b"\xd8\x1c\x82" + (b"\xd8\x1d" + bytes([n])) * 2 for n in range(2)
    )
    for extension, cause in (
        (doubling, "no authenticator writes"),
        (b"\x18\x01", "shortest"),
        (b"\xa0", "signature"),
    ):
        body = key.assertion()
        data = unb64((response := body["credential"]["response"])["authenticatorData"])
        response["authenticatorData"] = b64(data[:32] + b"\x85" + data[33:] + extension)
        assert cause in api.post("/webauthn/authenticate/finish", body).body["error"]

    for extension, status in ((doubling, 400), (cbor2.dumps({"credProtect": 2}), 200)):
        body = (other := Authenticator(api, "alice")).attestation(other.begin(laptop.token))
        whole = cbor2.loads(unb64((response := body["credential"]["response"])["attestationObject"]))
        whole["authData"] = whole["authData"][:32] + b"\xc5" + whole["authData"][33:] + extension
        response["attestationObject"] = b64(cbor2.dumps(whole))
        answer = api.post("/webauthn/register/finish", body)
        assert (answer.status, "no authenticator writes" in str(answer.body)) == (status, status == 400)


def test_a_passkey_from_a_devices_own_invite_goes_with_the_device(api):
    api.box.run("member add bob --allowance 1")
    link = (
        api.device("laptop", api.invite("--member bob"))
        .call("POST", "/v1/invites", {"own": True})
        .data["link"]
    )
    assert Authenticator(api, "bob").enrol(invite=link).status == 200
    api.box.run("ban laptop")
    assert api.box.sql("SELECT count(*) FROM passkeys") == "0"
