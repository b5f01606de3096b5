"""Verdicts and keys, with the time as an argument."""

import contextlib
import hashlib
import hmac
import json
from ipaddress import IPv4Address

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beamd._settings._schema import Epoch as Settings
from beamd.coordinator import _epoch
from beamd.coordinator._epoch import Epoch, judge
from beamd.identity import _audit
from beamd.identity._devices import Device
from beamd.identity._gating import Score, Verdict
from beamd.store._database import open_current
from beamd.wire._benchmarks import Benchmark
from beamd.wire._keys import encode_key
from tests.lab.epochs import signed

NOW = 1.8e9


def device(number, name, **more):
    fields = {"public_key": bytes(32), "address": IPv4Address(number), "address6": None, "gated": True}
    return Device(id=number, name=name, wavry_id="own", **fields | more)


@pytest.mark.parametrize(
    ("overall", "signed_ago", "received_ago", "cause"),
    [
        (0.7, 0, 0, "score_ok"),
        (0.6999999, 0, 0, "score_too_low"),
        (1, 120, 120, "score_ok"),
        (1, 121, 121, "stale"),
        (0, 121, 121, "stale"),
        (1, 150, 120, "score_ok"),  # a slow clock, within its tolerance
        (1, 151, 0, "stale"),
        (1, 91, 121, "stale"),  # a fast clock gains nothing
        (1, -3600, -3600, "stale"),  # the box's clock was put back
    ],
)
def test_the_rules_of_membership(overall, signed_ago, received_ago, cause):
    score = Score("own", "then", NOW - signed_ago, NOW - received_ago, overall)
    verdict = judge(device(1, "a"), score, Settings(), NOW)
    assert (verdict.cause, verdict.membership) == (cause, "ALLOWED" if cause == "score_ok" else "DENIED")


def test_keys_are_derived_as_documented_and_only_for_those_who_are_in(monkeypatch):
    monkeypatch.setattr(_epoch.os, "urandom", lambda size: b"s" * size)
    a, b, denied, unknown = (device(number, name) for number, name in enumerate(("a", "b", "c", "d")))
    plain, other = device(8, "plain", gated=False), device(9, "other", gated=False)
    allowed = Verdict("ALLOWED", "score_ok", "")
    epoch = Epoch(1, Settings(), {0: allowed, 1: allowed, 2: Verdict("DENIED", "stale", "")}, NOW)

    def derived(message):
        return encode_key(hmac.new(b"s" * 32, message, hashlib.sha256).digest())

    news = epoch.news(b, [a, denied, unknown, plain], NOW + 15)
    assert (news.box_psk, news.lapses_in) == (derived(b"b"), 165)
    assert news.pair_psks == {
        "a": derived(b"beamd.pair.v1\0a\0b"),
        "plain": derived(b"beamd.pair.v1\0b\0plain"),
    }
    assert epoch.news(plain, [other], NOW).pair_psks == {}
    assert epoch.secret_hash == f"sha256:{hashlib.sha256(b's' * 32).hexdigest()}"
    for out in (denied, unknown, device(0, "a", banned=True)):
        assert (epoch.news(out, [b], NOW).box_psk, epoch.news(out, [b], NOW).pair_psks) == (None, {})
        assert b"psk" not in msgspec.json.encode(epoch.config(out))


numbers = st.floats(allow_nan=False, allow_infinity=False) | st.integers()


@given(st.dictionaries(st.text(), numbers | st.text() | st.lists(numbers)))
def test_what_the_specs_example_signs_is_what_the_box_verifies(scores):
    class Recorder:
        def sign(self, message):
            self.message = message
            return bytes(64)

    body = json.dumps(signed(signer := Recorder(), "node-a", scores))
    assert msgspec.json.decode(body, type=Benchmark).signed_bytes == signer.message


def test_epochs_and_flapping_verdicts_push_nothing_else_out_of_the_audit_log(tmp_path):
    with contextlib.closing(open_current(tmp_path / "beamd.db")) as db:
        _audit.record(db, "banned", "admin", "x")
        _audit.record_routine(db, "login", "x", "x")
        for kind in (_audit.Kind.VERDICT, _audit.Kind.EPOCH) * 3:
            _audit.record_all(db, kind, [(kind.name, "box", "x", "")] * 5000)
        counts = db.execute("SELECT action, routine, count(*) FROM audit_entries GROUP BY 1").fetchall()
    assert counts == [("EPOCH", 1, 10_000), ("VERDICT", 1, 10_000), ("banned", 0, 1), ("login", 1, 1)]
