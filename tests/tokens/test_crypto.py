"""The VOPRF, blind RSA and the tokens' bytes, against known answers and bad input."""

import contextlib
import itertools

import pytest
from Cryptodome.PublicKey import ECC
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from hypothesis import given
from hypothesis import strategies as st

from beamd._errors import RefusedError
from beamd.native import _blinding
from beamd.wire import _blind_rsa, _tokens, _voprf
from beamd.wire._blind_rsa import PublicKey, Signer
from beamd.wire._token_keys import Published
from beamd.wire._tokens import PrivateToken, PublicPass, parse_token
from tests.lab.api import b64, unb64
from tests.lab.vectors import vectors

P = 2**256 - 2**224 + 2**192 + 2**96 - 1
B = 0x5AC635D8AA3A93E7B3EBBD55769886BC651D06B0CC53B0F63BCE3C3E27D2604B


def unhexed(case):
    fields = {}
    for name, value in case.items():
        with contextlib.suppress(ValueError, TypeError):
            fields[name] = bytes.fromhex(value)
    return fields


def rsa_pair(raw):
    p, q, d, e = (int.from_bytes(raw[name]) for name in "pqde")
    numbers = rsa.RSAPrivateNumbers(
        p, q, d, d % (p - 1), d % (q - 1), pow(q, -1, p), rsa.RSAPublicNumbers(e, p * q)
    )
    key, forms = numbers.private_key(unsafe_skip_rsa_key_validation=True), serialization
    der = key.private_bytes(forms.Encoding.DER, forms.PrivateFormat.TraditionalOpenSSL, forms.NoEncryption())
    return Signer(der), PublicKey(key.public_key())


def run_voprf(raw, monkeypatch):
    public = _voprf.public_point(raw["secret_key"])
    assert [public, *_voprf.blind([raw["input"]], [raw["blind"]])] == [
        raw["public_key"],
        raw["blinded_element"],
    ]
    monkeypatch.setattr(_voprf, "random_scalar", lambda: raw["proof_nonce"])
    [evaluation] = _voprf.evaluate(raw["secret_key"], public, _voprf.elements_of([raw["blinded_element"]]))
    assert evaluation == b"\1" + raw["blinded_element"] + raw["evaluated_element"] + raw["c"] + raw["s"]
    assert _voprf.finalise(public, raw["blinded_element"], raw["blind"], evaluation) == raw["authenticator"]
    assert _voprf.authenticators([raw["secret_key"]], [raw["input"]]) == [raw["authenticator"]]


def test_the_v4_vectors(monkeypatch):
    known = vectors("freebird.json")
    run_voprf(unhexed(known["upstream_fixtures"]["voprf"]), monkeypatch)
    for case in known["v4"]:
        run_voprf(raw := unhexed(case), monkeypatch)
        scope = _tokens.scope_digest(case["verifier_id"], case["audience"])
        token = PrivateToken(raw["nonce"], scope, case["kid"], case["issuer_id"], raw["authenticator"])
        assert (token.message, token.pack(), token) == (
            raw["input"],
            raw["token"],
            parse_token(case["token_b64"]),
        )
        assert _tokens.key_fingerprint(raw["public_key"]) == case["key_fingerprint_b64"]
    for case in (*known["v4"], known["upstream_fixtures"]["v4_layout"]):
        nullifier = parse_token(case["token_b64"]).nullifier(case["verifier_id"], case["audience"])
        assert b64(nullifier) == case["nullifier_b64"]


def test_the_v5_vectors():
    known = vectors("freebird.json")
    for case in known["v5"]:
        signer, public = rsa_pair(raw := unhexed(case))
        token = PublicPass(raw["nonce"], public.id, case["issuer_id"], raw["signature"])
        assert (public.spki, token.pack()) == (raw["spki"], raw["token"])
        assert (
            public.blind(token.message, raw["blind"].rjust(public.size, b"\0"), raw["salt"])
            == raw["blinded_msg"]
        )
        assert signer.sign([raw["blinded_msg"]] * 2) == [raw["blind_signature"]] * 2
        assert (
            public.unblind(raw["blind_signature"], raw["blind"].rjust(public.size, b"\0")) == raw["signature"]
        )
    for case in (*known["v5"], known["upstream_fixtures"]["v5"]):
        token, public = parse_token(case["token_b64"]), PublicKey.parse(unb64(case["pubkey_spki_b64"]))
        assert (public.id.hex(), token.message.hex()) == (case["token_key_id"], case["message"])
        assert (b64(token.nullifier()), public.verifies(token.message, token.signature)) == (
            case["nullifier_b64"],
            True,
        )


def test_the_rfc_9474_vectors():
    for case in vectors("rfc9474-rsabssa.json")["vectors"]:
        signer, public = rsa_pair(raw := unhexed(case))
        factor = pow(int.from_bytes(raw["inv"]), -1, int.from_bytes(raw["n"])).to_bytes(public.size)
        assert public.blind(raw["prepared_msg"], factor, raw["salt"]) == raw["blinded_msg"]
        assert signer.sign([raw["blinded_msg"]]) == [raw["blind_sig"]]
        assert public.unblind(raw["blind_sig"], factor) == raw["sig"]
        assert public.verifies(raw["prepared_msg"], raw["sig"]) == ("PSSZERO" not in case["variant"])


def test_the_proof_of_work_vectors():
    for case in vectors("freebird.json")["proof_of_work"]:
        route = {"is_public": "public" in case["route"], "is_batch": "batch" in case["route"]}
        assert _tokens.work_binding(case["issuer_id"], case["elements_b64"], **route) == case["input"]
        digest = _tokens.work_hash(case["input"], case["nonce"], case["timestamp"])
        zeros = 256 - int.from_bytes(digest).bit_length()
        assert (digest.hex(), _tokens.is_enough_work(digest, zeros)) == (case["hash"], True)
        assert not _tokens.is_enough_work(digest, zeros + 1)


def textbook_swu(u):
    inverse = pow(100 * u**4 - 10 * u**2, P - 2, P)
    first = B * pow(3, -1, P) * (1 + inverse) % P if inverse else B * pow(30, -1, P) % P
    for x in (first, -10 * u * u * first % P):
        if pow(y := pow(square := (x**3 - 3 * x + B) % P, (P + 1) // 4, P), 2, P) == square:
            return ECC.EccPoint(x, y if y % 2 == u % 2 else P - y)
    raise AssertionError


@given(
    st.integers(0, 2**384 - 1) | st.sampled_from([0, P, pow(pow(10, -1, P), (P + 1) // 4, P)]),
    st.binary(min_size=48, max_size=48),
)
def test_the_map_to_the_curve_agrees_with_the_rfcs_plain_description(u, seed):
    point = textbook_swu(u % P) + textbook_swu(int.from_bytes(seed) % P)
    assert _blinding.map_to_curve(u.to_bytes(48) + seed) == b"\4" + point.x.to_bytes(32) + point.y.to_bytes(
        32
    )


def test_only_compressed_points_of_the_curve_are_elements():
    good = _voprf.public_point(_voprf.random_scalar())
    expanded = _voprf.elements_of([good])[0].expanded
    off_curve = next(x for x in itertools.count() if pow(x**3 - 3 * x + B, (P - 1) // 2, P) != 1)
    bad = [b"", b"\0", bytes(33), good[:-1], good + b"\0", expanded, b"\4" + good[1:]]
    bad += [
        b"\2" + off_curve.to_bytes(32),
        b"\2" + P.to_bytes(32),
    ]  # x = 0 is on the curve, and P is 0 misspelt
    assert [bool(each) for each in _voprf.elements_of([*bad, good])] == [False] * len(bad) + [True]
    for scalar, point in (
        (bytes(32), expanded),
        (b"\1" * 32, expanded[:-1] + bytes([expanded[-1] ^ 1])),
        (b"\1", expanded),
    ):
        with pytest.raises(ValueError, match=r"not valid|number of items"):
            _blinding.multiply(scalar, point)


def test_no_altered_evaluation_and_no_other_keys_is_accepted():
    secret, other, factor = (_voprf.random_scalar() for _ in range(3))
    public, [blinded] = _voprf.public_point(secret), _voprf.blind([b"message"], [factor])
    good, again = _voprf.evaluate(secret, public, _voprf.elements_of([blinded] * 2))
    assert good[67:] != again[67:]
    altered = [good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :] for at in range(131)]
    for bad in (
        *altered,
        good[:-1],
        good + b"\0",
        b"",
        *_voprf.evaluate(other, public, _voprf.elements_of([blinded])),
    ):
        with pytest.raises(ValueError, match="evaluation"):
            _voprf.finalise(public, blinded, factor, bad)


def test_a_faulty_rsa_result_never_leaves_and_a_signature_has_one_spelling():
    der, public = _blind_rsa.generate_key()
    blinded = public.blind(b"message", factor := public.random_factor())
    signature = public.unblind(Signer(der).sign([blinded])[0], factor)
    assert [public.verifies(b"message", each) for each in (signature, b"\0" + signature, signature[1:])] == [
        True,
        False,
        False,
    ]
    numbers = serialization.load_der_private_key(
        der, None, unsafe_skip_rsa_key_validation=True
    ).private_numbers()
    for secret in (numbers.d, numbers.dmp1):  # OpenSSL falls back on the first if the second is wrong
        middle = secret.to_bytes(256)[-40:-8]
        der = der.replace(middle, bytes([middle[0] ^ 1]) + middle[1:])
    for signer, message in ((Signer(der), blinded), (Signer(der), b"\xff" * 256), (Signer(der), blinded[1:])):
        with pytest.raises(ValueError, match=r"did not check|not as long"):
            signer.sign([message])
    with pytest.raises(ValueError, match="does not suit"):
        public.blind(b"message", numbers.p.to_bytes(256))


def test_a_public_key_has_one_spelling_and_a_sound_size():
    key = rsa.generate_private_key(65537, 2048).public_key()
    spki = PublicKey(key).spki
    usual = key.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)
    weak = PublicKey(rsa.RSAPublicNumbers(17, key.public_numbers().n).public_key()).spki
    small = PublicKey(rsa.RSAPublicNumbers(65537, 2**2040 + 1).public_key()).spki
    for bad in (usual, spki + b"\0", spki[:-1], spki[:66] + b"\x20" + spki[67:], weak, small, b""):
        with pytest.raises(ValueError, match="not"):
            PublicKey.parse(bad)


@given(st.sampled_from([b"\4", b"\5", b""]), st.binary(max_size=6), st.integers(0, 40))
def test_whatever_parses_as_a_token_is_its_one_spelling(version, lengths, padding):
    data = version + bytes(64) + bytes(each % 4 for each in lengths) + b"a" * padding
    with contextlib.suppress(RefusedError):
        assert parse_token(b64(data)).pack() == data


@pytest.mark.parametrize(
    "fault",
    [
        {"token_key_id": "0" * 64},
        {"spend_policy": "reusable"},
        {"max_uses": 2},
        {"token_type": "other"},
        {"rfc9474_variant": "RSABSSA-SHA384-PSS-Randomized"},
        {"issuer_id": "another"},
        {"modulus_bits": 4096},
        {"valid_until": 1},
        {"valid_from": "soon"},
        {"pubkey_spki_b64": "="},
    ],
)
def test_a_published_key_that_fails_a_check_is_dropped_alone(fault):
    public = PublicKey(rsa.RSAPublicNumbers(65537, 2**2047 + 1).public_key())
    entry = {"token_key_id": public.id.hex(), "pubkey_spki_b64": b64(public.spki), "modulus_bits": 2048}
    entry |= {"token_type": "public_bearer_pass", "spend_policy": "single_use", "issuer_id": "issuer"}
    entry |= {"rfc9474_variant": _blind_rsa.VARIANT, "valid_from": 1, "valid_until": 2, "max_uses": 1}
    keys, faults = Published("issuer", None, [entry | fault, entry]).pass_keys()
    assert (len(keys), len(faults)) == (1, 1)
