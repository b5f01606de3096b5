"""SBRP's relay tokens: JWTs signed with Ed25519. Takes the time as an argument."""

import secrets
import uuid
from collections.abc import Mapping
from typing import Annotated, Literal, NamedTuple

import jwt
import msgspec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from msgspec import UNSET, UnsetType

from beamd._errors import RefusedError
from beamd.wire._sbrp_frames import decode_session_id, encode_session_id

CREATE, RESUME = "session:create", "session:resume"
CLIENT_SECONDS, DAEMON_SECONDS = 120, 3600
_TYPE, _AUDIENCE = "sbrp-relay+jwt", "sideband-relay"
_MAX_TOKEN, _SKEW, _LONGEST_FOR_CLIENTS = 4096, 30, 300

_Text = Annotated[str, msgspec.Meta(min_length=1)]


class _Limits(msgspec.Struct):
    concurrent_sessions: Annotated[int, msgspec.Meta(ge=1)] | UnsetType = UNSET


class _Claims(msgspec.Struct, omit_defaults=True):
    aud: str | list[str]
    iss: str
    iat: int | float
    exp: int | float
    role: Literal["daemon", "client"]
    did: _Text
    ver: Literal[1] | UnsetType = UNSET
    sub: _Text | UnsetType = UNSET
    sid: str | UnsetType = UNSET
    region: str | UnsetType = UNSET
    scp: list[str] = []
    lim: _Limits | UnsetType = UNSET
    jti: object = None
    reg: str = ""


class Grant(NamedTuple):
    """What a token allows. A daemon's has no `session_id`."""

    daemon_id: str
    subject: str
    session_id: int = 0
    scopes: tuple[str, ...] = ()
    max_sessions: int | None = None
    registration: str = ""
    """Names the daemon's registration, so that its tokens end with it."""

    @classmethod
    def for_client(cls, daemon_id: str, subject: str) -> "Grant":
        return cls(daemon_id, subject, 1 + secrets.randbelow(2**64 - 1), (CREATE,))


def issue_token(grant: Grant, seed: bytes, key_id: str, issuer: str, now: float) -> str:
    claims = _Claims(
        _AUDIENCE,
        issuer,
        int(now),
        int(now) + (CLIENT_SECONDS if grant.session_id else DAEMON_SECONDS),
        "client" if grant.session_id else "daemon",
        grant.daemon_id,
        ver=1,
        sub=grant.subject,
        sid=encode_session_id(grant.session_id) if grant.session_id else UNSET,
        scp=list(grant.scopes),
        lim=_Limits(grant.max_sessions) if grant.max_sessions else UNSET,
        jti=str(uuid.uuid4()),
        reg=grant.registration,
    )
    key, header = Ed25519PrivateKey.from_private_bytes(seed), {"typ": _TYPE, "kid": key_id}
    return jwt.PyJWS().encode(msgspec.json.encode(claims), key, "EdDSA", header)


def _refusal(cause: str) -> RefusedError:
    return RefusedError(f"the relay token {cause}; ask for a new one", "unauthorized")


def _open(token: str, keys: Mapping[str, bytes]) -> _Claims:
    if len(token) > _MAX_TOKEN or token.count(".") != 2 or not token.isascii():
        raise _refusal(f"is missing, or is not a JWT of at most {_MAX_TOKEN} characters")
    try:
        header = jwt.get_unverified_header(token)
        if header.get("typ") != _TYPE:
            raise _refusal(f"does not have the typ {_TYPE}")
        if not (key := keys.get(header.get("kid", ""))):
            raise _refusal("has no kid of a key in use")
        payload = jwt.PyJWS().decode(token, Ed25519PublicKey.from_public_bytes(key), ["EdDSA"])
    except (jwt.PyJWTError, RecursionError, TypeError):
        raise _refusal("has no valid EdDSA signature") from None
    try:
        return msgspec.json.decode(payload, type=_Claims)
    except ValueError as error:
        raise _refusal(f"has a wrong claim: {error}") from None


def check_token(token: str, keys: Mapping[str, bytes], issuer: str, region: str | None, now: float) -> Grant:
    claims = _open(token, keys)
    is_client = claims.role == "client"
    for holds, cause in (
        (_AUDIENCE in ([claims.aud] if isinstance(claims.aud, str) else claims.aud), "has another aud"),
        (claims.iss == issuer, "has another iss"),
        (now <= claims.exp + _SKEW, "has expired"),
        (not is_client or (claims.sub and claims.sid), "lacks a client's sub or sid"),
        (is_client or (claims.sub, claims.sid) == (claims.did, UNSET), "has a sub or sid unlike a daemon's"),
        (claims.region in (UNSET, region), "is for another region"),
        (not is_client or claims.exp - claims.iat <= _LONGEST_FOR_CLIENTS, "lasts too long"),
    ):
        if not holds:
            raise _refusal(cause)
    try:
        session_id = decode_session_id(claims.sid or "") if is_client else 0
    except RefusedError:
        raise _refusal("has a wrong sid") from None
    limit = (claims.lim.concurrent_sessions or None) if claims.lim else None
    return Grant(claims.did, claims.sub or claims.did, session_id, tuple(claims.scp), limit, claims.reg)
