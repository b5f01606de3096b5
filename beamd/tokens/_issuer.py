"""Evaluates and signs blinded values. It checks them first, so that a malformed request costs nothing."""

import contextlib
import re
import time
from collections.abc import Sequence
from functools import partial

import msgspec

from beamd._errors import BeamError, RefusedError
from beamd.tokens._cruncher import SIGNATURES_PER_TURN, Cruncher
from beamd.tokens._gate import Applicant, Gate
from beamd.tokens._own_keys import OwnKeys
from beamd.wire import _voprf
from beamd.wire._base64 import decode_strictly, encode_bytes
from beamd.wire._freebird import (
    EPOCH_SECONDS,
    EXIT_AUDIENCE,
    BlindSignatures,
    Evaluated,
    Evaluations,
    IssuerInfo,
    ItemFailure,
    KeyDiscovery,
    PassKeySummary,
    PrivateBatch,
    PublicBatch,
    tally,
)
from beamd.wire._tokens import work_binding

_MISSHAPEN = ItemFailure("the element is not 33 bytes in base64url without padding", "validation_failed")
_OFF_CURVE = ItemFailure("the element is not a compressed point of P-256", "voprf_evaluation_failed")


def _point_in(text: str) -> bytes:
    with contextlib.suppress(RefusedError):
        return decode_strictly(text, "an element")
    return b""


def _elements(texts: Sequence[str]) -> list[_voprf.Element | ItemFailure]:
    points = list(map(_point_in, texts))
    return [
        element or (_OFF_CURVE if len(point) == _voprf.POINT_SIZE else _MISSHAPEN)
        for point, element in zip(points, _voprf.elements_of(points), strict=True)
    ]


def _stale_key() -> RefusedError:
    return RefusedError(
        "that key is not the active one; fetch /.well-known/keys again", "token_key_not_active"
    )


class Issuer:
    def __init__(self, keys: OwnKeys, gate: Gate, cruncher: Cruncher) -> None:
        self._keys, self._gate, self._cruncher = keys, gate, cruncher

    async def discovery(self) -> KeyDiscovery:
        keys, epoch = await self._keys.for_issuing(), int(time.time()) // EPOCH_SECONDS
        active, *retiring = (each.info for each in keys.authorities.values())
        passes = [each.info for each in keys.pass_keys.values()]
        return KeyDiscovery(
            keys.issuer_id, epoch, [epoch - 2, epoch - 1, epoch], EPOCH_SECONDS, active, passes, retiring
        )

    async def info(self) -> IssuerInfo:
        keys = await self.discovery()
        summary = msgspec.convert(msgspec.structs.asdict(keys.public[0]), PassKeySummary)
        return IssuerInfo(keys.issuer_id, keys.voprf, summary, self._gate.summary)

    async def evaluate(self, order: PrivateBatch, applicant: Applicant, *, is_batch: bool) -> Evaluations:
        began, keys, texts = time.monotonic(), await self._keys.for_issuing(), order.blinded_elements
        key = next(iter(keys.authorities.values()))
        decode_strictly(order.ctx_b64 or "", "ctx_b64")
        if order.kid not in (None, key.info.kid):
            raise _stale_key()
        checked = await self._cruncher.map(_elements, texts)
        sound, paid = [each for each in checked if isinstance(each, _voprf.Element)], None
        if sound:
            binding = partial(work_binding, keys.issuer_id, texts, is_public=False, is_batch=is_batch)
            paid = await self._gate.charge(applicant, order.sybil_proof, len(sound), binding)
        answers = iter(await self._cruncher.map(partial(_voprf.evaluate, key.secret, key.public), sound))
        results = [
            each
            if isinstance(each, ItemFailure)
            else Evaluated(encode_bytes(next(answers)), key.info.kid, keys.issuer_id)
            for each in checked
        ]
        return Evaluations(*tally(len(sound), len(texts), time.monotonic() - began), results, paid)

    async def sign(self, order: PublicBatch, applicant: Applicant, *, is_batch: bool) -> BlindSignatures:
        began, keys, texts = time.monotonic(), await self._keys.for_issuing(), order.blinded_msgs
        key_id = next(iter(keys.pass_keys)).hex() if order.token_key_id is None else order.token_key_id
        if not re.fullmatch("[0-9a-f]{64}", key_id):
            raise RefusedError(
                "token_key_id is not 64 hex digits in lower case; copy it from /.well-known/keys"
            )
        if not (signer := self._keys.signer(key_id)):
            raise _stale_key()
        key = keys.pass_keys[bytes.fromhex(key_id)]
        messages = [decode_strictly(text, f"blinded message {number}") for number, text in enumerate(texts)]
        for number, message in enumerate(messages):
            if not (key.public.holds(message) and any(message)):
                raise RefusedError(
                    f"blinded message {number} is not a number of {key.public.size} bytes, above 0 and below "
                    "the modulus; blind it with the key that token_key_id names"
                )
        binding = partial(work_binding, keys.issuer_id, texts, is_public=True, is_batch=is_batch)
        is_exit = key.info.audience == EXIT_AUDIENCE
        paid = await self._gate.charge(applicant, order.sybil_proof, len(messages), binding, is_exit=is_exit)
        try:
            signatures = await self._cruncher.map(signer.sign, messages, SIGNATURES_PER_TURN)
        except ValueError:
            raise BeamError(
                "an RSA signature failed its check, and was withheld; test this machine's memory"
            ) from None
        counts = tally(len(texts), len(texts), time.monotonic() - began)
        return BlindSignatures(*counts, list(map(encode_bytes, signatures)), key_id, keys.issuer_id, paid)
