"""SBRP's control plane: the registry of daemons, and the two calls that give out relay tokens."""

import hashlib
from typing import Annotated, Generic, TypeVar

import msgspec

_T = TypeVar("_T")

RELAY_PATHS = ("/relay", "/")
DAEMONS_PATH = "/v1/daemons"
RENEW_TOKEN_PATH = "/api/trpc/daemon.renewToken"  # noqa: S105 - a route
CREATE_SESSION_PATH = "/api/trpc/relay.createSession"
TUNNEL = "tunnel"
"""The listener by which a machine, or the box, takes WireGuard packets."""

DaemonId = Annotated[str, msgspec.Meta(min_length=1, max_length=128)]


def daemon_id_of(device: str, listener: str | int) -> str:
    return f"{device}:{listener}"


def derive_sbrp_seed(seed: bytes) -> bytes:
    """A login key signs any 32 bytes that the box chooses, and so could be made to sign a handshake."""
    return hashlib.blake2s(b"beamd.sbrp-identity.v1", key=seed).digest()


class NewDaemon(msgspec.Struct, omit_defaults=True):
    """Give `port`, to be reached by those whom the policy lets reach that TCP port, or else `name`.

    `public_key` is its Ed25519 identity in base64url, and must not be the device's login key.
    """

    public_key: Annotated[str, msgspec.Meta(max_length=64)]
    port: Annotated[int, msgspec.Meta(ge=1, le=65535)] | None = None
    name: Annotated[str, msgspec.Meta(pattern=r"^[a-z][a-z0-9-]{0,62}$(?!\n)")] | None = None


class Daemon(msgspec.Struct):
    """Its id is DEVICE:PORT or DEVICE:NAME."""

    daemon_id: str
    public_key: str
    fingerprint: str
    online: bool


class Daemons(msgspec.Struct):
    daemons: list[Daemon]


class RegisteredDaemon(Daemon):
    """`api_key` is shown only here, and replaces any that the daemon had."""

    api_key: str


class Visitor(msgspec.Struct):
    name: str


class Call(msgspec.Struct, Generic[_T]):
    json: _T


class TokenWish(msgspec.Struct):
    """`resume` asks for the scope session:resume. Ask only while you hold sessions."""

    resume: bool = False


class Presence(msgspec.Struct, rename="camel"):
    presence_token: str


class SessionWish(msgspec.Struct, rename="camel"):
    daemon_id: DaemonId


class Ticket(msgspec.Struct, rename="camel"):
    relay_url: str
    token: str


class Outcome(msgspec.Struct, Generic[_T]):
    """The fields of `data` are repeated in `data.json`, where some endpoints look for them."""

    data: _T


class Answer(msgspec.Struct, Generic[_T]):
    result: Outcome[_T]


class Cause(msgspec.Struct):
    """`code` is tRPC's, and `reason` Wavry's."""

    code: str
    reason: str
    retry_after: int | None = None


class CallProblem(msgspec.Struct):
    message: str
    data: Cause


class CallFailure(msgspec.Struct):
    error: CallProblem


class Jwk(msgspec.Struct):
    kid: str
    x: str
    kty: str = "OKP"
    crv: str = "Ed25519"
    alg: str = "EdDSA"
    use: str = "sig"


class Jwks(msgspec.Struct):
    keys: list[Jwk]
