"""SBRP against the shared vectors, section by section."""

import hashlib

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from beamd._errors import RefusedError
from beamd._mailbox import Mailbox
from beamd.relay._sbrp_router import Router
from beamd.relay._sbrp_tokens import Grant
from beamd.sbrp import SbrpError, fingerprint, public_key
from beamd.sbrp._crypto import Cipher, ReplayWindow, answer_init, check_accept
from beamd.sbrp._link import Conversation
from beamd.wire import _sbrp_frames as frames
from beamd.wire._sbrp_frames import Code, Kind, pack_frame, parse_frame
from tests.lab.vectors import vectors

VECTORS = vectors("sbrp.json")
FIRST, ANY_KIND = VECTORS["handshakes"][0], frozenset(Kind)
unhex = bytes.fromhex


def each(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.get("name"))


def payload_of(text):
    return unhex(text)[13:]


def answer(case, init):
    ephemeral = X25519PrivateKey.from_private_bytes(unhex(case["daemon_private"]))
    return answer_init(case["daemon_id"], unhex(case["identity_seed"]), init, ephemeral)


def check(case, accept):
    ephemeral = X25519PrivateKey.from_private_bytes(unhex(case["client_private"]))
    return check_accept(case["daemon_id"], unhex(case["identity_public"]), accept, ephemeral)


def outcome(function, *arguments):
    try:
        function(*arguments)
    except SbrpError as error:
        return error.code
    return "ok"


def test_no_section_is_left_out():
    assert " ".join(VECTORS) == (
        "about handshakes bad_accepts receive_sequences replay_windows control_codes frames"
        " relay_invalid_frames endpoint_invalid_payloads sid_claims"
    )


@each(VECTORS["handshakes"])
def test_handshakes(case):
    sid, identity = int(case["session_id"], 16), public_key(unhex(case["identity_seed"]))
    assert (identity.hex(), fingerprint(identity)) == (case["identity_public"], case["fingerprint"])
    assert pack_frame(Kind.INIT, sid, unhex(case["client_public"])).hex() == case["init_frame"]
    accept, daemon = answer(case, payload_of(case["init_frame"]))
    assert pack_frame(Kind.ACCEPT, sid, accept).hex() == case["accept_frame"]
    assert accept.hex() == case["identity_public"] + case["daemon_public"] + case["signature"]
    proven, client = check(case, accept)
    assert proven == identity
    assert client.transcript_hash.hex() == daemon.transcript_hash.hex() == case["transcript_hash"]

    ways = {1: (client, daemon, "client_to_daemon_key"), 2: (daemon, client, "daemon_to_client_key")}
    for item in case["data"]:
        sender, receiver, key = ways[item["direction"]]
        sender.next_number = int(item["seq"], 16)
        sealed = sender.seal(plaintext := unhex(item["plaintext"]))
        assert pack_frame(Kind.DATA, sid, sealed).hex() == item["frame"]
        assert receiver.open(sealed) == plaintext
        assert ChaCha20Poly1305(unhex(case[key])).decrypt(sealed[:12], sealed[12:], None) == plaintext
    assert outcome(client.seal, b"") == outcome(daemon.seal, b"") == "sequence_error"

    largest = case["largest_data"]
    cipher = Cipher(unhex(case["shared_secret"]), client.transcript_hash, is_client=largest["direction"] == 1)
    cipher.next_number = int(largest["seq"], 16)
    whole = pack_frame(Kind.DATA, sid, cipher.seal(bytes(largest["plaintext_zeros"])))
    assert len(whole) == largest["frame_length"]
    assert hashlib.sha256(whole).hexdigest() == largest["frame_sha256"]


@each(VECTORS["bad_accepts"]["cases"])
def test_bad_accepts(case):
    assert outcome(check, FIRST, payload_of(case["frame"])) == case["expect"]


@each(VECTORS["receive_sequences"]["cases"])
def test_receive_sequences(case):
    _, daemon = answer(FIRST, unhex(FIRST["client_public"]))
    for step in case["steps"]:
        assert outcome(daemon.open, payload_of(step["frame"])) == step["expect"]


@each(VECTORS["replay_windows"])
def test_replay_windows(case):
    window = ReplayWindow(case["size"])
    for step in case["steps"]:
        number = int(step["seq"], 16)
        assert window.is_fresh(number) == step["accept"], step
        if step["accept"]:
            window.record(number)
        assert window._seen.bit_length() <= case["size"]


def test_control_codes():
    assert {case["name"].upper() for case in VECTORS["control_codes"]} == set(Code.__members__)
    for case in VECTORS["control_codes"]:
        code = Code[case["name"].upper()]
        assert (code, code.is_terminal) == (case["code"], case["terminal"])
        assert frames.control(code, int(case["session_id"], 16)).hex() == case["frame"]
        assert parse_frame(unhex(case["frame"]), ANY_KIND).code == code


@each(VECTORS["frames"])
def test_frames(case):
    kind, sid, payload = Kind(case["type"]), int(case["session_id"], 16), unhex(case["payload"])
    assert parse_frame(unhex(case["frame"]), ANY_KIND) == (kind, sid, payload)
    assert pack_frame(kind, sid, payload).hex() == case["frame"]
    if kind == Kind.SIGNAL:
        assert frames.signal(sid, payload[0], frames.Reason(payload[1])).hex() == case["frame"]


@each(VECTORS["relay_invalid_frames"]["cases"])
async def test_relay_invalid_frames(case):
    router = Router()
    ports = {"daemon": router.attach(Grant("d", "d"), 0), "client": router.attach(Grant("d", "u", 1), 0)}
    sender = ports[case["sender"]]
    router.route(sender, unhex(case["frame"]) + bytes(case.get("pad_zeros", 0)), 0)
    assert sender.outbox.closed
    assert [await sender.outbox.get(), await sender.outbox.get()] == [unhex(case["reply"]), None]
    assert router.counters["frames"] == 0


@each(VECTORS["endpoint_invalid_payloads"])
async def test_endpoint_invalid_payloads(case):
    class Link:
        async def receive(self):
            return unhex(case["frame"])

    async def take():
        frame = await Conversation(Link(), Mailbox(), ANY_KIND).next_frame()
        if frame.kind == Kind.DATA:
            answer(FIRST, unhex(FIRST["client_public"]))[1].open(frame.payload)
        else:
            {Kind.INIT: answer, Kind.ACCEPT: check}[frame.kind](FIRST, bytes(frame.payload))

    with pytest.raises(SbrpError) as caught:
        await take()
    assert caught.value.code == case["expect"]


@each(VECTORS["sid_claims"])
def test_sid_claims(case):
    if case["session_id"]:
        assert frames.decode_session_id(case["sid"]) == int(case["session_id"], 16)
        assert frames.encode_session_id(int(case["session_id"], 16)) == case["sid"]
    else:
        with pytest.raises(RefusedError):
            frames.decode_session_id(case["sid"])
