"""Checks and redeems tokens of the box and of the issuers that it trusts. It logs none."""

import hmac
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from beamd._errors import RefusedError
from beamd.tokens._cruncher import Cruncher
from beamd.tokens._issuers import TrustedIssuers
from beamd.tokens._nullifiers import Fate, Mark, Nullifiers, SpentUnder
from beamd.tokens._own_keys import Authority, KeySet, OwnKeys
from beamd.wire import _voprf
from beamd.wire._base64 import decode_strictly
from beamd.wire._freebird import EXIT_AUDIENCE, VerifierInfo
from beamd.wire._tokens import PrivateToken, PublicPass, parse_token


def _failure(reason: str) -> RefusedError:
    return RefusedError(reason, "verification_failed")


class _UnknownKeyError(RefusedError):
    """Its issuer may have published it since we last asked."""


_FATES = {
    Fate.FRESH: None,
    Fate.REPLAYED: ("the token has been spent; use another", "replay_detected"),
    Fate.KEY_CLOSED: ("the token's key has expired; get a new token", "verification_failed"),
}


class _Examiner(NamedTuple):
    """What is trusted at one moment. Its methods block."""

    issuers: Mapping[str, KeySet]
    own: KeySet
    scope: VerifierInfo
    audiences: tuple[str | None, ...]
    now: float

    def _issuer(self, token: PrivateToken | PublicPass) -> KeySet:
        if not (
            keys := self.own if token.issuer_id == self.own.issuer_id else self.issuers.get(token.issuer_id)
        ):
            raise _failure("the token's issuer is not trusted here, or its keys have not been fetched")
        return keys

    def _mark_of_pass(self, token: PublicPass) -> Mark:
        keys = self._issuer(token)
        if not (key := keys.pass_keys.get(token.key_id)):
            raise _UnknownKeyError("the token's key is unknown or retired", "verification_failed")
        if not key.info.valid_from <= self.now <= key.info.valid_until:
            reason = "the token's key has expired, or is not valid yet"
            raise RefusedError(reason, "verification_failed", expired=self.now > key.info.valid_until)
        if key.info.audience not in self.audiences:
            raise _failure("the token is for another audience")
        if not key.public.verifies(token.message, token.signature):
            raise _failure("the token's signature does not verify")
        return Mark(
            SpentUnder(key.info.token_key_id, keys is self.own, key.info.valid_until), token.nullifier()
        )

    def _authority(self, token: PrivateToken, scope: bytes) -> Authority:
        if None not in self.audiences or not hmac.compare_digest(token.scope, scope):
            raise _failure("the token is for another verifier or audience")
        if not (key := self._issuer(token).authorities.get(token.kid)):
            raise _failure("the token's key is unknown or retired, or this verifier does not hold its secret")
        return key

    def examine(self, texts: Sequence[str]) -> list[Mark | RefusedError]:
        scope, forged = (
            decode_strictly(self.scope.scope_digest_b64, "the scope"),
            _failure("the token is not authentic"),
        )
        outcomes: list[Mark | RefusedError] = []
        private: list[tuple[int, PrivateToken, Authority]] = []
        for place, text in enumerate(texts):
            try:
                if isinstance(token := parse_token(text), PublicPass):
                    outcomes.append(self._mark_of_pass(token))
                else:
                    private.append((place, token, self._authority(token, scope)))
                    outcomes.append(forged)
            except RefusedError as error:
                outcomes.append(error.with_traceback(None))
        true = _voprf.authenticators(
            [key.secret for *_, key in private], [each.message for _, each, _ in private]
        )
        for (place, token, key), authenticator in zip(private, true, strict=True):
            if hmac.compare_digest(authenticator, token.authenticator):
                under = SpentUnder(key.info.pubkey, token.issuer_id == self.own.issuer_id, None)
                outcomes[place] = Mark(under, token.nullifier(self.scope.verifier_id, self.scope.audience))
        return outcomes


class Verifier:
    def __init__(
        self, keys: OwnKeys, issuers: TrustedIssuers, nullifiers: Nullifiers, cruncher: Cruncher
    ) -> None:
        self._keys, self._issuers, self._nullifiers, self._cruncher = keys, issuers, nullifiers, cruncher

    async def _examine(self, texts: Sequence[str], *, is_exit: bool) -> list[Mark | RefusedError]:
        scope, own = self._keys.scope, self._keys.usable()
        issuers, audiences = (
            ({}, (EXIT_AUDIENCE,)) if is_exit else (self._issuers.keys, (None, scope.audience))
        )
        outcomes = await self._cruncher.map(
            _Examiner(issuers, own, scope, audiences, time.time()).examine, texts
        )
        if any(isinstance(each, _UnknownKeyError) for each in outcomes):
            self._issuers.refresh_soon()
        return outcomes

    async def check(self, text: str) -> None:
        """As the protocol has it, a spent token passes too."""
        if isinstance(outcome := (await self._examine([text], is_exit=False))[0], RefusedError):
            raise outcome

    async def redeem_all(self, texts: Sequence[str], *, is_exit: bool = False) -> list[RefusedError | None]:
        """None for each that is good, and is now spent for ever."""
        outcomes = await self._examine(texts, is_exit=is_exit)
        fates = iter(await self._nullifiers.spend([each for each in outcomes if isinstance(each, Mark)]))
        refusals = {fate: words and RefusedError(*words) for fate, words in _FATES.items()}
        return [each if isinstance(each, RefusedError) else refusals[next(fates)] for each in outcomes]

    async def redeem(self, text: str, *, is_exit: bool = False) -> None:
        if refusal := (await self.redeem_all([text], is_exit=is_exit))[0]:
            raise refusal
