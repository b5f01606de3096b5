"""One epoch: its secret, its verdicts, and the keys that follow from them. Takes the time as an argument."""

import hashlib
import hmac
import os
from collections.abc import Iterable

from beamd._settings._schema import Epoch as EpochSettings
from beamd._times import format_time
from beamd.identity._devices import Device
from beamd.identity._gating import Score, Verdict
from beamd.wire._epochs import (
    ALLOWED,
    DENIED,
    UNKNOWN,
    EpochNews,
    EpochStatus,
    NodeConfig,
    NodeStatus,
    Standing,
)
from beamd.wire._keys import encode_key
from beamd.wireguard._constants import NO_KEY

_NOT_JUDGED = Verdict(UNKNOWN, "not_evaluated", "not evaluated yet; the next epoch decides")
_BANNED = Verdict(DENIED, "banned", "banned")
_SHORT_REASONS = {
    "score_ok": "membership approved",
    "score_too_low": "score below threshold",
    "stale": "benchmark stale",
}
_LEAST_GAP = 5


def _figure(score: float) -> str:
    """Two decimals, unless they would hide why it passed or failed."""
    return f"{score:.2f}" if round(score, 2) == score else repr(score)


def judge(device: Device, score: Score | None, settings: EpochSettings, now: float | None) -> Verdict:
    """With no `now`, its age does not count."""
    if score is None or score.signer != device.signer:
        return Verdict(DENIED, "no_benchmark", f"no benchmark submitted{' by its attester' * bool(score)}")
    if now is not None and score.is_from_the_future(now):
        return Verdict(DENIED, "stale", f"benchmark stale: {score.timestamp} is ahead of the box's clock")
    if now is not None and score.age(now) > (limit := settings.max_benchmark_age):
        return Verdict(DENIED, "stale", f"benchmark stale: {score.timestamp} is over {limit} s ago")
    overall, threshold = _figure(score.overall), _figure(settings.threshold)
    if score.overall < settings.threshold:
        return Verdict(DENIED, "score_too_low", f"score {overall} < threshold {threshold}")
    return Verdict(ALLOWED, "score_ok", f"score {overall} >= threshold {threshold}, fresh")


def attest_every(settings: EpochSettings) -> float:
    """Often enough that one lost benchmark costs no device the network."""
    return min(settings.seconds / 2, settings.max_benchmark_age / 4)


def least_gap(settings: EpochSettings) -> float:
    """Between one device's benchmarks. The protocol's 5 s would starve a short epoch."""
    return min(_LEAST_GAP, attest_every(settings) / 2)


class Epoch:
    """A rotation replaces it whole, so nobody sees one epoch's verdict with another's key."""

    def __init__(
        self,
        number: int,
        settings: EpochSettings,
        verdicts: dict[int, Verdict],
        now: float,
        held_until: float | None = None,
    ) -> None:
        """`held_until` is for verdicts from before a restart."""
        self.id, self.settings, self.verdicts, self.held_until = number, settings, verdicts, held_until
        self.ends_at = held_until or now + settings.seconds
        self.expiry_utc = format_time(self.ends_at, exact=True)
        self.is_enforced = settings.mode == "enforce"
        self._secret = os.urandom(32)
        self.secret_hash = f"sha256:{hashlib.sha256(self._secret).hexdigest()}"

    def verdict(self, device: Device) -> Verdict:
        return _BANNED if device.banned else self.verdicts.get(device.id, _NOT_JUDGED)

    def shuts_out(self, device: Device) -> bool:
        is_allowed = self.verdicts.get(device.id, _NOT_JUDGED).membership == ALLOWED
        return device.gated and self.is_enforced and not is_allowed

    def box_key(self, device: Device) -> bytes:
        """The preshared key of its tunnel to the box."""
        if not device.gated:
            return device.preshared_key or NO_KEY
        return hmac.digest(self._secret, device.name.encode(), "sha256")

    def _pair_key(self, one: Device, other: Device) -> bytes:
        """No name holds a zero byte, so this is no device's own key and no other pair's."""
        names = "\0".join(("beamd.pair.v1", *sorted((one.name, other.name))))
        return hmac.digest(self._secret, names.encode(), "sha256")

    def _admits(self, device: Device) -> bool:
        """A rotation reaches the devices in turns, so for a moment the two may differ."""
        return not (device.is_cut_off or self.shuts_out(device))

    def status(self, devices: Iterable[Device]) -> EpochStatus:
        verdicts = ((each.name, self.verdict(each)) for each in devices if each.gated)
        nodes = {name: NodeStatus(verdict.membership, verdict.reason) for name, verdict in verdicts}
        return EpochStatus(self.id, self.expiry_utc, self.secret_hash, nodes, self.is_enforced)

    def config(self, device: Device) -> NodeConfig:
        verdict, is_admitted = self.verdict(device), self._admits(device)
        reason = _SHORT_REASONS.get(verdict.cause, verdict.reason)
        if not device.gated:
            reason = "not gated"
        elif is_admitted and verdict.membership != ALLOWED:
            reason = f"not enforced: {reason}"
        config = NodeConfig(device.name, self.id, is_admitted, reason, self.expiry_utc)
        if is_admitted:
            config.psk_base64 = encode_key(self.box_key(device))
        return config

    def news(self, device: Device, peers: Iterable[Device], now: float) -> EpochNews:
        """The caller has checked that the policy joins the device to those peers."""
        left = min(max(self.ends_at - now, 0), self.settings.seconds)  # the wall clock may have been stepped
        lapses_in = round(left + self.settings.grace_seconds, 3) if self.is_enforced else None
        news = EpochNews(self.id, self.expiry_utc, lapses_in)
        if device.gated:
            verdict, every = self.verdict(device), None if device.attester else attest_every(self.settings)
            news.standing = Standing(verdict.membership, verdict.reason, self.is_enforced, every)
        if self._admits(device):
            news.box_psk = encode_key(self.box_key(device)) if device.gated else None
            news.pair_psks = {
                peer.name: encode_key(self._pair_key(device, peer))
                for peer in peers
                if (device.gated or peer.gated) and self._admits(peer)
            }
        return news
