"""Talks to an issuer and a verifier. Every call blocks."""

import hashlib
import ssl
import time
from collections.abc import Mapping, MutableMapping
from typing import TypeVar

import httpcore
import msgspec

from beamd._errors import RefusedError
from beamd._text import printable
from beamd.passes._orders import PrivateOrder, PublicOrder, inconsistent, proof_of_work
from beamd.passes._types import Pass, PassError
from beamd.wire import _freebird
from beamd.wire._freebird import (
    BATCH,
    EXIT_AUDIENCE,
    BlindSignatures,
    Evaluations,
    IssuerInfo,
    Presented,
    Refusal,
    SybilProof,
    Verified,
    VerifierInfo,
)
from beamd.wire._token_keys import PassKey, Published
from beamd.wire._tokens import work_binding

_T = TypeVar("_T")

MAX_COUNT = {4: 1000, 5: 180}
"""As many as fit in the issuer's 64 KiB."""
_MAX_ANSWER, _SECONDS = 1 << 20, 20
_MAX_DIFFICULTY, _PATIENT_TRIES = 32, 5
_BROKEN = (
    httpcore.NetworkError,
    httpcore.TimeoutException,
    httpcore.ProtocolError,
    httpcore.UnsupportedProtocol,
    UnicodeError,  # from a host name that cannot be encoded
)


def _refusal(status: int, answer: bytes) -> PassError:
    try:
        told = msgspec.json.decode(answer, type=Refusal)
    except (ValueError, RecursionError):
        return PassError("refused", f"the server answers with status {status}", status)
    error = PassError(told.code, printable(str(told.details.get("reason", told.error))[:1000]), status)
    error.details = told.details
    return error


def _listed(published: Published) -> dict[str, str]:
    """For each key, a digest of all that is said of it."""
    keys: dict[str, object] = {each.kid: each for each in (published.voprf, *published.voprf_retiring)}
    keys |= {each.info.token_key_id: each.info for each in published.pass_keys()[0]}
    return {
        name: hashlib.sha256(msgspec.json.encode([published.issuer_id, key])).hexdigest()[:32]
        for name, key in keys.items()
    }


def pin_name(issuer_id: str, key_id: str) -> str:
    return f"{key_id} {issuer_id}"


def _current_pass_key(published: Published, audience: str | None) -> PassKey:
    keys, faults = published.pass_keys()
    for key in keys:
        if key.info.audience == audience or (audience is None and key.info.audience != EXIT_AUDIENCE):
            return key
    if faults:
        raise inconsistent(f"the issuer's key is not sound: {printable(faults[0])}")
    raise PassError("bad_answer", "the issuer has no key for such a pass; check its address")


class Client:
    """It keeps no connection and no cookie, so nothing of its own ties one call to another."""

    def __init__(
        self,
        url: str,
        *,
        verifier_url: str | None = None,
        ssl_context: ssl.SSLContext | None = None,
        known_keys: MutableMapping[str, str] | None = None,
    ) -> None:
        self._url, self._verifier_url = url.rstrip("/"), (verifier_url or url).rstrip("/")
        self._tls, self._known = ssl_context, {} if known_keys is None else known_keys
        self._listed: set[str] = set()

    def _send(self, method: str, url: str, headers: dict[str, str], body: bytes | None) -> tuple[int, bytes]:
        tls = self._tls or (ssl.create_default_context() if url.startswith("https:") else None)
        limits = {"timeout": dict.fromkeys(("connect", "read", "write"), _SECONDS)}
        answer, deadline = b"", time.monotonic() + _SECONDS
        try:
            with (
                httpcore.ConnectionPool(tls) as pool,
                pool.stream(
                    method, url, headers=[*headers.items()], content=body, extensions=limits
                ) as response,
            ):
                for chunk in response.iter_stream():
                    if len(answer := answer + chunk) > _MAX_ANSWER or time.monotonic() > deadline:
                        raise PassError("bad_answer", "the server's answer is too long or too slow")
        except _BROKEN as error:
            raise PassError(
                "unreachable", f"cannot reach the server: {printable(str(error)[:200]) or 'no answer'}"
            ) from None
        return response.status, answer

    def _call(self, url: str, body: object, result: type[_T], session_token: str | None = None) -> _T:
        headers = {"Content-Type": "application/json"} if body else {}
        if session_token:
            headers["Authorization"] = f"Bearer {session_token}"
        request = "POST" if body else "GET", url, headers, msgspec.json.encode(body) if body else None
        status, answer = self._send(*request)
        for _ in range(_PATIENT_TRIES):  # or the last look at the keys could cost tokens that are paid for
            if not body and status == 429:
                time.sleep(1)
                status, answer = self._send(*request)
        if status != 200:
            raise _refusal(status, answer)
        try:
            return msgspec.json.decode(answer, type=result)
        except (ValueError, RecursionError) as error:
            raise PassError(
                "bad_answer", f"the server's answer makes no sense: {printable(str(error)[:200])}"
            ) from None

    def _keys(self) -> Published:
        """Asked for with no credential, so that the issuer cannot tell whom it answers."""
        published = self._call(self._url + _freebird.KEYS_PATH, None, Published)
        for name, digest in _listed(published).items():
            if self._known.get(pin_name(published.issuer_id, name), digest) != digest:
                raise inconsistent(f"the issuer has changed what it says of the key {printable(name)}")
        return published

    def _order(
        self, count: int, version: int, audience: str | None
    ) -> tuple[IssuerInfo, PrivateOrder | PublicOrder, dict[str, str]]:
        info, published = self._call(self._url + _freebird.ISSUER_PATH, None, IssuerInfo), self._keys()
        listed = _listed(published)
        summarised = info.public is None or info.public.token_key_id in listed
        is_agreed = info.issuer_id == published.issuer_id and info.voprf in (
            published.voprf,
            *published.voprf_retiring,
        )
        order: PrivateOrder | PublicOrder
        if version == 4:
            verifier = self._call(self._verifier_url + _freebird.VERIFIER_PATH, None, VerifierInfo)
            order = PrivateOrder(count, published.issuer_id, published.voprf, verifier)
        else:
            order = PublicOrder(count, _current_pass_key(published, audience))
        if not (is_agreed and summarised):
            raise inconsistent("the issuer's two lists of keys disagree")
        return info, order, listed

    def _get(
        self,
        count: int,
        version: int,
        audience: str | None,
        proof: SybilProof | None,
        session_token: str | None,
    ) -> list[Pass]:
        info, order, listed = self._order(count, version, audience)
        gate = info.sybil
        if not proof and gate and gate.mode in ("pow", "proof_of_work") and audience != EXIT_AUDIENCE:
            if not (
                isinstance(difficulty := gate.settings.get("difficulty"), int)
                and 0 < difficulty <= _MAX_DIFFICULTY
            ):
                raise ValueError("its difficulty is out of range")
            proof = proof_of_work(
                work_binding(info.issuer_id, order.elements, is_public=version == 5, is_batch=True),
                difficulty,
            )
        if isinstance(order, PrivateOrder):
            url = self._url + _freebird.PRIVATE_ISSUE_PATH + BATCH
            passes = order.finish(self._call(url, order.request(proof), Evaluations, session_token))
        else:
            url = self._url + _freebird.PUBLIC_ISSUE_PATH + BATCH
            passes = order.finish(self._call(url, order.request(proof), BlindSignatures, session_token))
        if _listed(self._keys()).get(order.key_id) != listed[order.key_id]:
            raise inconsistent("the issuer no longer lists the key that it used")
        self._known[pin_name(info.issuer_id, order.key_id)] = listed[order.key_id]
        self._listed = {pin_name(info.issuer_id, name) for name in listed}
        return passes

    def get(
        self,
        count: int = 1,
        *,
        version: int = 4,
        audience: str | None = None,
        proof: Mapping[str, object] | None = None,
        session_token: str | None = None,
    ) -> list[Pass]:
        """Fetch tokens, having checked every proof or signature, and that the key is the one all are shown.

        `proof` is Freebird's `sybil_proof`. Where work is asked for, it is done here.
        """
        if not 1 <= count <= MAX_COUNT.get(version, 0) or (audience and version != 5):
            raise ValueError(
                "ask for 1 to 1000 tokens of version 4, or 1 to 180 of version 5, which has audiences"
            )
        sybil_proof = None if proof is None else msgspec.convert(dict(proof), SybilProof)
        try:
            try:
                return self._get(count, version, audience, sybil_proof, session_token)
            except PassError as error:
                if error.code != "token_key_not_active":
                    raise
            return self._get(count, version, audience, sybil_proof, session_token)
        except PassError:
            raise
        except (ValueError, RefusedError) as error:
            raise PassError("bad_proof", f"the issuer's answer does not check: {error}") from None

    def _present(self, path: str, token: str) -> None:
        presented = Presented(token.encode(errors="replace").decode())
        if not self._call(self._verifier_url + path, presented, Verified).ok:
            raise PassError("verification_failed", "the verifier refuses the token")

    def redeem(self, token: str) -> None:
        """Spend a token. It raises PassError unless the token was good and unspent."""
        self._present(_freebird.VERIFY_PATH, token)

    def check(self, token: str) -> None:
        """Raise PassError unless the token is authentic. It is not spent, and a spent one passes too."""
        self._present(_freebird.CHECK_PATH, token)


def published_keys(client: Client) -> Published:
    return client._keys()
