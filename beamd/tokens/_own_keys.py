"""The box as an issuer and a verifier: its names, and its keyring's keys in Freebird's forms."""

from collections.abc import Callable
from typing import NamedTuple

from beamd._settings._schema import Settings
from beamd._times import parse_time
from beamd.identity._keyring import EXIT, PASS, VOPRF, Key, Keyring
from beamd.wire import _voprf
from beamd.wire._base64 import decode_strictly, encode_bytes
from beamd.wire._blind_rsa import VARIANT, PublicKey, Signer
from beamd.wire._freebird import EXIT_AUDIENCE, PASS_TYPE, SINGLE_USE, PassKeyInfo, VerifierInfo, VoprfKey
from beamd.wire._token_keys import PassKey
from beamd.wire._tokens import scope_digest


class Authority(NamedTuple):
    """A V4 key. Whoever can verify with it can also issue."""

    info: VoprfKey
    public: bytes
    secret: bytes

    @classmethod
    def of(cls, kid: str, secret: bytes) -> "Authority":
        public = _voprf.public_point(secret)
        return cls(VoprfKey(_voprf.SUITE, kid, encode_bytes(public)), public, secret)

    def __repr__(self) -> str:
        return f"<key {self.info.kid}>"


class KeySet(NamedTuple):
    """One issuer's keys, the active ones first."""

    issuer_id: str
    authorities: dict[str, Authority]
    pass_keys: dict[bytes, PassKey]


def _pass_key(key: Key, issuer_id: str) -> PassKey:
    public = PublicKey.parse(decode_strictly(spki := key.public_key or "", "a stored key"))
    summary = key.id, PASS_TYPE, VARIANT, public.bits, SINGLE_USE
    validity = int(parse_time(key.created_at)), int(key.published_end)
    audience = EXIT_AUDIENCE if key.purpose == EXIT else None
    return PassKey(PassKeyInfo(*summary, spki, issuer_id, *validity, audience), public)


class OwnKeys:
    def __init__(self, keyring: Keyring, settings: Callable[[], Settings], root_key: bytes) -> None:
        self._keyring, self._settings, self._suffix = keyring, settings, root_key[:8].hex()
        self._made_from: object = None
        self._set = KeySet("", {}, {})
        self._signers: dict[str, Signer] = {}

    @property
    def issuer_id(self) -> str:
        return self._settings().tokens.issuer_id or f"issuer:beamd:{self._suffix}"

    @property
    def scope(self) -> VerifierInfo:
        tokens = self._settings().tokens
        verifier_id = tokens.verifier_id or f"verifier:beamd:{self._suffix}"
        audience = tokens.audience or verifier_id
        return VerifierInfo(verifier_id, audience, encode_bytes(scope_digest(verifier_id, audience)))

    def usable(self) -> KeySet:
        """It is never changed afterwards, so a thread may read it."""
        keys, issuer_id = self._keyring.usable(), self.issuer_id
        if self._made_from != (made_from := (issuer_id, keys)):
            authorities = {key.id: Authority.of(key.id, key.secret) for key in keys if key.purpose == VOPRF}
            passes = [
                _pass_key(key, issuer_id) for each in (PASS, EXIT) for key in keys if key.purpose == each
            ]
            self._set = KeySet(issuer_id, authorities, {each.public.id: each for each in passes})
            active = (key for key in keys if key.purpose in (PASS, EXIT) and not key.retires_at)
            self._signers, self._made_from = {key.id: Signer(key.secret) for key in active}, made_from
        return self._set

    async def for_issuing(self) -> KeySet:
        await self._keyring.ensure()
        return self.usable()

    def signer(self, token_key_id: str) -> Signer | None:
        """Only an active key has one. Call right after `for_issuing`."""
        return self._signers.get(token_key_id)
