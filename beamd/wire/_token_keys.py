"""An issuer's published keys, and the checks that a client or a verifier makes before it uses one."""

import contextlib
from typing import Annotated, NamedTuple, Self

import msgspec

from beamd._errors import RefusedError, cause_of
from beamd.wire import _voprf
from beamd.wire._base64 import decode_strictly
from beamd.wire._blind_rsa import VARIANT, PublicKey
from beamd.wire._freebird import PASS_TYPE, SINGLE_USE, Name, PassKeyInfo, VoprfKey

MAX_KEYS = 64


class PassKey(NamedTuple):
    info: PassKeyInfo
    public: PublicKey

    @classmethod
    def checked(cls, info: PassKeyInfo, issuer_id: str) -> Self:
        """Raises ValueError or RefusedError."""
        public = PublicKey.parse(decode_strictly(info.pubkey_spki_b64, "its pubkey_spki_b64"))
        for fault, holds in (
            ("its token_key_id is not the hash of its key", info.token_key_id == public.id.hex()),
            ("it is not for single use", info.spend_policy == SINGLE_USE and info.max_uses in (None, 1)),
            ("it is of another type", (info.token_type, info.rfc9474_variant) == (PASS_TYPE, VARIANT)),
            ("it names another issuer", info.issuer_id == issuer_id),
            ("its modulus_bits are wrong", info.modulus_bits == public.bits),
            ("it is never valid", info.valid_from < info.valid_until),
        ):
            if not holds:
                raise ValueError(fault)
        return cls(info, public)


def voprf_point(key: VoprfKey) -> bytes | None:
    with contextlib.suppress(RefusedError):
        point = decode_strictly(key.pubkey, "a key")
        if key.suite == _voprf.SUITE and _voprf.elements_of([point])[0] and len(key.kid.encode()) < 256:
            return point
    return None


class Published(msgspec.Struct):
    """What /.well-known/keys is read as, so that one bad entry does not cost the others."""

    issuer_id: Name
    voprf: VoprfKey
    public: Annotated[list[object], msgspec.Meta(max_length=MAX_KEYS)] = []
    voprf_retiring: Annotated[list[VoprfKey], msgspec.Meta(max_length=MAX_KEYS)] = []

    def pass_keys(self) -> tuple[list[PassKey], list[str]]:
        """Those that are sound, and what is wrong with each of the others."""
        keys, faults = [], []
        for entry in self.public:
            try:
                keys.append(PassKey.checked(msgspec.convert(entry, PassKeyInfo), self.issuer_id))
            except (ValueError, RefusedError) as error:
                faults.append(cause_of(error)[:200])
        return keys, faults
