"""One request for tokens: what is blinded for it, and what is made of its answer. Everything blocks."""

import itertools
import os
import time

from beamd.passes._types import Pass, PassError
from beamd.wire import _voprf
from beamd.wire._base64 import decode_strictly, encode_bytes
from beamd.wire._freebird import (
    BlindSignatures,
    Evaluated,
    Evaluations,
    PrivateBatch,
    PublicBatch,
    SybilProof,
    VerifierInfo,
    VoprfKey,
)
from beamd.wire._token_keys import PassKey, voprf_point
from beamd.wire._tokens import NONCE_SIZE, PrivateToken, PublicPass, is_enough_work, scope_digest, work_hash


def inconsistent(cause: str) -> PassError:
    return PassError("key_inconsistent", f"{cause}, which could tell this client from others; ask the admin")


def proof_of_work(binding: str, difficulty: int) -> SybilProof:
    """The timestamp moves on, or a long search would outlast it."""
    for nonce in itertools.count():
        if not nonce % (1 << 20):
            timestamp = int(time.time())
        if is_enough_work(work_hash(binding, nonce, timestamp), difficulty):
            break
    return SybilProof("proof_of_work", input=binding, nonce=nonce, timestamp=timestamp)


class PrivateOrder:
    """Its methods raise ValueError for what the server got wrong."""

    def __init__(self, count: int, issuer_id: str, key: VoprfKey, verifier: VerifierInfo) -> None:
        scope = scope_digest(verifier.verifier_id, verifier.audience)
        if not (public := voprf_point(key)) or encode_bytes(scope) != verifier.scope_digest_b64:
            raise inconsistent("the issuer's key or the verifier's scope is not sound")
        self.key_id, self._public, self._audience = key.kid, public, verifier.audience
        self._tokens = [PrivateToken(os.urandom(NONCE_SIZE), scope, key.kid, issuer_id) for _ in range(count)]
        self._factors = [_voprf.random_scalar() for _ in range(count)]
        self._blinded = _voprf.blind([each.message for each in self._tokens], self._factors)
        self.elements = list(map(encode_bytes, self._blinded))

    def request(self, proof: SybilProof | None) -> PrivateBatch:
        return PrivateBatch(self.elements, None, proof, self.key_id)

    def finish(self, answer: Evaluations) -> list[Pass]:
        passes = []
        for token, blinded, factor, result in zip(
            self._tokens, self._blinded, self._factors, answer.results, strict=True
        ):
            if not isinstance(result, Evaluated) or (result.kid, result.issuer_id) != (
                token.kid,
                token.issuer_id,
            ):
                raise ValueError("an element was refused, or evaluated under another key")
            authenticator = _voprf.finalise(
                self._public, blinded, factor, decode_strictly(result.token, "it")
            )
            text = encode_bytes(token._replace(authenticator=authenticator).pack())
            passes.append(Pass(text, 4, token.kid, self._audience, None))
        return passes


class PublicOrder:
    """Its methods raise ValueError for what the server got wrong."""

    def __init__(self, count: int, key: PassKey) -> None:
        self.key_id, self._key, public = key.info.token_key_id, key, key.public
        self._tokens = [
            PublicPass(os.urandom(NONCE_SIZE), public.id, key.info.issuer_id) for _ in range(count)
        ]
        self._factors = [public.random_factor() for _ in range(count)]
        blinded = map(public.blind, (each.message for each in self._tokens), self._factors)
        self.elements = list(map(encode_bytes, blinded))

    def request(self, proof: SybilProof | None) -> PublicBatch:
        return PublicBatch(self.elements, self.key_id, proof)

    def finish(self, answer: BlindSignatures) -> list[Pass]:
        passes, (info, public) = [], self._key
        for token, factor, signed in zip(self._tokens, self._factors, answer.blind_signatures, strict=True):
            signature = public.unblind(decode_strictly(signed, "it"), factor)
            if not public.verifies(token.message, signature):
                raise ValueError("a signature does not verify")
            text = encode_bytes(token._replace(signature=signature).pack())
            passes.append(Pass(text, 5, self.key_id, info.audience, info.valid_until))
        return passes
